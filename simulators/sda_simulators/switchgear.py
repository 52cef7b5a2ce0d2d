"""How an FTU treats commands, and how its switches move. The faults of both are injected here."""

import asyncio
import math
import time
from collections.abc import Callable
from typing import Protocol

from sda_daemon.protocol.messages import Ack, Command
from sda_daemon.protocol.telemetry import Position, SwitchReading
from sda_simulators.field import Field
from sda_simulators.scenario import Fault, FaultKind

MAX_REMEMBERED = 1000
BOUNCES = 2


class Owner(Protocol):
    """What a switch needs of its FTU."""

    def strikes(
        self, kind: FaultKind, branch: str | None = None, action: str | None = None
    ) -> Fault | None: ...
    def acknowledge(self, branch: str, ack: Ack) -> None: ...
    def report(self, *, lost: bool = False) -> None: ...
    def elapsed_s(self) -> float: ...


class SimulatedSwitch:
    """One remote-controlled switch. In transit, it conducts as it did before."""

    def __init__(self, index: int, field: Field, owner: Owner, travel_s: float) -> None:
        self.index = index
        self.branch = field.network.branch_ids[index]
        self._field = field
        self._owner = owner
        self._travel_s = travel_s
        self._in_transit = False
        self._unconfirmed = False
        self._bounced = False  # the auxiliary contact shows the opposite
        self._answered: dict[str, Ack] = {}

    def reading(self) -> SwitchReading | None:
        if self._unconfirmed:
            return None
        if self._owner.strikes(FaultKind.UNKNOWN, self.branch):
            position = Position.UNKNOWN
        elif self._in_transit:
            position = Position.TRANSIT
        else:
            position = Position.CLOSED if self._field.closed[self.index] != self._bounced else Position.OPEN
        return SwitchReading(self.branch, position, self._local)

    def deliver(self, command: Command, retained: bool) -> None:
        """Take a command off the wire, unless it is lost on the way."""
        if self._strikes(FaultKind.LOST, command):
            return
        late = self._strikes(FaultKind.LATE, command)
        for _ in range(2 if self._strikes(FaultKind.DOUBLED, command) else 1):
            _after(late.delay_s if late else 0.0, lambda: self._receive(command, retained))

    @property
    def _local(self) -> bool:
        return self._owner.strikes(FaultKind.LOCAL, self.branch) is not None

    def _strikes(self, kind: FaultKind, command: Command) -> Fault | None:
        return self._owner.strikes(kind, self.branch, command.action)

    def _receive(self, command: Command, retained: bool) -> None:
        if command.id in self._answered:
            self._owner.acknowledge(self.branch, self._answered[command.id])
            return
        reason = self._objection(command, retained)
        ack = Ack(id=command.id, result="refused" if reason else "accepted", reason=reason)
        self._answered[command.id] = ack
        if len(self._answered) > MAX_REMEMBERED:
            del self._answered[next(iter(self._answered))]
        self._owner.acknowledge(self.branch, ack)
        if reason is None:
            self._obey(command)

    def _objection(self, command: Command, retained: bool) -> str | None:
        if time.time() > command.expires:
            return "expired"
        if retained:
            return "retained"
        if command.branch != self.branch:
            return "the topic names another branch"
        if not self._field.network.switchable[self.index]:
            return "not switchable"
        if self._local:
            return "in local control"
        if self._in_transit:
            return "in transit"
        return "interlocked" if self._strikes(FaultKind.REFUSED, command) else None

    def _obey(self, command: Command) -> None:
        closed = command.action == "close"
        if self._field.closed[self.index] != closed and not self._strikes(FaultKind.STUCK, command):
            self._in_transit = True
            if jam := self._strikes(FaultKind.TRANSIT, command):
                _after(jam.until_s - self._owner.elapsed_s(), self._fall_back)
            else:
                slow = self._strikes(FaultKind.SLOW, command)
                _after(slow.delay_s if slow else self._travel_s, lambda: self._arrive(command))
        self._owner.report()

    def _arrive(self, command: Command) -> None:
        self._in_transit = False
        self._field.operate(self.index, command.action == "close", commanded=True)
        if late := self._strikes(FaultKind.LATE_CONFIRMATION, command):
            self._unconfirmed = True
            _after(late.delay_s, self._confirm)
        else:
            self._owner.report(lost=bool(self._strikes(FaultKind.LOST_CONFIRMATION, command)))
        if bounce := self._strikes(FaultKind.BOUNCE, command):
            for n in range(1, 2 * BOUNCES + 1):
                _after(bounce.delay_s * n / (2 * BOUNCES), self._bounce)
        if command.action == "close" and (weak := self._strikes(FaultKind.UNLATCHED, command)):
            _after(weak.delay_s, self._drop_open)

    def _bounce(self) -> None:
        self._bounced = not self._bounced
        self._owner.report()

    def _drop_open(self) -> None:
        self._field.operate(self.index, False, commanded=False)
        self._owner.report()

    def _fall_back(self) -> None:
        self._in_transit = False
        self._owner.report()

    def _confirm(self) -> None:
        self._unconfirmed = False
        self._owner.report()


def _after(delay_s: float, action: Callable[[], None]) -> None:
    if math.isfinite(delay_s):
        asyncio.get_running_loop().call_later(delay_s, action)
