"""What is known of the loads before the meters on the branches speak, and how those errors hang together.

A load's error is a share of its size. It has a part of its own, a part that wanders along the feeder, so that
neighbours err together, and parts that it shares with the whole feeder.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from sda_daemon.control.telemetry.estimation.sensitivity import Subtree
from sda_daemon.grid.network import Bools, Complexes, Floats, Ints

# Standard deviations, as shares of a load's size.
OWN = 0.3
ALONG_FEEDER = 0.35  # between its head and its far end
CONSUMPTION, GENERATION = 0.3, 0.5  # of a feeder
METERED_LEVEL = 5.0  # of all that a meter's flow feeds: as good as unknown
POWER_FACTOR = 0.3  # errors across a load's direction are this share of those along it

FORGOTTEN_S = 8 * 3600.0
"""A measurement errs with the root of its age. At this age it would be no better than a nominal value."""
SAMPLES = 64
_NOISE_ROWS = 8191


class KnownLoads(NamedTuple):
    """Per bus, in per unit."""

    load: Complexes  # measured, or else the last that was known, or else nominal
    size: Floats
    measured: Bools
    metered: Bools  # unmeasured, and fed through a meter
    ts: Floats

    def where(self, chosen: Any) -> "KnownLoads":
        return KnownLoads._make(column[chosen] for column in self)


class LoadErrors:
    def __init__(
        self, part: Subtree, known: KnownLoads, feeder: Ints, weight: Floats, has_powers: bool
    ) -> None:
        """`weight` is 1 for a guess, and 0 for a load that is not in doubt here."""
        load, size = known.load, known.size
        self._part, self._metered = part, known.metered
        unit = np.where(known.measured | (np.abs(load) >= size / 5), load, size / 5 * (0.95 + 0.3j))
        self._unit = self.unit = (unit * weight)[:, None]
        length = np.abs(unit)
        self._step = (ALONG_FEEDER**2 * length / max(part.above(length).max(), 1e-12))[:, None]
        generates = unit.real < 0
        level = known.metered & ~generates if (known.metered & ~generates).any() else known.metered
        feeders = feeder[:, None] == np.unique(feeder[weight > 0])
        shared = np.column_stack([CONSUMPTION * (feeders & ~generates[:, None]), GENERATION * generates])
        self._along = np.column_stack([shared, METERED_LEVEL * level])
        self._across = np.column_stack([shared, (METERED_LEVEL if has_powers else CONSUMPTION) * level])

    def scale(self, level: float) -> None:
        """The errors grow with the level that the meters show."""
        self.unit = self._unit * np.where(self._metered, level, 1.0)[:, None]

    def spread(self, gradient: Complexes) -> Complexes:
        """Each load's covariance with each measurement, which changes by Re(gradient · change of load)."""
        scaled = (gradient * self.unit).conj()
        near = OWN**2 * scaled + self._part.above(self._step * self._part.below(scaled))
        along = near.real + self._along @ (self._along.T @ scaled.real)
        across = near.imag + self._across @ (self._across.T @ scaled.imag)
        return np.asarray(self.unit * (along + 1j * POWER_FACTOR**2 * across))

    def samples(self, seed: int) -> Complexes:
        buses = self._part.buses
        near = OWN * noise(3 * buses) + self._part.above(np.sqrt(self._step) * noise(3 * buses + 1))
        shared = noise(seed - np.arange(self._along.shape[1]))
        along, across = near.real + self._along @ shared.real, near.imag + self._across @ shared.imag
        return np.asarray(self.unit * (along + 1j * POWER_FACTOR * across))


def ageing(age_s: Floats) -> Floats:
    return np.sqrt(np.minimum(age_s / FORGOTTEN_S, 1.0))


def noise(rows: Ints) -> Complexes:
    """Normal deviates that are the same at every call, so that a margin changes only with the data."""
    return _noise_table()[rows % _NOISE_ROWS]


@cache
def _noise_table() -> Complexes:
    return np.random.default_rng(0).standard_normal((_NOISE_ROWS, 2 * SAMPLES)).view(np.complex128)
