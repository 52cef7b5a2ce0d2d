"""From the topology and the loads to a proposal."""

import math
from typing import NamedTuple

from sda_daemon.control.clock import Now, Timer
from sda_daemon.control.effects import Outbox
from sda_daemon.control.persistent_state import Memory
from sda_daemon.control.planning.crew_advice import CrewAdviser
from sda_daemon.control.planning.operable import Operable, Restrictions, operable
from sda_daemon.control.planning.proposals import Proposals
from sda_daemon.control.planning.savings import Savings
from sda_daemon.control.planning.solving import SolveScheduler
from sda_daemon.control.planning.wear import LOOK_AGAIN_S, WearPolicy
from sda_daemon.control.settings import Mode, Policy
from sda_daemon.control.telemetry import LiveState
from sda_daemon.control.topology import Topology
from sda_daemon.control.topology.supply import touching
from sda_daemon.solver import Result, TieLimits


class Situation(NamedTuple):
    """What a plan is made for."""

    topology: Topology
    restrictions: Restrictions
    mode: Mode
    pairs_left: int  # of the grid's budget
    switching: bool  # a plan or a step is in progress


class Planner:
    def __init__(
        self,
        live: LiveState,
        policy: Policy,
        tie_limits: TieLimits,
        outbox: Outbox,
        timer: Timer,
        memory: Memory,
        effort: int,
    ) -> None:
        self.savings = Savings(live.network, memory.energy_saved_kwh)
        self.scheduler = SolveScheduler(live, self.savings, outbox, timer, effort)
        self.proposals = Proposals(policy, outbox, memory.last_plan_at)
        self.wear = WearPolicy(live.network, tie_limits, memory.experience)
        self.crews = CrewAdviser(outbox)
        self.operable: Operable | None = None
        self.least_loss: Result | None = None  # what the scheduler's result was before wear was weighed
        self._live, self._timer, self._policy = live, timer, policy
        self._positions = self._tagged = b""  # as last seen
        self._considered: tuple[object, ...] = ()

    def restrict(self, situation: Situation, now: Now) -> Operable:
        """Work out what may be operated now."""
        live, mode = self._live, situation.mode
        covered = live.picture(now).covered if mode is Mode.AUTO else None
        uncovered = None if covered is None or covered.all() else ~covered
        plans_run = mode.commands and live.has_reported_in(now)
        self.operable = operable(
            situation.topology,
            situation.restrictions,
            uncovered,
            plans_run,
            live.metering.estimation.mismatching,
        )
        if live.metering.estimation.disputed is not None and not situation.switching:
            self.operable = self.operable.without(touching(live.network, live.metering.estimation.disputed))
        return self.operable

    def update(self, situation: Situation, result: Result | None, now: Now) -> bool:
        """Take a result or look for the need of one. Say whether the proposal is up to date."""
        scheduler, topology = self.scheduler, situation.topology
        self._follow(situation)
        if self._policy is not self.proposals.policy:
            if any(p.operation_cost or p.secure for p in (self._policy, self.proposals.policy)):
                scheduler.forget()  # its result was weighed at other prices, or by another rule
            self._policy = self.proposals.policy
        if (scheduler.solving or self.crews.solving) and result is None:
            return False
        if self.crews.solving:
            self.crews.take(result, self._policy.min_saving_kw)
            result = None
        allowed, wanted = self.restrict(situation, now), self._is_wanted(situation)
        if result is not None and wanted:
            self.least_loss = result
            result = self.wear.choose(result, self._policy, situation.pairs_left, now)
        if self._is_time_to_weigh(now) and result is None:
            scheduler.renew()
        if result is None:
            scheduler.look(topology, allowed.by_advice if wanted else None, now)
        if not wanted:
            scheduler.forget()
        tagged = situation.restrictions.tagged
        advised = result is not None and scheduler.accept(result, topology, tagged, wanted, now)
        inputs = (self.proposals.policy, situation.pairs_left, scheduler.failure)
        if advised or not wanted or inputs != self._considered:
            self._considered = inputs
            errors_kva = (
                self._live.picture(now).errors_kva
                if scheduler.result and scheduler.result.order.steps
                else None
            )
            self.proposals.consider(
                scheduler.result, allowed, situation.pairs_left, situation.mode, errors_kva, now
            )
        return wanted and not scheduler.solving

    def solve_again(self, situation: Situation, now: Now) -> None:
        """Follow a result with the next solve only now, or steady drift would leave no moment to decide."""
        wanted = self._is_wanted(situation) and self.operable
        self.scheduler.look(situation.topology, wanted.by_advice if wanted else None, now)
        standing = self.proposals.standing
        idle = self.scheduler.result and not (self.scheduler.solving or (standing and standing.relief))
        if wanted and idle and self.least_loss:
            self.crews.ask_if_due(self.least_loss, wanted.with_crews, now)
        if wanted and not (self.scheduler.solving or self.crews.solving):
            self.scheduler.use_idle_time()

    def fail(self, reason: str, now: Now) -> None:
        if self.crews.solving:
            self.crews.take(None, 0.0)
        else:
            self.scheduler.fail(reason, now)

    def note_switching(self, now: Now) -> None:
        """A plan has started or ended, so the last result is used up."""
        self.scheduler.forget()
        self.proposals.note_switching(now)

    def reject(self, tie: int, why: str, now: Now) -> None:
        """The proposal has failed a check, so plan without its first tie."""
        self.scheduler.bar(tie, now)
        self.scheduler.forget()
        self.proposals.drop(why)

    def _follow(self, situation: Situation) -> None:
        positions, tagged = (
            situation.topology.network.closed.tobytes(),
            situation.restrictions.tagged.tobytes(),
        )
        if positions != self._positions:
            self.scheduler.forget()
            self.proposals.drop("a switch has moved")
        if (positions, tagged) != (self._positions, self._tagged):
            self._positions, self._tagged = positions, tagged
            self.scheduler.unbar()
            self.crews.forget()

    def _is_time_to_weigh(self, now: Now) -> bool:
        """Loads that nobody reports teach nothing."""
        due = self.wear.looked_s < math.inf and self._timer.has_come(self.wear.looked_s + LOOK_AGAIN_S, now)
        return due and self._live.picture(now).coverage > 0

    @staticmethod
    def _is_wanted(situation: Situation) -> bool:
        return not situation.switching and situation.mode is not Mode.OFF
