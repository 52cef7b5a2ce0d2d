"""A move that a crew makes. From its clearance until it is known to be done, its switch may be either way."""

import math

from sda_daemon.control.clock import Now
from sda_daemon.control.switching.command import Stage
from sda_daemon.control.switching.crew_check import CrewCheck
from sda_daemon.control.switching.guard import Move
from sda_daemon.control.switching.switchgear import Switchgear
from sda_daemon.control.topology.supply import switched


class CrewMove:
    """It has the stages of a command from `SENT` on."""

    def __init__(self, move: Move, check: CrewCheck | None, gear: Switchgear, since: float) -> None:
        self.move, self.stage, self.since = move, Stage.SENT, since
        self.trouble: str | None = None
        self.recalled: str | None = None  # why it is no longer cleared to go
        self.questioned: str | None = None  # what speaks against its entry
        self._check, self._gear, self._entered_s = check, gear, math.inf  # no check until the FTUs report
        gear.belief.await_crew(move.k, True)

    @property
    def is_over(self) -> bool:
        return self.stage is not Stage.SENT

    @property
    def is_entered(self) -> bool:
        return self._entered_s < math.inf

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

    def check_by(self, check: CrewCheck) -> None:
        self._check = check
        check.note_entry()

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
