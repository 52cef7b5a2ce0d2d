"""The one state that serves a whole period best, and the order to it.

The solver sees the typical steps for the money, and some real ones for the limits. Each answer is judged at
every step. Where it passes a limit, the worst such steps join those that the solver sees.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sda_daemon.errors import NoSolutionError
from sda_daemon.grid import Flow, Network
from sda_daemon.grid.limits import with_wider_limits
from sda_daemon.grid.network import BASE_KVA, Bools, Floats
from sda_daemon.solver import Objective, Order, Security, Solver, TieLimits, is_allowed, order_between
from sda_daemon.solver.ordering.orderer import with_interruptions
from sda_daemon.solver.problem import Problem
from sda_daemon.solver.reliability.lost_load import LostLoad
from sda_daemon.solver.standing import RELIEF, as_good_as, standing_in
from sda_daemon.solver.studied import best_studied
from sda_daemon.solver.tuning import TUNING
from sda_daemon.study.period import Period, StepFigures

_ROUNDS = 5
_PRICED_STEPS = 3  # the equivalent networks price one step's currents, so they look at a few in turn
_NEW_STEPS = 3  # in each round


class SingleState(NamedTuple):
    summary: Flow  # as `Period.summary`
    figures: StepFigures
    order: Order  # safe at every step that the solver saw, so that it may be done at any time
    seen: Flow  # the starting state, under those steps
    blocked: str | None  # these two as in a `Result`
    blocked_loss_kw: float = math.nan


class _Candidate(NamedTuple):
    summary: Flow  # as `Period.summary`
    figures: StepFigures
    seen: Flow

    @property
    def closed(self) -> Bools:
        return self.summary.network.closed

    @property
    def steps_outside(self) -> int:
        return int(np.count_nonzero(self.figures.violation))


def best_single_state(
    period: Period,
    price_per_kwh: float,
    per_operation: Floats,
    effort: int = 1,
    allow_interruption: bool = False,
    lost_load: LostLoad | None = None,
    security: Security | None = None,
) -> SingleState:
    """The best state found that has a safe order. Where none can be checked, the best of all."""
    choice = _Choice(period, price_per_kwh, per_operation, effort, allow_interruption, lost_load)
    state = _with_a_safe_order(period, choice)
    return choice.studied(state, security) if lost_load or security else state


def _with_a_safe_order(period: Period, choice: "_Choice") -> SingleState:
    scope = period.network.switchable.copy()
    state = choice.best_moving(scope)
    order = choice.order_to(state)
    if order.blocked is None or not state.seen.converged:
        return SingleState(state.summary, state.figures, order, state.seen, order.blocked)
    blocked, reached = (order.blocked, state.summary.loss_kw), [(choice.start, order.first(0))]
    for tries_left in range(TUNING.detours, -1, -1):
        safe = order.first(order.safe)
        reached.append((choice.judged(safe.end, state.seen), safe))
        if order.blocked is None or not tries_left:
            break
        scope[order.steps[order.safe].switches[0]] = False
        order = choice.order_to(state := choice.best_moving(scope))
    best = choice.among([state for state, _ in reached])
    return SingleState(
        best.summary,
        best.figures,
        next(order for state, order in reached if state is best),
        best.seen,
        *blocked,
    )


class _Choice:
    def __init__(
        self,
        period: Period,
        price_per_kwh: float,
        per_operation: Floats,
        effort: int,
        allow_interruption: bool,
        lost_load: LostLoad | None,
    ) -> None:
        self._period, self._effort, self._allow_interruption = period, effort, allow_interruption
        self._hours = period.hours * (period.typical.group >= 0)
        self._objective = Objective(
            price_per_kwh * float(self._hours.sum()), per_operation, lost_load=lost_load
        )
        self._known = {period.network.closed.tobytes(): period.start}
        self.start = self.judged(
            period.network.closed, period.flow(period.typical.load_kva, period.typical_hours)
        )

    def judged(self, closed: Bools, seen: Flow) -> _Candidate:
        """A state that collapses at any step counts as one without a power flow."""
        figures = self._figures(closed)
        summary = self._period.summary(closed, figures, self._hours)
        if np.isnan(figures.loss_kw).any():
            summary = replace(summary, score=summary.score._replace(diverged=1.0))
        return _Candidate(summary, figures, seen)

    def among(self, states: list[_Candidate]) -> _Candidate:
        """By the objective, with each limit at its worst step. Far fewer steps outside are a cure as well."""
        states = [state for state in states if is_allowed(state.summary, self.start.summary)] or states
        fewest = min(state.steps_outside for state in states)
        states = [state for state in states if not fewest < RELIEF * state.steps_outside]
        best = self._objective.best(self.start.summary, [state.summary for state in states])
        return next(state for state in states if state.summary is best)

    def best_moving(self, scope: Bools) -> _Candidate:
        """Where violations stay, search once more within limits that are wide enough for them."""
        network = self._period.network.at(switchable=scope)
        found = list(self._search(network))
        if not found:
            raise NoSolutionError.anywhere_in(network.name)
        best = self.among([self.start, *found])
        if best.summary.feasible or not best.summary.converged:
            return best
        most = as_good_as(network, best.summary.excess, standing_in(self.start.summary))
        return self.among([self.start, *found, *self._search(with_wider_limits(network, most))])

    def studied(self, state: SingleState, security: Security | None) -> SingleState:
        """The best state by its contingencies. It is this one, if it bears their study out."""
        seen, closed = state.seen, state.summary.network.closed
        problem = Problem(
            seen,
            self._period.network.switchable,
            self._objective,
            allow_interruption=self._allow_interruption,
            effort=self._effort,
        )

        def admits(flow: Flow) -> bool:
            if np.array_equal(flow.network.closed, closed):
                return True
            other = self.judged(flow.network.closed, seen)
            return is_allowed(other.summary, self.start.summary) and not self.order_to(other).blocked

        best = best_studied(problem, seen.at(closed), security, admits).network.closed
        if np.array_equal(best, closed):
            return state
        found = self.judged(best, seen)
        return SingleState(found.summary, found.figures, self.order_to(found), seen, None)

    def order_to(self, state: _Candidate) -> Order:
        start = state.seen.confirmed()
        order = order_between(start, state.closed, TieLimits())
        return (
            with_interruptions(start, order, TieLimits())
            if order.blocked and self._allow_interruption
            else order
        )

    def _figures(self, closed: Bools) -> StepFigures:
        if (key := closed.tobytes()) not in self._known:
            self._known[key] = self._period.figures(closed)
        return self._known[key]

    def _search(self, network: Network) -> Iterator[_Candidate]:
        """The solver's answer in each round, under the limits of this variant of the period's network."""
        period, typical = replace(self._period, network=network), self._period.typical
        figures_of = self._figures if network.circuit is self._period.network.circuit else period.figures
        grouped, hours, start = typical.group >= 0, self._period.typical_hours, figures_of(network.closed)
        alone = np.append(np.bincount(typical.group[grouped]) == 1, False)[typical.group]  # seen as they are
        limiting, given_up = _worst(start, alone), np.zeros_like(alone)
        for _ in range(_ROUNDS):
            kept = ~np.isin(np.arange(len(hours)), typical.group[given_up & alone])
            steps = [step for step in limiting if not given_up[step]]
            load_kva = np.vstack([typical.load_kva[kept], period.load_kva(np.array(steps, int))])
            weights, figures = np.append(hours[kept], np.zeros(len(steps))), start
            with suppress(NoSolutionError):
                solver = Solver(effort=self._effort, objective=self._objective)
                closed = _solved(period, period.flow(load_kva, weights), solver)
                yield self.judged(closed, self._period.flow(load_kva, weights))
                figures = figures_of(closed)
            is_seen = alone | np.isin(np.arange(len(alone)), limiting)
            outside = figures.violation * (is_seen & ~given_up)
            if outside.any():  # no state found meets them all: without the worst, one may meet the rest
                given_up[outside.argmax()] = True
                if given_up[grouped].all():
                    break
            elif not (figures.violation * ~is_seen).any():
                break
            limiting += _worst(figures, is_seen)


def _worst(figures: StepFigures, but: Bools) -> list[int]:
    """The steps of the greatest violation, or else that of the greatest loss, where a limit is likeliest."""
    order = np.lexsort((np.nan_to_num(figures.loss_kw), figures.violation, ~but))[::-1][:_NEW_STEPS]
    return [
        step for n, step in enumerate(order.tolist()) if not but[step] and (figures.violation[step] or not n)
    ]


def _solved(period: Period, seen: Flow, solver: Solver) -> Bools:
    load_kva, share, engine = seen.loads.power_pu * BASE_KVA, seen.loads.share, period.network.engine
    lost = share * np.nan_to_num(StepFigures.of(period.network, load_kva).loss_kw)
    for first in np.argsort(-lost, kind="stable")[:_PRICED_STEPS].tolist():
        start = period.flow(np.roll(load_kva, -first, axis=0), np.roll(share, -first))
        best = solver.best_flow(start.confirmed() if engine and engine.has_controls else start)
    return best.network.closed
