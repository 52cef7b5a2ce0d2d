"""Readings at any times, put on even steps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sda_daemon.control.settings import TelemetrySettings
from sda_daemon.errors import InputError
from sda_daemon.formats.measurements import Point, Quantity, Series
from sda_daemon.grid import Network
from sda_daemon.grid.network import Bools, Floats, Ints

MAX_STEPS, MAX_CELLS = 110_000, 60_000_000
"""Beyond so many steps, or steps times loaded buses and points, readings are averaged over longer steps."""
FROZEN_CHANGES = 12
"""A value is frozen if it stays for as many readings as it usually takes to change this often."""
_LONGER_STEPS_S = (1, 5, 10, 30, 60, 300, 900, 1800, 3600, 7200, 14_400, 21_600, 86_400)
_ON_CHANGE_HOLD_S = 86_400.0
LOADS = (Quantity.CURRENT, Quantity.ACTIVE, Quantity.REACTIVE)


@dataclass(frozen=True, eq=False)
class Timeline:
    """The tables have a row for each step and a column for each point. Positions are no points here."""

    times_s: Floats
    step_s: float
    span: int  # the steps from the first to the last, with those that have no row
    points: list[Point]
    names: list[str]
    values: Floats  # NaN where there is none to go by
    missing: Bools  # a reading was due; the one before may still hold
    frozen: Bools
    states: Bools  # the switch states that the grid had, a row each
    state: Ints  # by step


def timeline(series: Sequence[Series], network: Network, settings: TelemetrySettings) -> Timeline:
    measured = [each for each in series if each.point.quantity is not Quantity.POSITION]
    spacings_s = [_spacing_s(each) for each in measured]
    of_loads = [s for s, each in zip(spacings_s, measured, strict=True) if s and each.point.quantity in LOADS]
    if not of_loads:
        raise InputError("the measurements need a current or a power at two times or more")
    hold_s = _ON_CHANGE_HOLD_S if settings.loads_on_change else settings.stale_after_s
    every_s = np.unique(np.concatenate([each.times_s for each in measured]))
    start_s, usual_s = float(every_s[0]), float(np.sort(of_loads)[(len(of_loads) - 1) // 2])
    most = min(MAX_STEPS, MAX_CELLS // (np.count_nonzero(network.load_kva) + len(measured)))
    for step_s in (usual_s, *(s for s in _LONGER_STEPS_S if s > usual_s)):
        read = np.unique(_step_of(every_s, start_s, step_s))
        lengths = np.append(np.diff(read), 1).clip(max=max(int(np.ceil(hold_s / step_s)), 1))
        if lengths.sum() <= most:
            break
    else:
        raise InputError(f"the measurements have over {most:,} days, which is the limit for this grid")
    steps = np.repeat(read - lengths.cumsum() + lengths, lengths) + np.arange(lengths.sum())
    columns = []
    readings = [_by_step(each, start_s, step_s) for each in measured]
    changes = [np.mean(np.diff(values) != 0) if len(values) > 1 else 0.0 for _, values in readings]
    for each, (at, values), spacing_s, share in zip(measured, readings, spacings_s, changes, strict=True):
        last = np.searchsorted(at, steps, side="right") - 1
        age_s = np.where(last >= 0, (steps - at[last]) * step_s, np.inf)
        due_s, frozen = max(round(spacing_s / step_s), 1) * step_s, np.zeros(len(steps), bool)
        if settings.loads_on_change or each.point.quantity is Quantity.RATIO:
            due_s = np.inf
        elif each.point.quantity in LOADS:
            frozen = _frozen(values, float(np.median(changes)) if share < 0.05 else None)[last] & (last >= 0)
        held = np.where((age_s < max(hold_s, due_s)) & ~frozen, values[last], np.nan)
        columns.append((held, age_s >= due_s, frozen & (age_s < due_s)))
    values, missing, frozen = (np.column_stack(each) for each in zip(*columns, strict=True))
    times_s = start_s + steps * step_s
    positions = [each for each in series if each.point.quantity is Quantity.POSITION]
    points, names = [each.point for each in measured], [each.name for each in measured]
    states, state = _states(network, positions, times_s + step_s / 2)
    return Timeline(
        times_s, step_s, int(steps[-1]) + 1, points, names, values, missing, frozen, states, state
    )


def _spacing_s(series: Series) -> float:
    between = np.diff(np.unique(series.times_s))
    usual_s = float(np.sort(between)[(len(between) - 1) // 2]) if between.size else 0.0
    return next((s for s in _LONGER_STEPS_S if abs(usual_s / s - 1) < 0.03), usual_s)


def _step_of(times_s: Floats, start_s: float, step_s: float) -> Ints:
    return np.floor((times_s - start_s) / step_s + 0.5).astype(np.int64)


def _by_step(series: Series, start_s: float, step_s: float) -> tuple[Ints, Floats]:
    at, which, counts = np.unique(_step_of(series.times_s, start_s, step_s), False, True, True)
    return at, np.bincount(which, series.values) / counts


def _frozen(values: Floats, share: float | None) -> Bools:
    """By reading. `share` says how often it should change, for a point that hardly does. Zero may last."""
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    lengths = np.diff(starts, append=len(values))
    if share is None:
        share = 1 / float(lengths.clip(max=4 * np.median(lengths) + 4).mean())
    frozen = np.repeat((lengths * share > FROZEN_CHANGES) & (values[starts] != 0), lengths)
    frozen[starts] &= len(starts) == 1
    return frozen


def _states(network: Network, positions: Sequence[Series], until_s: Floats) -> tuple[Bools, Ints]:
    """A position holds until the next. Before its first, the file's does."""
    if not positions:
        return network.closed[None], np.zeros(len(until_s), np.int64)
    columns, switches = [], [each.point.element for each in positions]
    for each, k in zip(positions, switches, strict=True):
        known = np.append(network.closed[k], each.values > 0)
        columns.append(known[np.searchsorted(each.times_s, until_s)])
    table = np.column_stack(columns)
    _, first, state = np.unique(np.packbits(table, axis=1), True, True, axis=0)
    states = np.tile(network.closed, (len(first), 1))
    states[:, switches] = table[first]
    return states, state.ravel()
