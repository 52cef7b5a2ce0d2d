"""Keeps each fault's zone up to date with its indicators, for as long as they are listened to."""

import math
from dataclasses import replace

import numpy as np

from sda_daemon.control.belief import Belief
from sda_daemon.control.clock import Now, Timer
from sda_daemon.control.ids import buses_named, ids_of
from sda_daemon.control.persistent_state import FaultRecord
from sda_daemon.control.telemetry import LiveState
from sda_daemon.control.telemetry.protection import RECLOSING_S
from sda_daemon.control.topology.fault_location import FaultLocator, LoopHistory, TrippedSection
from sda_daemon.control.topology.fault_section import as_tripped
from sda_daemon.control.topology.supply import Topology, touching
from sda_daemon.grid.network import Bools

LOCATING_S = 60.0
"""Indicators are listened to for this long. Later they may have reset."""


class FaultZones:
    """All by breaker, for its latest fault."""

    def __init__(
        self, live: LiveState, belief: Belief, timer: Timer, remembered: tuple[FaultRecord, ...]
    ) -> None:
        self.loops = LoopHistory(len(live.network.bus_ids))
        self._live, self._belief, self._timer = live, belief, timer
        self._opened: dict[int, tuple[float, float]] = {}  # by our clock and the switch's
        self._locating: dict[str, FaultLocator] = {}
        self._unseen = {each.breaker for each in remembered}  # out of sight, and not looked at since
        self._known = {each.breaker: each for each in remembered}  # whose zones are not narrowed

    def note_open(self, k: int, now: Now) -> None:
        self._opened[k] = now.steady_s, float(self._live.positions.ts[k])

    def begin(self, k: int, tree: TrippedSection, around: Bools, retried: Bools | None, now: Now) -> bool:
        """Locate the fault of a new lockout, and say whether its trip was witnessed.

        A switch that has just closed onto a section that was said to be repaired counts as a yes.
        """
        live, tripped = self._live, self._opened.pop(k, (-math.inf, 0.0))
        breaker, witnessed = live.network.branch_ids[k], now.steady_s - tripped[0] <= RECLOSING_S
        tripped = tripped if witnessed else (now.steady_s, float(live.positions.ts[k]))
        self.forget(breaker)
        self._locating[breaker] = FaultLocator(live, tree, around, tripped, witnessed, self.loops, now)
        if retried is not None:
            self._locating[breaker].yes |= retried
        return witnessed

    def forget(self, breaker: str) -> None:
        self._locating.pop(breaker, None)
        self._known.pop(breaker, None)
        self._unseen.discard(breaker)

    def keep(self, fault: FaultRecord) -> None:
        """No indicator narrows this zone again."""
        self._known[fault.breaker] = fault

    def located(self, fault: FaultRecord, topology: Topology, now: Now) -> FaultRecord:
        fault = self._look_again(fault, now)
        if (locator := self._locating.get(fault.breaker)) is None or fault.found:
            return fault
        network, (branches, buses) = topology.network, locator.zone()
        if known := self._known.get(fault.breaker):
            dark = ~topology.forest.supplied
            branches = _joined(known.zone_branches, branches, network.branch_ids, touching(network, dark))
            buses = _joined(known.zone_buses, buses, network.bus_ids, dark)
        if self._timer.has_come(locator.since_s + LOCATING_S, now):
            del self._locating[fault.breaker]
        return replace(fault, zone_branches=branches, zone_buses=buses)

    def _look_again(self, fault: FaultRecord, now: Now) -> FaultRecord:
        """A breaker that was out of sight may have been closed meanwhile, and locked out on another fault."""
        live, breaker, belief = self._live, fault.breaker, self._belief
        k = live.network.branch_index[breaker]
        if belief.unknown[k] and breaker not in self._unseen:
            self._unseen.add(breaker)
            self.keep(fault)
        if breaker not in self._unseen or belief.unsure[k]:
            return fault
        around = touching(live.network, buses_named(live.network, fault.section))
        if not (around & belief.dated).any():
            self._unseen.remove(breaker)
        if not live.protection.lockout[k]:
            return fault
        tree, tripped = as_tripped(fault, live.network), (now.steady_at(fault.since), live.positions.ts[k])
        heard = around & ~belief.dated
        self._locating[breaker] = FaultLocator(live, tree, heard, tripped, False, self.loops, now)
        return replace(fault, repaired=False)


def _joined(
    known: tuple[str, ...], found: tuple[str, ...], ids: tuple[str, ...], dark: Bools
) -> tuple[str, ...]:
    """What was known, and what is found without supply: no fault lies where there is any."""
    return ids_of(ids, np.isin(ids, known) | (np.isin(ids, found) & dark))
