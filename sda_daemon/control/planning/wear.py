"""The policy: which state pays, from the past alone, or in money why none does."""

import math
from collections.abc import Container
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sda_daemon.control.clock import Now
from sda_daemon.control.persistent_state import Experience
from sda_daemon.control.planning.loss_forecast import LossForecast
from sda_daemon.control.settings import Policy
from sda_daemon.grid import Network
from sda_daemon.grid.network import Bools, Floats
from sda_daemon.solver import Result, TieLimits, cures, eases, is_allowed, order_between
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
    def __init__(self, network: Network, tie_limits: TieLimits, experience: Experience) -> None:
        self.stored = experience
        self.why_wait: str | None = None
        self.looked_s = math.inf
        self._forecast, self._tie_limits = LossForecast(network, experience), tie_limits
        self._learned_s = self._stored_s = -math.inf

    def choose(
        self,
        least_loss: Result,
        policy: Policy,
        pairs_left: int,
        now: Now,
        only: Container[bytes] | None = None,
    ) -> Result:
        """The way to the state that is expected to pay best, among those that relieve a limit as well.

        With `only`, no other state is chosen than those, the present one and that of `least_loss`.
        """
        self.why_wait, self.looked_s = None, math.inf
        before, forecast, pairs = least_loss.before, self._forecast, least_loss.order.steps
        if not policy.operation_cost or not before.converged or any(pair.close < 0 for pair in pairs):
            return least_loss
        relief, hour_of_day = cures(least_loss.after, before), now.epoch_s / 3600 % 24
        hours, self.looked_s = self._hours_since_learning(now), now.steady_s
        forecast.look(before, [least_loss.closed, least_loss.order.first(1).end], hours, hour_of_day)
        if relief and hours and policy.price_per_kwh:
            forecast.charge_present(_RELIEF_OPERATIONS * policy.operation_cost / policy.price_per_kwh)
        if now.steady_s >= self._stored_s + _STORE_S:
            self.store(now)

        moves = forecast.states != before.network.closed
        allowed = forecast.alike & ~(moves & ~before.network.switchable).any(axis=1)
        only = () if before.is_confirmed else only  # no other state has been confirmed just now
        if only is not None:
            listed = np.array([state.tobytes() in only for state in forecast.states])
            allowed &= listed | (forecast.states == least_loss.closed).all(axis=1) | ~moves.any(axis=1)
        among = np.flatnonzero(allowed & (moves.sum(axis=1) <= 2 * pairs_left))
        states, present = forecast.states[among], int(np.searchsorted(among, forecast.present))
        expected = np.ascontiguousarray(forecast.expected_kwh(hour_of_day)[:, among] * policy.price_per_kwh)
        costs, switching = expected.copy(), switching_costs(states, MARGIN * policy.operation_cost)
        costs[-2] += costs[-1]  # whatever state the day ends in, stays
        add_cost_to_go(costs[:-1], switching)
        for k in np.lexsort((switching[present], (costs[0] + switching[present]).round(9)))[:_TRIES]:
            if k == present and not relief:
                break
            if chosen := self.way_to(states[k], least_loss):
                return chosen
        if relief or not pairs_left:  # the budget then says why nothing is done
            return least_loss
        self.why_wait = _in_money(
            -forecast.now_kw[among] * policy.price_per_kwh, expected, switching[present]
        )
        return staying(least_loss)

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

    def way_to(self, closed: Bools, least_loss: Result) -> Result | None:
        """Another state in its place, if that has a safe order and gives up no relief."""
        before = least_loss.before
        if np.array_equal(closed, least_loss.closed):
            return least_loss
        flow = before.at(closed)
        if not flow.converged or not np.array_equal(flow.supplied, before.supplied):
            return None
        if not is_allowed(flow, before) or eases(least_loss.after, flow):
            return None
        if cures(least_loss.after, before) and not cures(flow, before):
            return None
        with suppress(ValueError):  # someone once left the grid in it, looped or fed backwards
            plan = order_between(before, closed, self._tie_limits)
            if plan.blocked is None and flow.most_loops == before.most_loops:
                return replace(least_loss, after=flow, order=plan, blocked=None, detour=None)
        return None


def staying(result: Result) -> Result:
    """No switching, in place of this result."""
    return replace(result, after=result.before, order=result.order.first(0), detour=None)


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
