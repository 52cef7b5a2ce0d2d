"""An order that is worth its wear, and for how long it has been."""

import math
import zlib
from dataclasses import dataclass, replace
from functools import cached_property

from sda_daemon.control.clock import Now
from sda_daemon.control.telemetry.estimation.margins import saving_doubt_kw
from sda_daemon.grid import Flow
from sda_daemon.grid.network import Complexes
from sda_daemon.solver import Order, Result, cures, eases, is_allowed
from sda_daemon.solver.ordering.order import state_after

GATHER_S = 0.5
"""A change of load reaches the daemon as many messages. A plan must stay the same this long,"""
MAX_GATHER_S = 3.0
"""unless there has been some plan or other for this long."""
MUCH_BETTER = 1.1
"""A plan that is being sustained or considered gives way to one that saves this many times as much."""


@dataclass(frozen=True, eq=False)
class Proposal:
    order: Order
    start: Flow
    end: Flow
    saving_kw: float  # NaN where the start's power flow does not converge
    doubt_kw: float = 0.0  # by how much less it saves at the unfavourable end of the estimate
    since_s: float = 0.0  # from when it has been worthwhile
    changed_s: float = 0.0

    @cached_property
    def relief(self) -> bool:
        return cures(self.end, self.start)

    @property
    def is_in_doubt(self) -> bool:
        return self.doubt_kw > 0 and self.doubt_kw >= self.saving_kw

    @property
    def gathered_s(self) -> float:
        return min(self.changed_s + GATHER_S, self.since_s + MAX_GATHER_S)

    def worthwhile(self, least_saving_kw: float) -> bool:
        saves = self.saving_kw >= least_saving_kw and not self.is_in_doubt
        return self.relief or (saves and is_allowed(self.end, self.start))


def propose(result: Result, max_pairs: int, errors_kva: Complexes | None = None) -> Proposal | None:
    """The result's order, or the best beginning of it that the budget allows."""
    order, blocked = result.order.first(result.order.safe), result.blocked
    if len(steps := order.steps) > max_pairs:
        blocked = f"the grid's budget allows {max_pairs} of {len(steps)} pairs"
        best = min(range(max_pairs), key=lambda n: (steps[n].violation, steps[n].loss_kw), default=-1)
        order = order.first(best + 1)
    if not order.steps or any(step.close < 0 for step in order.steps):
        return None
    whole = len(order.steps) == len(result.order.steps)
    start, end = (result.before, result.after) if whole else _own_flows(result, order)
    saving_kw = result.initial_loss_kw - order.steps[-1].loss_kw
    proposal = Proposal(replace(order, blocked=blocked), start, end, saving_kw)
    if errors_kva is None or proposal.relief:
        return proposal
    return replace(proposal, doubt_kw=saving_doubt_kw(start, end, errors_kva))


def succeed(
    old: Proposal | None, new: Proposal | None, result: Result, least_saving_kw: float, steady: bool, now: Now
) -> Proposal | None:
    """Choose between the standing proposal and the newest, if either is worthwhile.

    With `steady`, the standing one keeps its place while it is nearly as good. Noise then neither
    restarts the sustain time nor changes the plan under the eyes of an operator.
    """
    if new is None or not new.worthwhile(least_saving_kw):
        return None
    if old is None:
        return _named(new, now.steady_s, now)
    if sorted(new.order.switches) == sorted(old.order.switches):
        order = replace(new.order, id=old.order.id)
        return replace(new, order=order, since_s=old.since_s, changed_s=old.changed_s)
    if not steady or now.steady_s < old.gathered_s:
        return _named(new, old.since_s, now)
    old = _repriced(old, result)
    margin_kw = max(least_saving_kw, (MUCH_BETTER - 1) * abs(old.saving_kw))
    beaten = eases(new.end, old.end) or new.saving_kw > old.saving_kw + margin_kw
    return old if old.worthwhile(least_saving_kw) and not beaten else _named(new, now.steady_s, now)


def with_id(order: Order, now: Now, *more: int) -> Order:
    """The time is part of it, so that an approval cannot outlive its order and fit a later one."""
    return replace(
        order, id=f"{zlib.crc32(repr((order.kind, order.switches, now.epoch_s, *more)).encode()):08x}"
    )


def _repriced(old: Proposal, result: Result) -> Proposal:
    """The standing proposal under the loads of the newest result. Only its end is priced again."""
    *first, last = old.order.steps
    start, end = _own_flows(result, old.order)
    steps = (*(step._replace(loss_kw=math.nan) for step in first), last.leading_to(end))
    return replace(
        old,
        order=replace(old.order, start=result.network.closed, steps=steps),
        start=start,
        end=end,
        saving_kw=start.loss_kw - end.loss_kw,
    )


def _own_flows(result: Result, order: Order) -> tuple[Flow, Flow]:
    """Before and after an order, by sda's own power flow: the controller waits for no engine."""
    start = result.before.estimate()
    return start, start.at(state_after(start.network.closed, order.steps))


def _named(proposal: Proposal, since_s: float, now: Now) -> Proposal:
    return replace(proposal, order=with_id(proposal.order, now), since_s=since_s, changed_s=now.steady_s)
