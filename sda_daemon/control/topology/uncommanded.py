"""Moves that no command explains: a trip, or a crew. Each freezes its feeders until an operator clears it."""

from collections.abc import Container
from dataclasses import replace

from sda_daemon.control.clock import Now
from sda_daemon.control.effects import Outbox
from sda_daemon.control.persistent_state import Disturbance
from sda_daemon.grid import Network, switch_label


class UncommandedMoves:
    def __init__(self, network: Network, outbox: Outbox, latched: tuple[Disturbance, ...]) -> None:
        self.latched = latched
        self._network, self._outbox = network, outbox

    def report(self, k: int, closed: bool, latch: bool, now: Now) -> str:
        branch = self._network.branch_ids[k]
        text = f"{switch_label(self._network, k)} {'closed' if closed else 'opened'} uncommanded"
        self._outbox.record("switch", text, branch=branch)
        if any(each.branch == branch for each in self.latched):
            self.latched = tuple(
                replace(each, latest=now.epoch_s) if each.branch == branch else each for each in self.latched
            )
        elif latch:
            self.latched = (*self.latched, Disturbance(branch, now.epoch_s))
        return text

    def clear(self, branches: Container[str]) -> None:
        self.latched = tuple(each for each in self.latched if each.branch not in branches)
