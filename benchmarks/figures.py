"""What the comparisons measure, and the plots draw."""

from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class MethodRuns:
    """One method on one grid, with a figure for each run."""

    name: str
    loss_kw: list[float]
    best_at_s: list[float]  # when it found its own best state
    ours_at_s: list[float]  # when it first had our loss; infinite if never
    ended_s: list[float]
    our_solve_s: list[float]  # timed just before the run, as a shared machine's speed varies

    def over_ours(self, times_s: list[float]) -> list[float]:
        return [time_s / ours_s for time_s, ours_s in zip(times_s, self.our_solve_s, strict=True)]


class Level(NamedTuple):
    percent: int
    normal_kw: float
    ours_kw: float
    ours_s: float
    soe_kw: float
    soe_best_at_s: float
    soe_s: float


class Share(NamedTuple):
    gain_kw: float
    time_s: float
