"""Keeps the topology up to date with the positions."""

import math
from dataclasses import replace

from sda_daemon.control.belief import Belief
from sda_daemon.control.clock import Now, Timer
from sda_daemon.control.telemetry import LiveState
from sda_daemon.control.topology.supply import Topology
from sda_daemon.control.topology.uncommanded import UncommandedMoves
from sda_daemon.grid import feeders
from sda_daemon.grid.levels import on_levels
from sda_daemon.grid.network import Bools

FIRST_REPORTS_S = 900.0
"""For this long after the first telemetry, a remote switch that has not reported is expected to."""


class TopologyProcessor:
    def __init__(self, live: LiveState, belief: Belief, uncommanded: UncommandedMoves, timer: Timer) -> None:
        self.present: Topology | None = None
        self.uncommanded = uncommanded
        self._live, self._belief, self._timer = live, belief, timer
        self._customers: Bools | None = None
        self._scope = live.network.switchable
        self._inputs: tuple[object, ...] = ()
        self._first_reports_s = math.inf  # when they are over

    def update(self, own_tie: int | None, dark_by_plan: Bools | None = None) -> Topology:
        """Return the topology; the same object for as long as nothing has changed."""
        live, latched = self._live, self.uncommanded.latched
        normal, belief, dead = live.network, self._belief, live.voltages.dead
        planned = dead[:0] if dark_by_plan is None else dark_by_plan
        masks = belief.closed, belief.doubtful, belief.contradicted, belief.mute, dead, planned
        inputs = (*(mask.tobytes() for mask in masks), own_tie, latched, live.model)
        if self.present is None or inputs != self._inputs:
            if self._customers is None:
                self._customers = feeders(normal).supplied & ~normal.internal
            self._inputs = inputs
            self.present = Topology(
                normal=normal,
                network=live.model.at(closed=belief.closed),
                customers=self._customers if dark_by_plan is None else self._customers & ~dark_by_plan,
                dead=dead.copy(),
                own_tie=own_tie,
                disturbed=[normal.branch_index[each.branch] for each in latched],
                doubtful=belief.doubtful,
                contradicted=belief.contradicted,
                mute=belief.mute,
                scope=self._scope,
            )
        return self.present

    def switch_on(self, levels_kv: tuple[float, ...]) -> None:
        """Keep plans for loss and relief to these voltage levels."""
        network = self._live.network
        self._scope, self._inputs = network.switchable & on_levels(network, levels_kv), ()

    def end_first_reports(self) -> None:
        """Something has moved, so what follows from it is news, whatever is still unreported."""
        self._first_reports_s = -math.inf

    def at_best(self, topology: Topology, now: Now) -> tuple[Topology, Topology] | None:
        """While first reports are due: the state with the fewest outages, and that with the fewest loops.

        The file's positions, mixed with the first reports of a grid that was switched, show both falsely.
        """
        if self._first_reports_s == -math.inf:
            return None
        self._first_reports_s = min(self._first_reports_s, now.steady_s + FIRST_REPORTS_S)
        network = topology.network
        due = self._belief.unknown & ~self._live.positions.reported & network.remote
        if not due.any() or self._timer.has_come(self._first_reports_s, now):
            self.end_first_reports()
            return None
        return (
            replace(topology, network=network.at(closed=network.closed | due)),
            replace(topology, network=network.at(closed=network.closed & ~due)),
        )
