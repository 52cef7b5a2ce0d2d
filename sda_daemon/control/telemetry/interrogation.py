"""When to ask the FTUs for their positions. A master does not guess: it asks."""

import math

import numpy as np

from sda_daemon.control.clock import Now, Timer
from sda_daemon.control.effects import Interrogate
from sda_daemon.grid.network import Bools, Network

LEAST_GAP_S = 0.25
"""Every FTU hears each request, so the switches that fall into doubt together are asked for together."""
FIRST_RETRY_S, LAST_RETRY_S = 1.0, 60.0
"""A request that leaves a position in doubt is repeated, at twice the wait each time."""
GENERAL_S = 300.0
"""All positions are asked for this often, as the report of a move may have been lost."""
MOST_NAMED = 200


class Interrogator:
    def __init__(self, network: Network, timer: Timer) -> None:
        self._ids, self._timer = network.branch_ids, timer
        self._asked = np.zeros_like(network.closed)
        self._asked_s = self._general_s = -math.inf
        self._retry_s = FIRST_RETRY_S

    def start_over(self) -> None:
        """What was asked on an earlier connection may never have been heard."""
        self._asked[:], self._retry_s = False, FIRST_RETRY_S

    def request(self, in_doubt: Bools, any_answers: bool, now: Now) -> Interrogate | None:
        """The request that is due now, if any."""
        if any_answers and self._timer.has_come(self._general_s + GENERAL_S, now):
            first, self._general_s = self._general_s == -math.inf, now.steady_s
            self._timer.wake_at(now.steady_s + GENERAL_S)
            if not first:
                return self._ask(np.ones_like(in_doubt), now)
        self._asked &= in_doubt
        if not (count := np.count_nonzero(in_doubt)):
            return None
        is_new = np.count_nonzero(self._asked) < count
        if not self._timer.has_come(self._asked_s + (LEAST_GAP_S if is_new else self._retry_s), now):
            return None
        self._retry_s = FIRST_RETRY_S if is_new else min(2 * self._retry_s, LAST_RETRY_S)
        return self._ask(in_doubt, now)

    def _ask(self, switches: Bools, now: Now) -> Interrogate:
        self._asked, self._asked_s = switches.copy(), now.steady_s
        self._timer.wake_at(now.steady_s + self._retry_s)
        named = np.flatnonzero(switches).tolist()
        everything = len(named) > MOST_NAMED or len(named) == len(self._ids)
        return Interrogate(None if everything else tuple(self._ids[k] for k in named))

    def may_be_answer(self, steady_s: float) -> bool:
        return steady_s - self._asked_s < 2 * FIRST_RETRY_S
