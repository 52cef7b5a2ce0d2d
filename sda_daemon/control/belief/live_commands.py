"""The commands that may still move a switch.

An FTU takes a command until its own clock reaches `expires`, and the switch then needs time to travel.
So only the FTU's own stamps can show that a command is dead. The daemon's clock may be wrong.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from sda_daemon.control.clock import Now
from sda_daemon.control.persistent_state import Operation
from sda_daemon.control.telemetry.positions import Positions
from sda_daemon.grid.network import Bools, Floats

MARGIN_S = 1.0
"""Added to every expiry, for clocks that tick in whole seconds."""


@dataclass(slots=True, eq=False)
class LiveCommand:
    k: int
    closes: bool
    expires: float
    travel_s: float
    answered: bool = False  # it was confirmed or refused, so a later move is another hand's

    def dead_ts(self, obeyed: bool) -> float:
        """A switch that stands as it was told to has no way to travel."""
        return self.expires + MARGIN_S + (0.0 if obeyed else self.travel_s)


class LiveCommands:
    def __init__(self, positions: Positions, timeout_s: float, remembered: Iterable[Operation]) -> None:
        self._positions, self._timeout_s = positions, timeout_s
        self.all: list[LiveCommand] = []
        for operation in remembered:
            self.add(operation)

    def add(self, operation: Operation) -> LiveCommand:
        k, travel_s = self._positions.index[operation.branch], max(operation.travel_s, self._timeout_s)
        self.all.append(LiveCommand(k, operation.action == "close", operation.expires, travel_s))
        return self.all[-1]

    def on(self, k: int) -> list[LiveCommand]:
        return [command for command in self.all if command.k == k]

    @property
    def switches(self) -> Bools:
        mask = np.zeros_like(self._positions.closed)
        mask[[command.k for command in self.all]] = True
        return mask

    def explains(self, k: int) -> bool:
        """Whether the last change of the switch came while it was under an unanswered command."""
        changed_ts = self._positions.since_ts[k]
        return any(not each.answered and changed_ts <= each.dead_ts(False) for each in self.on(k))

    def discount_early_reports(self) -> None:
        """That a switch has stayed is shown only by reports from after the command's death."""
        positions = self._positions
        for command in self.all:
            k = command.k
            if (
                not self._obeyed(command)
                and positions.since_ts[k] <= command.dead_ts(False) < positions.ts[k]
            ):
                positions.start_over(k)

    def bury(self, held: Bools, now: Now) -> None:
        """Drop those that are dead. Where a person has entered the position, there is only our clock."""
        positions, alive = self._positions, []
        for command in self.all:
            k, obeyed = command.k, self._obeyed(command)
            command.answered |= obeyed and bool(held[k])
            shown_ts = now.epoch_s if positions.entered[k] else positions.ts[k] if held[k] else -math.inf
            if shown_ts <= command.dead_ts(obeyed):
                alive.append(command)
        self.all = alive

    def due_s(self, lead_s: Floats) -> list[tuple[int, float]]:
        """For each, its switch, and the steady time from which a report would show it dead."""
        return [(each.k, each.dead_ts(self._obeyed(each)) - float(lead_s[each.k])) for each in self.all]

    def _obeyed(self, command: LiveCommand) -> bool:
        positions = self._positions
        return bool(positions.definite[command.k] and positions.closed[command.k] == command.closes)
