"""One estimate of the whole grid: follow sources and taps, fit the loads, judge the meters, and repeat."""

from dataclasses import replace

import numpy as np

from sda_daemon.control.settings import TelemetrySettings
from sda_daemon.control.telemetry.coverage import Picture, seen_through, sizes_kva
from sda_daemon.control.telemetry.estimation.estimator import Estimator
from sda_daemon.control.telemetry.estimation.meters import (
    LOAD,
    VOLTAGE,
    Meter,
    MeterPoints,
    Meters,
    gather,
    outside_limits,
)
from sda_daemon.control.telemetry.estimation.pseudo_measurements import KnownLoads
from sda_daemon.control.telemetry.estimation.regulation import Regulation
from sda_daemon.control.telemetry.load_levels import LoadLevels
from sda_daemon.control.telemetry.readings import Magnitudes
from sda_daemon.grid.network import BASE_KVA, Bools, Ints, Network, frozen
from sda_daemon.grid.topology import Feeders

PAUSE_PER_CELL_S, FREE_CELLS = 1e-6, 50_000
"""After a large estimate, new readings wait about twice as long as it took, so that they can be read."""
_PASSES = 3  # a meter that is left out, or a tap that has moved, calls for another


class StateEstimation:
    def __init__(
        self, network: Network, settings: TelemetrySettings, points: MeterPoints, taps: Magnitudes
    ) -> None:
        self._nominal_kva, self._size_kva = network.load_kva, sizes_kva(network)
        self._points, self._taps, self._levels = points, taps, LoadLevels(network)
        self.regulation, self._estimator = Regulation(network), Estimator(network, settings)
        self.findings = self._estimator.findings
        self.outside_limits: list[tuple[Meter, str]] = []  # these three hold as of the last estimate
        self.disputed: Bools | None = None  # the buses of the feeders on which something disagrees
        self.mismatching: Bools | None = None  # of those where that is believed
        self.rested_s = -np.inf  # new readings wait for this
        self._carried: Picture | None = None  # from before the last switching
        self._suspended: Bools | None = None
        self.carried_until_s = np.full(len(network.bus_ids), -np.inf)

    def carry_over(self, picture: Picture | None, buses: Bools, until_s: float, moved_ts: float) -> None:
        """Switching changes no load, so the last estimate of these buses stands until new flows come."""
        self._carry(picture)
        self.findings.note_switching(moved_ts)
        self.carried_until_s[buses] = np.maximum(self.carried_until_s[buses], until_s)

    def distrust(self, disputed: Bools | None, mismatching: Bools | None) -> None:
        """Start a picture's findings with the feeders that have readings in a wrong unit."""
        self.disputed, self.mismatching = disputed, mismatching

    def suspend(self, buses: Bools | None, picture: Picture | None) -> None:
        """Where a crew is switching, the model may be out of date. So the estimate stands as it is."""
        if buses is not None and (self._suspended is None or (buses & ~self._suspended).any()):
            self._carry(picture)
        self._suspended = buses

    def _carry(self, picture: Picture | None) -> None:
        if picture:
            self._carried = replace(picture, fits=(), carried_errors_kva=picture.errors_kva)

    def drop_carried(self) -> None:
        self.carried_until_s[:] = -np.inf

    def estimate(self, read: Picture, network: Network, tree: Feeders, steady_s: float) -> Picture:
        meters, estimator, regulation = gather(self._points, tree, steady_s), self._estimator, self.regulation
        self.outside_limits = outside_limits(meters, network)
        if self._suspended is not None:
            manned = self._suspended & ~network.substation
            meters = meters.where(~(manned[meters.bus] | manned[meters.far_bus]))
        cells = estimator.cells
        for _ in range(_PASSES):
            regulation.follow(meters, self._taps, tree, estimator.load * BASE_KVA, steady_s)
            model, (estimate, group) = regulation.model, self._fit(read, meters, tree, steady_s)
            regulation.follow(meters, self._taps, tree, estimate.load_kva, steady_s)
            left_one_out = estimator.judge(meters, read.load_kva / BASE_KVA, read.measured, steady_s)
            if not left_one_out and model is regulation.model:
                break
        self.rested_s = steady_s + PAUSE_PER_CELL_S * (estimator.cells - cells - FREE_CELLS)
        self.disputed = _with_feeders(self.disputed, group, self.findings.disputed)
        self.mismatching = _with_feeders(self.mismatching, group, self.findings.mismatching)
        return estimate

    def _fit(self, read: Picture, meters: Meters, tree: Feeders, steady_s: float) -> tuple[Picture, Ints]:
        """Mend the loads as read by what the other meters say. Also return the group of each bus."""
        load_kva, measured, errors_kva = read.load_kva.copy(), read.measured.copy(), None
        if bad := [bus for kind, bus in self.findings.left_out if kind == LOAD]:
            load_kva[bad], measured[bad] = self._nominal_kva[bad], False
        seen, size_kva = measured.astype(np.float64), np.maximum(self._size_kva, np.abs(load_kva))
        estimator, model = self._estimator, self.regulation.model
        placed = estimator.place(meters, tree, model)
        metered = placed.meters.element[placed.meters.kind != VOLTAGE]
        through = seen_through(tree, metered, ~measured & (size_kva > 0))
        carried = (self.carried_until_s > steady_s) | (False if self._suspended is None else self._suspended)
        if (old := self._carried) and (kept := carried & old.estimated & ~measured & (through == 0)).any():
            load_kva[kept], seen[kept] = old.load_kva[kept], old.seen[kept]
            errors_kva = None if old.carried_errors_kva is None else old.carried_errors_kva * kept[:, None]
        never_read = (through > 0) & (self._points.loads.ts == -np.inf)
        load_kva, guessed = self._levels.guess(load_kva, never_read, placed.meters, tree, model)
        unknown = (through > 0) & ~guessed
        known = KnownLoads(
            load_kva / BASE_KVA, size_kva / BASE_KVA, measured, unknown, self._points.loads.ts.copy()
        )
        estimator.fit(model, tree, placed, known)
        for fit in (fits := tuple(estimator.fits.values())):
            load_kva[fit.buses] = BASE_KVA * estimator.load[fit.buses]
        seen = np.where(through > 0, through, seen)
        read = replace(read, load_kva=frozen(load_kva), measured=measured, seen=seen)
        return replace(read, fits=fits, carried_errors_kva=errors_kva), placed.of_bus


def _with_feeders(buses: Bools | None, group: Ints, heads: list[int]) -> Bools | None:
    return np.isin(group, heads) | (False if buses is None else buses) if heads else buses
