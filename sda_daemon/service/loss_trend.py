"""The losses of the last day, kept so that a page opened in the morning shows the night."""

from collections import deque
from typing import TypeAlias

from sda_daemon.control import Now
from sda_daemon.control.operator.status_fields import LossView

_Point: TypeAlias = tuple[float, float | None, float | None, float | None]
_COLUMNS = ("ts", "present", "best", "normal")
UNSEEN = LossView(present=None, best=None, normal=None)
"""Leaves a gap while no telemetry comes."""


class LossTrend:
    """Every point of the last 900, and before those one a minute."""

    def __init__(self) -> None:
        self._fine: deque[_Point] = deque(maxlen=900)
        self._coarse: deque[_Point] = deque(maxlen=24 * 60)
        self._offset_s = 0.0  # from the steady clock to the wall clock

    def add(self, now: Now, loss_kw: LossView) -> None:
        ts = now.epoch_s
        if abs(jump_s := ts - now.steady_s - self._offset_s) > 0.5:  # the points move with the clock
            self._offset_s += jump_s
            self._fine, self._coarse = (
                deque(((point[0] + jump_s, *point[1:]) for point in points), points.maxlen)
                for points in (self._fine, self._coarse)
            )
        point = (ts, loss_kw["present"], loss_kw["best"], loss_kw["normal"])
        self._fine.append(point)
        if not self._coarse or ts - self._coarse[-1][0] >= 60:
            self._coarse.append(point)

    def since(self, ts: float) -> dict[str, list[float | None]]:
        older = [point for point in self._coarse if point[0] < self._fine[0][0]]
        points = [point for point in (*older, *self._fine) if point[0] > ts]
        return {name: [point[k] for point in points] for k, name in enumerate(_COLUMNS)}
