"""What a daemon that was restarted in the middle of a transfer may believe of its loop.

An open may have gone out while the journal could not be written. So every switch of the loop is in doubt
until it has shown its position since the death of any command that the last daemon could have sent.
"""

from sda_daemon.control.clock import Now
from sda_daemon.control.persistent_state import Intent
from sda_daemon.control.switching.command_expiry import MARGIN_S, Expiry
from sda_daemon.control.switching.switchgear import Switchgear


class RestartDoubt:
    def __init__(self, gear: Switchgear, intent: Intent, now: Now) -> None:
        self._gear, self._intent, self._began_s = gear, intent, now.steady_s
        self._loop = [gear.network.branch_index[branch] for branch in intent.loop]

    def expiry(self, now: Now) -> Expiry:
        gear, intent = self._gear, self._intent
        began_ts = now.epoch_s - (now.steady_s - self._began_s)  # by the clock as it is now
        by_ftus = (gear.proof.unjournalled_ts(k, self._began_s) for k in self._loop)
        unjournalled = max((began_ts + gear.timeout_s, *by_ftus))
        if intent.unjournalled_until is not None:
            unjournalled = min(unjournalled, intent.unjournalled_until)
        ts = max(unjournalled, intent.close_expires, *(each.expires for each in gear.operations.all))
        return Expiry(ts, min(now.steady_at(ts), self._began_s + gear.timeout_s), gear.timeout_s)

    def final_switches(self, now: Now) -> list[int]:
        expiry = self.expiry(now)
        return [k for k in self._loop if self._gear.proof.is_final(k, expiry, None, now)]

    def only_planned_open_can_be_live(self, now: Now) -> bool:
        """Whether, by both clocks, the last daemon ended before it could have opened any other switch."""
        gear, intent = self._gear, self._intent
        clocks = (now.epoch_s, gear.live.positions.ts[gear.network.branch_index[intent.tie]])
        in_time = all(0 < intent.close_expires - ts <= gear.timeout_s + MARGIN_S for ts in clocks)
        return in_time and intent.opening in intent.loop and gear.inhibits.journal_problem is None

    def confirm_unseen_moves(self) -> None:
        gear = self._gear
        for k in self._loop:
            last = gear.operations.last(gear.network.branch_ids[k])
            if last and last.confirmed_ts is None and gear.quality.stands(k, last.action == "close"):
                gear.confirm(k)

    def allow_for_open(self, k: int, now: Now) -> None:
        """The open may be missing from the journal, and a copy of it must not undo a close that follows."""
        gear, expires = self._gear, self.expiry(now).ts
        gear.operations.prolong(gear.network.branch_ids[k], "open", expires, now)
        gear.confirm(k)
