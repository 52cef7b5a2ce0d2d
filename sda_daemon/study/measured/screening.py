"""Finds the times at which the grid was switched otherwise, though no position in the file says so.

A feeder's head then reads nothing, or has lost for a day the load that a neighbour has gained. Those readings
belong to a state that is not known, so they are set aside.
"""

import warnings

import numpy as np

from sda_daemon.formats.measurements import Quantity
from sda_daemon.grid import Network, feeders
from sda_daemon.grid.network import Bools, Floats, Ints
from sda_daemon.study.measured.timeline import Timeline

DAY_S = 86_400
IDLE, SELDOM = 0.002, 0.2
"""A head is off if it reads this share of its usual value, for less than that share of the time."""
DEVIATIONS, LEAST_DEVIATION = 6.0, 0.02
"""A day stands out by this many of its feeder's usual deviations, which are at least this share."""
_WEEKS, _LEAST_DAYS = 4, 5


def switched_unseen(timeline: Timeline, network: Network) -> Bools:
    """The readings to set aside, by step and point."""
    tree, circuit = feeders(network), network.circuit
    ends = tree.feeder[np.stack([circuit.from_bus, circuit.to_bus])]
    ties = {frozenset(pair) for pair in ends[:, ~network.closed].T.tolist() if min(pair) >= 0}
    feeder = np.array([-1 if site == "bus" else ends[:, k].max() for site, k, _ in timeline.points])
    heads = {
        int(feeder[n]): n
        for n, (_, k, quantity) in enumerate(timeline.points)
        if feeder[n] >= 0
        and network.line_of[k] == network.line_of[feeder[n]]
        and quantity in (Quantity.CURRENT, Quantity.ACTIVE)
    }
    aside = np.zeros(timeline.values.shape, bool)
    if not heads:
        return aside
    as_normal = (timeline.states == network.closed).all(axis=1)[timeline.state]
    size = np.where(as_normal[:, None], np.abs(timeline.values[:, list(heads.values())]), np.nan)
    day = np.unique(timeline.times_s // DAY_S, return_inverse=True)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # of days without a reading
        off = size <= IDLE * np.nanmedian(size, axis=0)
        off &= off.mean(axis=0) < SELDOM
        off[1:-1] &= off[:-2] | off[2:]  # a flow that turns round passes through zero
        gain, deviations = _daily_shifts(size, *day)
    for a, own in enumerate(heads):
        neighbours = [each for tie in ties if own in tie for each in tie]
        aside |= off[:, [a]] & np.isin(feeder, [own, *neighbours])
        for b, other in enumerate(heads):
            if frozenset((own, other)) in ties:
                moved = (deviations[:, a] < -DEVIATIONS) & (deviations[:, b] > DEVIATIONS)
                moved &= np.abs(gain[:, a] + gain[:, b]) < (gain[:, b] - gain[:, a]) / 4
                aside |= (moved[day[1]] & as_normal)[:, None] & np.isin(feeder, [own, other])
    return aside


def _daily_shifts(size: Floats, days: Floats, day: Ints) -> tuple[Floats, Floats]:
    """By day and head: what it carries beyond its usual share, and that in its usual deviations.

    A day is held against the same weekday of the weeks around it, or in a short period against all others.
    """
    daily = np.array(
        [np.nanmedian(rows, axis=0) for rows in np.split(size, np.flatnonzero(np.diff(day)) + 1)]
    )
    apart = np.abs(days[:, None] - days)
    alike = (apart % 7 == 0) & (apart <= 7 * _WEEKS)
    alike |= alike.sum(axis=1, keepdims=True) < _LEAST_DAYS
    usual = np.array([np.nanmedian(daily[others], axis=0) for others in alike])
    usual *= np.nansum(daily, axis=1, keepdims=True) / np.nansum(usual + 0 * daily, axis=1, keepdims=True)
    shift = (daily - usual) / usual
    deviation = np.maximum(1.5 * np.nanmedian(np.abs(shift), axis=0), LEAST_DEVIATION)
    return daily - usual, shift / deviation * (len(days) >= _LEAST_DAYS)
