"""The power flow of a whole grid, an infeed at a time. What a change does not touch is kept."""

from sda_daemon.grid.compiled import compiled, inlined, inner
from sda_daemon.grid.network import Bools, Circuit, Ints
from sda_daemon.grid.solution import OVERLOAD, Score, Solution, nothing, store, total_score
from sda_daemon.grid.sweep import Loads, Sweep, solve_feeder
from sda_daemon.grid.topology import DARK, SOURCE, across


@compiled
def solve_all(
    circuit: Circuit, loads: Loads, closed: Bools, solved: Bools, reloaded: Ints, sweep: Sweep, into: Solution
) -> Score:
    """Bring up to date a solution of the state `solved`, which had other loads at the buses `reloaded`.

    `solved` becomes the state `closed`. A solution with every bus dark does for any state.
    """
    sweep.stamp[0] += 2
    for k in range(len(closed)):
        if closed[k] != solved[k]:
            solved[k], into.current[k] = closed[k], 0
            _outdate(sweep, into, circuit.from_bus[k])
            _outdate(sweep, into, circuit.to_bus[k])
    for bus in reloaded:
        _outdate(sweep, into, bus)
    for bus, head in enumerate(into.feeder):
        if head >= 0 and sweep.branch_stamp[head] == sweep.stamp[0] - 1:
            _forget(circuit, into, bus)
    for source in circuit.sources:
        into.voltage[source], into.feeder[source] = circuit.v_source[source], SOURCE
        for head in circuit.incident[circuit.first[source] : circuit.first[source + 1]]:
            if into.feeder[across(circuit, head, source)] < 0:
                store(into, head, nothing())
                into.excess[OVERLOAD * len(into.feeder) + head] = 0
    for source in circuit.sources:
        for head in circuit.incident[circuit.first[source] : circuit.first[source + 1]]:
            if into.feeder[across(circuit, head, source)] < 0:
                score = solve_feeder(circuit, loads, closed, head, sweep, into, True)
                if score.buses < 0:
                    return score
    return total_score(circuit, into)


@inlined
def _outdate(sweep: Sweep, solution: Solution, bus: int) -> None:
    if solution.feeder[bus] >= 0:
        sweep.branch_stamp[solution.feeder[bus]] = sweep.stamp[0] - 1


@inner
def _forget(circuit: Circuit, solution: Solution, bus: int) -> None:
    buses = len(solution.feeder)
    solution.voltage[bus], solution.feeder[bus], solution.parent_branch[bus] = 0, DARK, -1
    for kind in range(OVERLOAD):
        solution.excess[kind * buses + bus] = 0
    for slot in range(circuit.first[bus], circuit.first[bus + 1]):
        k = circuit.incident[slot]
        solution.current[k], solution.excess[OVERLOAD * buses + k] = 0, 0
