"""The best schedule net of wear, for one who knows the future: fewest violations first, then least cost.

It is exact among its states. Those are the ones that the other strategies use most, and then their
neighbours. So on a small grid they are all that there are.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from sda_daemon.grid import Network, power_flow
from sda_daemon.grid.fixed_currents import drawn_currents, losses_kw, tree_of
from sda_daemon.grid.limits import with_wider_limits
from sda_daemon.grid.network import Bools, Floats, Ints
from sda_daemon.solver import Step
from sda_daemon.solver.schedule import best_schedule, switching_costs
from sda_daemon.solver.sda.partition import exchanges_within
from sda_daemon.study.baselines import SolvedStretch, best_states, commonest, through
from sda_daemon.study.live_value import typical_best_states
from sda_daemon.study.outcome import Strategy
from sda_daemon.study.parallel import Parallel
from sda_daemon.study.period import Period, StepFigures
from sda_daemon.study.tariff import Tariff
from sda_daemon.study.track import StudyCase

# Work is steps × buses × states. With fixed currents each is some twenty times cheaper than by AC.
_AC_WORK, _FIXED_CURRENT_WORK = 3e7, 2.5e9
_MOST_STATES, _ENOUGH_FOR_AC, _MOST_CELLS = 600, 64, 1e7
_ROUNDS = 5


def hindsight(
    case: StudyCase,
    period: Period,
    tariff: Tariff,
    others: Sequence[Strategy],
    solved: Sequence[SolvedStretch],
    parallel: Parallel,
    forgiven: Floats,
) -> Strategy:
    """`others` are the best single state, the best at every step, and the policies.

    It chooses within limits that are wider by what is `forgiven`, and is then counted within the true ones.
    """
    true = period
    if forgiven.any():
        period = replace(period, network=with_wider_limits(period.network, forgiven))
    network, (fixed, each_step, *policies), steps = case.network, others, len(period.hours)
    work = steps * len(network.bus_ids)
    by_ac = _AC_WORK / work >= _ENOUGH_FOR_AC
    most = int(
        max(min((_AC_WORK if by_ac else _FIXED_CURRENT_WORK) / work, _MOST_STATES, _MOST_CELLS / steps), 4)
    )
    likely = [
        network.closed,
        fixed.closed,
        *commonest(chain(*(each.usual_states for each in policies)), most // 2),
    ]
    if fixed.switch_operations[~network.remote].any():
        likely += [*typical_best_states(period, fixed.closed, network.switchable & network.remote)]
    states = _with_neighbours(network, [*likely, *commonest(best_states(solved), most)], most)

    if by_ac:
        figures = [period.figures(state) for state in states]
        loss_kw = np.column_stack([each.loss_kw for each in figures])
        outside = np.column_stack([each.violation > 0 for each in figures])
    else:
        parts = (partial(_losses_kw, stretch, fixed.closed, states) for stretch in case.stretches())
        loss_kw, outside = np.vstack(list(parallel.run(parts))), np.zeros((steps, len(states)), bool)
        outside[:, 0] = period.start.violation > 0
    counted = np.isfinite(sum(each.loss_kw for each in others) + period.start.loss_kw)
    energy = np.nan_to_num(loss_kw * (period.hours * counted)[:, None], copy=False) * (
        tariff.price_per_kwh or 1e-12
    )
    switching = switching_costs(states, tariff.per_operation(network))
    penalty = 1 + np.ptp(energy, axis=1).sum() + steps * switching.max()  # more than any schedule can save

    schedule, found = np.full(steps, -1), StepFigures(*np.zeros((3, steps)))
    for _ in range(_ROUNDS):
        before, schedule = schedule, best_schedule(energy + penalty * outside, switching, 0)
        _judge(period, states, schedule, np.flatnonzero(schedule != before), found)
        missed = (found.violation > 0) & ~outside[np.arange(steps), schedule]
        if not missed.any():
            break
        risky = np.flatnonzero(outside.any(axis=1) | missed)  # fixed currents know nothing of limits
        for state in np.unique(schedule[missed]):
            outside[risky, state] = period.figures(states[state], risky).violation > 0
    if period is not true:
        _judge(true, states, schedule, np.arange(steps), found)
    return _through_limits(period, [states[n] for n in schedule], found, each_step, solved)


def _through_limits(
    period: Period,
    states: list[Bools],
    found: StepFigures,
    each_step: Strategy,
    solved: Sequence[SolvedStretch],
) -> Strategy:
    """Where only a state that it has not weighed is within limits, take that step's best."""
    avoidable = (found.violation > 0) & ~each_step.violated
    for step, best in enumerate(best_states(solved)):
        if avoidable[step]:
            states[step], found.violation[step] = best, 0
            found.loss_kw[step], found.v_min_pu[step] = each_step.loss_kw[step], each_step.v_min_pu[step]
    return through("hindsight", period.network.closed, states, found)


def _judge(period: Period, states: Bools, schedule: Ints, steps: Ints, found: StepFigures) -> None:
    """Fill in these steps by AC power flows."""
    for state in np.unique(schedule[steps]):
        its_steps = steps[schedule[steps] == state]
        for column, values in zip(found, period.figures(states[state], its_steps), strict=True):
            column[its_steps] = values


def _losses_kw(case: StudyCase, reference: Bools, states: Bools) -> Floats:
    """Each state's loss at each step, at the currents of the reference."""
    trees = np.array([tree_of(case.network, state) for state in states])
    drawn = (drawn_currents(power_flow(case.at(step, reference))) for step in range(len(case.profiles)))
    return np.array([losses_kw(case.network, trees, currents[None]) for currents in drawn])


def _with_neighbours(network: Network, likely: Iterable[Bools], most: int) -> Bools:
    known = {state.tobytes(): state for state in likely}
    states = list(known.values())
    for state in states:  # which grows as it is read
        if len(states) >= most:
            break
        for neighbour in _exchanges(network.at(closed=state)):
            if known.setdefault(neighbour.tobytes(), neighbour) is neighbour:
                states.append(neighbour)
    return np.array(states[:most])


def _exchanges(network: Network) -> Iterator[Bools]:
    for tie, branches in exchanges_within(network, network.switchable):
        yield from (Step("transfer", tie, branch).applied(network.closed) for branch in branches)
