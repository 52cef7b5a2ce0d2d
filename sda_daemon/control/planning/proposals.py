"""The plan that is on offer, its approval, and what the policy still makes it wait for."""

import math

from sda_daemon.control.clock import Now
from sda_daemon.control.effects import Outbox
from sda_daemon.control.planning.operable import Operable
from sda_daemon.control.planning.policy import Proposal, propose, succeed
from sda_daemon.control.planning.wait_reasons import Wait, WaitReason
from sda_daemon.control.settings import Mode, Policy
from sda_daemon.grid.network import Complexes
from sda_daemon.solver import Result


class Proposals:
    def __init__(self, policy: Policy, outbox: Outbox, last_plan_at: float | None) -> None:
        self.policy = policy
        self.standing: Proposal | None = None
        self.approved_by: str | None = None
        self.last_plan_at = last_plan_at
        self._outbox = outbox
        self._too_small_kw: float | None = None  # what the last result saves, where that is not enough
        self._in_doubt = False

    def set_policy(self, policy: Policy) -> None:
        self.policy = policy
        self._outbox.record("operator", "the policy was reloaded", **policy.model_dump())

    def consider(
        self,
        result: Result | None,
        operable: Operable,
        pairs_left: int,
        mode: Mode,
        errors_kva: Complexes | None,
        now: Now,
    ) -> None:
        """Make the proposal that the last result and the policy call for."""
        if result is None:
            return self.drop("the switches or the mode have changed")
        old, new = self.standing, propose(result, pairs_left, errors_kva)
        self._too_small_kw = None if new is None else new.saving_kw
        self._in_doubt = new is not None and new.is_in_doubt
        if old and (len(old.pairs) > pairs_left or not operable.by_advice[old.switches].all()):
            old = None
        steady = self.policy.sustain_s > 0 or mode is Mode.APPROVE
        proposal = succeed(old, new, result, self.policy, steady, now)
        if self.standing and (proposal is None or proposal.id != self.standing.id):
            self.drop("it is no longer the plan to carry out")
        self.standing = proposal
        return None

    def approve(self, by: str) -> None:
        self.approved_by = by

    def lapse(self, why: str) -> None:
        if self.standing and self.approved_by is not None:
            self._outbox.record("plan", f"the approval of plan {self.standing.id} has lapsed: {why}")
        self.approved_by = None

    def drop(self, why: str) -> None:
        self.lapse(why)
        self.standing = None

    def note_switching(self, now: Now) -> None:
        """A plan has started or ended."""
        self.standing, self.approved_by, self.last_plan_at = None, None, now.epoch_s

    def follow_clock(self, jump_s: float, now: Now) -> None:
        """Keep the age of the last plan, so that a jump neither ends nor prolongs the interval."""
        if self.last_plan_at is not None:
            self.last_plan_at = min(self.last_plan_at + jump_s, now.epoch_s)

    def wait(self, proposal: Proposal, mode: Mode, now: Now) -> Wait | None:
        """What the proposal waits for, that an approval would override."""
        if self.approved_by is not None:
            return None
        if mode is Mode.APPROVE:
            return Wait(WaitReason.APPROVAL, "it needs an operator's approval")
        if now.steady_s < proposal.gathered_s:
            return Wait(WaitReason.SUSTAIN, "the plan is new", proposal.gathered_s)
        return None if proposal.relief else self._policy_wait(proposal, now)

    def due_part(self, proposal: Proposal, now: Now) -> Proposal:
        """While the policy's waits run, only relief is carried out."""
        waits = self.approved_by is None and self._policy_wait(proposal, now)
        return proposal.only_relief() if waits else proposal

    def why_none(self, result: Result, operable: Operable, pairs_left: int, in_money: str | None) -> Wait:
        rules, saving_kw = self.policy, self._too_small_kw
        if result.order.safe > pairs_left:
            return Wait(
                WaitReason.BUDGET, f"the grid's budget of {rules.grid_budget} operations a day is used up"
            )
        if in_money:
            text = in_money
        elif saving_kw is not None and saving_kw < 0:
            text = f"the best plan adds {-saving_kw:.2f} kW of loss, and eases no violation enough"
        elif saving_kw is not None and self._in_doubt:
            text = (
                f"the best plan saves {saving_kw:.2f} kW by the estimate, and nothing at its unfavourable end"
            )
        elif saving_kw is not None:
            text = f"the best plan saves {saving_kw:.2f} kW, and must save {rules.min_saving_kw:g} kW"
        elif restriction := operable.restriction or result.blocked:
            return Wait(WaitReason.RESTRICTED, f"no better state is within reach: {restriction}")
        else:
            text = "the grid is in the best state found"
        return Wait(WaitReason.SAVING, text)

    def _policy_wait(self, proposal: Proposal, now: Now) -> Wait | None:
        rules, last = self.policy, self.last_plan_at
        sustained_s = proposal.since_s + rules.sustain_s
        rested_s = -math.inf if last is None else now.steady_at(last + rules.min_interval_s)
        if now.steady_s < rested_s and sustained_s < rested_s and rules.min_interval_s > 0:
            return Wait(WaitReason.INTERVAL, f"plans must lie {rules.min_interval_s:g} s apart", rested_s)
        if now.steady_s < sustained_s:
            return Wait(WaitReason.SUSTAIN, f"the saving must last {rules.sustain_s:g} s", sustained_s)
        return None
