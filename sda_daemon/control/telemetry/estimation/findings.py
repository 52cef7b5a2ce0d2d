"""When a disagreement is believed.

Measurements of different times disagree whenever the load has changed between them. So a disagreement counts
only once it has lasted, and all its measurements were taken together or have been taken again since.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from sda_daemon.control.telemetry.estimation.meters import Meter

HOLD_S = 3.0
"""Outlasts the messages of one round of reports, and a position that comes after the flows it caused."""
SIMULTANEOUS_S = 1.0


class Disagreement(NamedTuple):
    suspect: Meter | None
    oldest_ts: float  # of its measurements
    newest_ts: float


class _Onset(NamedTuple):
    held_s: float
    least_ts: float


class EstimateFindings:
    """Feeders go by their head branches."""

    def __init__(self, averaging_s: float) -> None:
        self.left_out: set[Meter] = set()
        self.mismatching: list[int] = []
        self.disputed: list[int] = []  # those, and the ones whose disagreement is not yet believed
        self.due_s = math.inf
        self._onsets: dict[tuple[int, Meter | None], _Onset] = {}
        self._averaging_s, self._switched_ts = averaging_s, -math.inf

    def note_switching(self, ts: float) -> None:
        """The next reading may be a mean that began before it."""
        self._switched_ts = ts

    def review(self, found: Mapping[int, Disagreement], steady_s: float) -> bool:
        """Take all that disagree now. Return whether a meter has been left out."""
        earlier, count = self._onsets, len(self.left_out)
        self._onsets, self.mismatching, self.disputed = {}, [], sorted(found)
        for feeder, (suspect, oldest_ts, newest_ts) in sorted(found.items()):
            switched = newest_ts < self._switched_ts + self._averaging_s
            onset = _Onset(steady_s + HOLD_S, newest_ts + (SIMULTANEOUS_S if switched else -SIMULTANEOUS_S))
            believed = {}
            for cause in {None, suspect}:
                held_s, least_ts = self._onsets[feeder, cause] = earlier.get((feeder, cause), onset)
                believed[cause] = held_s <= steady_s and oldest_ts >= least_ts
            if suspect is not None and believed[suspect]:
                self.left_out.add(suspect)
            elif believed[None]:
                self.mismatching.append(feeder)
        self.due_s = min((s for s, _ in self._onsets.values() if s > steady_s), default=math.inf)
        return len(self.left_out) > count
