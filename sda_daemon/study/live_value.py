"""What live switching would add to a state, and which switches would earn most if they were remote.

These are estimates: each step is taken as its typical step, and the future as known.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sda_daemon.errors import NoSolutionError
from sda_daemon.grid import Flow, Network, loop_of, power_flow
from sda_daemon.grid.labels import step_fields
from sda_daemon.grid.network import Bools
from sda_daemon.solver import Solver
from sda_daemon.solver.schedule import best_schedule, switching_costs
from sda_daemon.study.period import Period, StepFigures
from sda_daemon.study.tariff import Tariff

MOST_UPGRADES = 3
_TRIED_UPGRADES = 6


class Upgrade(NamedTuple):
    switches: tuple[int, ...]  # one, or the two of a pair
    money_saved: float  # over the period, if these alone were made remote

    def to_dict(self, network: Network) -> dict[str, object]:
        switches = [{"branch": network.branch_ids[k], **step_fields(network, k)} for k in self.switches]
        return {"switches": switches, "money_saved": self.money_saved}


def typical_best_states(period: Period, closed: Bools, movable: Bools) -> Bools:
    """This state, and the best for each typical step that the movable switches lead to from it."""
    states = {closed.tobytes(): closed}
    for best in _best_flows(period, period.network.at(closed=closed, switchable=movable)):
        states[best.network.closed.tobytes()] = best.network.closed
    return np.array(list(states.values()))


def live_money_saved(period: Period, closed: Bools, remote: Bools, tariff: Tariff) -> float:
    """Over the period, against holding the state."""
    group, profiles = period.typical.group, period.profiles
    if profiles is None or len(period.typical.load_kva) < 2:
        return 0.0
    states = typical_best_states(period, closed, remote & period.network.switchable)
    figures = [StepFigures.of(period.network.at(closed=state), period.typical.load_kva) for state in states]
    more_kw = np.array([each.loss_kw - figures[0].loss_kw for each in figures]).T
    worse = np.array([each.violation > figures[0].violation for each in figures]).T
    hours = (profiles.durations_s / 3600)[group >= 0]
    per_hour = np.where(worse, np.inf, np.nan_to_num(more_kw) * tariff.price_per_kwh)
    costs = per_hour[group[group >= 0]] * hours[:, None]
    switching = switching_costs(states, tariff.operation_cost)
    repeats = float(period.hours[group >= 0].sum() / hours.sum())
    schedule = best_schedule(costs.copy(), switching, 0)
    spent = switching[np.append(0, schedule[:-1]), schedule].sum()
    if repeats > 1:  # the next time round begins as this one did
        spent += min(
            switching[schedule[-1], 0], switching[schedule[-1], schedule[0]] - switching[0, schedule[0]]
        )
    return max(-float(costs[np.arange(len(costs)), schedule].sum() + spent) * repeats, 0.0)


def upgrades(period: Period, closed: Bools, tariff: Tariff, without: float) -> list[Upgrade]:
    """Try the manual switches of the exchanges that the typical steps call for most."""
    network, wanted = period.network.at(closed=closed), dict[tuple[int, ...], float]()
    if network.remote[network.switchable].all() or len(period.typical.load_kva) < 2:
        return []
    loops = {tie: loop_of(network, tie) for tie in np.flatnonzero(~closed & network.switchable).tolist()}
    tried = set()
    hours = period.typical_hours
    held_kw = StepFigures.of(network, period.typical.load_kva).loss_kw
    for best in _best_flows(period, network):
        moved = best.network.closed != closed
        for pair in ((tie, k) for tie in loops if moved[tie] for k in loops[tie] if moved[k]):
            if pair not in tried and (manual := tuple(k for k in pair if not network.remote[k])):
                exchanged = network.at(closed=closed ^ np.isin(np.arange(len(closed)), pair))
                gain_kw = held_kw - StepFigures.of(exchanged, period.typical.load_kva).loss_kw
                wanted[manual] = max(wanted.get(manual, 0.0), float(np.nan_to_num(gain_kw).clip(0) @ hours))
                tried.add(pair)
    found = []
    for switches in sorted(wanted, key=wanted.__getitem__, reverse=True)[:_TRIED_UPGRADES]:
        remote = network.remote | np.isin(np.arange(len(closed)), switches)
        found.append(Upgrade(switches, live_money_saved(period, closed, remote, tariff) - without))
    return sorted((each for each in found if each.money_saved > 0.005), key=lambda each: -each.money_saved)[
        :MOST_UPGRADES
    ]


def _best_flows(period: Period, network: Network) -> Iterator[Flow]:
    solver = Solver()
    for load_kva in period.typical.load_kva:
        with suppress(NoSolutionError):
            yield solver.best_flow(power_flow(network.at(load_kva=load_kva)))
