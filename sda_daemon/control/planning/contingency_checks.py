"""N-1 for the state that the policy has chosen. A study is dear, so verdicts are kept, and studies spaced.

A state stands through the peak, so it is studied at the `peak_load`.
"""

import math

import numpy as np

from sda_daemon.control.clock import Now
from sda_daemon.control.planning.peak_load import Loaded
from sda_daemon.grid import Network
from sda_daemon.grid.network import Bools
from sda_daemon.solver import Result, cures

LOAD_CHANGE, MOST_VERDICTS = 1.1, 1000
"""The verdicts hold until the peak has moved by this factor."""
PAUSE_PER_BUS_S, PAUSE_FACTOR, LONGEST_PAUSE_S = 0.005, 4.0, 7 * 86_400.0
"""Between two studies. The pause grows with each state that fails, and shrinks with each that passes."""


class ContingencyChecks:
    def __init__(self, network: Network) -> None:
        self.normal = network  # the file's state, under the loads of the studies
        self.asked: Result | None = None  # whose study is under way
        self.last_passed: Bools | None = None
        self.next_s = -math.inf  # before which only relief is studied
        self._verdicts, self._for_relief = {network.closed.tobytes(): True}, set[bytes]()
        self._pause_s = self._least_pause_s = PAUSE_PER_BUS_S * len(network.bus_ids)
        self._studied_kw = Loaded.of(network).kw

    def follow(self, peak: Loaded) -> None:
        moved = not self._studied_kw / LOAD_CHANGE <= peak.kw <= self._studied_kw * LOAD_CHANGE
        if (moved or len(self._verdicts) > MOST_VERDICTS) and self.asked is None:
            self.normal, self._studied_kw, self.next_s = peak.network, peak.kw, -math.inf
            self._verdicts, self._for_relief = {peak.network.closed.tobytes(): True}, set()

    def known(self, for_relief: bool) -> dict[bytes, bool]:
        """Whether each state may be chosen. Some that have failed may, as nothing else gives relief."""
        return self._verdicts | dict.fromkeys(self._for_relief, for_relief)

    def note(self, found: Result, now: Now) -> None:
        """`found` is the state that was asked about, or else the best that passes."""
        assert self.asked is not None
        passed = np.array_equal(found.closed, self.asked.closed)
        self._verdicts |= {self.asked.closed.tobytes(): passed, found.closed.tobytes(): True}
        if passed and found.security_note and cures(found.after, found.before):
            self._for_relief.add(found.closed.tobytes())
        pause_s = self._pause_s / PAUSE_FACTOR if passed else self._pause_s * PAUSE_FACTOR
        self._pause_s = min(max(pause_s, self._least_pause_s), LONGEST_PAUSE_S)
        self.asked, self.last_passed, self.next_s = None, found.closed, now.steady_s + self._pause_s
