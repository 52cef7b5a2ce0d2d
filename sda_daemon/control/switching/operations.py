"""The commands of the last 24 hours, and what they cost of the budgets."""

from collections import Counter
from dataclasses import replace

from sda_daemon.control.clock import Now, Timer
from sda_daemon.control.ids import branches_named
from sda_daemon.control.persistent_state import Memory, Operation
from sda_daemon.grid import Network
from sda_daemon.grid.network import Bools

DAY_S = 86_400.0


class OperationLog:
    def __init__(self, network: Network, memory: Memory) -> None:
        self.all, self.commands_sent = memory.operations, memory.commands_sent
        self._network = network
        self._spent: tuple[int, Bools] | None = None

    def add(self, operation: Operation) -> str:
        """Return the command's id. The time in it tells it from those of a daemon that lost its memory."""
        self.all, self.commands_sent, self._spent = (*self.all, operation), self.commands_sent + 1, None
        return f"{int(operation.at * 1000):x}-{self.commands_sent}"

    def take_back(self, branch: str) -> None:
        """The last command to this switch never left."""
        n = self._last(branch)
        self.all, self._spent = (*self.all[:n], *self.all[n + 1 :]), None

    def set_expiry(self, branch: str, expires: float) -> Operation:
        n = self._last(branch)
        self.all = (*self.all[:n], replace(self.all[n], expires=expires), *self.all[n + 1 :])
        return self.all[n]

    def pairs_left(self, grid_budget: int) -> int:
        return max(grid_budget - len(self.all), 0) // 2

    def spent(self, switch_budget: int) -> Bools:
        """The switches that have been operated as often as a day allows."""
        if self._spent is None or self._spent[0] != switch_budget:
            counts = Counter(operation.branch for operation in self.all)
            spent = branches_named(
                self._network, (branch for branch, n in counts.items() if n >= switch_budget)
            )
            self._spent = switch_budget, spent | (switch_budget == 0)
        return self._spent[1]

    def forget_old(self, timer: Timer, now: Now) -> None:
        while self.all and timer.has_come(now.steady_at(self.all[0].at + DAY_S), now):
            self.all, self._spent = self.all[1:], None

    def follow_clock(self, jump_s: float, now: Now) -> None:
        """Keep the age of each, so that a jump of the clock neither ends nor prolongs a budget."""
        self.all = tuple(replace(each, at=min(each.at + jump_s, now.epoch_s)) for each in self.all)

    def _last(self, branch: str) -> int:
        return next(n for n in reversed(range(len(self.all))) if self.all[n].branch == branch)
