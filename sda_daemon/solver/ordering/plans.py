"""The way from one switch state to another: the fewest operations, in a safe order where there is one."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from sda_daemon.grid import Flow, Network, feeders, power_flow
from sda_daemon.grid.flow import WITHIN_LIMITS
from sda_daemon.grid.levels import levels_among
from sda_daemon.grid.network import BASE_KVA, Bools, Ints
from sda_daemon.solver.objective import Rank
from sda_daemon.solver.ordering.greedy import order
from sda_daemon.solver.ordering.safety import TieLimits, check_open, check_pair, ends_a_loop
from sda_daemon.solver.sda.partition import movable_branches
from sda_daemon.solver.state import new_state
from sda_daemon.solver.tuning import TUNING


class Step(NamedTuple):
    action: Literal["close", "open"]
    branch: str


class Pair(NamedTuple):
    """Close a tie, then open a branch on its loop. The figures are those after both."""

    close: int  # -1 where the loop was closed at the start
    open: int
    loss_kw: float
    v_min_pu: float
    violation: float

    @property
    def rank(self) -> Rank:
        """As `LOSS` ranks the state after it."""
        return Rank(self.violation, self.loss_kw, self.loss_kw)


@dataclass(frozen=True)
class Plan:
    pairs: tuple[Pair, ...]
    safe: int  # how many of the first pairs passed every check
    blocked: str | None = None  # why the next one did not

    @property
    def safe_steps(self) -> int:
        return sum(1 + (pair.close >= 0) for pair in self.pairs[: self.safe])

    def steps(self, network: Network) -> list[Step]:
        ids, steps = network.branch_ids, []
        for pair in self.pairs:
            if pair.close >= 0:
                steps.append(Step("close", ids[pair.close]))
            steps.append(Step("open", ids[pair.open]))
        return steps

    def then(self, rest: "Plan") -> "Plan":
        safe = self.safe if self.blocked else self.safe + rest.safe
        return Plan(self.pairs + rest.pairs, safe, self.blocked or rest.blocked)


def plan(network: Network, target: Bools, tie_limits: TieLimits) -> Plan:
    """Order the pairs that lead to `target`, which must be radial and supply the same buses from above."""
    return plan_from(power_flow(network), target, tie_limits)


def plan_from(start: Flow, target: Bools, tie_limits: TieLimits) -> Plan:
    """One voltage level at a time, lowest first, so that no state on the way feeds a bus backwards."""
    if start.is_confirmed:
        return _confirmed(start, plan_from(start.estimate(), target, tie_limits).pairs, tie_limits)
    plan, moves = Plan((), 0), target != start.network.closed
    for level in levels_among(start.network, moves):
        start = start.at(after(start.network, plan.pairs)) if plan.pairs else start
        plan = plan.then(_within_a_level(start, start.network.closed ^ level, tie_limits))
    return plan


def _confirmed(start: Flow, ordered: tuple[Pair, ...], tie_limits: TieLimits) -> Plan:
    """Have the network's engine solve each state on the way. Its figures and its checks are the plan's."""
    flow, pairs, safe, blocked = start, [], 0, None
    for pair in ordered:
        if blocked is None and pair.close < 0:
            blocked = check_open(flow.network, pair.open, start)
        elif blocked is None:
            blocked = check_pair(flow.network, pair.close, pair.open, tie_limits, start)
        flow, safe = flow.at(after(flow.network, (pair,))), safe + (blocked is None)
        pairs.append(Pair(pair.close, pair.open, flow.loss_kw, flow.v_min_pu, flow.violation))
    return Plan(tuple(pairs), safe, blocked)


def _within_a_level(start: Flow, target: Bools, tie_limits: TieLimits) -> Plan:
    network = start.network
    if np.count_nonzero(network.closed) != np.count_nonzero(target):
        return _end_loops_first(start, target, tie_limits)
    ties = _by_id(network, np.flatnonzero(target & ~network.closed))
    if not len(ties):
        return Plan((), 0)
    safe: tuple[Pair, ...] = ()
    orders = min(TUNING.most_orders, 1 + TUNING.ordering_work // (len(network.bus_ids) * len(ties)))
    for shuffle in range(orders if start.converged else 0):
        pairs = _order(start, ties, target, tie_limits, True, shuffle)
        if len(pairs) == len(ties):
            return Plan(pairs, len(pairs))
        if pairs and (not safe or min(pair.rank for pair in pairs) < min(pair.rank for pair in safe)):
            safe = pairs
    stuck = start.at(after(network, safe))
    rest = _order(stuck, ties, target, tie_limits, False, 0)
    reason = check_pair(stuck.network, rest[0].close, rest[0].open, tie_limits, start)
    return Plan(safe + rest, len(safe), reason or "no safe order was found")


def after(network: Network, pairs: tuple[Pair, ...]) -> Bools:
    """The switch state that these pairs lead to."""
    closed = network.closed.copy()
    closed[[pair.close for pair in pairs if pair.close >= 0]] = True
    closed[[pair.open for pair in pairs]] = False
    return closed


def _by_id(network: Network, branches: Ints) -> Ints:
    return np.array(sorted(branches.tolist(), key=network.branch_ids.__getitem__), np.int64)


def _order(
    start: Flow, ties: Ints, target: Bools, limits: TieLimits, checked: bool, shuffle: int
) -> tuple[Pair, ...]:
    network, rows = start.network, np.empty((len(ties), 6))
    state = new_state(start, movable_branches(network, start.supplied), network.closed)
    count = order(state, ties, target.copy(), TieLimits(*map(float, limits)), checked, shuffle, rows)
    return tuple(
        Pair(
            int(close),
            int(opened),
            math.nan if diverged else loss * BASE_KVA,
            math.nan if diverged else 1 / inverse_v,
            violation if violation > WITHIN_LIMITS else 0.0,
        )
        for close, opened, loss, violation, inverse_v, diverged in rows[:count].tolist()
    )


def _end_loops_first(start: Flow, target: Bools, tie_limits: TieLimits) -> Plan:
    """Open the loops of a meshed start where the target is open and the least current flows."""
    flow, pairs, safe, blocked = start, [], 0, None
    for k in sorted(np.flatnonzero(start.network.closed & ~target).tolist(), key=start.current_a.__getitem__):
        if ends_a_loop(flow.network, k):
            blocked = blocked or check_open(flow.network, k, start)
            safe += not blocked
            flow = flow.at(flow.network.closed & (np.arange(len(target)) != k))
            pairs.append(Pair(-1, k, flow.loss_kw, flow.v_min_pu, flow.violation))
    if not pairs or not np.array_equal(feeders(flow.network.at(closed=target)).supplied, start.supplied):
        raise ValueError("the target does not supply the same buses as the start")
    return Plan(tuple(pairs), safe, blocked).then(_within_a_level(flow, target, tie_limits))
