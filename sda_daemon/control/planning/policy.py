"""Whether a plan is worth its wear, and for how long it has been."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from sda_daemon.control.clock import Now
from sda_daemon.control.settings import Policy
from sda_daemon.control.telemetry.estimation.margins import saving_doubt_kw
from sda_daemon.grid import power_flow
from sda_daemon.grid.network import Bools, Complexes
from sda_daemon.solver import Result, Step
from sda_daemon.solver.ordering.order import state_after

GATHER_S = 0.5
"""A change of load reaches the daemon as many messages. A plan must stay the same this long,"""
MAX_GATHER_S = 3.0
"""unless there has been some plan or other for this long."""

RELIEF = 0.95
LEAST_RELIEF = 0.002
"""A state eases a violation if it ends it, or leaves no more than that share and takes off this much."""
MUCH_BETTER = 1.1
"""A plan that is being sustained or considered gives way to one that saves this many times as much."""
ROUNDING_KW = 1e-6


@dataclass(frozen=True, eq=False)
class Proposal:
    """A plan that is worth carrying out from the state `start`."""

    start: Bools
    pairs: tuple[Step, ...]
    initial_violation: float
    saving_kw: float  # NaN where the start's power flow does not converge
    violation: float
    blocked: str | None
    doubt_kw: float = 0.0  # by how much less it saves at the unfavourable end of the estimate
    id: str = ""
    since_s: float = 0.0  # from when it has been worthwhile
    changed_s: float = 0.0

    @cached_property
    def switches(self) -> list[int]:
        return sorted(k for pair in self.pairs for k in (pair.close, pair.open))

    @property
    def relief(self) -> bool:
        return eases(self.violation, self.initial_violation)

    @property
    def is_in_doubt(self) -> bool:
        return self.doubt_kw > 0 and self.doubt_kw >= self.saving_kw

    @property
    def gathered_s(self) -> float:
        return min(self.changed_s + GATHER_S, self.since_s + MAX_GATHER_S)

    def worthwhile(self, policy: Policy) -> bool:
        # Where operations have a cost, only a plan that is expected to pay gets this far.
        saves = policy.operation_cost > 0 or self.saving_kw >= max(policy.min_saving_kw, ROUNDING_KW)
        saves = saves and not self.is_in_doubt
        return self.relief or (saves and self.violation <= self.initial_violation)

    def only_relief(self) -> "Proposal":
        """The fewest pairs that give all the relief. The rest only save loss, and can wait."""
        least = min(pair.violation for pair in self.pairs)
        count = next(n for n, pair in enumerate(self.pairs, 1) if pair.violation <= least)
        forgone_kw = self.pairs[count - 1].loss_kw - self.pairs[-1].loss_kw
        return replace(self, pairs=self.pairs[:count], saving_kw=self.saving_kw - forgone_kw)


def propose(result: Result, max_pairs: int, errors_kva: Complexes | None = None) -> Proposal | None:
    """The result's plan, or the best beginning of it that the budget allows."""
    pairs: Sequence[Step] = result.order.steps[: result.order.safe]
    blocked = result.blocked
    if len(pairs) > max_pairs:
        blocked = f"the grid's budget allows {max_pairs} of {len(pairs)} pairs"
        pairs = _best_beginning(pairs[:max_pairs])
    if not pairs or any(pair.close < 0 for pair in pairs):
        return None
    violation = result.initial_violation if math.isfinite(result.initial_loss_kw) else math.inf
    saving_kw = result.initial_loss_kw - pairs[-1].loss_kw
    proposal = Proposal(
        result.network.closed, tuple(pairs), violation, saving_kw, pairs[-1].violation, blocked
    )
    if errors_kva is None or proposal.relief:
        return proposal
    end = result.after.at(state_after(result.network.closed, pairs))
    return replace(proposal, doubt_kw=saving_doubt_kw(result.before, end, errors_kva))


def succeed(
    old: Proposal | None, new: Proposal | None, result: Result, policy: Policy, steady: bool, now: Now
) -> Proposal | None:
    """Choose between the standing proposal and the newest, if either is worthwhile.

    With `steady`, the standing one keeps its place while it is nearly as good. Noise then neither
    restarts the sustain time nor changes the plan under the eyes of an operator.
    """
    if new is None or not new.worthwhile(policy):
        return None
    if old is None:
        return _named(new, now.steady_s, now)
    if new.switches == old.switches:
        return replace(new, id=old.id, since_s=old.since_s, changed_s=old.changed_s)
    if not steady or now.steady_s < old.gathered_s:
        return _named(new, old.since_s, now)
    old = _repriced(old, new, result)
    margin_kw = max(policy.min_saving_kw, (MUCH_BETTER - 1) * abs(old.saving_kw))
    beaten = eases(new.violation, old.violation) or new.saving_kw > old.saving_kw + margin_kw
    return old if old.worthwhile(policy) and not beaten else _named(new, now.steady_s, now)


def eases(violation: float, before: float) -> bool:
    left = max(min(RELIEF * before, before - LEAST_RELIEF), 0.0)
    return before > 0 and math.isfinite(violation) and violation <= left


def _best_beginning(pairs: Sequence[Step]) -> Sequence[Step]:
    last = min(range(len(pairs)), key=lambda n: (pairs[n].violation, pairs[n].loss_kw), default=-1)
    return pairs[: last + 1]


def _repriced(old: Proposal, new: Proposal, result: Result) -> Proposal:
    """The standing proposal under the loads of the newest result. Only its end is priced again."""
    target = old.start.copy()
    target[old.switches] = ~target[old.switches]
    flow = power_flow(result.network.at(closed=target))
    violation = flow.violation if flow.converged else math.inf
    last = Step("transfer", old.pairs[-1].close, old.pairs[-1].open, flow.loss_kw, flow.v_min_pu, violation)
    return replace(
        old,
        pairs=(*(pair._replace(loss_kw=math.nan) for pair in old.pairs[:-1]), last),
        initial_violation=new.initial_violation,
        saving_kw=result.initial_loss_kw - flow.loss_kw,
        violation=violation,
    )


def _named(proposal: Proposal, since_s: float, now: Now) -> Proposal:
    """The time is part of the name, so that an approval cannot outlive its plan and fit a later one."""
    name = f"{zlib.crc32(repr((proposal.switches, now.epoch_s)).encode()):08x}"
    return replace(proposal, id=name, since_s=since_s, changed_s=now.steady_s)
