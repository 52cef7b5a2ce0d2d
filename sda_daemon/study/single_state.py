"""The one state that serves a whole period best.

The solver sees the typical steps for the money, and some real ones for the limits. Each answer is judged at
every step. Where it passes a limit, the worst such steps join those that the solver sees.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sda_daemon.errors import NoSolutionError
from sda_daemon.grid import Flow
from sda_daemon.grid.network import BASE_KVA, Bools, Floats
from sda_daemon.solver import Objective, Rank, Solver
from sda_daemon.solver.radial import made_radial
from sda_daemon.study.period import Period, StepFigures

_ROUNDS = 5
_PRICED_STEPS = 3  # the equivalent networks price one step's currents, so they look at a few in turn
_NEW_STEPS = 3  # in each round


class SingleState(NamedTuple):
    closed: Bools
    figures: StepFigures
    seen: Flow  # the starting state, under the steps that the solver saw


def best_single_state(
    period: Period, price_per_kwh: float, per_operation: Floats, effort: int = 1
) -> SingleState:
    """The fewest steps outside the limits come first, then the least violation, then the least cost."""
    network, start, typical = period.network, period.start, period.typical
    grouped = typical.group >= 0
    hours = np.bincount(typical.group[grouped], period.hours[grouped])
    objective = Objective(per_loss_kw=price_per_kwh * float(hours.sum()), per_operation=per_operation)

    def rank(state: SingleState) -> tuple[int, Rank]:
        violation, moved = state.figures.violation, state.closed != network.closed
        energy_kwh = float(np.nansum(state.figures.loss_kw[grouped] * period.hours[grouped]))
        cost = price_per_kwh * energy_kwh + float(per_operation @ moved)
        return int(np.count_nonzero(violation)), Rank(
            float(violation.sum()), cost, energy_kwh, int(moved.sum())
        )

    alone = np.append(np.bincount(typical.group[grouped]) == 1, False)[typical.group]  # seen as they are
    limiting, given_up, found = _worst(start, alone), np.zeros_like(alone), list[SingleState]()
    for _ in range(_ROUNDS):
        kept = ~np.isin(np.arange(len(hours)), typical.group[given_up & alone])
        steps = [step for step in limiting if not given_up[step]]
        load_kva = np.vstack([typical.load_kva[kept], period.load_kva(np.array(steps, int))])
        seen, closed = period.flow(load_kva, np.append(hours[kept], np.zeros(len(steps)))), None
        with suppress(NoSolutionError):
            closed = _solved(period, seen, Solver(effort=effort, objective=objective))
            known = [state.figures for state in found if np.array_equal(state.closed, closed)]
            found.append(SingleState(closed, known[0] if known else period.figures(closed), seen))
        figures = start if closed is None else found[-1].figures
        is_seen = alone | np.isin(np.arange(len(alone)), limiting)
        outside = figures.violation * (is_seen & ~given_up)
        if outside.any():  # no state found meets them all: without the worst, one may meet the rest
            given_up[outside.argmax()] = True
            if given_up[grouped].all():
                break
        elif not (figures.violation * ~is_seen).any():
            break
        limiting += _worst(figures, is_seen)
    if not found:
        raise NoSolutionError(
            f'network "{network.name}": the power flow converges in no switch state that was tried. '
            "The loads are more than the grid can carry: check their units, the ohms and base_kv"
        )
    if made_radial(seen) is seen:
        found.insert(0, SingleState(network.closed, start, seen))
    return min(found, key=rank)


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
