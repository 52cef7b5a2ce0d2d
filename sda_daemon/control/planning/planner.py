"""From the topology and the loads to a proposal."""

import math

import numpy as np

from sda_daemon.control.clock import Now
from sda_daemon.control.persistent_state import Memory
from sda_daemon.control.planning.choice import Choice
from sda_daemon.control.planning.crew_desk import CrewDesk
from sda_daemon.control.planning.operable import DISAGREE, Operable, operable
from sda_daemon.control.planning.proposal import Proposal, propose, succeed
from sda_daemon.control.planning.savings import Savings
from sda_daemon.control.planning.solving import SolveScheduler
from sda_daemon.control.settings import Mode, Policy, Settings
from sda_daemon.control.switching import Executor, Switchgear
from sda_daemon.control.topology import Topology
from sda_daemon.control.topology.supply import touching
from sda_daemon.solver import Result


class Planner:
    def __init__(self, gear: Switchgear, executor: Executor, settings: Settings, memory: Memory) -> None:
        live, outbox, timer = gear.live, gear.outbox, gear.timer
        self.policy = settings.policy
        self.savings = Savings(live.network, memory)
        self.scheduler = SolveScheduler(live, self.savings, outbox, timer, settings.effort)
        self.choice = Choice(gear, memory.experience)
        self.wear, self._checks = self.choice.wear, self.choice.checks
        self.crews = CrewDesk(gear, self.start_over)
        self.operable: Operable | None = None
        self.proposal: Proposal | None = None
        self.newest: Proposal | None = None  # of the last result, worthwhile or not
        self.relief_s = math.inf  # since when the proposal has been one of relief
        self.is_current = False  # whether it follows from the newest loads
        self._live, self._gear, self._executor, self._timer = live, gear, executor, timer
        self._closed, self._tagged = live.network.closed, b""  # as last seen
        self._considered: tuple[object, ...] = ()

    @property
    def pairs_left(self) -> int:
        return self._gear.operations.pairs_left(self.policy.grid_budget)

    def set_policy(self, policy: Policy) -> None:
        if any(each.operation_cost or each.secure for each in (policy, self.policy)):
            self.scheduler.forget()  # its result was weighed at other prices, or by another rule
        self.policy = policy

    def restrict(self, topology: Topology, switching: bool, now: Now) -> Operable:
        """Work out what may be operated now. An order that runs was within the switches' budgets."""
        spent = self._gear.operations.spent(self.policy.switch_budget) & (not switching)
        held = self._executor.held(topology) if self._executor.runs and not switching else None
        allowed = operable(topology, self._gear, spent, held, now)
        if (disputed := self._live.metering.estimation.disputed) is not None and not switching:
            # A disagreement that is not yet believed keeps a plan from starting, and leaves the advice alone.
            by_plan = allowed.by_plan & ~touching(topology.network, disputed)
            allowed = allowed._replace(by_plan=by_plan, restriction=allowed.restriction or DISAGREE)
        self.operable = allowed
        return allowed

    def update(self, topology: Topology, result: Result | None, now: Now) -> None:
        """Take a result, or look for the need of one."""
        scheduler, self.is_current = self.scheduler, False
        self._follow(topology)
        if (scheduler.solving or self.crews.solving) and result is None:
            return
        if self.crews.solving:
            self.crews.take(result, self.policy.min_saving_kw, now)
            result = None
        allowed, wanted = self.restrict(topology, self._is_switching, now), self._is_wanted
        studied = self._checks.asked is not None
        if result is not None and studied:
            self._checks.note(result, now)
            if result.security_note:
                self._gear.outbox.record("decision", result.security_note)
        if result is not None and wanted and np.array_equal(result.network.closed, topology.network.closed):
            result = self.choice.make(result, studied, self.policy, self.pairs_left, now)
            if result is None:
                return
        if self._is_time_to_weigh(now) and result is None:
            scheduler.renew()
        if result is None:
            scheduler.look(topology, allowed.by_advice if wanted else None, now)
        if not wanted:
            scheduler.forget()
        advised = result is not None and scheduler.accept(result, topology, self._gear.tagged, wanted, now)
        inputs = (self.policy, self.pairs_left, scheduler.failure)
        if advised or not wanted or inputs != self._considered:
            self._considered = inputs
            self._consider(scheduler.result, allowed, now)
        self.is_current = wanted and not scheduler.solving and scheduler.result is not None

    def book(self, counts: bool, now: Now) -> None:
        """Keep the accounts. While no advice is wanted or known, none is missed."""
        advises = self._is_wanted and self.scheduler.result is not None
        self.savings.book(counts, now)
        present = self.savings.present if counts and advises else None
        advice = self.crews.advice or self.proposal
        self.savings.shadow.book(present, advice.order if advice else None, self.policy, now.steady_s)

    def solve_again(self, topology: Topology, now: Now) -> None:
        """Follow a result with the next solve only now, or steady drift would leave no moment to decide."""
        if self._checks.asked is not None:
            return
        wanted = self._is_wanted and self.operable
        self.scheduler.look(topology, wanted.by_advice if wanted else None, now)
        relief = self.proposal and self.proposal.relief
        if (
            wanted
            and (advised := self.scheduler.result)
            and self.choice.best
            and not (self.scheduler.solving or relief)
        ):
            normal = self._checks.normal if self.policy.secure else None
            self.crews.ask_if_due(advised.network, self.choice.best, wanted.with_crews, normal, now)
        if wanted and not (self.scheduler.solving or self.crews.solving):
            self.scheduler.use_idle_time()

    def fail(self, reason: str, now: Now) -> None:
        if self.crews.solving:
            self.crews.take(None, 0.0, now)
        else:
            self._checks.asked = None
            self.scheduler.fail(reason, now)

    def start_over(self) -> None:
        """The last result is used up."""
        self.scheduler.forget()
        self.proposal, self.relief_s = None, math.inf

    def _consider(self, result: Result | None, allowed: Operable, now: Now) -> None:
        if result is None:
            return self.start_over()
        old, errors_kva = self.proposal, self._live.picture(now).errors_kva if result.order.steps else None
        self.newest = propose(result, self.pairs_left, errors_kva)
        if old and (
            len(old.order.steps) > self.pairs_left or not allowed.by_advice[old.order.switches].all()
        ):
            old = None
        steady = self.policy.sustain_s > 0 or self._gear.inhibits.mode is Mode.APPROVE
        self.proposal = succeed(old, self.newest, result, self.wear.least_saving_kw(self.policy), steady, now)
        self.relief_s = (
            min(self.relief_s, now.steady_s) if self.proposal and self.proposal.relief else math.inf
        )
        return None

    def _follow(self, topology: Topology) -> None:
        """A move on other feeders calls for a new solve, but leaves the proposal its name and its age."""
        closed, tagged = topology.network.closed, self._gear.tagged.tobytes()
        if moved := closed.tobytes() != self._closed.tobytes():
            self.scheduler.forget()
            if (
                self.proposal
                and (topology.around(self.proposal.order.switches) & (closed != self._closed)).any()
            ):
                self.start_over()
        if moved or tagged != self._tagged:
            self._closed, self._tagged = closed, tagged
            self.scheduler.unbar()
            self.crews.forget()

    def _is_time_to_weigh(self, now: Now) -> bool:
        """Loads that nobody reports teach nothing."""
        return self._timer.has_come(self.choice.due_s, now) and self._live.picture(now).coverage > 0

    @property
    def _is_switching(self) -> bool:
        return self._executor.busy or self._executor.intent is not None

    @property
    def _is_wanted(self) -> bool:
        return not self._is_switching and self._gear.inhibits.mode is not Mode.OFF
