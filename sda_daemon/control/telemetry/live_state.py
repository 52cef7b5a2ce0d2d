"""All that is known of the field: positions, measurements and the FTUs that they come from."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sda_daemon.control.clock import Now, Timer
from sda_daemon.control.events import Doubt
from sda_daemon.control.persistent_state import ManualEntry, Memory
from sda_daemon.control.places import place_of
from sda_daemon.control.settings import Settings
from sda_daemon.control.telemetry.counts import Counts
from sda_daemon.control.telemetry.coverage import Picture, ScannedEstimate
from sda_daemon.control.telemetry.delivery import Delivery
from sda_daemon.control.telemetry.drift import Drift
from sda_daemon.control.telemetry.ftu_clocks import FtuClocks
from sda_daemon.control.telemetry.ftus import Ftu, FtuTable, Presence
from sda_daemon.control.telemetry.interrogation import Interrogator
from sda_daemon.control.telemetry.metering import Metering
from sda_daemon.control.telemetry.positions import REPEATS, Positions
from sda_daemon.control.telemetry.protection import ProtectionSignals
from sda_daemon.control.telemetry.readings import NOBODY, Stamp
from sda_daemon.grid.network import Bools, Ints, Network

REPORTING_IN_S = 5.0
"""Telemetry that is incomplete is taken to be all there is once nothing new has come for this long."""


class LiveState:
    def __init__(
        self, network: Network, settings: Settings, regions: Ints, timer: Timer, memory: Memory
    ) -> None:
        self.network, self.settings = network, settings.telemetry
        self.counts = Counts()
        self.ftus = FtuTable(filter(None, network.bus_ftu + network.branch_ftu), self.settings, timer)
        self.clocks = FtuClocks(settings)
        self.delivery = Delivery()
        self.positions = Positions(network)
        self.interrogator = Interrogator(network, timer)
        self.metering = Metering(network, self.settings)
        self.voltages = self.metering.voltages
        self.protection = ProtectionSignals(network)
        self.drift = Drift(regions, self.settings.drift_threshold)
        self.heard_s: float | None = None  # when telemetry last told anything
        self.reported_in_s = math.inf  # when its first round is over
        self.doubt: Doubt | None = None  # of the last scan
        self._scanned: ScannedEstimate | None = None
        self._timer = timer
        self._points: float = 0
        self._was_definite = ~network.switchable
        for entry in memory.manual_entries:
            self.positions.enter(entry)

    def review(self, now: Now) -> None:
        """Bring the FTUs and the estimate up to date."""
        if silent := self.ftus.lose_silent(now):
            self.forget(silent)
        if self.positions.entries:
            self.metering.follow(self.positions.closed)
        if self.metering.estimates or self.metering.phases:
            self.picture(now)
            self._timer.wake_at(self.metering.due_s)
        elif self.metering.units.due_s > now.steady_s:
            self._timer.wake_at(self.metering.units.due_s)
        if self.heard_s is not None and self._points < math.inf:
            self._count_points(now)

    def follow(self, switches: Sequence[int], stamp: Stamp) -> None:
        """Take up changed positions. A first report is no move, and voids no flow."""
        changed, positions = list(switches), self.positions
        self.metering.follow(positions.closed, stamp.ts if self._was_definite[changed].any() else None)
        self._was_definite |= positions.definite

    def enter(self, k: int, closed: bool, by: str, now: Now) -> None:
        branch = self.network.branch_ids[k]
        self.positions.enter(ManualEntry(branch, closed, by, now.epoch_s, place_of(self.network, branch)))
        self.metering.follow(self.positions.closed, now.epoch_s)

    def forget(self, ftus: list[Ftu]) -> tuple[int, ...]:
        """Believe nothing more that these FTUs have said, and return the positions that it costs."""
        self.metering.lose(ftus)
        return self.positions.forget(self.positions.read_by(ftus))

    def note_heard(self, now: Now, *, news: bool, accepted: bool) -> None:
        if news or (accepted and self.heard_s is not None):
            self.heard_s = now.steady_s

    @property
    def model(self) -> Network:
        """The file's network with the source voltages and taps, or phase shares, of the last picture."""
        return self.metering.estimation.regulation.model

    def picture(self, now: Now) -> Picture:
        """The loads as best known. Cheap when nothing has changed."""
        picture = self.metering.picture(now.steady_s)
        if self.doubt is None:
            return picture
        if self._scanned is None or self._scanned.load_kva is not picture.load_kva:
            self._scanned = ScannedEstimate.of(picture, self.doubt)
        return self._scanned

    def has_reported_in(self, now: Now) -> bool:
        """A plan made while FTUs are still reporting in would soon be undone by the next."""
        return self._timer.has_come(self.reported_in_s, now)

    def is_blind(self, now: Now) -> bool:
        """Whether every FTU is gone, or every one that measured a load."""
        lost = self.ftus.lost
        if not lost or self.picture(now).coverage > 0:
            return False
        return self.ftus.none_alive or self.metering.came_from(list(lost.values()))

    def silent_ftus(self) -> list[str]:
        """Those that have stopped reporting and left no will."""
        ftus = self.ftus.that_matter(self.reporters()) if self.ftus.lost else ()
        return [ftu.name for ftu in ftus if ftu.presence is Presence.SILENT]

    def with_clock_ahead(self, now: Now) -> Bools:
        """The switches whose FTUs would take a command for expired."""
        ftus = [self.ftus.find(error.ftu) for error in self.clocks.errors(now) if error.ahead_s > 0]
        return self.positions.read_by([ftu for ftu in ftus if ftu])

    @property
    def listen_only(self) -> Bools:
        """The switches whose FTUs pass no command on."""
        return self.positions.read_by(list(self.ftus.listening.values()))

    def reporters(self) -> set[int]:
        """The numbers of the FTUs that some point was last read by."""
        points = (self.positions, self.voltages, self.metering.taps, *self.metering.meters)
        numbers = np.concatenate([each.reporter for each in points])
        return set(numbers[np.diff(numbers, prepend=NOBODY) != 0].tolist())  # neighbours mostly share an FTU

    def view(self, now: Now) -> dict[str, Any]:
        """The state of the telemetry, ready for JSON."""
        picture, network, ftus = self.picture(now), self.network, self.ftus.that_matter(self.reporters())
        findings = self.metering.estimation.findings
        return {
            "messages": dict(self.counts.messages),
            "readings": dict(self.counts.readings),
            "last_rejection": self.counts.last_rejection,
            "ftus": len(ftus),
            "stale_ftus": [ftu.name for ftu in ftus if ftu.presence is not Presence.ALIVE],
            "listen_only_ftus": list(self.ftus.listening),
            "blind": self.is_blind(now),
            "coverage": picture.coverage,
            "feeder_coverage": {network.branch_ids[k]: seen for k, seen in picture.feeder_coverage.items()},
            "estimated_buses": [network.bus_ids[bus] for bus in np.flatnonzero(picture.estimated).tolist()],
            "left_out_meters": [meter.label(network) for meter in sorted(findings.left_out)],
            "mismatching_feeders": [network.branch_ids[k] for k in findings.mismatching],
            "drift": float(self.drift.of(picture.load_kva).max()),
            "regions_recomputed": self.drift.recomputed,
            "regions_reused": self.drift.reused,
        }

    def _count_points(self, now: Now) -> None:
        """A switch has reported in once it is known that its FTU answers or repeats."""
        picture, positions = self.picture(now), self.positions
        regular = positions.answers | (positions.repeats >= REPEATS)
        given = positions.entered | ~(self.network.switchable | positions.reported)
        points = 1 + positions.reported.sum() + np.minimum(positions.repeats, REPEATS).sum()
        if ((positions.definite & regular) | given).all() and not picture.estimated.any():
            self._points, self.reported_in_s = math.inf, -math.inf
        elif (points := int(points + np.count_nonzero(picture.seen))) > self._points:
            self._points, self.reported_in_s = points, now.steady_s + REPORTING_IN_S
