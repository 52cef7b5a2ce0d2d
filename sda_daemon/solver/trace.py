"""What a solve did on its way, for `sda explain`, the metrics and the benchmarks."""

import time
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sda_daemon.grid import Flow, Network
from sda_daemon.grid.network import Bools
from sda_daemon.solver.jobs import Answer, Job


class Stage(NamedTuple):
    # partition, compress, solve, merge, correct; enumeration, annealing, beam search, tightening;
    # local search; standing violations; proof; confirmation; contingencies; plan
    name: str
    seconds: float
    loss_kw: float | None  # after it, for the stages that can change the state


@dataclass
class Trace:
    stages: list[Stage] = field(default_factory=list)
    first_round: tuple[Job, list[Answer]] | None = None
    network: Network | None = None  # radial, and with the switches that the first round could move
    radial: Flow | None = None  # from a meshed start: the best state found with its loops open
    loops: int = 0
    most_solved: int = 0  # in one round
    abandoned: Bools = field(default_factory=lambda: np.zeros(1, bool))  # as `RadialState.abandoned`
    _since: float = field(default_factory=time.perf_counter)

    def done(self, name: str, loss_kw: float | None = None) -> None:
        """End a stage, which began when the one before it ended."""
        now = time.perf_counter()
        self.stages.append(Stage(name, now - self._since, loss_kw))
        self._since = now

    def partitioned(self, radial: Flow, loops: int) -> None:
        if self.first_round is None:
            self.network = radial.network
        self.loops += loops
        self.done("partition", radial.loss_kw)

    def solved(self, loops: int) -> None:
        self.most_solved = max(self.most_solved, loops)
        self.done("solve")

    def stage_s(self) -> dict[str, float]:
        totals: dict[str, float] = defaultdict(float)
        for stage in self.stages:
            totals[stage.name] += stage.seconds
        return dict(totals)
