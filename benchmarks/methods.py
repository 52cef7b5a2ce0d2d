"""The paper's Figures 6 and 8: the loss that each method reaches, and how soon."""

import math
from collections.abc import Callable
from statistics import median
from typing import NamedTuple

from benchmarks.cases import BenchmarkGrid
from benchmarks.figures import MethodRuns
from benchmarks.generate import lattice
from benchmarks.peers import conic, exchange, genetic, swarms, tools
from benchmarks.peers.race import Race
from benchmarks.settings import BenchmarkOptions
from benchmarks.timing import duration, median_s, once_s, or_dash, table, verdict
from sda_daemon import solve

LEAD = 3.3  # the paper's saving of 70%
LEAD_OVER_POWER_GRID_MODEL = 20


class PeerMethod(NamedTuple):
    name: str
    method: Callable[[Race, int], None]
    budget_s: float
    seeds: int = 1


PEERS = [
    PeerMethod("switch opening and exchange", exchange.switch_opening_and_exchange, 20),
    PeerMethod("iterative branch exchange", exchange.iterative_branch_exchange, 0.5, seeds=5),
    PeerMethod("genetic algorithm", genetic.genetic, 2, seeds=5),
    PeerMethod("parallel genetic algorithm", genetic.parallel_genetic, 2, seeds=3),
    PeerMethod("particle swarm", swarms.particle_swarm, 3, seeds=5),
    PeerMethod("harmony search", swarms.harmony_search, 3, seeds=5),
    PeerMethod("dragonfly", swarms.dragonfly, 3, seeds=5),
    PeerMethod("mixed-integer SOCP on SCIP", conic.mixed_integer_socp, 45),
    PeerMethod("exchange over pandapower", tools.over_pandapower, 30),
    PeerMethod("exchange over power-grid-model", tools.over_power_grid_model, 10, seeds=5),
    PeerMethod(
        "exchange over power-grid-model, batches", tools.over_power_grid_model_in_batches, 10, seeds=5
    ),
]


def run(settings: BenchmarkOptions) -> str:
    from benchmarks import plots

    entries = {}
    for name, share in (("ieee33", 1 / 3), ("ieee119", 1)):
        peers = [_shortened(peer, share, settings.quick) for peer in PEERS]
        entries[name] = compare(
            BenchmarkGrid.read(settings.cases, name), peers, paper=share < 1 or not settings.quick
        )
        plots.methods(name, entries[name], settings.out / f"methods-{name}.png")
    return report(entries) + "\n" + _targets(entries["ieee119"])


def _shortened(peer: PeerMethod, share: float, quick: bool) -> PeerMethod:
    """Only a method that never ends by itself gets less time on the small grid."""
    if quick:
        return peer._replace(budget_s=min(peer.budget_s, 1) * share / 2, seeds=1)
    return peer._replace(budget_s=peer.budget_s * share) if peer.budget_s < 10 else peer


def compare(case: BenchmarkGrid, peers: list[PeerMethod], paper: bool) -> list[MethodRuns]:
    """Ours comes first. Its time is that of a whole solve, with the switching plan."""
    ours_kw = solve(case.network).loss_kw
    ours_s = _our_solve_s(case, within_s=0.5)
    entries = [MethodRuns("SDA, default", [ours_kw], [ours_s], [ours_s], [ours_s], [ours_s])]
    if paper:
        entries.append(_as_published(case, ours_kw))
    for peer in peers:
        if peer.method not in (genetic.parallel_genetic, tools.over_pandapower):  # these warm themselves
            Race(case, budget_s=0.05).run(peer.method, seed=0)
        entries.append(_entry(case, peer, ours_kw))
    return entries


def _our_solve_s(case: BenchmarkGrid, within_s: float = 0.05) -> float:
    return median_s(lambda: solve(case.network), within_s=within_s)[0]


def _as_published(case: BenchmarkGrid, ours_kw: float) -> MethodRuns:
    solve(BenchmarkGrid.of(lattice(100)).network, method="paper")  # loads its code
    ours_s, race = _our_solve_s(case), Race(case)
    time_s = once_s(lambda: race.submit(solve(case.network, method="paper").closed.copy()))
    return MethodRuns(
        "SDA, our reading of the paper",
        [race.loss_kw],
        [time_s],
        [race.time_to_s(ours_kw)],
        [time_s],
        [ours_s],
    )


def _entry(case: BenchmarkGrid, peer: PeerMethod, ours_kw: float) -> MethodRuns:
    entry = MethodRuns(peer.name, [], [], [], [], [])
    for seed in range(peer.seeds):
        entry.our_solve_s.append(_our_solve_s(case))
        race = Race(case, peer.budget_s).run(peer.method, seed)
        entry.ended_s.append(race.ended_s)
        entry.loss_kw.append(race.loss_kw)
        entry.best_at_s.append(race.time_to_s(race.loss_kw))
        entry.ours_at_s.append(race.time_to_s(ours_kw))
    return entry


def report(entries: dict[str, list[MethodRuns]]) -> str:
    header = ["Grid", "Method", "Best kW", "Median kW", "Own best at", "Ended at", "Reached ours", "Soonest"]
    rows = [
        [
            grid,
            entry.name,
            or_dash(min(entry.loss_kw), "{:.2f}".format),
            or_dash(median(entry.loss_kw), "{:.2f}".format),
            or_dash(median(entry.best_at_s), duration),
            duration(median(entry.ended_s)),
            f"{sum(map(math.isfinite, entry.ours_at_s))} of {len(entry.ours_at_s)}",
            or_dash(min(entry.ours_at_s), duration),
            or_dash(min(entry.over_ours(entry.ours_at_s)), "{:,.1f}".format),
        ]
        for grid, methods in entries.items()
        for entry in methods
    ]
    note = (
        '"Own best at" and "Ended at" are medians over the runs. "Soonest" is when the luckiest run first '
        "had our loss, though it could not know that it might stop. A dash means not in the time given."
    )
    return table("Methods", [*header, "÷ ours"], rows, note)


def _targets(entries: list[MethodRuns]) -> str:
    closest = min(entries[1:], key=lambda entry: min(entry.over_ours(entry.ours_at_s)))
    lead = min(closest.over_ours(closest.ours_at_s))
    over = min(median(e.over_ours(e.ended_s)) for e in entries if "power-grid-model" in e.name)
    rows = [
        [f"the soonest peer to reach our loss: {closest.name}", f"{lead:.1f}", LEAD, verdict(lead >= LEAD)],
        [
            "the quicker exchange over power-grid-model, to its end",
            f"{over:.1f}",
            LEAD_OVER_POWER_GRID_MODEL,
            verdict(over >= LEAD_OVER_POWER_GRID_MODEL),
        ],
    ]
    return table("Lead on ieee119", ["PeerMethod", "Time ÷ ours", "At least", "Target"], rows)
