"""The life of one command.

It is drafted, written to the journal, checked once more, and only then sent; its time runs from there.
Only a proved position confirms it. A command that is refused or not confirmed has failed, but a copy of it
may still act, so nothing else is sent until the switch shows that it moved after all or that it stayed.
"""

import math
from enum import Enum, auto

from sda_daemon.control.clock import Now
from sda_daemon.control.effects import CommandEnded, CommandResult, Prepare, Send
from sda_daemon.control.events import Prepared
from sda_daemon.control.switching.command_expiry import Expiry
from sda_daemon.control.switching.switchgear import Switchgear
from sda_daemon.control.telemetry import Quality
from sda_daemon.protocol.messages import Ack, Action, Command

JOURNAL_WITHIN_S = 15.0
"""With one timeout for the broker's round trip, the longest from a command's draft to its sending."""


class CommandState(Enum):
    DRAFTED = auto()
    JOURNALLED = auto()
    SENT = auto()
    FAILED = auto()
    CONFIRMED = auto()
    STAYED = auto()
    WITHDRAWN = auto()


class Trigger(Enum):
    WRITTEN = auto()  # it is on disk, or may go without
    PUBLISHED = auto()
    HELD_BACK = auto()  # no byte of it has left
    MOVED = auto()  # the switch is proved to be as asked
    REFUSED = auto()
    TIMED_OUT = auto()
    SHOWN_UNMOVED = auto()  # by two reports from after the command's death


_S, _T = CommandState, Trigger
TRANSITIONS: dict[CommandState, dict[Trigger, CommandState]] = {
    _S.DRAFTED: {_T.WRITTEN: _S.JOURNALLED, _T.HELD_BACK: _S.WITHDRAWN},
    _S.JOURNALLED: {_T.PUBLISHED: _S.SENT, _T.HELD_BACK: _S.WITHDRAWN},
    _S.SENT: {
        _T.MOVED: _S.CONFIRMED,
        _T.REFUSED: _S.FAILED,
        _T.TIMED_OUT: _S.FAILED,
        _T.HELD_BACK: _S.WITHDRAWN,
    },
    _S.FAILED: {_T.MOVED: _S.CONFIRMED, _T.SHOWN_UNMOVED: _S.STAYED},
    _S.CONFIRMED: {},
    _S.STAYED: {},
    _S.WITHDRAWN: {},
}


class CommandMachine:
    def __init__(
        self,
        gear: Switchgear,
        k: int,
        action: Action,
        why: str,
        now: Now,
        *,
        travel_s: float = 0.0,
        unjournalled_until: float = -math.inf,
    ) -> None:
        """Draft it. If it expires by `unjournalled_until`, it goes out even when the journal fails."""
        self.state, self.k, self.action = CommandState.DRAFTED, k, action
        self.trouble: str | None = None  # why it did not go as planned
        self.late_s = 0.0  # how long the switch took, if that was more than the timeout
        self._gear, self._branch, timeout_s = gear, gear.network.branch_ids[k], gear.timeout_s
        self._latest_expiry = now.epoch_s + JOURNAL_WITHIN_S + 2 * timeout_s
        self._unjournalled_until, self._sent_s, self._blamed = unjournalled_until, math.inf, False
        self._unjournalled = False
        self.expiry = Expiry(self._latest_expiry, math.inf, max(travel_s, timeout_s))
        prior_ts = float(gear.live.positions.ts[k])
        self.id = gear.operations.add(self._branch, action, self._latest_expiry, prior_ts, now)
        gear.outbox.record("command", f"{action} {gear.label(k)}: {why}", **self._message(now).model_dump())
        gear.outbox.emit(Prepare(self.id, timeout_s / 2))

    @property
    def is_over(self) -> bool:
        return not TRANSITIONS[self.state]

    def prepared(self, event: Prepared, now: Now) -> None:
        if not event.journalled:
            self._unjournalled, self._latest_expiry = True, min(self._latest_expiry, self._unjournalled_until)
        if event.broker_answered:
            self._fire(Trigger.WRITTEN)
        else:
            self.hold_back("the broker did not answer in time", now)

    def send(self, now: Now) -> None:
        gear = self._gear
        if now.epoch_s + gear.timeout_s > self._latest_expiry:  # a restarted daemon counts on that
            return self.hold_back("it was not journalled in time", now)
        message, self._sent_s = self._message(now), now.steady_s
        self.expiry = self.expiry._replace(ts=message.expires, steady_s=now.steady_s + gear.timeout_s)
        gear.operations.set_expiry(message.expires)
        gear.quality.note_command(self.k, now)
        gear.outbox.emit(Send(message))
        return self._fire(Trigger.PUBLISHED)

    def hold_back(self, why: str, now: Now) -> None:
        self._gear.operations.take_back()
        self._end(Trigger.HELD_BACK, "unsent", f"not sent: {why}", now)

    def acknowledge(self, branch: str, ack: Ack, now: Now) -> None:
        """A refusal ends the wait for a move. It proves no position: a copy of the command may be obeyed."""
        if (branch, ack.id) != (self._branch, self.id):
            return
        if ack.result == "accepted" and self.action == "open":
            self.expiry = self.expiry._replace(accepted_s=now.steady_s)
        elif ack.result == "refused" and self.state is CommandState.SENT:
            reason = f"refused ({ack.reason})" if ack.reason else "refused"
            self._gear.operations.void(self._branch)
            self._gear.failed.add(self._branch, self.action, reason, now)
            self._end(Trigger.REFUSED, "refused", reason, now)

    def follow(self, now: Now) -> None:
        """Go as far as the field and the time allow."""
        gear, k = self._gear, self.k
        if Trigger.MOVED in TRANSITIONS[self.state] and gear.quality.stands(k, self.action == "close"):
            self._confirm(now)
        if self.state is CommandState.SENT:
            self._await_move(now)
        if self.state is CommandState.FAILED and gear.proof.is_final(k, self.expiry, self.action, now):
            gear.outbox.record("switch", f"{gear.label(k)} did not {self.action}", branch=self._branch)
            self._fire(Trigger.SHOWN_UNMOVED)

    def _await_move(self, now: Now) -> None:
        gear, k = self._gear, self.k
        if not gear.timer.has_come(self._sent_s + gear.timeout_s / 2, now):
            return
        gear.live.interrogator.want(k)  # the report may have been lost
        if gear.timer.has_come(self.expiry.steady_s, now) and gear.quality.of[k] != Quality.UNCONFIRMED:
            reason = f"not confirmed in {gear.timeout_s:g} s (reported: {gear.live.positions.state[k]})"
            interrupted = gear.interrupted_s >= self._sent_s - gear.timeout_s
            self._blamed = not (interrupted or gear.live.ftus.is_lost(int(gear.live.positions.reporter[k])))
            if self._blamed:
                gear.failed.add(self._branch, self.action, reason, now)
            self._end(Trigger.TIMED_OUT, "timeout", reason, now)

    def _confirm(self, now: Now) -> None:
        gear, took_s = self._gear, now.steady_s - self._sent_s
        text = f"{gear.label(self.k)} is {'closed' if self.action == 'close' else 'open'}"
        if self.state is CommandState.SENT:
            gear.outbox.emit(CommandEnded(self.action, "confirmed", took_s))
        else:
            text += ", after its timeout"
        if self._blamed:
            self.late_s = took_s
            reason = (
                f"confirmed only after {took_s:.0f} s, and switching.confirm_timeout_s is {gear.timeout_s:g}"
            )
            gear.failed.add(self._branch, self.action, reason, now)
        gear.confirm(self.k)
        gear.outbox.record("switch", text, branch=self._branch)
        self._fire(Trigger.MOVED)

    def _end(self, trigger: Trigger, result: CommandResult, reason: str, now: Now) -> None:
        self.trouble = f"the {self.action} of {self._gear.label(self.k)} was {reason}"
        self._gear.outbox.record("switch", self.trouble, branch=self._branch, id=self.id)
        self._gear.outbox.emit(CommandEnded(self.action, result, max(now.steady_s - self._sent_s, 0.0)))
        self._fire(trigger)

    def _message(self, now: Now) -> Command:
        expires = now.epoch_s + self._gear.timeout_s
        if self._unjournalled:
            expires = min(expires, self._gear.proof.unjournalled_ts(self.k, now.steady_s))
        return Command(id=self.id, branch=self._branch, action=self.action, ts=now.epoch_s, expires=expires)

    def _fire(self, trigger: Trigger) -> None:
        self.state = TRANSITIONS[self.state][trigger]
