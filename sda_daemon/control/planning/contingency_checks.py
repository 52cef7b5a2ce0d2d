"""N-1 for the state that the policy has chosen. A study is dear, so verdicts are kept, and studies spaced.

A state stands through the peak, so it is studied at the highest load of the last weeks. For the first day,
the file's loads count among those.
"""

import math
from operator import itemgetter

import numpy as np

from sda_daemon.control.clock import Now
from sda_daemon.grid import Network
from sda_daemon.grid.generation import gross_load_kva, under_loads
from sda_daemon.grid.network import Bools, Complexes
from sda_daemon.solver import Result, cures

FIRST_S, SPAN_S = 86_400.0, 14 * 86_400.0
"""The peak is that of this span and the one before it."""
LASTS_S = 1000.0
"""A load is kept as the peak only if it is seen twice, this far apart."""
_KW = itemgetter(0)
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
        self._network, self._peaks, self._span_ends_s = network, [(_load_kw(network), network)], math.nan
        self._verdicts, self._for_relief = {network.closed.tobytes(): True}, set[bytes]()
        self._pause_s = self._least_pause_s = PAUSE_PER_BUS_S * len(network.bus_ids)
        self._studied_kw, self._sample, self._sampled_s = self._peaks[0][0], (0.0, network), -math.inf

    def see(self, load_kva: Complexes, now: Now) -> None:
        seen = _load_kw(loaded := under_loads(self._network, load_kva)), loaded
        if not now.steady_s < self._span_ends_s:
            span_s = FIRST_S if math.isnan(self._span_ends_s) else SPAN_S
            self._peaks, self._span_ends_s = [self._peaks[-1], (0.0, loaded)], now.steady_s + span_s
        if now.steady_s >= self._sampled_s + LASTS_S:
            self._peaks[-1] = max(self._peaks[-1], min(seen, self._sample, key=_KW), key=_KW)
            self._sample, self._sampled_s = seen, now.steady_s
        peak_kw, peak = max(*self._peaks, seen, key=_KW)
        moved = not self._studied_kw / LOAD_CHANGE <= peak_kw <= self._studied_kw * LOAD_CHANGE
        if (moved or len(self._verdicts) > MOST_VERDICTS) and self.asked is None:
            self.normal, self._studied_kw, self.next_s = peak, peak_kw, -math.inf
            self._verdicts, self._for_relief = {peak.closed.tobytes(): True}, set()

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


def _load_kw(network: Network) -> float:
    return float(gross_load_kva(network).real.sum())
