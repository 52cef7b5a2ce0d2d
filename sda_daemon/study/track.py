"""A grid going through a period: its power flows and its switch operations, step by step."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from sda_daemon.formats.profiles import Profiles
from sda_daemon.grid import Flow, Network, power_flow
from sda_daemon.grid.flow import sweep_for
from sda_daemon.grid.network import Bools
from sda_daemon.study.measured.estimate import Estimate
from sda_daemon.study.outcome import Strategy
from sda_daemon.study.parallel import STRETCH_STEPS

USUAL_STATES = 100


class StudyCase(NamedTuple):
    """A grid in its normal state, and its loads over a period."""

    network: Network
    profiles: Profiles  # by which every strategy is judged
    estimate: Estimate | None = None  # all that the policy knows of them, at the same steps

    @property
    def as_seen(self) -> "StudyCase":
        """Under the loads that the policy goes by."""
        estimate = self.estimate
        is_same = estimate is None or estimate.profiles is self.profiles
        return self if estimate is None or is_same else self._replace(profiles=estimate.profiles)

    def at(self, step: int, closed: Bools | None = None) -> Network:
        return self.network.at(load_kva=self.profiles.load_kva(step), closed=closed)

    def stretches(self) -> list["StudyCase"]:
        starts = range(0, len(self.profiles), STRETCH_STEPS)
        return [
            StudyCase(self.network, self.profiles.between(start, start + STRETCH_STEPS)) for start in starts
        ]


class Track:
    """Adds up one strategy. It starts in the normal state."""

    def __init__(self, case: StudyCase) -> None:
        steps = len(case.profiles)
        self.closed = case.network.closed
        self._sweep = sweep_for(case.network)
        self._loss_kw = np.zeros(steps)
        self._v_min_pu = np.full(steps, np.inf)
        self._violated = np.zeros(steps, bool)
        self._operations = np.zeros(len(self.closed), np.int64)
        self._held = Counter[bytes]()
        self._schedule: dict[int, Bools] = {}

    def flow(self, network: Network) -> Flow:
        return power_flow(network, sweep=self._sweep).confirmed()

    def switch(self, step: int, closed: Bools) -> None:
        self._operations += closed != self.closed
        self.closed = self._schedule[step] = closed

    def add(self, step: int, flow: Flow, share: float = 1.0) -> None:
        """Count a state that stood for this share of a step."""
        self._loss_kw[step] += share * flow.loss_kw
        if not flow.v_min_pu >= self._v_min_pu[step]:  # NaN too
            self._v_min_pu[step] = flow.v_min_pu
        self._violated[step] |= not flow.feasible
        self._held[flow.network.closed.tobytes()] += 1

    def strategy(self, name: str) -> Strategy:
        usual = tuple(np.frombuffer(state, bool) for state, _ in self._held.most_common(USUAL_STATES))
        return Strategy(
            name,
            self._loss_kw,
            self._v_min_pu,
            self._violated,
            self._operations,
            self.closed,
            usual,
            self._schedule,
        )
