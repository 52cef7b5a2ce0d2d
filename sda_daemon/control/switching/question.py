"""The question before each move: where are the switches now? The report of a trip may have been lost."""

import math

import numpy as np

from sda_daemon.control.belief import Belief, States
from sda_daemon.control.clock import Now
from sda_daemon.grid.network import Bools


class Question:
    def __init__(self, belief: Belief, timeout_s: float) -> None:
        self._belief, self._timeout_s = belief, timeout_s
        self._since_s = -math.inf
        self._asked: Bools | None = None

    def renew(self, since_s: float) -> None:
        """Something has happened, so only what is read from then on answers it."""
        self._since_s, self._asked = since_s, None

    def answer(self, switches: Bools, now: Now) -> States | None:
        """The states that the grid may be in, once every one of these switches has answered or failed to.

        Answers lapse after a timeout, and the two periods that a repeating FTU may need.
        """
        belief = self._belief
        lapses_s = (
            self._since_s + self._timeout_s + 2 * float(belief.times.wait_s.max(where=switches, initial=0))
        )
        if now.steady_s > lapses_s:
            self.renew(now.steady_s)
        if self._asked is None or (switches & ~self._asked).any():
            self._asked = switches
            belief.ask(switches, self._since_s, now)
        return None if np.any(belief.awaited & switches) else belief.proved(switches)
