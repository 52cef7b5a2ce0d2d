"""The contingencies that need no search: one tie for each dark section brings back all that can come back.

No order supplies more, or takes fewer operations. Each state on the way is solved, so the order is safe.
"""

from typing import NamedTuple

import numpy as np

from sda_daemon.grid import Flow
from sda_daemon.grid.compiled import compiled, inner
from sda_daemon.grid.flow import WITHIN_LIMITS
from sda_daemon.grid.infeeds import solve_all
from sda_daemon.grid.levels import branch_levels, bus_levels
from sda_daemon.grid.network import BASE_KVA, MAX_CLOSED_LOOPS, Bools, Circuit, Complexes, Floats, Ints
from sda_daemon.grid.numba_extensions import by_reference
from sda_daemon.grid.protection import Protection
from sda_daemon.grid.solution import Solution
from sda_daemon.grid.sweep import Loads, Sweep, new_sweep
from sda_daemon.grid.topology import DARK, across
from sda_daemon.solver.ordering.disconnectors import operable
from sda_daemon.solver.restoration.search import restoration_objective, worth_of
from sda_daemon.solver.restoration.zones import CUSTOMERS, OPERATIONS, UNSERVED_KW, unserved_by_bus


@by_reference
class _Grid(NamedTuple):
    circuit: Circuit
    loads: Loads  # after the fault; and in a second row, if there is one, once the generation is back
    normal_pu: Complexes
    picked_up_pu: Complexes
    unserved: Floats  # by bus, what counts if it stays dark
    wanted: Bools  # the buses that are worth an operation
    level: Floats  # by bus
    stops: Bools  # the branches that bound a zone,
    plain: Bools  # those of them that simply open,
    ties: Ints  # and the open ones that may close
    tie_level: Floats
    was_closed: Bools
    was_supplied: Bools
    closed: Bools
    solved: Bools
    sweep: Sweep
    solution: Solution
    zone: Ints  # its buses
    in_zone: Bools
    dark: Ints


def back_fed(
    flow: Flow, lines: Ints, in_scope: Bools, picked_up_kva: Complexes, with_generation: bool
) -> Floats:
    """The outcome of a fault on each line. `flow` is the grid before it, under the limits that hold after.

    Where it takes a search, the operations are -1, and the rest is the least that stays dark.
    """
    network, circuit, supplied = flow.network, flow.network.circuit, flow.supplied
    live = supplied[circuit.from_bus] & supplied[circuit.to_bus]
    ties = np.flatnonzero(~network.closed & network.switchable & in_scope & live & ~network.out_of_phase)
    ties = ties[~network.isolating[ties]]
    normal_pu, rows = network.load_kva / BASE_KVA, 1 + with_generation
    grid = _Grid(
        circuit,
        Loads(np.tile(normal_pu, (rows, 1)), np.arange(rows, dtype=float)[::-1].copy()),
        normal_pu,
        picked_up_kva / BASE_KVA,
        unserved_by_bus(network),
        worth_of(network, supplied, restoration_objective(network, supplied)) > 0,
        bus_levels(network),
        operable(network) | ~network.closed,
        in_scope & (network.load_break | ~network.closed),
        ties,
        np.where(network.load_break, branch_levels(network), -1.0)[ties],
        network.closed.copy(),
        supplied,
        network.closed.copy(),
        network.closed.copy(),
        new_sweep(circuit, min(flow.most_loops, MAX_CLOSED_LOOPS) + 1),
        flow.solution.copy(),
        np.empty(len(supplied), np.int64),
        np.zeros(len(supplied), bool),
        np.empty(len(supplied), np.int64),
    )
    found = np.zeros((len(lines), 3))
    if (protection := Protection.of(network)) is None:
        _back_feed(grid, lines, found, np.empty((0, 0), bool))
        return found
    end = np.empty((1, len(network.closed)), bool)
    for case in range(len(lines)):
        _back_feed(
            grid,
            lines[case : case + 1],
            found[case : case + 1],
            end,
        )
        if protection.excess(end[0]).any():
            found[case] = 0, 0, -1
    return found


@compiled
def _back_feed(grid: _Grid, lines: Ints, found: Floats, ends: Bools) -> None:
    """`ends` gets the state that each case ends in, if it has rows."""
    circuit, feeder, closed = grid.circuit, grid.solution.feeder, grid.closed
    for case, line in enumerate(lines):
        for k, was_closed in enumerate(grid.was_closed):
            closed[k] = was_closed
        zone, plain = _cut_out(grid, line)
        fits, dark, highest_kv, operations = _fits(grid), 0, 0.0, 0
        for bus, head in enumerate(feeder):
            if head == DARK and grid.was_supplied[bus]:
                grid.dark[dark], dark, grid.loads.power_pu[0, bus] = bus, dark + 1, grid.picked_up_pu[bus]
                highest_kv = highest_kv if grid.in_zone[bus] else max(highest_kv, grid.level[bus])
        settled, tried = plain and fits, -1
        while settled and tried < operations:
            tried, waiting = operations, False
            for n, tie in enumerate(grid.ties):
                a, b = circuit.from_bus[tie], circuit.to_bus[tie]
                if (feeder[a] == DARK) == (feeder[b] == DARK) or grid.in_zone[a] or grid.in_zone[b]:
                    continue
                closed[tie] = grid.tie_level[n] >= highest_kv  # or it might feed through a lower level
                wanted = _wanted(grid, dark)
                if closed[tie] and _fits(grid) and _wanted(grid, dark) < wanted:
                    operations += 1
                else:
                    closed[tie], waiting = False, True
                    _fits(grid)
            settled = not waiting or tried < operations
        found[case, OPERATIONS] = operations if settled else -1
        for bus in grid.dark[:dark]:
            grid.loads.power_pu[0, bus] = grid.normal_pu[bus]
            if grid.in_zone[bus] or (settled and feeder[bus] == DARK):
                found[case, UNSERVED_KW] += grid.unserved[bus, UNSERVED_KW]
                found[case, CUSTOMERS] += grid.unserved[bus, CUSTOMERS]
        for bus in grid.zone[:zone]:
            grid.in_zone[bus] = False
        for k in range(ends.shape[1]):
            ends[case, k] = closed[k]


@inner
def _fits(grid: _Grid) -> bool:
    total = solve_all(
        grid.circuit, grid.loads, grid.closed, grid.solved, grid.dark[:0], grid.sweep, grid.solution
    )
    return total.violation <= WITHIN_LIMITS and total.buses > 0


@inner
def _wanted(grid: _Grid, dark: int) -> int:
    """How many of the buses that are worth an operation are still dark."""
    count = 0
    for bus in grid.dark[:dark]:
        count += grid.wanted[bus] and grid.solution.feeder[bus] == DARK
    return count


@inner
def _cut_out(grid: _Grid, line: int) -> tuple[int, bool]:
    """Open the switches round a line. Count the buses between them, and say whether that is all it takes."""
    circuit = grid.circuit
    if grid.stops[line]:
        grid.closed[line] = False
        return 0, grid.plain[line]
    grid.zone[0], count, at, plain = circuit.from_bus[line], 1, 0, True
    grid.in_zone[grid.zone[0]] = True
    while at < count:
        bus, at = grid.zone[at], at + 1
        plain &= circuit.v_source[bus] == 0
        for k in circuit.incident[circuit.first[bus] : circuit.first[bus + 1]]:
            other = across(circuit, k, bus)
            if grid.stops[k]:
                grid.closed[k], plain = False, plain and grid.plain[k]
            elif not grid.in_zone[other]:
                grid.in_zone[other], grid.zone[count], count = True, other, count + 1
    return count, plain
