"""Whether telemetry arrives whole and in time: by the broker's answers, and by the messages' own stamps."""

import math
from dataclasses import dataclass

from sda_daemon.control.clock import Now

LATE_S, DEVIATIONS = 10.0, 4.0
"""A message is late if it is older than its FTU's usually are by this, and by so many of their deviations."""
WINDOW_S, WINDOW_MESSAGES = 5.0, 10
"""Telemetry lags if most messages of such a window are late."""
NEW_HABIT_S = 900.0
"""An FTU that has been late for this long has had its clock set back, and starts afresh."""
_LEARNING, _MOST_FTUS, _FORGET_S = 5, 20_000, 120.0


@dataclass(slots=True)
class _Habit:
    age_s: float
    on_time_s: float
    deviation_s: float = 0.0
    count: int = 1


class Delivery:
    def __init__(self) -> None:
        self.broker_lag_s, self.broker_drops = 0.0, False  # as the shell has last said
        self._habits: tuple[dict[str, _Habit], dict[str, _Habit]] = ({}, {})
        self._began_s, self._messages, self._late, self._late_by_s = -math.inf, 0, 0, 0.0
        self._lag_s = 0.0

    def note(self, ftu: str, age_s: float, metering: bool, now: Now) -> None:
        """Take a live message's age. A meter's means may be stamped otherwise than its FTU's positions."""
        habits, steady_s = self._habits[metering], now.steady_s
        if (habit := habits.get(ftu)) is None:
            if len(habits) < _MOST_FTUS:
                habits[ftu] = _Habit(age_s, steady_s)
            return
        more_s = age_s - habit.age_s
        late_s = min(more_s, age_s)  # a fast clock that has been set right is not late
        if late_s <= LATE_S + DEVIATIONS * habit.deviation_s or habit.count < _LEARNING:
            share = 1 / habit.count if habit.count < _LEARNING else min(steady_s - habit.on_time_s, 60) / 600
            habit.age_s += share * more_s
            habit.deviation_s += share * (abs(more_s) - habit.deviation_s)
            habit.count, habit.on_time_s = habit.count + 1, steady_s
        else:
            self._late, self._late_by_s = self._late + 1, self._late_by_s + late_s
            if steady_s > habit.on_time_s + NEW_HABIT_S:
                del habits[ftu]
        self._messages += 1
        if steady_s >= self._began_s + WINDOW_S and self._messages >= WINDOW_MESSAGES:
            self._lag_s = self._late_by_s / self._late if 2 * self._late > self._messages else 0.0
            self._began_s, self._messages, self._late, self._late_by_s = steady_s, 0, 0, 0.0

    def start_over(self) -> None:
        """Our own clock has jumped, so every age is different."""
        self._habits, self._lag_s = ({}, {}), 0.0

    def lag_s(self, now: Now) -> float:
        """0 unless it lags."""
        return max(self.broker_lag_s, self._lag_s if now.steady_s < self._began_s + _FORGET_S else 0.0)
