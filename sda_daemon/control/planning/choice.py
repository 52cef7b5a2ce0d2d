"""What the policy makes of the state of least loss: the one that pays best, and keeps N-1.

States are judged by their power flows. Only the one that is advised or studied has its steps ordered.
"""

import math
from collections.abc import Callable, Container, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from sda_daemon.control.clock import Now
from sda_daemon.control.effects import Solve
from sda_daemon.control.persistent_state import Experience
from sda_daemon.control.planning.contingency_checks import ContingencyChecks
from sda_daemon.control.planning.peak_load import PeakLoad
from sda_daemon.control.planning.proposal import Proposal
from sda_daemon.control.planning.wear import LOOK_AGAIN_S, WearPolicy, may_replace
from sda_daemon.control.settings import Policy
from sda_daemon.control.switching import Switchgear
from sda_daemon.grid import Flow
from sda_daemon.solver import Result, cures, order_between

_Ranking = Callable[[Flow, Container[bytes] | None], Iterator[Flow]]


class Choice:
    def __init__(self, gear: Switchgear, experience: Experience) -> None:
        self.wear, self.checks = WearPolicy(gear.network, experience), ContingencyChecks(gear.network)
        self.best: Flow | None = None  # the state of least loss that may be chosen, whatever its wear
        self._gear, self._peak, self._recheck_s = gear, PeakLoad(gear.network), math.inf

    @property
    def due_s(self) -> float:
        """When to choose again, though nothing has changed."""
        return min(self.wear.looked_s + LOOK_AGAIN_S, self._recheck_s)

    def make(self, best: Result, studied: bool, policy: Policy, pairs_left: int, now: Now) -> Result | None:
        """None while the contingencies of the chosen state are studied. `studied` says that `best` was."""
        checks, before, self._recheck_s = self.checks, best.before, math.inf
        if policy.secure:
            checks.follow(self._peak.see(best.network.load_kva, now))
        self.wear.weigh(best, policy, now)
        ranked = partial(self.wear.ranked, before, policy, pairs_left, now)
        for flow in ranked(best.after, None):
            wish, self.best = Proposal(best.order, before, flow, before.loss_kw - flow.loss_kw), best.after
            known = checks.known(wish.relief) if self._needs_study(wish, best, policy) else None
            if known is None or (verdict := known.get(flow.network.closed.tobytes())):
                if chosen := self._way_to(flow, best):
                    return chosen
                continue
            instead = self._secure(ranked, {state for state in known if known[state]}, best, studied)
            needed = wish.relief and not cures(instead.after, before)
            if studied or not (needed or (verdict is None and now.steady_s >= checks.next_s)):
                self._recheck_s = checks.next_s if verdict is None else math.inf
                if not instead.order.steps:
                    self.wear.why_wait = "no better state is known to keep the contingencies as they are"
                return instead
            if chosen := self._way_to(flow, best):
                checks.asked = chosen
                self._gear.outbox.emit(Solve(chosen.network, checks.normal, chosen))
                return None
        raise AssertionError("the last state that is ranked needs no new order")

    def _needs_study(self, wish: Proposal, best: Result, policy: Policy) -> bool:
        """Only a state that may be proposed does."""
        if not policy.secure or wish.end is wish.start:
            return False
        steps = best.order.steps[: best.order.safe]
        is_offered = wish.end is not best.after or (steps and all(step.close >= 0 for step in steps))
        return bool(is_offered) and wish.worthwhile(self.wear.least_saving_kw(policy))

    def _secure(self, ranked: _Ranking, passed: set[bytes], best: Result, studied: bool) -> Result:
        """The choice among the states that have passed. The last to pass sets the relief to give."""
        before, last, goals = best.before, self.checks.last_passed, [best.before]
        if (
            last is not None
            and last.tobytes() in passed
            and best.network.switchable[last != before.network.closed].all()
        ):
            flow = best.after if np.array_equal(last, best.closed) else before.at(last)
            if may_replace(flow, best.after if studied else before, before):
                goals.insert(0, flow)
        ways = ((goal, self._way_to(flow, best)) for goal in goals for flow in ranked(goal, passed))
        self.best, chosen = next((goal, way) for goal, way in ways if way)
        return chosen

    def _way_to(self, flow: Flow, best: Result) -> Result | None:
        """Another state in place of the result's, if it has a safe order."""
        if flow is best.after:
            return best
        if flow is best.before:
            return replace(best, after=flow, order=best.order.first(0), detour=None)
        with suppress(ValueError):  # someone once left the grid in it, looped or fed backwards
            order = order_between(best.before, flow.network.closed, self._gear.tie_limits)
            if order.blocked is None:
                return replace(best, after=flow, order=order, blocked=None, detour=None)
        return None
