"""Three phases: the answers against an enumeration by OpenDSS, and the speed beside OpenDSS's."""

import math
import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import cycle
from pathlib import Path

import numpy as np
import psutil

from benchmarks.cases import BenchmarkGrid
from benchmarks.peers.exchange import Cost, descend, exchanged, loop
from benchmarks.settings import BenchmarkOptions, run_sections
from benchmarks.timing import duration, table, verdict
from benchmarks.unbalanced_grids import OpenDss, large_feeder, small_feeder, unbalanced
from sda_daemon import Network, load_network, solve
from sda_daemon.grid.network import Bools

ENGINE_TOLERANCE = 1e-4  # its own default, which favours it
NO_LOWER_LIMIT = "var @v_min_pu=0.5\n"  # branch exchange knows of none


def read(script: str) -> Network:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "grid.dss").write_text(script)
        return load_network(path)


def processor_s(work: Callable[[], object], least_s: float) -> float:
    """The mean, with what the engine's process spends on it."""

    def spent_s() -> float:
        return time.process_time() + sum(sum(each.cpu_times()[:2]) for each in children)

    children, runs = psutil.Process().children(), 0
    began_s = spent_s()
    while not runs or spent_s() < began_s + least_s:
        work()
        runs += 1
    return (spent_s() - began_s) / runs


def optimality(settings: BenchmarkOptions) -> str:
    gaps, states, outside = [], [], 0
    for seed in range(5 if settings.quick else 100):
        judge, result = OpenDss(script := small_feeder(seed)), solve(read(script), allow_interruption=True)
        best_kw, best = judge.best_state()
        states.append(judge.flows)
        judge.loss_kw(best)
        if judge.voltages_pu.min() < 0.9:  # the enumeration knows nothing of standing violations
            outside += 1
            continue
        found_kw = judge.loss_kw(result.open_branches)
        assert math.isclose(found_kw, result.loss_kw, rel_tol=1e-5)
        assert result.feasible == (judge.voltages_pu.min() >= 0.9)
        gaps.append(abs(found_kw / best_kw - 1))
    matches = sum(gap < 1e-6 for gap in gaps)
    row = [len(gaps), f"{min(states):,} to {max(states):,}", matches, f"{max(gaps):.3%}", outside]
    header = [
        "Grids that can be within limits",
        "Radial states",
        "Matches",
        "Worst gap",
        "Other grids",
        "98% and 0.5%",
    ]
    holds = matches >= 0.98 * len(gaps) and max(gaps) <= 0.005
    return table("Against an enumeration by OpenDSS", header, [[*row, verdict(holds)]])


def every_branch(network: Network, closed: Bools, cost: Cost) -> tuple[Bools, float]:
    """The textbook's branch exchange: each loop in turn opens at the best of all its branches."""
    least, before = cost(closed), math.inf
    while least < before:
        before = least
        for tie in np.flatnonzero(~closed).tolist():
            for trial in [exchanged(closed, tie, k) for k in loop(network, closed, tie)]:
                if (price := cost(trial)) < least:
                    closed, least = trial, price
    return closed, least


def against_branch_exchange(settings: BenchmarkOptions) -> str:
    document, rows = BenchmarkGrid.read(settings.cases, "ieee119").document, []
    for seed in range(1 if settings.quick else 3):
        script = unbalanced(document, seed)
        network, judge = read(script + NO_LOWER_LIMIT), OpenDss(script, ENGINE_TOLERANCE)
        ids, result = np.array(network.branch_ids), solve(network)

        def cost(closed: Bools, judge: OpenDss = judge, ids: np.ndarray = ids) -> float:
            return judge.loss_kw(ids[~closed].tolist())

        for name, method in (("Every branch", every_branch), ("Sliding", descend)):
            theirs, judge.flows = partial(method, network, network.closed.copy(), cost), 0
            closed, flows = theirs()[0], judge.flows
            times = [(processor_s(partial(solve, network), 0.4), processor_s(theirs, 0.4)) for _ in range(3)]
            ours_s, theirs_s = map(statistics.median, zip(*times, strict=True))
            theirs_kw = OpenDss(script).loss_kw(ids[~closed].tolist())
            holds = theirs_s >= 10 * ours_s and result.loss_kw <= theirs_kw * (1 + 1e-6)
            figures = f"{result.loss_kw:.2f}", f"{theirs_kw:.2f}", flows, duration(ours_s), duration(theirs_s)
            rows.append([seed, name, *figures, f"{theirs_s / ours_s:.1f}", verdict(holds)])
    header = [
        "Seed",
        "Branch exchange",
        "Our kW",
        "Its kW",
        "Its flows",
        "Our time",
        "Its time",
        "Ratio",
        "10",
    ]
    return table("Unbalanced ieee119", header, rows)


def large(settings: BenchmarkOptions) -> str:
    """The unit is one solve by OpenDSS after a switch has moved."""
    rows = []
    for seed in range(1 if settings.quick else 3):
        script = large_feeder(seed)
        began_s, network = time.perf_counter(), read(script)
        read_s, judge, result = (
            time.perf_counter() - began_s,
            OpenDss(script, ENGINE_TOLERANCE),
            solve(network),
        )
        solves, states = network.engine.solves, cycle([network.open_branches, result.open_branches])
        flow_s = processor_s(lambda judge=judge, states=states: judge.loss_kw(next(states)), 1)
        ours_s = processor_s(partial(solve, network), 1)
        sizes = f"{judge.circuit.NumNodes:,}", int(network.switchable.sum())
        losses = f"{result.initial_loss_kw:.1f} to {result.loss_kw:.1f}", len(result.order.steps)
        times = duration(read_s), duration(ours_s), duration(flow_s), f"{ours_s / flow_s:.0f}"
        rows.append([seed, *sizes, *losses, solves, *times, verdict(max(solves, ours_s / flow_s) < 100)])
    header = ["Seed", "Nodes", "Switches", "kW", "Pairs", "OpenDSS solves", "Reading", "Solve", "One flow"]
    return table("A large feeder", [*header, "Solve in flows", "100"], rows)


if __name__ == "__main__":
    sections = {"optimality": optimality, "exchange": against_branch_exchange, "large": large}
    run_sections("python -m benchmarks.unbalanced", __doc__, sections)
