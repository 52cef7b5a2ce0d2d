"""The default method's speed: against one pandapower power flow, after a drift, and at ten times the size."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np

from benchmarks import targets
from benchmarks.cases import BenchmarkGrid
from benchmarks.generate import lattice
from benchmarks.settings import BenchmarkOptions, run_sections
from benchmarks.targets import TIME_FOR_TEN_TIMES
from benchmarks.timing import duration, median_s, table, verdict
from sda_daemon import solve
from sda_daemon.grid import Network, feeders
from sda_daemon.solver import Solver
from tests.support.judges import to_pandapower
from tests.support.needs import CASE_NAMES

FLOWS_PER_SOLVE = {"kraftringen533": 0.5, **targets.FLOWS_PER_SOLVE}
FLOWS_PER_SMALL_SOLVE = 0.2
FLOWS_PER_RESOLVE = 0.5
DRIFT = 0.1
MEMORY_MB = 2000


def solves(settings: BenchmarkOptions) -> str:
    """A full solve from the normal state, in a warm process, taking turns with a warm `pandapower.runpp`."""
    from pandapower import runpp

    rows = []
    for name in CASE_NAMES[:-1] if settings.quick else CASE_NAMES:
        case = BenchmarkGrid.read(settings.cases, name)
        works = partial(solve, case.network), partial(runpp, to_pandapower(case.document))
        ours_s, flow_s = median_s(*works, within_s=0.2 if settings.quick else 1.5)
        loss_kw = f"{solve(case.network).loss_kw:.3f}"
        rows.append(
            [name, loss_kw, *_against(ours_s, flow_s, FLOWS_PER_SOLVE.get(name, FLOWS_PER_SMALL_SOLVE))]
        )
    return table("Full solves", ["Grid", "kW", "Solve", "pandapower", "Ratio", "At most", "Target"], rows)


def drift(settings: BenchmarkOptions) -> str:
    """From the best state, each feeder drifts by a tenth: alone, and then on top of the ones before it.

    No switch follows, so in the second case each re-solve also orders a plan that keeps growing.
    """
    from pandapower import runpp

    case, settled = BenchmarkGrid.read(settings.cases, "synthetic10000"), Solver()
    best = case.network.at(closed=settled.solve(case.network).closed)
    feeder, flow, rows = feeders(best).feeder, partial(runpp, to_pandapower(case.document)), []
    heads = np.unique(feeder[feeder >= 0])[: 2 if settings.quick else None]
    for way in ("alone", "piling up"):
        solver, network, runs = _copy(settled), best, []
        for head, factor in zip(heads, cycle([1 + DRIFT, 1 - DRIFT])):
            if way == "alone":
                solver, network = _copy(settled), best
            network = network.at(load_kva=network.load_kva * np.where(feeder == head, factor, 1))
            ours_s, flow_s = median_s(partial(_resolve, solver, network), flow, within_s=0)
            runs.append((ours_s / flow_s, solver.solve(network).loops_solved, ours_s, flow_s))
        runs.sort()
        rows += [
            [f"{way}: {label} of {len(runs)} feeders", solved, *_against(ours_s, flow_s, FLOWS_PER_RESOLVE)]
            for label, (_, solved, ours_s, flow_s) in (("median", runs[len(runs) // 2]), ("worst", runs[-1]))
        ]
    header = ["Drift", "Loops solved", "Re-solve", "pandapower", "Ratio", "At most", "Target"]
    return table(f"Re-solves on synthetic10000 after one feeder drifts by {DRIFT:.0%}", header, rows)


def _copy(solver: Solver) -> Solver:
    other = Solver()
    other.take_over(solver)
    return other


def _resolve(solver: Solver, network: Network) -> None:
    _copy(solver).solve(network)  # the solver itself stays as it was before the drift


def scale(settings: BenchmarkOptions) -> str:
    """In a process of its own, so that the peak memory is that of loading and solving the grids."""
    if settings.quick:
        documents = [lattice(2000), lattice(20_000)]
    else:
        documents = [
            BenchmarkGrid.read(settings.cases, "synthetic10000").document,
            lattice(10_000),
            lattice(100_000),
        ]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        times_s, peak_mb = pool.submit(_times_and_peak, documents, 0 if settings.quick else 30).result()
    rows = [[documents[-1]["name"], duration(times_s[-1]), "", "", ""]]
    for document, time_s in zip(documents[:-1], times_s, strict=False):
        ratio = times_s[-1] / time_s
        target = "" if settings.quick else verdict(ratio <= TIME_FOR_TEN_TIMES)  # small grids are mostly edge
        rows.append([document["name"], duration(time_s), f"{ratio:.1f}", TIME_FOR_TEN_TIMES, target])
    note = f"Peak memory: {peak_mb:.0f} MB, of at most {MEMORY_MB}: {verdict(peak_mb < MEMORY_MB)}."
    return table(
        "Ten times the buses", ["Grid", "Solve", "The largest ÷ this", "At most", "Target"], rows, note
    )


def _times_and_peak(documents: list[dict[str, Any]], within_s: float) -> tuple[list[float], float]:
    works = [partial(solve, BenchmarkGrid.of(document).network) for document in documents]
    times_s = median_s(*works, within_s=within_s)
    unit = 1 if sys.platform == "darwin" else 1024
    return times_s, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def _against(ours_s: float, flow_s: float, most: float) -> list[object]:
    return [
        duration(ours_s),
        duration(flow_s),
        f"{ours_s / flow_s:.3f}",
        most,
        verdict(ours_s <= most * flow_s),
    ]


if __name__ == "__main__":
    run_sections("python -m benchmarks.speed", __doc__, {"solves": solves, "drift": drift, "scale": scale})
