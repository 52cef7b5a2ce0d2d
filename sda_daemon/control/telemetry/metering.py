"""All measurements, put together into one picture of the grid."""

import math

import numpy as np

from sda_daemon.control.settings import TelemetrySettings
from sda_daemon.control.telemetry.counts import Verdict
from sda_daemon.control.telemetry.coverage import Picture, sizes_kva
from sda_daemon.control.telemetry.estimation.meters import (
    MeterPoints,
)
from sda_daemon.control.telemetry.ftus import Ftu
from sda_daemon.control.telemetry.phase_loads import PhaseLoads
from sda_daemon.control.telemetry.plausibility import (
    Bounds,
    current_bounds_a,
    flow_limits_kva,
    load_limits_kva,
    tap_bounds,
)
from sda_daemon.control.telemetry.readings import Magnitudes, Powers, Stamp, Voltages, is_good
from sda_daemon.control.telemetry.state_estimation import StateEstimation
from sda_daemon.control.telemetry.unit_check import UnitCheck
from sda_daemon.grid import feeders
from sda_daemon.grid.network import Bools, Complexes, Floats, Network, frozen
from sda_daemon.protocol.payload import Cause
from sda_daemon.protocol.telemetry import Telemetry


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
        points = MeterPoints(*self.on_branches, self.voltages, self.loads)
        self.estimation = StateEstimation(network, settings, points, self.taps)
        self.units = UnitCheck(network, settings, points)

        self._held: dict[int, tuple[Telemetry, Stamp]] = {}  # the newest of each FTU that is over its rate
        self._picture: Picture | None = None  # the last that was drawn
        self._picture_until_s = -math.inf

    def take(self, message: Telemetry, stamp: Stamp, verdict: Verdict) -> bool:
        """Keep a message's good measurements, and return whether there were any."""
        if self._held and (held := self._held.pop(stamp.ftu.number, None)):
            self.take(*held, Verdict())
        if self.phases:
            taken = self.phases.take(message, self._load_limit_kva, stamp, verdict)
        else:
            loads = message.loads
            taken = bool(loads) and self.loads.take(loads, self._load_limit_kva, stamp, verdict)
        if message.flows:
            taken |= self.flows.take(message.flows, self._flow_limits_kva(), stamp, verdict)
        if message.heads:
            taken |= self.heads.take(message.heads, self._flow_limits_kva(), stamp, verdict)
        if message.flow_currents:
            taken |= self.flow_currents.take(message.flow_currents, self._current_bounds(), stamp, verdict)
        if message.head_currents:
            taken |= self.head_currents.take(message.head_currents, self._current_bounds(), stamp, verdict)
        if (taken or _has_refusals(verdict)) and self.estimation.rested_s < self._picture_until_s:
            self._picture_until_s = self.estimation.rested_s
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
            self.estimates, self._picture_until_s = True, min(self._picture_until_s, self.estimation.rested_s)
        return taken

    def hold(self, message: Telemetry, stamp: Stamp) -> bool:
        """Put off a message until the loads are wanted, in place of its FTU's last such."""
        if message.has_measurements:
            self._held[stamp.ftu.number] = message, stamp
        return message.has_measurements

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
            self.estimation.drop_carried()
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

    def suspend(self, buses: Bools | None) -> None:
        self.estimation.suspend(buses, self._picture)

    def _void_flows(self, closed: Bools, ts: float) -> None:
        """Switching at `ts` voids the older flows of the feeders that it touches."""
        circuit, feeder = self._network.circuit, self._tree.infeed
        moved = closed != self._network.closed
        ends = feeder[np.concatenate([circuit.from_bus[moved], circuit.to_bus[moved]])]
        touched = np.isin(feeder, ends[ends >= 0])
        branches = touched[circuit.from_bus] | touched[circuit.to_bus] | moved
        until_s = np.max([points.fresh_until_s for points in self.on_branches], axis=0)
        self.estimation.carry_over(self._picture, touched, until_s.max(where=branches, initial=-np.inf), ts)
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
            ends_s = [self.loads.fresh_until_s, np.array([self.units.due_s])]
            if self.estimates:
                ends_s += [points.fresh_until_s for points in (*self.on_branches, self.voltages, self.taps)]
                ends_s += [self.estimation.carried_until_s, np.array([self.estimation.findings.due_s])]
            self._picture_until_s = min(end.min(where=end > steady_s, initial=np.inf) for end in ends_s)
        return self._picture

    def _draw(self, steady_s: float) -> Picture:
        load_kva, least = frozen(self.units.believed_loads(self._tree, steady_s)), self._settings.min_coverage
        self.estimation.distrust(self.units.spoilt(confirmed=False), self.units.spoilt(confirmed=True))
        measured = is_good(self.loads, steady_s) & ~self.loads.doubted
        seen = measured.astype(np.float64)
        picture = Picture(load_kva, measured, seen, self._tree.feeder, self._size_kva, least)
        if self.phases:
            self.phases.follow()
            self.estimation.regulation.model = self.phases.model
        if not self.estimates:
            return picture
        return self.estimation.estimate(picture, self._network, self._tree, steady_s)

    def _flow_limits_kva(self) -> Floats:
        self.estimates = True
        if self._flow_limit_kva is None:
            factor = self._settings.plausible_factor
            self._flow_limit_kva = flow_limits_kva(self._network, self._tree, self._load_limit_kva, factor)
        return self._flow_limit_kva

    def _current_bounds(self) -> Bounds:
        return current_bounds_a(self._network, self._flow_limits_kva())


def _has_refusals(verdict: Verdict) -> bool:
    return any(cause is Cause.IMPLAUSIBLE for cause, _ in verdict.rejected)
