"""N-1 for the state that the policy has chosen. A study is dear, so verdicts are kept, and studies spaced."""

import math
from typing import NamedTuple

import numpy as np

from sda_daemon.control.clock import Now
from sda_daemon.grid import Network
from sda_daemon.grid.generation import gross_load_kva
from sda_daemon.grid.network import Bools
from sda_daemon.solver import Result

HOLDS_S, LOAD_CHANGE = 86_400.0, 1.1
"""A verdict holds so long. A pass also ends once the load has risen by this factor, and a failure once it has
fallen by it."""
PAUSE_PER_BUS_S, PAUSE_FACTOR, LONGEST_PAUSE_S = 0.005, 4.0, 7 * 86_400.0
"""Between two studies. The pause grows with each state that fails, and shrinks with each that passes."""


class _Verdict(NamedTuple):
    passed: bool
    until_s: float
    load_kw: float


class ContingencyChecks:
    def __init__(self, network: Network) -> None:
        self.asked: Result | None = None  # whose study is under way
        self.last_passed: Bools | None = None
        self.next_s = -math.inf  # before which only relief is studied
        self._verdicts: dict[bytes, _Verdict] = {}
        self._pause_s = self._least_pause_s = PAUSE_PER_BUS_S * len(network.bus_ids)

    def known(self, loaded: Network, now: Now) -> dict[bytes, bool]:
        """Whether each state has passed, as far as that still holds."""
        load_kw = _load_kw(loaded)
        self._verdicts = {
            state: verdict for state, verdict in self._verdicts.items() if now.steady_s < verdict.until_s
        }
        return {
            state: passed
            for state, (passed, _, then_kw) in self._verdicts.items()
            if (load_kw <= LOAD_CHANGE * then_kw if passed else LOAD_CHANGE * load_kw >= then_kw)
        }

    def note(self, found: Result, now: Now) -> None:
        """`found` is the state that was asked about, or else the best that passes."""
        assert self.asked is not None
        passed = np.array_equal(found.closed, self.asked.closed)
        for state, verdict in ((self.asked.closed, passed), (found.closed, True)):
            self._verdicts[state.tobytes()] = _Verdict(
                verdict, now.steady_s + HOLDS_S, _load_kw(found.network)
            )
        pause_s = self._pause_s / PAUSE_FACTOR if passed else self._pause_s * PAUSE_FACTOR
        self._pause_s = min(max(pause_s, self._least_pause_s), LONGEST_PAUSE_S)
        self.asked, self.last_passed, self.next_s = None, found.closed, now.steady_s + self._pause_s


def _load_kw(network: Network) -> float:
    return float(gross_load_kva(network).real.sum())
