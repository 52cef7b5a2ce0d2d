"""The loads of a period: every step for the final figures, and a few typical ones for a search."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from sda_daemon.formats.profiles import Profiles
from sda_daemon.grid import Flow, Network, power_flow
from sda_daemon.grid.flow import WITHIN_LIMITS
from sda_daemon.grid.generation import under_loads
from sda_daemon.grid.network import BASE_KVA, Bools, Complexes, Floats, Ints
from sda_daemon.grid.solution import Score
from sda_daemon.grid.solving import scores_by_step
from sda_daemon.grid.sweep import Loads

TYPICAL_STEPS = 32
_ENGINE_STEPS = 100
_ENGINE_WORST_STEPS = 16  # at which it is asked which limits are passed
_TYPICAL_WORK = 100_000  # buses × typical steps, but for at least four of them
_CHUNK = 1_000_000  # buses × steps in memory at a time


class StepFigures(NamedTuple):
    """One state at each step. Where its power flow fails, the loss and the voltage are NaN."""

    loss_kw: Floats
    v_min_pu: Floats
    violation: Floats

    @classmethod
    def of(cls, network: Network, load_kva: Complexes) -> Self:
        """Under each row of loads."""
        by_field = dict(zip(Score._fields, scores_by_step(network, load_kva)[0].T, strict=True))
        solved, violation = np.where(by_field["diverged"], np.nan, 1), by_field["violation"]
        loss_kw, v_min_pu = by_field["loss"] * BASE_KVA * solved, solved / by_field["inverse_v"]
        return cls(loss_kw, v_min_pu, violation * (violation > WITHIN_LIMITS))


class TypicalSteps(NamedTuple):
    load_kva: Complexes  # a row for each group of steps that are alike: its mean
    group: Ints  # by step; -1 for one that is in none


@dataclass(frozen=True, eq=False)
class Period:
    network: Network  # in the state that it starts from
    profiles: Profiles | None  # None: the network's own loads, in one step
    hours: Floats  # for which each step counts

    @classmethod
    def repeating(cls, network: Network, profiles: Profiles | None, hours: float) -> Self:
        """The profiles begin again as often as they fit, and the last time breaks off."""
        durations = np.array([hours]) if profiles is None else profiles.durations_s / 3600
        whole, rest = divmod(hours, float(durations.sum()))
        return cls(
            network, profiles, whole * durations + (rest - durations.cumsum() + durations).clip(0, durations)
        )

    def load_kva(self, steps: Ints) -> Complexes:
        if self.profiles is None:
            return np.tile(self.network.load_kva, (len(steps), 1))
        return self._loads_of(self.profiles.shapes[steps])

    def figures(self, closed: Bools, steps: Ints | None = None) -> StepFigures:
        """By an AC power flow at these steps, or at all."""
        steps = np.arange(len(self.hours)) if steps is None else steps
        if self.network.engine is not None:
            return self._with_controls(self.network.at(closed=closed), steps)
        return self._in_chunks(self.network.at(closed=closed), steps)

    def _in_chunks(self, network: Network, steps: Ints) -> StepFigures:
        parts = [StepFigures.of(network, load_kva) for load_kva in self._chunks(steps)]
        return StepFigures(*map(np.concatenate, zip(*parts, strict=True)))

    def _chunks(self, steps: Ints) -> Iterator[Complexes]:
        count = min(1 + len(steps) * len(self.network.bus_ids) // _CHUNK, len(steps))
        return map(self.load_kva, np.array_split(steps, count))

    def summary(self, closed: Bools, figures: StepFigures, counted: Floats) -> Flow:
        """The flow of a state's worst step, with the period's excesses and its mean loss over these hours."""
        solved = np.isfinite(figures.loss_kw)
        by_strain = np.lexsort((figures.loss_kw, figures.violation * solved, solved))
        network = self.network.at(closed=closed, load_kva=self.load_kva(by_strain[-1:])[0])
        if not (flow := power_flow(network).confirmed()).converged:
            return flow
        hours = (counted if counted.any() else self.hours) * solved
        loss_kw = np.nan_to_num(figures.loss_kw) @ hours / (hours.sum() or math.nan)
        score = flow.score._replace(
            loss=float(loss_kw) / BASE_KVA,
            violation=float(figures.violation.sum()) + flow.unprotected,
            inverse_v=1 / float(np.nanmin(figures.v_min_pu)),
        )
        outside = by_strain[(solved & (figures.violation > 0))[by_strain]]
        excess = np.max([flow.excess, *self._excesses(flow, outside)], axis=0)
        return replace(flow, score=score, solution=flow.solution._replace(excess=excess))

    def _excesses(self, flow: Flow, steps: Ints) -> Iterator[Floats]:
        if flow.is_confirmed:
            for load_kva in self.load_kva(steps[-_ENGINE_WORST_STEPS:-1]):
                yield flow.of(flow.network.at(load_kva=load_kva)).excess
        elif len(steps) > 1:
            yield from (scores_by_step(flow.network, load_kva)[1] for load_kva in self._chunks(steps))

    def _with_controls(self, network: Network, steps: Ints) -> StepFigures:
        """The engine solves one step of each band of total load. The band's others keep that one's taps."""
        total_kw = np.zeros(len(steps))
        if (profiles := self.profiles) is not None:
            size_kw = np.bincount(profiles.term_shape, profiles.term_kva.real, profiles.shapes.shape[1])
            total_kw = profiles.shapes[steps].real @ size_kw
        figures = np.empty((len(StepFigures._fields), len(steps)))
        for band in np.array_split(total_kw.argsort(kind="stable"), min(len(steps), _ENGINE_STEPS)):
            middle = band[len(band) // 2]
            flow = power_flow(network.at(load_kva=self.load_kva(steps[[middle]])[0])).confirmed()
            if len(band) > 1:
                figures[:, band] = self._in_chunks(flow.estimate().network, steps[band])
            figures[:, middle] = flow.loss_kw, flow.v_min_pu, flow.violation
        return StepFigures(*figures)

    def flow(self, load_kva: Complexes, hours: Floats) -> Flow:
        """The starting state under these rows of loads, each for so many hours."""
        return power_flow(
            self.network.at(load_kva=load_kva[0]), Loads(load_kva / BASE_KVA, hours / hours.sum())
        )

    def at_its_peak(self, network: Network) -> Network:
        """A variant of the network at the step of most load, with no generation set against it."""
        if (profiles := self.profiles) is None:
            return network
        size_kw = np.bincount(profiles.term_shape, profiles.term_kva.real.clip(0), profiles.shapes.shape[1])
        return self._under(
            network, profiles.shapes[np.where(self.hours > 0, profiles.shapes @ size_kw, -np.inf).argmax()]
        )

    def on_average(self, network: Network) -> Network:
        if self.profiles is None:
            return network
        return self._under(network, np.average(self.profiles.shapes, axis=0, weights=self.hours))

    def _under(self, network: Network, shapes: Floats) -> Network:
        """A bus's generation is known where it follows a profile of its own."""
        profiles, buses = self.profiles, len(network.bus_ids)
        assert profiles is not None
        feeds = profiles.term_kva.real < 0
        at, kw = profiles.term_bus[feeds], -(profiles.term_kva.real * shapes[profiles.term_shape])[feeds]
        known_kw = np.where(np.bincount(at, minlength=buses), np.bincount(at, kw, buses).clip(0), np.nan)
        return under_loads(network, self._loads_of(shapes[None])[0], known_kw)

    @cached_property
    def start(self) -> StepFigures:
        return self.figures(self.network.closed)

    @cached_property
    def typical_hours(self) -> Floats:
        """For which each typical step stands."""
        return np.bincount(self.typical.group + 1, self.hours)[1:].astype(float)

    @cached_property
    def typical(self) -> TypicalSteps:
        """A step that the starting state cannot carry is in no group, as long as another is."""
        usable = (self.hours > 0) & np.isfinite(self.start.loss_kw)
        steps = np.flatnonzero(usable if usable.any() else self.hours > 0)
        most = min(max(_TYPICAL_WORK // len(self.network.bus_ids), 4), TYPICAL_STEPS)
        group = np.full(len(self.hours), -1)
        if self.profiles is None or len(steps) <= most:
            group[steps] = np.arange(len(steps))
            return TypicalSteps(self.load_kva(steps), group)
        shapes, hours = self.profiles.shapes, self.hours
        size_kva = np.bincount(self.profiles.term_shape, np.abs(self.profiles.term_kva), shapes.shape[1])
        groups = _alike(shapes * size_kva, hours, steps, most)
        for n, members in enumerate(groups):
            group[members] = n
        means = np.array([np.average(shapes[members], axis=0, weights=hours[members]) for members in groups])
        return TypicalSteps(self._loads_of(means), group)

    def _loads_of(self, shapes: Floats) -> Complexes:
        profiles = self.profiles
        assert profiles is not None
        load_kva = np.tile(profiles.steady_kva[:, None], len(shapes))
        for shape, bus, kva in zip(profiles.term_shape, profiles.term_bus, profiles.term_kva, strict=True):
            load_kva[bus] += shapes[:, shape] * kva
        return np.ascontiguousarray(load_kva.T)


def _alike(points: Floats, weights: Floats, among: Ints, most: int) -> list[Ints]:
    """Halve the group of the greatest spread across its longest axis, again and again."""

    def spread_and_halves(members: Ints) -> tuple[float, Ints, Bools]:
        centred = points[members] - np.average(points[members], axis=0, weights=weights[members])
        squares = np.einsum("ij,ij->i", centred, centred)
        axis = centred[squares.argmax()]
        for _ in range(4):  # power iteration
            axis = centred @ axis @ centred
            axis /= np.abs(axis).max() or 1.0
        beyond = centred @ axis > 0
        return float(squares @ weights[members]) if 0 < beyond.sum() < len(beyond) else 0.0, members, beyond

    groups = [spread_and_halves(among)]
    while len(groups) < most and groups[-1][0] > 0:
        _, members, beyond = groups.pop()
        groups += spread_and_halves(members[beyond]), spread_and_halves(members[~beyond])
        groups.sort(key=lambda group: group[0])
    return [members for _, members, _ in groups]
