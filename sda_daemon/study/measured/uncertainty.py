"""How far the savings of a replay of measurements may be off, and which further meters would narrow that.

The estimator gives samples of the loads' errors. Each sample is taken to last for the whole period, as a
wrong share of a feeder's load does, so that errors do not average out over the steps.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from sda_daemon.control.telemetry.estimation.margins import SAVING_SIGMAS, StateErrors
from sda_daemon.control.telemetry.estimation.sensitivity import Subtree
from sda_daemon.grid import Flow, Network, feeders, power_flow
from sda_daemon.grid.network import Bools, Complexes, Floats
from sda_daemon.study.measured.estimate import Estimate

SAMPLED_STEPS, MOST_METERS = 96, 3
_WORTHWHILE = 0.97  # a meter must narrow the range to this share of it
_GOLDEN = (5**0.5 - 1) / 2  # such strides meet every hour of the day and every day of the week
_MOST_CELLS = 200_000  # steps times buses


class MeterAdvice(NamedTuple):
    branch: int
    doubt_kwh: float  # of the best single state's saving, with this meter and those before it
    is_unmetered: bool  # it is the head of a feeder that the policy may not switch as it is


class Uncertainty(NamedTuple):
    """All at two standard deviations."""

    loss_kwh: float  # of the normal state
    saved_kwh: dict[str, float]  # by strategy
    meters: list[MeterAdvice]


def uncertainty(estimate: Estimate, schedules: Mapping[str, Mapping[int, Bools]]) -> Uncertainty:
    """A schedule has the states that a strategy moves to, by step. `best_fixed` must be among them."""
    network, profiles = estimate.readings.network, estimate.profiles
    count = min(SAMPLED_STEPS, max(_MOST_CELLS // len(network.bus_ids), 16))
    steps = np.unique((np.arange(count) * _GOLDEN % 1 * len(profiles)).astype(int))
    hours = float(profiles.durations_s.sum()) / 3600 / len(steps)
    tree = feeders(network)
    part, lost, saved, currents = (
        Subtree(tree, tree.order),
        [],
        {name: list[Floats]() for name in schedules},
        [],
    )
    for step in steps.tolist():
        normal, errors_kva = (
            power_flow(network.at(load_kva=profiles.load_kva(step))),
            estimate.errors_kva(step),
        )
        states = [normal.at(_state_at(schedule, step, network)) for schedule in schedules.values()]
        if errors_kva is not None and all(flow.converged for flow in (normal, *states)):
            lost.append(hours * StateErrors(normal, errors_kva).loss_kw)
            currents.append(_read_by_ammeters(part, normal, errors_kva))
            for errors, flow in zip(saved.values(), states, strict=True):
                errors.append(lost[-1] - hours * StateErrors(flow, errors_kva).loss_kw)
    if not lost:
        return Uncertainty(0.0, dict.fromkeys(schedules, 0.0), [])
    meters = _meters(estimate, part, np.array(saved["best_fixed"]), np.array(currents))
    doubts = {name: float(_doubt(np.sum(errors, axis=0))) for name, errors in saved.items()}
    return Uncertainty(float(_doubt(np.sum(lost, axis=0))), doubts, list(meters))


def _state_at(schedule: Mapping[int, Bools], step: int, network: Network) -> Bools:
    return schedule.get(max((since for since in schedule if since <= step), default=-1), network.closed)


def _doubt(samples: Floats) -> Floats:
    return np.asarray(SAVING_SIGMAS * np.sqrt(np.mean(samples**2, axis=-1)))


def _read_by_ammeters(part: Subtree, flow: Flow, errors_kva: Complexes) -> Floats:
    """The error of the flow into each bus, along that flow, in each sample."""
    direction = np.exp(-1j * np.angle(part.below(flow.network.load_kva[part.buses])))
    return np.asarray((part.below(errors_kva[part.buses]) * direction[:, None]).real)


def _meters(estimate: Estimate, part: Subtree, saved: Floats, currents: Floats) -> Iterator[MeterAdvice]:
    """First the heads that lack one. Then, one by one, the meter that explains most of the saving's error.

    `saved` is by step and sample, and `currents` by step, bus and sample.
    """
    network, buses, settings = estimate.readings.network, estimate.readings.buses, estimate.readings.settings
    feeder, size_kva = feeders(network).feeder[buses], np.abs(network.load_kva[buses]) + 1e-9
    lack_kva = size_kva * (settings.min_coverage - (estimate.halves_seen.max(axis=0) / 2))
    lacking = [head for head in np.unique(feeder[feeder >= 0]) if lack_kva[feeder == head].sum() > 1e-6]
    metered = [network.line_of[k] for site, k, _ in estimate.readings.points if site != "bus"]
    free = (part.branch >= 0) & ~np.isin(network.line_of[part.branch], metered)
    unmetered = free & np.isin(part.branch, lacking)
    at_switches = network.switchable[part.branch] | ~network.switchable.any()
    for _ in range(MOST_METERS):
        variance = np.einsum("tbs,tbs->tb", currents, currents)
        variance += 1e-4 * variance.max(axis=1, keepdims=True) + 1e-12  # a meter has an error too
        explained = np.einsum("tb,tbs->bs", np.einsum("tbs,ts->tb", currents, saved) / variance, currents)
        allowed = unmetered if unmetered.any() else free & at_switches
        left = np.where(allowed, _doubt(saved.sum(axis=0) - explained), np.inf)
        if not (unmetered[row := int(left.argmin())] or left[row] < _WORTHWHILE * _doubt(saved.sum(axis=0))):
            return
        yield MeterAdvice(int(part.branch[row]), float(left[row]), bool(unmetered[row]))
        read = currents[:, row] / np.sqrt(variance[:, [row]])
        saved = saved - read * np.einsum("ts,ts->t", saved, read)[:, None]
        currents = currents - read[:, None] * np.einsum("tbs,ts->tb", currents, read)[..., None]
        unmetered[row] = free[row] = False
