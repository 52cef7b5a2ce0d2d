"""The highest load of the last weeks. For the first day, the file's loads count among those."""

import math
from typing import NamedTuple

from sda_daemon.control.clock import Now
from sda_daemon.grid import Network
from sda_daemon.grid.generation import gross_load_kva, under_loads
from sda_daemon.grid.network import Complexes

FIRST_S, SPAN_S = 86_400.0, 14 * 86_400.0
"""The peak is that of this span and the one before it."""
LASTS_S = 1000.0
"""A load is kept as the peak only if it is seen twice, this far apart."""


class Loaded(NamedTuple):
    """The file's state under some loads."""

    kw: float  # before any generation
    network: Network

    @classmethod
    def of(cls, network: Network) -> "Loaded":
        return cls(float(gross_load_kva(network).real.sum()), network)


class PeakLoad:
    def __init__(self, network: Network) -> None:
        self._network, self._peaks, self._span_ends_s = network, [Loaded.of(network)], math.nan
        self._sample, self._sampled_s = Loaded(0.0, network), -math.inf

    def see(self, load_kva: Complexes, now: Now) -> Loaded:
        """Take the present loads. Return them or the peak, whichever is higher."""
        seen = Loaded.of(under_loads(self._network, load_kva))
        if not now.steady_s < self._span_ends_s:
            span_s = FIRST_S if math.isnan(self._span_ends_s) else SPAN_S
            self._peaks, self._span_ends_s = [self._peaks[-1], seen._replace(kw=0.0)], now.steady_s + span_s
        if now.steady_s >= self._sampled_s + LASTS_S:
            self._peaks[-1] = max(self._peaks[-1], min(seen, self._sample, key=_kw), key=_kw)
            self._sample, self._sampled_s = seen, now.steady_s
        return max(*self._peaks, seen, key=_kw)


def _kw(loaded: Loaded) -> float:
    return loaded.kw
