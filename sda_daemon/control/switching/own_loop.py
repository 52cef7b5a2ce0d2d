"""A loop of the daemon's making: what is on disk of it, its deadline, and the ways to end it."""

import math
from dataclasses import replace

from sda_daemon.control.belief import States
from sda_daemon.control.belief.live_commands import MARGIN_S
from sda_daemon.control.clock import Now
from sda_daemon.control.persistent_state import Intent
from sda_daemon.control.switching import guard
from sda_daemon.control.switching.guard import Move, Rules
from sda_daemon.control.switching.switchgear import Switchgear
from sda_daemon.control.topology.supply import switched
from sda_daemon.grid import Network, loop_of, power_flow
from sda_daemon.grid.network import Bools
from sda_daemon.grid.phases.tables import widths
from sda_daemon.solver import LOSS, Step

DEADLINE_TIMEOUTS, DEADLINE_PERIODS, LONGEST_DEADLINE_S = 4, 3, 180.0
"""A loop raises an alarm after so many timeouts, or so many periods of an FTU that is slow to repeat."""
RETRY_TIMEOUTS = 12
"""Where every switch of the loop has failed to open, each is tried again after this many."""
LATE_TIMEOUTS = 30
"""For this many, a loop may be ended without the journal, and a tie that closes after all makes one."""


def intend(network: Network, step: Step, timeout_s: float, now: Now) -> Intent:
    ids, expires = network.branch_ids, now.epoch_s + timeout_s
    loop = tuple(ids[k] for k in (step.close, *loop_of(network, step.close)) if network.switchable[k])
    return Intent(ids[step.close], ids[step.open], loop, expires, expires + LATE_TIMEOUTS * timeout_s)


class OwnLoop:
    def __init__(self, intent: Intent, gear: Switchgear, now: Now) -> None:
        index, timeout_s = gear.network.branch_index, gear.timeout_s
        until = intent.unjournalled_until
        self.unjournalled_until = intent.close_expires + LATE_TIMEOUTS * timeout_s if until is None else until
        self.intent = replace(intent, loop=tuple(branch for branch in intent.loop if branch in index))
        self.step = Step("transfer", index[intent.tie], index.get(intent.opening, index[intent.tie]))
        self.switches = [index[branch] for branch in self.intent.loop]
        self.declined: set[int] = set()  # by a crew
        self.quiet_s = -math.inf  # after a restart: until when an open that the journal missed may act
        self.travel_s = 0.0  # where one switch was slow, so may the others be
        self._gear, self._belief = gear, gear.belief
        self.begin(now)

    @property
    def is_unheard(self) -> bool:
        """Whether it waits out what the last daemon may have sent."""
        return self.quiet_s > -math.inf

    def begin(self, now: Now, crew_at_tie: bool = False) -> None:
        """Its time runs from now."""
        gear, wait_s = self._gear, float(self._belief.times.wait_s[self.switches].max())
        slow_s = min(DEADLINE_PERIODS * wait_s, LONGEST_DEADLINE_S)
        crew_s = gear.crew_loop_s * (crew_at_tie or bool(gear.manual[self.step.open]))
        self.since = now.epoch_s
        self.deadline_s = now.steady_s + max(DEADLINE_TIMEOUTS * (gear.timeout_s + MARGIN_S), slow_s, crew_s)

    def recover(self, now: Now) -> None:
        """The last daemon may have sent any switch of the loop an open, and died before it was written."""
        self.quiet_s = now.steady_s + 2 * self._gear.timeout_s + MARGIN_S

    def is_recovering(self, now: Now) -> bool:
        """Long after the loop was made, the FTUs' clocks show at once that no such open can act."""
        if not self.is_unheard:
            return False
        dead_ts, belief = self.unjournalled_until + self._gear.timeout_s + MARGIN_S, self._belief
        if all(belief.times.clock_ts(k, now) > dead_ts for k in self.switches) or self._gear.timer.has_come(
            self.quiet_s, now
        ):
            self.quiet_s = -math.inf
            belief.ask_twice(self.switches, now)
        return self.is_unheard

    def way_out(
        self, around: Bools, states: States, rules: Rules, now: Now
    ) -> tuple[Move | None, str | None]:
        """The planned open, if the guard allows it; or else the tie or what does least harm, and why."""
        step, exits, label = self.step, self.exits(now), self._gear.label(self.step.open)
        why_not = f"{label} may not be operated"
        if step.open != step.close and step.open in exits:
            if (objection := guard.objection(move := Move(step, "open", around), states, rules)) is None:
                return move, None
            why_not = f"{label} must not open: {objection}"
        looped = rules.network.at(closed=states.closed)
        if step.close in exits:
            exits = [step.close]
        else:
            exits.sort(key=lambda k: LOSS.rank(power_flow(switched(looped, open=k))))
        moves = (Move(Step("transfer", open=k), "open", around) for k in exits)
        return next((move for move in moves if not guard.objection(move, states, rules)), None), why_not

    def exits(self, now: Now) -> list[int]:
        """The switches that may be told to open. Crews are at those of the pair alone."""
        gear, ids, width = self._gear, self._gear.network.branch_ids, widths(self._gear.network)
        # The tie cannot stand in for a switch of more phases.
        barred = gear.tagged | ~gear.network.load_break | (width != width[self.step.close])
        manned = {*self.step.switches} - self.declined
        exits = [k for k in self.switches if not barred[k] and (k in manned or not gear.manual[k])]
        if (
            gear.process.journal_problem is not None
            and now.epoch_s + gear.timeout_s > self.unjournalled_until
        ):
            return []
        failed_at = {each.branch: each.since for each in gear.failed.all if each.action == "open"}
        if sound := [k for k in exits if ids[k] not in failed_at]:
            return sound
        # Its command may only have been lost, so the switch that failed longest ago gets another.
        retry = sorted(exits, key=lambda k: failed_at[ids[k]])[:1]
        pause_s = RETRY_TIMEOUTS * gear.timeout_s
        return [
            k for k in retry if self._gear.timer.has_come(now.steady_at(failed_at[ids[k]] + pause_s), now)
        ]
