"""Short circuits in the field: the breakers that clear them, and the indicators that their current passes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from sda_daemon.grid import feeders
from sda_simulators.field import Field
from sda_simulators.scenario import Fault, FaultKind


@dataclass
class _ShortCircuit:
    fault: Fault
    shots: int  # reclosures left
    struck: bool = False


class Protection:
    """Has no clock of its own: `act` is told the time."""

    def __init__(self, field: Field, faults: Sequence[Fault]) -> None:
        self._field = field
        self._shorts = [_ShortCircuit(f, f.shots) for f in faults if f.kind is FaultKind.FAULT]
        self.passed: set[int] = set()  # by the last fault current, until every fault is repaired
        self.locked_out: set[int] = set()  # until they close again
        self._reclose_s: dict[int, float] = {}

    @property
    def fitted(self) -> bool:
        return bool(self._shorts)

    def add(self, fault: Fault) -> None:
        self._shorts.append(_ShortCircuit(fault, fault.shots))

    def act(self, elapsed_s: float) -> bool:
        """Trip, or else reclose what is due. Say whether there is anything new to report."""
        field, before = self._field, (self.passed, self.locked_out)
        self.locked_out = {k for k in self.locked_out if not field.closed[k]}
        present = [short for short in self._shorts if short.fault.at_s <= elapsed_s < short.fault.until_s]
        if not present:
            self.passed = set()
        tripped = [self._clear(short, elapsed_s) for short in present]
        due = [k for k, due_s in self._reclose_s.items() if due_s <= elapsed_s and not any(tripped)]
        for breaker in due:
            field.operate(breaker, True, commanded=False)
            self._reclose_s[breaker] = math.inf  # kept for one more call, which may trip it again
        if not due:
            self._reclose_s = {k: due_s for k, due_s in self._reclose_s.items() if due_s < math.inf}
        return any(tripped) or bool(due) or before != (self.passed, self.locked_out)

    def _clear(self, short: _ShortCircuit, elapsed_s: float) -> bool:
        """Open a breaker on each way from a source to the fault, and say whether there was any."""
        field, passed = self._field, set[int]()
        closed_onto = short.struck and math.inf not in self._reclose_s.values()
        while way := self._way_to(field.network.branch_index[short.fault.branch or ""]):
            passed.update(way)
            breaker = self._breaker_on(way, short.fault)
            field.trip(breaker)
            if short.shots and not closed_onto:
                short.shots -= 1
                self._reclose_s[breaker] = elapsed_s + short.fault.delay_s
            else:
                self.locked_out = self.locked_out | {breaker}
        short.struck = True
        if passed:
            self.passed = passed
            field.record.closed_onto_fault += closed_onto
        return bool(passed)

    def _way_to(self, branch: int) -> list[int]:
        """The branches from a source to this one, itself last; none if it is dead."""
        field, circuit = self._field, self._field.network.circuit
        ends = int(circuit.from_bus[branch]), int(circuit.to_bus[branch])
        if not field.closed[branch] or not field.supplied[ends[0]]:
            return []
        forest, way = feeders(field.now), [branch]
        bus = ends[1] if forest.parent_branch[ends[0]] == branch else ends[0]
        while forest.parent_bus[bus] >= 0:
            way.append(int(forest.parent_branch[bus]))
            bus = int(forest.parent_bus[bus])
        return way[::-1]

    def _breaker_on(self, way: list[int], fault: Fault) -> int:
        """The named one, or else the feeder's first switch, the substation's last, or the first branch."""
        network, circuit = self._field.network, self._field.network.circuit
        if (named := network.branch_index.get(fault.breaker or "", -1)) in way:
            return named
        switches = [k for k in way if network.switchable[k]]
        outgoing = [
            k for k in switches if not network.substation[[circuit.from_bus[k], circuit.to_bus[k]]].all()
        ]
        return (outgoing or switches[::-1] or way)[0]
