"""A loop of the daemon's making: whether it stands, and which opens would end it and nothing more."""

import math
from dataclasses import replace

from sda_daemon.control.clock import Now
from sda_daemon.control.persistent_state import Intent
from sda_daemon.control.switching.command_expiry import MARGIN_S
from sda_daemon.control.switching.switchgear import LATE_TIMEOUTS, Switchgear
from sda_daemon.control.topology.supply import Topology, may_be_looped
from sda_daemon.grid import Network, loop_of
from sda_daemon.grid.phases.tables import widths

DEADLINE_TIMEOUTS = 4
"""A transfer that has taken this many confirmation timeouts, and a second for each, raises an alarm."""
RETRY_TIMEOUTS = 12
"""Where every switch of the loop has failed to open, each is tried again after this many."""


def intend(gear: Switchgear, network: Network, tie: int, opening: int, close_expires: float) -> Intent:
    ids = network.branch_ids
    loop = [k for k in (tie, *loop_of(network, tie)) if network.switchable[k]]
    repeating = tuple(ids[k] for k in loop if gear.quality.repeats(k))
    return Intent(ids[tie], ids[opening], tuple(ids[k] for k in loop), close_expires, repeating)


class OwnLoop:
    def __init__(self, gear: Switchgear, intent: Intent, now: Now) -> None:
        index, until = gear.network.branch_index, intent.unjournalled_until
        self.intent = replace(
            intent,
            loop=tuple(branch for branch in intent.loop if branch in index),
            unjournalled_until=intent.close_expires + LATE_TIMEOUTS * gear.timeout_s
            if until is None
            else until,
        )
        self.tie = index[intent.tie]
        self.since = now.epoch_s
        self.deadline_s = now.steady_s + DEADLINE_TIMEOUTS * (gear.timeout_s + MARGIN_S)
        self._gear = gear

    def is_gone(self, topology: Topology) -> bool:
        """Whether another hand has opened some branch of it."""
        quality, network = self._gear.quality, topology.network
        if quality.stands(self.tie, False):  # but a copy of the close may be on its way
            return False
        loop = [network.branch_index[branch] for branch in self.intent.loop]
        if len(loop) > 1 and network.closed[loop].all():
            return False
        return not may_be_looped(network.at(closed=network.closed | quality.unproved), self.tie)

    def exits(self, topology: Topology, now: Now) -> list[int]:
        """The switches that may be told to open."""
        gear, ids, closed = self._gear, self._gear.network.branch_ids, topology.network.closed
        loop = [self.tie, *loop_of(topology.network, self.tie)]
        if len(loop) == 1 or not all(closed[k] and gear.quality.suffices_to_end_a_loop(k) for k in loop):
            return []
        width = widths(gear.network)  # the tie cannot stand in for a switch of more phases
        barred = gear.tagged() | gear.manual() | (width != width[self.tie])
        exits = [k for k in loop if ids[k] in self.intent.loop and not barred[k]]
        if gear.inhibits.journal_problem is not None:
            exits = [k for k in exits if now.epoch_s + gear.timeout_s <= self.unjournalled_until(k)]
        failed_at = {each.branch: each.since for each in gear.failed.all if each.action == "open"}
        if sound := [k for k in exits if ids[k] not in failed_at]:
            return sound
        # Its command may only have been lost, so the switch that failed longest ago gets another.
        retry = sorted(exits, key=lambda k: failed_at[ids[k]])[:1]
        pause_s = RETRY_TIMEOUTS * gear.timeout_s
        return [k for k in retry if gear.timer.has_come(now.steady_at(failed_at[ids[k]] + pause_s), now)]

    def unjournalled_until(self, k: int) -> float:
        """The loop of a tie that closed late may not be on disk at all, and then only the tie may open."""
        intent = self.intent
        allowed = intent.opening != intent.tie or k == self.tie
        return intent.unjournalled_until if allowed and intent.unjournalled_until is not None else -math.inf

    def close_has_expired(self, now: Now) -> bool:
        """By both clocks, since a restarted daemon counts on that."""
        gear = self._gear
        expired_ts = self.intent.close_expires + MARGIN_S
        moments_s = gear.proof.reaches_s(self.tie, expired_ts), gear.proof.free_s(self.tie, "open")
        return gear.timer.has_come(max(*moments_s, now.steady_at(expired_ts)), now)
