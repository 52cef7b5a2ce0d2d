"""The commands of the last 24 hours: what they cost of the budgets, and what became of each."""

from collections import Counter
from dataclasses import replace

from sda_daemon.control.clock import Now, Timer
from sda_daemon.control.persistent_state import Memory, Operation
from sda_daemon.control.switching.tags import mask_of
from sda_daemon.grid import Network
from sda_daemon.grid.network import Bools
from sda_daemon.protocol.messages import Action

DAY_S = 86_400.0


class OperationLog:
    def __init__(self, network: Network, memory: Memory) -> None:
        self.all, self.commands_sent = memory.operations, memory.commands_sent
        self._network = network
        self._drafting = False
        self._spent: tuple[int, Bools] | None = None

    @property
    def sent(self) -> tuple[Operation, ...]:
        return self.all[:-1] if self._drafting else self.all

    def last(self, branch: str) -> Operation | None:
        return next((each for each in reversed(self.all) if each.branch == branch), None)

    def unanswered(self, branch: str) -> Operation | None:
        """The last command to a switch, if a later move may still be its doing."""
        last = self.last(branch)
        return last if last and last.confirmed_ts is None and not last.void else None

    def add(self, branch: str, action: Action, latest_expiry: float, prior_ts: float | None, now: Now) -> str:
        """Return the command's id. The time in it tells it from those of a daemon that lost its memory."""
        self.all = (*self.all, Operation(branch, action, now.epoch_s, latest_expiry, prior_ts=prior_ts))
        self.commands_sent, self._spent, self._drafting = self.commands_sent + 1, None, True
        return f"{int(now.epoch_s * 1000):x}-{self.commands_sent}"

    def take_back(self) -> None:
        """The last command never left."""
        self.all, self._spent, self._drafting = self.all[:-1], None, False

    def set_expiry(self, expires: float) -> None:
        self.all, self._drafting = (*self.all[:-1], replace(self.all[-1], expires=expires)), False

    def prolong(self, branch: str, action: Action, expires: float, now: Now) -> None:
        """Such a command may have been sent, or sent again, with no record."""
        if (last := self.last(branch)) and last.action == action:
            self._exchange(last, replace(last, expires=max(last.expires, expires)))
        else:
            self.all, self._spent = (*self.all, Operation(branch, action, now.epoch_s, expires)), None

    def confirm(self, branch: str, ts: float) -> None:
        if last := self.last(branch):
            self._exchange(last, replace(last, confirmed_ts=ts))

    def void(self, branch: str) -> None:
        """Take no later move of this switch for the doing of its last command."""
        if last := self.last(branch):
            self._exchange(last, replace(last, void=True))

    def pairs_left(self, grid_budget: int) -> int:
        return max(grid_budget - len(self.all), 0) // 2

    def spent(self, switch_budget: int) -> Bools:
        """The switches that have been operated as often as a day allows."""
        if self._spent is None or self._spent[0] != switch_budget:
            counts = Counter(operation.branch for operation in self.all)
            spent = mask_of(self._network, (branch for branch, n in counts.items() if n >= switch_budget))
            self._spent = switch_budget, spent | (switch_budget == 0)
        return self._spent[1]

    def forget_old(self, timer: Timer, now: Now) -> None:
        while self.all and timer.has_come(now.steady_at(self.all[0].at + DAY_S), now):
            self.all, self._spent = self.all[1:], None

    def follow_clock(self, jump_s: float, now: Now) -> None:
        """Keep the age of each, so that a jump of the clock neither ends nor prolongs a budget."""
        self.all = tuple(replace(each, at=min(each.at + jump_s, now.epoch_s)) for each in self.all)

    def _exchange(self, old: Operation, new: Operation) -> None:
        self.all = tuple(new if each is old else each for each in self.all)
