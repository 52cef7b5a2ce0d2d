"""A move that a crew makes. From its clearance until it is known to be done, its switch may be either way."""

import math
from collections.abc import Callable

from sda_daemon.control.clock import Now
from sda_daemon.control.switching import guard
from sda_daemon.control.switching.command import Stage
from sda_daemon.control.switching.crew_check import CrewCheck
from sda_daemon.control.switching.guard import Move, Rules
from sda_daemon.control.switching.switchgear import Switchgear
from sda_daemon.control.topology import Topology
from sda_daemon.control.topology.supply import ends_of, switched
from sda_daemon.grid.network import Bools


class CrewMove:
    """It has the stages of a command from `SENT` on."""

    def __init__(self, move: Move, check: CrewCheck | None, gear: Switchgear, since: float) -> None:
        self.move, self.stage, self.since = move, Stage.SENT, since
        self.trouble: str | None = None
        self.recalled: str | None = None  # why it is no longer cleared to go
        self.questioned: str | None = None  # what speaks against its entry
        self._check, self._gear, self._entered_s = check, gear, math.inf
        gear.belief.await_crew(move.k, True)

    @property
    def is_over(self) -> bool:
        return self.stage is not Stage.SENT

    @property
    def is_entered(self) -> bool:
        return self._entered_s < math.inf

    @property
    def is_made_untold(self) -> bool:
        return not (self.is_over or self.is_entered) and bool(self._check and self._check.has_jumped)

    def enter(self, done: bool, now: Now) -> None:
        """Take a person's word. Given again after it was questioned, it overrules the meters."""
        if not done:
            self.trouble = f"the crew did not {self.move.action} {self._gear.label(self.move.k)}"
            return self._end(Stage.FAILED)
        if self.questioned:
            return self._end(Stage.CONFIRMED)
        self._entered_s = min(self._entered_s, now.steady_s)
        return self._check.note_entry() if self._check else None

    def call_off(self, now: Now) -> bool:
        """Nobody has said where the switch stands. Return whether it is known all the same."""
        gear, k = self._gear, self.move.k
        after = switched(gear.network.at(closed=gear.belief.closed), **{self.move.action: k}).closed
        is_known = not gear.live.positions.entered[k] or bool(
            self._check and self._check.shows_no_move(after, now)
        )
        if not is_known:
            gear.live.positions.withdraw_entry(k)
        self.trouble = f"the {self.move.action} of {gear.label(k)} was called off"
        self._end(Stage.FAILED)
        return is_known

    def checked(self, topology: Topology, now: Now) -> CrewCheck | None:
        """Its check by the meters. After a restart that begins once the FTUs have reported in."""
        live, move = self._gear.live, self.move
        if not self._check and live.has_reported_in(now):
            before = switched(topology.network, **{"open" if move.action == "close" else "close": move.k})
            self._check = CrewCheck(live, before, move.around, now, late=True)
            self._check.note_entry()
        return self._check

    def objection(self, rules_now: Callable[[], Rules], section: Bools | None, now: Now) -> str | None:
        """Why the move must no longer be made. The loads are left out: it may have been."""
        belief, move = self._gear.belief, self.move
        if (
            belief.unsure[move.k]
            or belief.dated[move.around].any()
            or not self._gear.live.has_reported_in(now)
        ):
            return None
        states, rules = belief.expected(), rules_now()
        doubtful, closed = states.doubtful.copy(), states.closed.copy()
        doubtful[move.k], closed[move.k] = False, move.action == "open"
        rules = rules._replace(movable=rules.movable | True, frozen=rules.frozen & False, starts=())
        if section is not None:  # the doubt about this very switch is no reason to keep it dark
            tagged = ends_of(rules.network, rules.tagged)
            rules = rules._replace(keep_dark=rules.keep_dark & (tagged | ~section))
        return guard.objection(move, states._replace(doubtful=doubtful, closed=closed), rules)

    def follow(self, now: Now) -> None:
        belief, check = self._gear.belief, self._check
        if self.is_over:
            return
        if belief.shows(self.move.k, self.move.action == "close"):
            self._end(Stage.CONFIRMED)
        elif check and not self.is_entered:
            check.follow(now)
        elif check and check.may_judge(belief.closed, self._entered_s, self._gear.timer, now):
            self.questioned = check.contradiction(belief.closed, now)
            if self.questioned is None:
                self._end(Stage.CONFIRMED)

    def _end(self, stage: Stage) -> None:
        gear, k = self._gear, self.move.k
        self.stage, self.questioned, self.recalled = stage, None, None
        gear.belief.await_crew(k, False)
        text = (
            self.trouble
            or f"{gear.label(k)} is {'closed' if self.move.action == 'close' else 'open'}, by a crew"
        )
        gear.outbox.record("switch", text, branch=gear.network.branch_ids[k])
