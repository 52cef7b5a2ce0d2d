"""The best state whose contingencies leave no more load dark, in sum, than those of a reference state.

Each state costs a whole contingency study, so few are tried: the best ones around the answer, in order,
and failing those, the exchanges that improve on the start.
"""

from collections.abc import Callable
from heapq import heappop, heappush, nsmallest

import numpy as np

from sda_daemon.grid import Flow, Network
from sda_daemon.grid.network import Bools
from sda_daemon.solver.objective import Rank
from sda_daemon.solver.ordering.orderer import order_between
from sda_daemon.solver.problem import Problem
from sda_daemon.solver.restoration.contingency import Exposure, allowed_kw
from sda_daemon.solver.sda.partition import exchanges_within
from sda_daemon.solver.standing import as_good_as, is_allowed, standing_in
from sda_daemon.solver.tuning import RESTORATION


def best_secure(problem: Problem, best: Flow, reference: Network) -> Flow:
    """`reference` gives the state to compare with, and the switches that a restoration may use.

    Unless the problem allows interruptions, a safe order leads to the answer, so that no order ends in a
    state that was not studied.
    """
    start, field, tie_limits, exposure = problem.start, problem.closed, problem.tie_limits, Exposure()
    ordered = start.converged and not problem.allow_interruption
    if np.array_equal(best.network.closed, field):
        return best
    reference = reference.at(load_kva=start.network.load_kva)
    most_kw, verdicts = allowed_kw(exposure.of(reference)), dict[bytes, bool]()
    share = max(RESTORATION.secure_work, RESTORATION.least_secure_states * exposure.work) / 2

    forgiven = as_good_as(start.network, best.excess, standing_in(start))

    def rank(flow: Flow) -> Rank:
        """What is no worse than in the best state, but for a trifle, is no violation here."""
        plain = problem.objective.rank(flow, field)
        if flow.feasible or not flow.converged:
            return plain
        return plain._replace(violation=float((flow.excess - forgiven).clip(0).sum()))

    def secure(flow: Flow) -> bool:
        closed = flow.network.closed
        if (key := closed.tobytes()) not in verdicts:
            exposure.work += RESTORATION.case_work
            verdicts[key] = bool(
                problem.pairs_left(closed) >= 0
                and is_allowed(flow, start)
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
        for other_rank, closed in _exchanges(flow, problem.scope, rank, exposure):
            if closed.tobytes() not in seen:
                seen.add(closed.tobytes())
                heappush(waiting, (other_rank, len(seen), closed))

    until = exposure.work + share
    order = order_between(start, best.network.closed, tie_limits)
    leads = [order.first(n).end for n in range(1, len(order.steps))]
    while exposure.work < until:
        near = _exchanges(found, problem.scope, rank, exposure) + [
            (rank(start.at(closed)), closed) for closed in leads
        ]
        better = [closed for other, closed in sorted(near, key=lambda one: one[0]) if other < rank(found)]
        flows = (start.at(closed) for closed in better if exposure.work < until)
        if (next_one := next(filter(secure, flows), None)) is None:
            break
        found = next_one
    return problem.best([start, found])


def _exchanges(
    flow: Flow, scope: Bools, rank: Callable[[Flow], Rank], exposure: Exposure
) -> list[tuple[Rank, Bools]]:
    """The states one pair away: on each loop, those that open it where little current flows."""
    network, current, found = flow.network, flow.current_a, []
    for tie, switches in exchanges_within(network, scope):
        for k in nsmallest(RESTORATION.secure_exchanges, switches, key=current.__getitem__):
            closed = network.closed.copy()
            closed[[tie, k]] = True, False
            found.append((rank(flow.at(closed)), closed))
    exposure.work += len(found) * (len(network.bus_ids) + RESTORATION.case_work // 10)
    return found
