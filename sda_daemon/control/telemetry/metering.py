"""All measurements, put together into one picture of the grid."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sda_daemon.control.settings import TelemetrySettings
from sda_daemon.control.telemetry.counts import Verdict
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
from sda_daemon.control.telemetry.ftus import Ftu
from sda_daemon.control.telemetry.phase_loads import PhaseLoads
from sda_daemon.control.telemetry.plausibility import (
    Bounds,
    current_bounds_a,
    flow_limits_kva,
    load_limits_kva,
    tap_bounds,
)
from sda_daemon.control.telemetry.quality import is_good
from sda_daemon.control.telemetry.readings import Magnitudes, Powers, Stamp, Voltages
from sda_daemon.grid import feeders
from sda_daemon.grid.network import BASE_KVA, Bools, Complexes, Floats, Ints, Network, frozen
from sda_daemon.protocol.telemetry import Telemetry

PAUSE_PER_CELL_S, FREE_CELLS = 1e-6, 50_000
"""After a large estimate, new readings wait about twice as long as it took, so that they can be read."""
_PASSES = 3  # a meter that is left out, or a tap that has moved, calls for another


class Metering:
    def __init__(self, network: Network, settings: TelemetrySettings) -> None:
        self._network = network  # with its nominal loads, in the present switch state
        self._settings = settings
        self._tree = feeders(network)
        self._size_kva = sizes_kva(network)
        self._load_limit_kva = load_limits_kva(network, settings.plausible_factor)
        self._flow_limit_kva: Floats | None = None  # worked out when needed, for each switch state
        self.estimates = False  # a grid that measures only loads never pays for estimation

        no_flows = np.zeros(len(network.branch_ids), dtype=np.complex128)
        buses = {bus: k for bus, k in network.bus_index.items() if not network.internal[k]}
        self.loads = Powers(buses, network.bus_ftu, network.load_kva)
        self.phases = (
            PhaseLoads(network, self.loads, settings.drift_threshold) if network.has_phases else None
        )
        self.flows = Powers(network.branch_index, network.branch_ftu, no_flows)
        self.heads = Powers(network.branch_index, network.branch_ftu, no_flows)
        self.flow_currents = Magnitudes(network.branch_index, network.branch_ftu)
        self.head_currents = Magnitudes(network.branch_index, network.branch_ftu)
        self.voltages = Voltages(buses, network)
        transformers = {branch: k for branch, k in network.branch_index.items() if network.transformer[k]}
        self.taps, self._tap_bounds = Magnitudes(transformers, network.branch_ftu), tap_bounds(network)
        self.on_branches = (self.flows, self.heads, self.flow_currents, self.head_currents)
        self.meters = (self.loads, *self.on_branches)
        self._points = MeterPoints(*self.on_branches, self.voltages, self.loads)

        self.regulation, self._estimator = Regulation(network), Estimator(network, settings)
        self.findings = self._estimator.findings
        self.outside_limits: list[tuple[Meter, str]] = []  # these three hold as of the last picture
        self.disputed: Bools | None = None  # the buses of the feeders on which something disagrees
        self.mismatching: Bools | None = None  # of those where that is believed

        self._held: dict[int, tuple[Telemetry, Stamp]] = {}  # the newest of each FTU that is over its rate
        self._picture: Picture | None = None  # the last that was drawn
        self._picture_until_s = -math.inf
        self._rested_s = -math.inf  # new readings wait for this
        self._carried: Picture | None = None  # from before the last switching
        self._carried_until_s = np.full(len(network.bus_ids), -np.inf)

    def take(self, message: Telemetry, stamp: Stamp, verdict: Verdict) -> bool:
        """Keep a message's good measurements, and return whether there were any."""
        if self._held and (held := self._held.pop(stamp.ftu.number, None)):
            self.take(*held, Verdict())
        if self.phases:
            if taken := self.phases.take(message, self._load_limit_kva, stamp, verdict):
                self._picture_until_s = -math.inf
            return taken
        taken = bool(message.loads) and self.loads.take(message.loads, self._load_limit_kva, stamp, verdict)
        if message.flows:
            taken |= self.flows.take(message.flows, self._flow_limits_kva(), stamp, verdict)
        if message.heads:
            taken |= self.heads.take(message.heads, self._flow_limits_kva(), stamp, verdict)
        if message.flow_currents:
            taken |= self.flow_currents.take(message.flow_currents, self._current_bounds(), stamp, verdict)
        if message.head_currents:
            taken |= self.head_currents.take(message.head_currents, self._current_bounds(), stamp, verdict)
        if taken and self._rested_s < self._picture_until_s:
            self._picture_until_s = self._rested_s
        return taken

    def take_voltages(self, message: Telemetry, stamp: Stamp, verdict: Verdict) -> bool:
        """The same for voltages and taps."""
        if not (message.voltages or message.voltages_kv or message.taps):
            return False
        taken = self.voltages.take(message, stamp, verdict)
        if self.phases:  # there a voltage only tells whether its bus is dead
            return taken
        taken |= self.taps.take(message.taps, self._tap_bounds, stamp, verdict)
        if taken:
            self.estimates, self._picture_until_s = True, min(self._picture_until_s, self._rested_s)
        return taken

    def hold(self, message: Telemetry, stamp: Stamp) -> bool:
        """Put off a message until the loads are wanted, in place of its FTU's last such."""
        if message.has_measurements:
            self._held[stamp.ftu.number] = message, stamp
        return message.has_measurements

    def inherit(self, old: "Metering", ids: Mapping[str, str]) -> None:
        kept = self.loads.inherit(old.loads, {})
        if self.phases and old.phases:
            self.phases.inherit(old.phases, kept)
        self.voltages.inherit(old.voltages, {})
        for points, was in zip((self.taps, *self.on_branches), (old.taps, *old.on_branches), strict=True):
            points.inherit(was, ids)
        self.estimates = old.estimates and not self.phases

    def came_from(self, ftus: list[Ftu]) -> bool:
        return any(powers.read_by(ftus).any() for powers in self.meters)

    def take_all(self, load_kva: Complexes, stamp: Stamp, verdict: Verdict) -> None:
        self.loads.take_all(load_kva, self._load_limit_kva, stamp, verdict)
        self._picture_until_s = -math.inf

    def lose(self, ftus: list[Ftu]) -> None:
        for ftu in ftus:
            self._held.pop(ftu.number, None)
        for points in (*self.meters, self.voltages, self.taps):
            points.lose(ftus)
        if self.estimates and any(points.read_by(ftus).any() for points in self.on_branches):
            self._carried_until_s[:] = -np.inf
        self._picture_until_s = -math.inf

    def follow(self, closed: Bools, moved_ts: float | None = None) -> None:
        """Take up another switch state, and the time of the move if there was one."""
        if closed.tobytes() == self._network.closed.tobytes():
            return
        if self.estimates and moved_ts is not None:
            self._void_flows(closed, moved_ts)
        self._network = self._network.at(closed=closed)
        self._tree = feeders(self._network)
        self._flow_limit_kva, self._picture_until_s = None, -math.inf

    def _void_flows(self, closed: Bools, ts: float) -> None:
        """Switching at `ts` voids the older flows of the feeders it touches, but changes no load.

        So the last estimate is carried over, until new flows come or the old ones would have gone stale.
        """
        circuit, feeder = self._network.circuit, self._tree.infeed
        moved = closed != self._network.closed
        ends = feeder[np.concatenate([circuit.from_bus[moved], circuit.to_bus[moved]])]
        touched = np.isin(feeder, ends[ends >= 0])
        branches = touched[circuit.from_bus] | touched[circuit.to_bus] | moved
        until_s = np.max([points.fresh_until_s for points in self.on_branches], axis=0)
        if picture := self._picture:
            self._carried = replace(picture, fits=(), carried_errors_kva=picture.errors_kva)
        self.findings.note_switching(ts)
        self._carried_until_s[touched] = np.maximum(
            self._carried_until_s[touched], until_s.max(where=branches, initial=-np.inf)
        )
        for points in self.on_branches:
            points.outdate(branches, ts)
        self.voltages.outdate(touched, ts)

    @property
    def due_s(self) -> float:
        """When the last picture ends without a further reading."""
        return self._picture_until_s

    def picture(self, steady_s: float) -> Picture:
        while self._held:
            self.take(*self._held.popitem()[1], Verdict())
        if self._picture is None or steady_s >= self._picture_until_s:
            self._picture = self._draw(steady_s)
            ends_s = [self.loads.fresh_until_s]
            if self.estimates:
                ends_s += [points.fresh_until_s for points in (*self.on_branches, self.voltages, self.taps)]
                ends_s += [self._carried_until_s, np.array([self.findings.due_s])]
            self._picture_until_s = min(end.min(where=end > steady_s, initial=np.inf) for end in ends_s)
        return self._picture

    def _draw(self, steady_s: float) -> Picture:
        measured, feeder, least = (
            is_good(self.loads, steady_s),
            self._tree.feeder,
            self._settings.min_coverage,
        )
        picture = Picture(
            frozen(self.loads.kva.copy()),
            measured,
            measured.astype(np.float64),
            feeder,
            self._size_kva,
            least,
        )
        if self.phases:
            self.phases.follow()
        if not self.estimates:
            return picture
        meters, estimator, regulation = (
            gather(self._points, self._tree, steady_s),
            self._estimator,
            self.regulation,
        )
        self.outside_limits = outside_limits(meters, self._network)
        cells = estimator.cells
        for _ in range(_PASSES):
            regulation.follow(meters, self.taps, self._tree, estimator.load * BASE_KVA, steady_s)
            model, (estimate, group) = regulation.model, self._estimate(picture, meters, steady_s)
            regulation.follow(meters, self.taps, self._tree, estimate.load_kva, steady_s)
            if (
                not estimator.judge(meters, picture.load_kva / BASE_KVA, measured, steady_s)
                and model is regulation.model
            ):
                break
        self._rested_s = steady_s + PAUSE_PER_CELL_S * (estimator.cells - cells - FREE_CELLS)
        self.disputed, self.mismatching = (
            np.isin(group, heads) if heads else None
            for heads in (self.findings.disputed, self.findings.mismatching)
        )
        return estimate

    def _estimate(self, read: Picture, meters: Meters, steady_s: float) -> tuple[Picture, Ints]:
        """Mend the loads as read by what the other meters say. Also return the group of each bus."""
        load_kva, measured, errors_kva = read.load_kva.copy(), read.measured.copy(), None
        if bad := [bus for kind, bus in self.findings.left_out if kind == LOAD]:
            load_kva[bad], measured[bad] = self._network.load_kva[bad], False
        seen, size_kva = measured.astype(np.float64), np.maximum(self._size_kva, np.abs(load_kva))
        if (old := self._carried) and (
            kept := ~measured & (self._carried_until_s > steady_s) & old.estimated
        ).any():
            load_kva[kept], seen[kept] = old.load_kva[kept], old.seen[kept]
            errors_kva = None if old.carried_errors_kva is None else old.carried_errors_kva * kept[:, None]
        estimator, model = self._estimator, self.regulation.model
        placed = estimator.place(meters, self._tree, model)
        metered = placed.meters.element[placed.meters.kind != VOLTAGE]
        through = seen_through(self._tree, metered, ~measured & (size_kva > 0))
        known = KnownLoads(
            load_kva / BASE_KVA, size_kva / BASE_KVA, measured, through > 0, self.loads.ts.copy()
        )
        estimator.fit(model, self._tree, placed, known)
        for fit in (fits := tuple(estimator.fits.values())):
            load_kva[fit.buses] = BASE_KVA * estimator.load[fit.buses]
        seen = np.where(through > 0, through, seen)
        read = replace(read, load_kva=frozen(load_kva), measured=measured, seen=seen)
        return replace(read, fits=fits, carried_errors_kva=errors_kva), placed.of_bus

    def _flow_limits_kva(self) -> Floats:
        self.estimates = True
        if self._flow_limit_kva is None:
            factor = self._settings.plausible_factor
            self._flow_limit_kva = flow_limits_kva(self._network, self._tree, self._load_limit_kva, factor)
        return self._flow_limit_kva

    def _current_bounds(self) -> Bounds:
        return current_bounds_a(self._network, self._flow_limits_kva())
