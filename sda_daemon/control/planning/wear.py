"""The policy: which state pays, from the past alone, or in money why none does."""

import math
from collections.abc import Container, Iterator

import numpy as np

from sda_daemon.control.clock import Now
from sda_daemon.control.persistent_state import Experience
from sda_daemon.control.planning.loss_forecast import LossForecast
from sda_daemon.control.settings import Policy
from sda_daemon.grid import Flow, Network
from sda_daemon.grid.network import Floats
from sda_daemon.solver import Result, cures, eases, is_allowed
from sda_daemon.solver.schedule import add_cost_to_go, switching_costs

MARGIN = 1.5
"""A forecast errs, so operations must be expected to earn this many times their cost."""
LOOK_AGAIN_S = 1800.0
"""Even steady loads are weighed this often: the longer they have held, the longer they are expected to."""
_LEAST_STEP_S, _LONGEST_STEP_S = 60.0, 3600.0  # of time that one look stands for
_STORE_S = 3 * 3600.0  # and at a clean stop
_ROUNDING_KW = 1e-6
_TRIES = 4  # states that are put to the AC power flow
_RELIEF_OPERATIONS = 4  # what a limit costs the state that it drives away from: there, and back


class WearPolicy:
    def __init__(self, network: Network, experience: Experience) -> None:
        self.stored = experience
        self.why_wait: str | None = None
        self.looked_s = math.inf
        self._forecast = LossForecast(network, experience)
        self._expected: Floats = np.empty((0, 0))  # the price of the loss, by period and state
        self._learned_s = self._stored_s = -math.inf

    def weigh(self, best: Result, policy: Policy, now: Now) -> None:
        """Learn from the result of least loss, and forecast each known state under its loads."""
        self.looked_s = math.inf
        before, forecast, pairs = best.before, self._forecast, best.order.steps
        if not policy.operation_cost or not before.converged or any(pair.close < 0 for pair in pairs):
            return
        hours, self.looked_s, hour_of_day = (
            self._hours_since_learning(now),
            now.steady_s,
            now.epoch_s / 3600 % 24,
        )
        forecast.look(before, [best.closed, best.order.first(1).end], hours, hour_of_day)
        if hours and policy.price_per_kwh and cures(best.after, before):
            forecast.charge_present(_RELIEF_OPERATIONS * policy.operation_cost / policy.price_per_kwh)
        if now.steady_s >= self._stored_s + _STORE_S:
            self.store(now)
        self._expected = forecast.expected_kwh(hour_of_day) * policy.price_per_kwh

    def ranked(
        self,
        before: Flow,
        policy: Policy,
        pairs_left: int,
        now: Now,
        goal: Flow,
        only: Container[bytes] | None,
    ) -> Iterator[Flow]:
        """The states that are expected to pay, the best first, among those that give the relief of `goal`.

        The last is the goal or the present state. With `only`, no others count than those and these two.
        """
        self.why_wait, forecast, hour_of_day = None, self._forecast, now.epoch_s / 3600 % 24
        if self.looked_s == math.inf:
            yield goal
            return
        if not (is_goal := (forecast.states == goal.network.closed).all(axis=1)).any():
            forecast.look(before, [goal.network.closed], 0.0, hour_of_day)
            self._expected = forecast.expected_kwh(hour_of_day) * policy.price_per_kwh
            is_goal = (forecast.states == goal.network.closed).all(axis=1)
        relief, moves = cures(goal, before), forecast.states != before.network.closed
        allowed = forecast.alike & ~(moves & ~before.network.switchable).any(axis=1)
        only = () if before.is_confirmed else only  # no other state has been confirmed just now
        if only is not None:
            allowed &= (
                np.array([state.tobytes() in only for state in forecast.states])
                | is_goal
                | ~moves.any(axis=1)
            )
        among = np.flatnonzero(allowed & (moves.sum(axis=1) <= 2 * pairs_left))
        states, present = forecast.states[among], int(np.searchsorted(among, forecast.present))
        expected = np.ascontiguousarray(self._expected[:, among])
        costs, switching = expected.copy(), switching_costs(states, MARGIN * policy.operation_cost)
        costs[-2] += costs[-1]  # whatever state the day ends in, stays
        add_cost_to_go(costs[:-1], switching)
        for k in np.lexsort((switching[present], (costs[0] + switching[present]).round(9)))[:_TRIES]:
            if k == present and not relief:
                break
            flow = goal if is_goal[among[k]] else before.at(states[k])
            if flow is goal or may_replace(flow, goal, before):
                yield flow
        if relief or not pairs_left:  # the budget then says why nothing is done
            yield goal
            return
        self.why_wait = _in_money(
            -forecast.now_kw[among] * policy.price_per_kwh, expected, switching[present]
        )
        yield before

    @staticmethod
    def least_saving_kw(policy: Policy) -> float:
        """Where operations cost money, only a plan that is expected to pay is ever chosen."""
        return -math.inf if policy.operation_cost else max(policy.min_saving_kw, _ROUNDING_KW)

    def store(self, now: Now) -> None:
        if self.looked_s < math.inf:
            self.stored, self._stored_s = self._forecast.experience, now.steady_s

    def _hours_since_learning(self, now: Now) -> float:
        since_s = now.steady_s - self._learned_s
        if since_s < _LEAST_STEP_S:
            return 0.0
        self._learned_s = now.steady_s
        return (min(since_s, _LONGEST_STEP_S) if since_s < math.inf else _LEAST_STEP_S) / 3600


def may_replace(flow: Flow, goal: Flow, before: Flow) -> bool:
    """Whether a state supplies the same buses, is allowed, and gives up no relief."""
    if not flow.converged or flow.most_loops != before.most_loops:
        return False
    if not np.array_equal(flow.supplied, before.supplied) or not is_allowed(flow, before):
        return False
    return not eases(goal, flow) and (eases(flow, before) or not cures(goal, before))


def _in_money(hourly: Floats, expected: Floats, must_earn: Floats) -> str | None:
    """Of the states that lose less now, the one that comes nearest to paying."""
    saved = -expected.cumsum(axis=0).min(axis=0)
    if not (better := hourly > 1e-9).any():
        return None
    k = int(np.where(better, saved - must_earn, -np.inf).argmax())
    said = (
        f"a better state saves {hourly[k]:.3g} an hour now, and is expected to save {max(saved[k], 0):,.2f}; "
        f"its operations cost {must_earn[k] / MARGIN:,.2f}"
    )
    if saved[k] < must_earn[k]:
        return f"{said}, and must earn {must_earn[k]:,.2f}"
    return f"{said}, but with the way back or the limits counted, it pays more to wait"
