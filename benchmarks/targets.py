"""The solver against its targets of speed and quality. No seed here was used to fit `solver/tuning.py`."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks.cases import BenchmarkGrid
from benchmarks.generate import lattice
from benchmarks.optimality import OPTIMAL
from benchmarks.settings import BenchmarkOptions, run_sections
from benchmarks.timing import duration, median_s, table, verdict
from sda_daemon import solve
from sda_daemon.solver import Solver
from sda_daemon.workers import WorkersSettings, open_workers
from tests.support.grids import tightened, with_exporters
from tests.support.judges import judge, to_pandapower
from tests.support.needs import CASE_NAMES

FIRST_SEED = 5000
FLOWS_PER_SOLVE = {"ieee119": 0.04, "rosado417": 0.25, "synthetic10000": 1}
TIME_FOR_TEN_TIMES = 12
MESHED = ("taiwan84", "ieee119", "mantovani136", "rosado417")
COMPILE_S = 30
_FIRST_SOLVE = """
import sys, time
from sda_daemon import load_network, solve
began_s = time.process_time()
solve(load_network(sys.argv[1]))
print(time.process_time() - began_s)
"""


class TargetRow(NamedTuple):
    name: str
    figure: float
    most: float
    form: str = ".3g"
    detail: str = ""
    on_two_cores: float | None = None

    def cells(self) -> list[str]:
        two = "" if self.on_two_cores is None else format(self.on_two_cores, self.form)
        figure, most = format(self.figure, self.form), format(self.most, self.form)
        return [self.name, figure, two, most, verdict(self.figure <= self.most), self.detail]


def _table(
    title: str, rows: Callable[[BenchmarkOptions], Iterator[TargetRow]]
) -> Callable[[BenchmarkOptions], str]:
    header = ["Case", "One core", "Two", "At most", "Target", ""]
    return lambda settings: table(title, header, [row.cells() for row in rows(settings)])


def _flow(document: dict[str, Any]) -> Callable[[], object]:
    from pandapower import runpp

    return partial(runpp, to_pandapower(document))


def _processor_s(*works: Callable[[], object], within_s: float = 0.0) -> list[float]:
    return median_s(*works, within_s=within_s, clock=time.process_time)


def best_known(settings: BenchmarkOptions) -> Iterator[TargetRow]:
    known = json.loads((settings.cases / "expected.json").read_text())
    for name in CASE_NAMES[:-1] if settings.quick else CASE_NAMES:
        loss_kw = solve(BenchmarkGrid.read(settings.cases, name).network).loss_kw
        yield TargetRow(f"{name}, kW", round(loss_kw, 2), round(known[name]["best_kw"], 2), ".2f")


def solves(settings: BenchmarkOptions) -> Iterator[TargetRow]:
    """One core goes by processor time. Two are this process and one in its pool, and go by the clock."""
    with open_workers(WorkersSettings(kind="pool", processes=1)) as pool:
        pool.wait_ready()
        for name, most in list(FLOWS_PER_SOLVE.items())[: 1 if settings.quick else None]:
            case = BenchmarkGrid.read(settings.cases, name)
            one, flow = partial(solve, case.network), _flow(case.document)
            ours_s, flow_s = _processor_s(one, flow, within_s=1.5)
            two_s, its_flow_s = median_s(partial(one, workers=pool), flow, within_s=1.5)
            if one().open_branches != one(workers=pool).open_branches:
                raise SystemExit(f"error: the answer on {name} depends on the workers")
            detail = f"{duration(ours_s)} ÷ {duration(flow_s)}"
            yield TargetRow(name, ours_s / flow_s, most, ".2g", detail, two_s / its_flow_s)


def growth(settings: BenchmarkOptions) -> Iterator[TargetRow]:
    sizes = [
        ((10_000, 260), (10_000, 2600)),
        ((10_000, 120), (10_000, 1200)),
        ((10_000, 260), (100_000, 2600)),
    ]
    with open_workers(WorkersSettings(kind="pool", processes=1)) as pool:
        pool.wait_ready()
        for pair in [((1000, 26), (1000, 260))] if settings.quick else sizes:
            networks = [BenchmarkGrid.of(lattice(buses, FIRST_SEED, loops)).network for buses, loops in pair]
            small_s, large_s = _processor_s(*(partial(solve, network) for network in networks))
            two = median_s(*(partial(solve, network, workers=pool) for network in networks), within_s=0)
            name = " to ".join(f"{buses:,} buses with {loops:,} loops" for buses, loops in pair)
            detail = f"{duration(large_s)} ÷ {duration(small_s)}"
            yield TargetRow(name, large_s / small_s, TIME_FOR_TEN_TIMES, ".3g", detail, two[1] / two[0])


def at_a_limit(settings: BenchmarkOptions) -> Iterator[TargetRow]:
    """The limit rules out the state of least loss. The field follows each advice, and then every load drifts.

    One feeder's loads, in turn, are also 5% higher.
    """
    case = BenchmarkGrid.read(settings.cases, "synthetic10000")
    free, flow, rated = solve(case.network).after, _flow(case.document), deepcopy(case.document)
    heads = sorted(set(free.feeder.tolist()) - {-1}, key=lambda head: -free.current_a[head])
    for head in heads[:3]:
        rated["branches"][head]["rating_a"] = 0.95 * float(free.current_a[head])
    limits = {"Three ratings": rated, "Lowest voltage": case.document | {"v_min_pu": free.v_min_pu + 3e-4}}
    for name, document in list(limits.items())[: 1 if settings.quick else None]:
        network, solver = BenchmarkGrid.of(document).network.at(closed=free.network.closed), Solver()
        rng, result, ratios, within = np.random.default_rng(FIRST_SEED), solver.solve(network), [], 0
        for head in heads[: 2 if settings.quick else 15]:
            factors = rng.uniform(0.9, 1.1, len(free.feeder)) * np.where(free.feeder == head, 1.05, 1)
            drifted = network.at(closed=result.safe().closed, load_kva=network.load_kva * factors)
            began_s, result = time.process_time(), solver.solve(drifted)
            ratios.append((time.process_time() - began_s) / _processor_s(flow)[0])
            within += result.safe().feasible
        gap = result.loss_kw / solve(drifted).loss_kw - 1
        detail = f"{within} of {len(ratios)} within limits; the last is {gap:.2%} above a full solve"
        yield TargetRow(f"{name}, median", statistics.median(ratios), 1, ".2g", detail)
        yield TargetRow(f"{name}, worst", max(ratios), 1, ".2g")


def exporters(settings: BenchmarkOptions) -> Iterator[TargetRow]:
    gaps = {name: [] for name in MESHED}
    for name in MESHED:
        plain = BenchmarkGrid.read(settings.cases, name).document
        for seed in range(FIRST_SEED, FIRST_SEED + (1 if settings.quick else 75)):
            case = BenchmarkGrid.of(with_exporters(plain, seed))
            loss_kw = judge(
                case.document, [Solver(effort=n).best(case.network).closed for n in (1, 2)]
            ).loss_kw
            gaps[name].append(loss_kw[0] / loss_kw[1] - 1)
    beaten = {name: sum(gap > OPTIMAL for gap in found) for name, found in gaps.items()}
    cases, detail = sum(map(len, gaps.values())), ", ".join(f"{name} {n}" for name, n in beaten.items())
    yield TargetRow(f"Cases of {cases} in which effort 2 does better", sum(beaten.values()), 2, "d", detail)
    yield TargetRow("By at most", max(map(max, gaps.values())), 0.001, ".3%")


def tight(settings: BenchmarkOptions) -> Iterator[TargetRow]:
    """Too large to enumerate, so the gap is to the better of the known state and what effort 2 finds."""
    missed, gaps = dict.fromkeys(MESHED, 0), {name: [] for name in MESHED}
    seeds = range(FIRST_SEED, FIRST_SEED + (1 if settings.quick else 50))
    for name in MESHED:
        plain = BenchmarkGrid.read(settings.cases, name).document
        for document, known_kw in (tightened(plain, seed) for seed in seeds):
            network = BenchmarkGrid.of(document).network
            states = judge(document, [Solver(effort=effort).best(network).closed for effort in (1, 2)])
            missed[name] += not states.feasible[0]
            if states.feasible[0]:
                gaps[name].append(states.loss_kw[0] / min(known_kw, states.loss_kw[1]) - 1)
    detail = ", ".join(f"{name} {n}" for name, n in missed.items())
    yield TargetRow(
        f"Cases of {len(MESHED) * len(seeds)} outside the limits", sum(missed.values()), 0, "d", detail
    )
    worst = {name: max(found, default=0.0) for name, found in gaps.items()}
    beyond = sum(gap > 0.003 for found in gaps.values() for gap in found)
    detail = ", ".join(f"{name} {gap:.2%}" for name, gap in worst.items()) + f"; {beyond} beyond the target"
    yield TargetRow("Worst gap", max(worst.values()), 0.003, ".2%", detail)


def first_solve(settings: BenchmarkOptions) -> Iterator[TargetRow]:
    with tempfile.TemporaryDirectory() as empty:
        command = [sys.executable, "-c", _FIRST_SOLVE, str(settings.cases / "ieee119.json")]
        took_s = float(subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": empty}))
    yield TargetRow("ieee119, with an empty cache", took_s, COMPILE_S, ".0f")


SECTIONS = {
    "best-known": _table("The best known losses", best_known),
    "solves": _table("A solve ÷ one pandapower power flow", solves),
    "growth": _table("The cost of ten times the loops or buses", growth),
    "at-a-limit": _table("A re-solve of synthetic10000 at a binding limit ÷ one power flow", at_a_limit),
    "exporters": _table("With exporting buses", exporters),
    "tight": _table("Under tight limits", tight),
    "first-solve": _table("Compiling, in seconds of processor time", first_solve),
}

if __name__ == "__main__":
    run_sections("python -m benchmarks.targets", __doc__, SECTIONS)
