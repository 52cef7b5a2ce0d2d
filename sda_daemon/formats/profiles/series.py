"""Loads over time, kept as a few shapes and their weights so that a year of a large grid stays small."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from sda_daemon.grid.network import Complexes, Floats, Ints

MAX_VALUE = 1e9
"""No power in kW and no factor is this large; it is a marker for missing data."""
_DATED_S = (1e8, 1e11)  # other times count from the start of the file


class Term(NamedTuple):
    """A bus draws `kva` times a shape."""

    shape: int
    bus: int
    kva: complex


class Steps(NamedTuple):
    """The time axis of a table."""

    times_s: Floats  # rising
    rows: Ints  # the table's row for each step
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Profiles:
    """The load of every bus at every step. A step lasts until the next; the last, as long as most do."""

    times_s: Floats  # since the epoch; from 0 where the file has no dates
    shapes: Floats  # (steps, shapes)
    steady_kva: Complexes  # per bus: what follows no shape
    term_shape: Ints
    term_bus: Ints
    term_kva: Complexes
    notes: tuple[str, ...] = ()
    step_s: float | None = None  # how long every step lasts, where there may be gaps between them

    @classmethod
    def of(
        cls,
        steps: Steps,
        shapes: Sequence[Floats],
        steady_kva: Complexes,
        terms: Sequence[Term],
        notes: Sequence[str] = (),
    ) -> Self:
        """`shapes` are columns in the table's order of rows."""
        shape, bus, kva = map(np.array, zip(*terms, strict=True))
        by_step = np.column_stack(shapes)[steps.rows]
        return cls(
            steps.times_s, by_step, steady_kva, shape, bus, kva + 0j, (*steps.notes, *notes)
        )._with_period()

    @classmethod
    def of_loads(
        cls,
        times_s: Floats,
        step_s: float,
        load_kva: Complexes,
        buses: Ints,
        count: int,
        notes: Sequence[str],
    ) -> Self:
        """`load_kva` has a column for each of these buses, out of so many."""
        terms = np.arange(2 * len(buses)), buses.repeat(2), np.tile([1, 1j], len(buses))
        profiles = cls(times_s, load_kva.view(float), np.zeros(count, complex), *terms, tuple(notes), step_s)
        return profiles._with_period("measurements")

    def _with_period(self, noun: str = "profiles") -> Self:
        """Say first what period and step were understood, so that a misread time cannot pass unseen."""
        start_s, step_s, total_s = self.times_s[0], self.durations_s[-1], self.durations_s.sum()
        unit_s, unit = next(((s, name) for s, name in ((3600, "h"), (60, "min")) if step_s >= s), (1, "s"))
        period = f"the {noun} cover {total_s / 3600:,.6g} hours in {len(self):,} steps"
        period += f" of {step_s / unit_s:g} {unit}"
        if _DATED_S[0] <= start_s and (end_s := self.times_s[-1] + step_s) < _DATED_S[1]:
            start, end = (datetime.fromtimestamp(time_s, UTC) for time_s in (start_s, end_s))
            period += f", from {start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M} UTC"
        return replace(self, notes=(period, *self.notes))

    def __len__(self) -> int:
        return len(self.times_s)

    @cached_property
    def durations_s(self) -> Floats:
        if self.step_s is not None:
            return np.full(len(self), self.step_s)
        between = np.diff(self.times_s)
        return np.append(between, np.median(between))

    def load_kva(self, step: int) -> Complexes:
        load_kva = self.steady_kva.copy()
        np.add.at(load_kva, self.term_bus, self.shapes[step, self.term_shape] * self.term_kva)
        return load_kva

    def between(self, start: int, stop: int) -> Self:
        return replace(self, times_s=self.times_s[start:stop], shapes=self.shapes[start:stop])

    def step_at(self, elapsed_s: float) -> int:
        """The step so long after the first began. The period repeats."""
        period_s = self.times_s[-1] + self.durations_s[-1] - self.times_s[0]
        return int(np.searchsorted(self.times_s, self.times_s[0] + elapsed_s % period_s, side="right")) - 1
