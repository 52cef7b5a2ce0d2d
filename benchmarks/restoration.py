"""Restoration: its speed beside pandapower's, and its answers against pandapower and enumeration."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from benchmarks.cases import BenchmarkGrid
from benchmarks.settings import BenchmarkOptions, run_sections
from benchmarks.timing import duration, median_s, table, verdict
from sda_daemon import InputError, contingencies, from_pandapower, outage, restore
from sda_daemon.grid import Network
from sda_daemon.solver import Restoration
from sda_daemon.solver.restoration.contingency import branches_at_risk
from tests.support.grids import network_of
from tests.support.judges import to_pandapower
from tests.support.restorations import enumerated, outcome, replay_in_pandapower, tight_grid

FLOWS_PER_RESTORATION = 1
FLOWS_PER_STUDY = 100


def speed(settings: BenchmarkOptions) -> str:
    """In a warm process, on one core, taking turns with a warm `pandapower.runpp` of the same grid."""
    from pandapower import runpp

    case = BenchmarkGrid.read(settings.cases, "ieee119")
    flow, runs = partial(runpp, to_pandapower(case.document)), []
    for k in branches_at_risk(case.network)[:: 30 if settings.quick else 1]:
        ours_s, flow_s = median_s(
            partial(restore, case.network, [case.network.branch_ids[k]]), flow, within_s=0
        )
        runs.append((ours_s / flow_s, ours_s, flow_s))
    runs.sort()
    within = sum(ratio < FLOWS_PER_RESTORATION for ratio, _, _ in runs)
    rows = [
        ["ieee119, the median fault", *runs[len(runs) // 2], FLOWS_PER_RESTORATION],
        ["ieee119, the worst fault", *runs[-1], FLOWS_PER_RESTORATION],
    ]
    case = BenchmarkGrid.read(settings.cases, "kraftringen533")
    works = partial(contingencies, case.network), partial(runpp, to_pandapower(case.document))
    ours_s, flow_s = median_s(*works, within_s=0)
    rows.append(["kraftringen533, all contingencies", ours_s / flow_s, ours_s, flow_s, FLOWS_PER_STUDY])
    cells = [
        [name, duration(a), duration(b), f"{r:.2f}", most, verdict(r < most)] for name, r, a, b, most in rows
    ]
    note = f"{within} of {len(runs)} faults on ieee119 take less than one power flow."
    return table("Restorations", ["Case", "Ours", "pandapower", "Ratio", "At most", "Target"], cells, note)


def exactness(settings: BenchmarkOptions) -> str:
    """Every fault of seeded grids of 8 to 10 buses with tight ratings, against all their states."""
    faults = in_part = matched = 0
    for seed in range(100, 102 if settings.quick else 140):
        network = network_of(document := tight_grid(seed, (8, 10), (2, 4)))
        for fault in (branch["id"] for branch in document["branches"] if branch["closed"]):
            best = enumerated(document, fault)
            faults, in_part = faults + 1, in_part + (best[0] > 0)
            matched += np.allclose(outcome(restore(network, [fault])), best, atol=1e-4)
    return table("Against enumeration", ["Faults", "Partial", "Matched"], [[faults, in_part, matched]])


def efforts(settings: BenchmarkOptions) -> str:
    """What the narrow search costs: the faults of ieee119 that leave load dark, tried again more widely."""
    network = BenchmarkGrid.read(settings.cases, "ieee119").network
    faults = [[network.branch_ids[k]] for k in branches_at_risk(network)[:: 30 if settings.quick else 1]]
    rows = [
        [*fault, f"{dark_kw:,.0f}", f"{restore(network, fault, effort=2).unserved_kw:,.0f}"]
        for fault in faults
        if (dark_kw := restore(network, fault).unserved_kw)
    ]
    return table("Load left dark on ieee119, kW", ["Fault", "Effort 1", "Effort 2"], rows)


def replays(settings: BenchmarkOptions) -> str:
    """A fault on every line and transformer, its order replayed in pandapower. A breach ends the run."""
    return _replayed(restore, settings)


def outages(settings: BenchmarkOptions) -> str:
    """The same for their planned outages, with the way back. Those outside the limits are only counted."""
    return _replayed(outage, settings)


def _replayed(planned: Callable[[Network, list[str]], Restoration], settings: BenchmarkOptions) -> str:
    warnings.simplefilter("ignore", DeprecationWarning)
    rows = []
    for name, net in _real_grids():
        network, results, states = from_pandapower(net), [], 0
        elements = [f"{kind} {index}" for kind in ("trafo", "line") for index in net[kind].index]
        for element in (elements := elements[:: 60 if settings.quick else 1]):
            with suppress(InputError):
                results.append(planned(network, [element]))
                if planned is restore or results[-1].feasible:  # nobody begins an outage that breaks a limit
                    states += replay_in_pandapower(net, element, results[-1])
        outside = sum(not result.feasible for result in results)
        in_part = sum(result.binding_limit is not None for result in results)
        later = sum(result.when_generation_returns is not None for result in results)
        rows.append([name, len(results), states, in_part, outside, later, len(elements) - len(results)])
    header = ["Grid", "Orders", "States", "A limit binds", "Outside limits", "So with generation", "Refused"]
    return table(f"Replays of `sda {planned.__name__}`", header, rows)


def _real_grids() -> Iterator[tuple[str, Any]]:
    import simbench
    from pandapower.networks import mv_oberrhein

    for scenario in ("load", "generation"):
        yield f"mv_oberrhein, {scenario}", mv_oberrhein(scenario)
    for kind in ("rural", "semiurb", "urban", "comm"):
        net = simbench.get_simbench_net(f"1-MV-{kind}--0-sw")
        del net["profiles"]  # or each replay would copy a year
        yield f"SimBench {kind}", net


if __name__ == "__main__":
    sections = {each.__name__: each for each in (speed, exactness, efforts, replays, outages)}
    run_sections("python -m benchmarks.restoration", __doc__, sections)
