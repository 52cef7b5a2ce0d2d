"""The life of one command: drafted, journalled, judged once more, sent, and then confirmed or given up.

Its time runs from when it is sent. That it was given up says nothing of its switch: the belief keeps the
doubt for as long as a copy of the command can act.
"""

import math
from enum import Enum, auto

from sda_daemon.control.belief.live_commands import LiveCommand
from sda_daemon.control.clock import Now
from sda_daemon.control.effects import CommandEnded, CommandResult, Prepare, Send
from sda_daemon.control.events import Acknowledged, Prepared, Unsent
from sda_daemon.control.persistent_state import Operation
from sda_daemon.control.switching.guard import Move
from sda_daemon.control.switching.switchgear import Switchgear
from sda_daemon.protocol import messages

JOURNAL_WITHIN_S = 25.0
"""The longest from a command's draft to its sending. The journal has its expiry with this added."""


class Stage(Enum):
    DRAFTED = auto()
    JOURNALLED = auto()  # or found not to be
    SENT = auto()
    CONFIRMED = auto()
    FAILED = auto()  # refused, or not confirmed in time
    WITHDRAWN = auto()  # no byte of it has left


class Command:
    def __init__(self, move: Move, why: str, travel_s: float, gear: Switchgear, now: Now) -> None:
        """Draft it. Its switch is given `travel_s` to move, if that is more than the timeout."""
        self.move, self.stage = move, Stage.DRAFTED
        self.trouble: str | None = None  # why it did not go as planned
        self.sent_s, self.late_s = math.inf, 0.0  # how long the switch took, if more than the timeout
        self._gear, self._belief, self._outbox = gear, gear.belief, gear.outbox
        self._branch, self._label = gear.network.branch_ids[move.k], gear.label(move.k)
        self._latest = now.epoch_s + JOURNAL_WITHIN_S + gear.timeout_s
        self._on_disk = self.is_blamed = self._asked = False
        self._live: LiveCommand | None = None
        self.id = gear.operations.add(
            Operation(self._branch, move.action, now.epoch_s, self._latest, travel_s)
        )
        gear.outbox.record(
            "command", f"{move.action} {self._label}: {why}", **self._message(now).model_dump()
        )
        gear.outbox.emit(Prepare(self.id))

    @property
    def is_over(self) -> bool:
        return self.stage in (Stage.CONFIRMED, Stage.FAILED, Stage.WITHDRAWN)

    def send(self, unjournalled_until: float, now: Now) -> None:
        """Without a record on disk it goes only if it expires by `unjournalled_until`.

        It then lives for half a timeout by its FTU's clock, so a restarted daemon can wait it out.
        """
        message, timeout_s = self._message(now), self._gear.timeout_s
        if message.expires > (self._latest if self._on_disk else min(self._latest, unjournalled_until)):
            return self.withdraw("it was not journalled in time", now)
        if not self._on_disk:
            expires = min(message.expires, self._belief.times.clock_ts(self.move.k, now) + timeout_s / 2)
            message = message.model_copy(update={"expires": expires})
        self._live = self._belief.note_sent(
            self._gear.operations.set_expiry(self._branch, message.expires), now
        )
        self.stage, self.sent_s = Stage.SENT, now.steady_s
        return self._outbox.emit(Send(message))

    def withdraw(self, why: str, now: Now) -> None:
        self._gear.operations.take_back(self._branch)
        if self._live:
            self._belief.note_unsent(self._live, now)
        self._end(Stage.WITHDRAWN, "unsent", f"not sent: {why}", now)

    def hear(self, event: Acknowledged | Prepared | Unsent, now: Now) -> None:
        """A refusal ends the wait for a move. An acceptance proves nothing."""
        if isinstance(event, Prepared):
            if (event.command_id, self.stage) == (self.id, Stage.DRAFTED):
                self.stage, self._on_disk = Stage.JOURNALLED, event.journalled
        elif self.stage is not Stage.SENT:
            return
        elif isinstance(event, Unsent):
            if event.command_id == self.id:
                self.withdraw("the broker is not connected", now)
        elif (event.branch, (ack := event.ack).id, ack.result) == (self._branch, self.id, "refused"):
            assert self._live is not None
            reason, self._live.answered = f"refused ({ack.reason})" if ack.reason else "refused", True
            self._gear.failed.add(self._branch, self.move.action, reason, now)
            self._end(Stage.FAILED, "refused", reason, now)

    def follow(self, now: Now) -> None:
        """Go as far as the field and the time allow."""
        gear, belief, timer, k = self._gear, self._belief, self._gear.timer, self.move.k
        if self.stage in (Stage.SENT, Stage.FAILED) and belief.shows(k, self.move.action == "close"):
            self._confirm(now)
        if self.stage is not Stage.SENT or not timer.has_come(self.sent_s + gear.timeout_s / 2, now):
            return
        if not self._asked:  # the report may have been lost
            self._asked = True
            belief.ask([k], now.steady_s, now)
        reported = belief.last_report(k)
        arriving = belief.awaited[k] and (belief.settling[k] or reported == self._target)
        if timer.has_come(self.sent_s + gear.timeout_s, now) and not arriving:
            reason = f"not confirmed in {gear.timeout_s:g} s (reported: {reported})"
            self.is_blamed = reported != self._target and gear.is_to_blame(k, self.sent_s)
            if self.is_blamed:
                gear.failed.add(self._branch, self.move.action, reason, now)
            self._end(Stage.FAILED, "timeout", reason, now)

    @property
    def _target(self) -> str:
        return "closed" if self.move.action == "close" else "open"

    def _confirm(self, now: Now) -> None:
        took_s, text, timeout_s = (
            now.steady_s - self.sent_s,
            f"{self._label} is {self._target}",
            self._gear.timeout_s,
        )
        if self.stage is Stage.SENT:
            self._outbox.emit(CommandEnded(self.move.action, "confirmed", took_s))
        else:
            text += ", after its timeout"
        if self.is_blamed:
            self.late_s = took_s
            reason = f"confirmed only after {took_s:.0f} s, and switching.confirm_timeout_s is {timeout_s:g}"
            self._gear.failed.add(self._branch, self.move.action, reason, now)
        self._outbox.record("switch", text, branch=self._branch)
        self.stage = Stage.CONFIRMED

    def _end(self, stage: Stage, result: CommandResult, reason: str, now: Now) -> None:
        self.stage, self.trouble = stage, f"the {self.move.action} of {self._label} was {reason}"
        self._outbox.record("switch", self.trouble, branch=self._branch, id=self.id)
        self._outbox.emit(CommandEnded(self.move.action, result, max(now.steady_s - self.sent_s, 0.0)))

    def _message(self, now: Now) -> messages.Command:
        action, expires = self.move.action, now.epoch_s + self._gear.timeout_s
        return messages.Command(
            id=self.id, branch=self._branch, action=action, ts=now.epoch_s, expires=expires
        )
