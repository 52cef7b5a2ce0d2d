"""Finds readings in a wrong unit: those that are a thousand times too small, or too large.

No single value shows it, as one customer may draw next to nothing. So each is held against what its point
usually reads, and against the others of its FTU and its feeder. These prove nothing, and are believed:
an exact zero, a reading on a dark bus, generation that starts small, and a load that has fallen step by step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sda_daemon.control.telemetry.estimation.findings import HOLD_S
from sda_daemon.control.telemetry.plausibility import UNIT
from sda_daemon.control.telemetry.readings import Measurements
from sda_daemon.grid import DARK
from sda_daemon.grid.network import Bools, Complexes, Floats, Ints

TINY, HUGE = 0.005, 20.0
"""Times the nominal value. No night takes a feeder down to the first, and no peak up to the second."""
SEVERAL = 3  # loads, which do not all fall idle at once
OF_SEVERAL, OF_ONE, OF_A_GENERATOR = (0.01, 50.0), (0.05, 2.0), (0.5, 2.0)
"""How near to the usual value a thousand times the reading must come, for the unit to explain it."""
SAME_ANGLE = 0.2  # in radians; an idle load has another power factor than a working one
MATERIAL = 0.01  # of a feeder's load


class Expected(NamedTuple):
    """What is known of each point without its reading."""

    size_kva: Floats  # the nominal load at it or behind it; 0 where that says nothing
    loads: Floats  # how many loads that is
    feeder: Ints  # DARK where nothing can flow
    feeder_kva: Floats
    generation_kva: Floats | float = 0.0  # a tiny share of it proves nothing, but bears out a tiny load


class WrongUnit(NamedTuple):
    """A finding that has lasted."""

    quantity: str
    likely: str  # such as "MW for kW"
    ftus: frozenset[int]  # by their numbers


class UnitWatch:
    """Watches the points of one quantity, and keeps their `doubted` up to date."""

    def __init__(self, points: Measurements, quantity: str, too_small: str, too_large: str) -> None:
        self.points, self._quantity, self._likely = points, quantity, (too_small, too_large)
        nothing = np.zeros(len(points.ts), np.bool_)
        self.usual_kva: Complexes = np.zeros(len(nothing), np.complex128)  # the last that was in no doubt
        self.small, self.large = nothing, nothing  # the points whose kept value is in a wrong unit
        self.suspected, self.confirmed = nothing, nothing  # of the fresh points, kept or refused
        self._refused, self.due_s = nothing, np.inf
        self._since_s = np.full(len(nothing), np.inf)
        self._judged_ts, self._read_live, self._ever_believed = points.ts.copy(), nothing, nothing.copy()

    def review(
        self,
        kva: NDArray[Any],
        expected: Expected,
        leeway: float,
        steady_s: float,
        drawn_kva: Callable[[], Floats] | None = None,
    ) -> None:
        """`leeway` widens what is normal. For flows, `drawn_kva` gives the net load behind each."""
        points, size, live = self.points, np.abs(kva), expected.feeder != DARK
        self._read_live = live & (self._read_live | (points.ts != self._judged_ts))
        self._judged_ts = points.ts.copy()
        fresh = (points.fresh_until_s > steady_s) & (points.reporter >= 0)  # a replay's scan has no FTU
        speaks, refused = fresh & self._read_live & (size > 0), points.refused(steady_s)
        tells = speaks & (expected.size_kva > 0)
        tiny = tells & (size < TINY / leeway * expected.size_kva)
        huge = tells & (size > HUGE * leeway * expected.size_kva)
        faint = speaks & (size < TINY / leeway * expected.generation_kva)
        odd = tiny | huge
        if np.count_nonzero(odd | faint | refused | points.doubted):
            if drawn_kva and tiny.any():
                tiny &= size * UNIT < OF_SEVERAL[1] * drawn_kva()
            unseen = ~(fresh & self._read_live) & (self.confirmed | ~fresh)  # nothing has spoken for it since
            small = self._too_small(kva, tiny, faint, tells, expected, leeway, by_angle=drawn_kva is None)
            large = self._too_large(size, huge, tells, refused, expected, leeway)
            self.small = (speaks & small) | (self.small & (tiny | faint | unseen))
            self.large = (speaks & large) | (self.large & (huge | unseen))
            self._refused = refused
            self._follow(((self.small | self.large) & fresh) | refused, steady_s)
            points.doubted = self.small | self.large | refused
            odd = huge | (tiny & (UNIT * size <= OF_SEVERAL[1] * np.abs(self.usual_kva)))  # not step by step
        np.copyto(self.usual_kva, kva, where=(believed := speaks & ~(odd | points.doubted)))
        self._ever_believed |= believed

    def findings(self) -> list[WrongUnit]:
        points = self.points
        refused = self.confirmed & self._refused
        small, large = (self.confirmed & ~refused & each for each in (self.small, self.large))
        senders = points.reporter[small], np.append(points.reporter[large], points.refused_ftu[refused])
        return [
            WrongUnit(self._quantity, likely, frozenset(ftus.tolist()))
            for likely, ftus in zip(self._likely, senders, strict=True)
            if ftus.size
        ]

    def _too_small(
        self,
        kva: NDArray[Any],
        tiny: Bools,
        faint: Bools,
        tells: Bools,
        expected: Expected,
        leeway: float,
        by_angle: bool,
    ) -> Bools:
        size, usual, found = np.abs(kva), np.abs(self.usual_kva), np.zeros_like(tiny)
        if not (tiny | faint).any():
            return found
        ftu, feeder = np.unique(self.points.reporter, return_inverse=True)[1], expected.feeder - DARK
        for group in (ftu, feeder, np.arange(len(size))):
            read, nominal, before = (_total(group, each * tells) for each in (size, expected.size_kva, usual))
            several = _total(group, expected.loads * tiny + faint) >= SEVERAL
            several &= faint | (size <= read)  # not a generator whose FTU has the right unit
            found |= several & (read < TINY / leeway * nominal) & _near(UNIT * read, before, OF_SEVERAL)
        alike = tiny & _near(UNIT * size, usual, OF_ONE)
        alike |= faint & self._ever_believed & _near(UNIT * size, usual, OF_A_GENERATOR)
        if by_angle:
            alike &= np.abs(np.angle(kva * self.usual_kva.conj())) < SAME_ANGLE
        # One idle load among the normal ones of its FTU is what it seems.
        alike &= (_total(ftu, tells & ~tiny) == 0) | (_total(feeder, alike) > 1)
        weight_kva = _total(feeder, alike * (expected.size_kva + expected.generation_kva))
        return found | (alike & (weight_kva >= MATERIAL * expected.feeder_kva))

    @staticmethod
    def _too_large(
        size: Floats, huge: Bools, tells: Bools, refused: Bools, expected: Expected, leeway: float
    ) -> Bools:
        """Most such readings were refused on arrival. These are the rest: of small loads, or by night."""
        feeder = expected.feeder - DARK
        read, nominal = (_total(feeder, each * tells) for each in (size, expected.size_kva))
        together = (_total(feeder, expected.loads * huge) >= SEVERAL) & (read > HUGE * leeway * nominal)
        return huge & (together | (_total(feeder, refused) > 0))

    def _follow(self, suspected: Bools, steady_s: float) -> None:
        """The readings of a feeder that has tripped may come before its breaker's, so a finding must last."""
        self._since_s = np.where(suspected, np.minimum(self._since_s, steady_s), np.inf)
        self.suspected, self.confirmed = suspected, self._since_s + HOLD_S <= steady_s
        ends_s = np.concatenate([self._since_s + HOLD_S, self.points.refused_until_s[suspected]])
        self.due_s = ends_s.min(where=ends_s > steady_s, initial=np.inf)


def _total(group: Ints, values: NDArray[Any]) -> Floats:
    """For each point, the sum over its group."""
    return np.asarray(np.bincount(group, values)[group], np.float64)


def _near(value: Floats, usual: Floats, within: tuple[float, float]) -> Bools:
    return (value >= within[0] * usual) & (value <= within[1] * usual)
