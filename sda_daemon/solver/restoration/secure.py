"""The best state whose contingencies leave no more load dark, in sum, than those of a reference state.

Each state costs a whole contingency study, so few are tried: the best ones around the answer, in order,
and failing those, the exchanges that improve on the start.
"""

from collections.abc import Callable
from heapq import heappop, heappush, nsmallest

import numpy as np

from sda_daemon.grid import Flow, Network, feeders
from sda_daemon.grid.levels import branch_levels
from sda_daemon.grid.network import Bools
from sda_daemon.solver.objective import Rank
from sda_daemon.solver.ordering.orderer import order_between
from sda_daemon.solver.ordering.safety import TieLimits
from sda_daemon.solver.restoration.contingency import Exposure, allowed_kw
from sda_daemon.solver.sda.partition import movable_branches
from sda_daemon.solver.tuning import RESTORATION


def best_secure(
    start: Flow,
    best: Flow,
    reference: Network,
    rank: Callable[[Flow], Rank],
    tie_limits: TieLimits,
    max_pairs: int | None,
    ordered: bool,
) -> Flow:
    """`reference` gives the state to compare with, and the switches that a restoration may use.

    If `ordered`, a safe order leads to the answer, so that no plan ends in a state that was not studied.
    """
    field, exposure = start.network.closed, Exposure()
    if np.array_equal(best.network.closed, field):
        return best
    reference = reference.at(load_kva=start.network.load_kva)
    most_kw, verdicts = allowed_kw(exposure.of(reference)), dict[bytes, bool]()
    share = max(RESTORATION.secure_work, RESTORATION.least_secure_states * exposure.work) / 2

    def secure(flow: Flow) -> bool:
        closed = flow.network.closed
        if (key := closed.tobytes()) not in verdicts:
            exposure.work += RESTORATION.case_work
            verdicts[key] = bool(
                (max_pairs is None or np.count_nonzero(closed & ~field) <= max_pairs)
                and flow.converged
                and not (ordered and order_between(start, closed, tie_limits).blocked)
                and exposure.of(reference.at(closed=closed), most_kw) <= most_kw
            )
        return verdicts[key]

    waiting, seen = [(rank(best), 0, best.network.closed)], {best.network.closed.tobytes()}
    found, until = start, exposure.work + share
    while waiting and exposure.work < until and waiting[0][0] < rank(start):
        if secure(flow := start.at(heappop(waiting)[2])):
            found = flow
            break
        for other_rank, closed in _exchanges(flow, rank, exposure):
            if closed.tobytes() not in seen:
                seen.add(closed.tobytes())
                heappush(waiting, (other_rank, len(seen), closed))

    until = exposure.work + share
    order = order_between(start, best.network.closed, tie_limits)
    leads = [order.first(n).end for n in range(1, len(order.steps))]
    while exposure.work < until:
        near = _exchanges(found, rank, exposure) + [(rank(start.at(closed)), closed) for closed in leads]
        better = [closed for other, closed in sorted(near, key=lambda one: one[0]) if other < rank(found)]
        flows = (start.at(closed) for closed in better if exposure.work < until)
        if (next_one := next(filter(secure, flows), None)) is None:
            break
        found = next_one
    return found


def _exchanges(flow: Flow, rank: Callable[[Flow], Rank], exposure: Exposure) -> list[tuple[Rank, Bools]]:
    """The states one pair away: on each loop, those that open it where little current flows."""
    network, circuit, found = flow.network, flow.network.circuit, []
    forest, level, current = feeders(network), branch_levels(network), flow.current_a
    movable = movable_branches(network, flow.supplied)
    for tie in np.flatnonzero(movable & ~network.closed).tolist():
        loop = forest.path(circuit.from_bus[tie], circuit.to_bus[tie])
        switches = [k for k in loop if movable[k] and level[k] == level[tie]]
        for k in nsmallest(RESTORATION.secure_exchanges, switches, key=current.__getitem__):
            closed = network.closed.copy()
            closed[[tie, k]] = True, False
            found.append((rank(flow.at(closed)), closed))
    exposure.work += len(found) * (len(network.bus_ids) + RESTORATION.case_work // 10)
    return found
