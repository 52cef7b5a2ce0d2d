"""Weighted least squares on one feeder, by Gauss-Newton. The unknowns are its loads.

With G the gradient of the measurements, P the covariance of the loads and R that of the meters, each step is

    load = known + P Gᵀ (G P Gᵀ + R)⁻¹ (measured − modelled + G (load − known))

so the only matrix to invert has a row for each measurement. Rows are divided by their meter's error.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from sda_daemon.control.settings import TelemetrySettings
from sda_daemon.control.telemetry.estimation.meters import HEAD, LOAD, VOLTAGE, Meter, Meters, per_ampere
from sda_daemon.control.telemetry.estimation.pseudo_measurements import KnownLoads, LoadErrors, ageing, noise
from sda_daemon.control.telemetry.estimation.residuals import SIGNIFICANT, diagnose, widening
from sda_daemon.control.telemetry.estimation.sensitivity import Subtree, as_balanced
from sda_daemon.grid import Feeders, Flow
from sda_daemon.grid.network import BASE_KVA, Bools, Complexes, Floats, Ints

METER_TOLERANCE, GUESS_TOLERANCE = 2.0, 3.0
"""Nothing is taken to disagree that errors this many times as large would explain."""
LEAST_ERROR_A, LEAST_LOAD_ERROR_KVA = 0.1, 0.1
GROSS, GROSS_VOLTAGE = 0.5, 0.1  # the error of a bad meter, as a share of the value
AGED, AGED_VOLTAGE = 0.5, 0.05  # the error of a forgotten one
TOGETHER_S = 60.0
"""Where measurements lie further apart, a suspect may only be newer than the rest, and keeps its weight."""
_SETTLED, _CURVED = 0.1, 3.0  # what a step may miss by, in meter errors; beyond the second, linearise again


class Terminals(NamedTuple):
    """A power flow as meters see it."""

    voltage: Complexes
    at_from: Complexes
    at_to: Complexes
    skew: Floats  # an ammeter shows the worst phase

    @classmethod
    def of(cls, flow: Flow) -> "Terminals":
        return cls(flow.voltage_pu, flow.from_kva / BASE_KVA, flow.to_kva / BASE_KVA, as_balanced(flow)[1])


def modelled(meters: Meters, state: Terminals, from_bus: Ints) -> tuple[Complexes, Complexes]:
    """What each meter should read, and the power at it."""
    is_voltage, voltage = meters.kind == VOLTAGE, np.abs(state.voltage[meters.bus])
    k = np.where(is_voltage, 0, meters.element)
    power = np.where(from_bus[k] == meters.bus, state.at_from[k], state.at_to[k])
    magnitude = np.where(is_voltage, voltage, state.skew[k] * np.abs(power) / np.maximum(voltage, 1e-9))
    return np.where(meters.kind <= HEAD, power, magnitude), power


def meter_errors(meters: Meters, tree: Feeders, settings: TelemetrySettings) -> Floats:
    least = LEAST_ERROR_A * per_ampere(tree.network, meters.bus)
    on_branch = np.hypot(settings.meter_accuracy * np.abs(meters.value), least)
    return np.where(meters.kind == VOLTAGE, settings.voltage_accuracy, on_branch)


def load_meter_errors(load: Complexes, settings: TelemetrySettings) -> Floats:
    return np.hypot(settings.meter_accuracy * np.abs(load), LEAST_LOAD_ERROR_KVA / BASE_KVA)


class FeederFit:
    """`own` marks the rows of `part` whose loads are fitted here. The others lie on the way to the source."""

    def __init__(
        self,
        tree: Feeders,
        part: Subtree,
        own: Bools,
        meters: Meters,
        known: KnownLoads,
        settings: TelemetrySettings,
    ) -> None:
        self.buses, self.agrees = part.buses[own], True
        self.own_load = known.load[own]  # at `buses`, after the last step
        self.suspect: Meter | None = None
        self._part, self._own, self._meters, self._known = part, own, meters, known
        self._from_bus, self._measured = tree.network.circuit.from_bus, np.flatnonzero(own & known.measured)
        times = np.concatenate([meters.ts, known.ts[self._measured]])
        self.oldest_ts, self.newest_ts = float(times.min()), float(times.max())
        ages = 0.0 if settings.loads_on_change else 1.0
        self._together = ages * (self.newest_ts - self.oldest_ts) < TOGETHER_S

        # A power has a second row, for its reactive part.
        self._powers, is_voltage = np.flatnonzero(meters.kind <= HEAD), meters.kind == VOLTAGE
        self._meter = np.concatenate([np.arange(len(meters.kind)), self._powers])
        self._error = meter_errors(meters, tree, settings)[self._meter]
        aged = ageing(ages * (self.newest_ts - meters.ts)) * np.where(is_voltage, AGED_VOLTAGE, AGED)
        self._aged = (aged * np.abs(meters.value))[self._meter] / self._error
        self._common = is_voltage[self._meter] * 1.0  # the source's voltage errs as much as a voltmeter
        self._load_error = (own & known.measured) * load_meter_errors(known.load, settings)
        weight = own.astype(np.float64)
        weight[self._measured] = ageing(ages * (self.newest_ts - known.ts[self._measured]))
        self._guesses = LoadErrors(part, known, tree.feeder[part.buses], weight, bool(self._powers.size))

        self._at, feeds = part.row(meters.bus), tree.parent_branch[meters.far_bus] == meters.element
        self._shares = part.shares(np.where(feeds, part.row(meters.far_bus), self._at)) * (2 * feeds - 1)
        if (linked := (meters.element[:, None] == part.links).any(axis=1)).any():
            forward = self._from_bus[meters.element[linked]] == meters.bus[linked]
            self._shares[:, linked] = part.link_shares(meters.element[linked]) * (2 * forward - 1)
        self._expected: Floats | None = None
        self._level = 1.0

    @property
    def has_begun(self) -> bool:
        return self._expected is not None

    @property
    def fitted(self) -> Complexes:
        """The loads at `buses`. Where nothing explains a disagreement, it moves no measured load."""
        keeps = self._known.measured & (self._together and not self.agrees and self.suspect is None)
        return np.where(keeps[self._own], self._known.load[self._own], self.own_load)

    def step(self, state: Terminals, load: Complexes) -> bool:
        """Take the power flow under these loads of the grid. Say whether there was anything to improve."""
        reading, power = modelled(self._meters, state, self._from_bus)
        misfit, load = self._rows(self._meters.value - reading), load[self._part.buses]
        missed = np.inf if self._expected is None else np.abs(misfit - self._expected).max()
        if self._rescale(load) or missed > _CURVED:
            skew = state.skew[np.where(self._meters.kind == VOLTAGE, 0, self._meters.element)]
            self._linearise(state.voltage[self._part.buses], load, power, skew)
        elif missed < _SETTLED:
            return False
        residual = misfit + ((load - self._known.load) * self._own @ self._gradient).real
        self._weigh(residual, reading)
        change = self._spread @ (self._weight @ residual)
        self.own_load = (self._known.load + change)[self._own]
        self._expected = residual - (change @ self._gradient).real
        return True

    @cached_property
    def errors(self) -> Complexes:
        """Samples of what `fitted` may be off by: errors drawn as assumed, less what the fit would remove."""
        (meter, guess), seed = self._tolerance, -97 * int(self.buses[0]) - 1
        drawn = guess * self._guesses.samples(seed - 2000)
        drawn += meter * self._load_error[:, None] * noise(3 * self._part.buses + 2)
        rows = noise(seed - np.arange(len(self._meter) + 1))
        read = meter * (rows[1:].real + self._common[:, None] * rows[0].real)
        read += guess * self._aged[:, None] * rows[1:].imag + (self._gradient.T @ drawn).real
        return np.asarray(drawn - self._spread @ (self._weight @ read))[self._own]

    def _rows(self, values: Complexes) -> Floats:
        return np.asarray(np.concatenate([values.real, values.imag[self._powers]]) / self._error)

    def _rescale(self, load: Complexes) -> bool:
        metered = self._known.metered & self._own
        if self._expected is None or not (before := np.abs(self._known.load[metered]).sum()):
            return False
        level = max(float(np.abs(load[metered]).sum() / before), 0.5)
        if changed := abs(level / self._level - 1) > 0.25:
            self._level = level
            self._guesses.scale(level)
        return changed

    def _linearise(self, voltage: Complexes, load: Complexes, power: Complexes, skew: Floats) -> None:
        """A row changes by Re(by_current · dI + by_voltage · dV). The loads' currents follow dV too."""
        kind, part, v = self._meters.kind, self._part, voltage[self._at]
        current, size = power / v, np.abs(power / v)  # the conjugate
        outward = np.sign(self._shares.real.sum(axis=0)) * v.conj()
        direction = np.where(size > 1e-9, current / np.maximum(size, 1e-9), outward)
        by_current = np.where(kind <= HEAD, v.conj(), skew * direction * (kind != VOLTAGE))
        by_voltage = np.where(kind <= HEAD, current, v.conj() / np.abs(v) * (kind == VOLTAGE))
        by_current = np.concatenate([by_current, 1j * by_current[self._powers]]) / self._error
        by_voltage = np.concatenate([by_voltage, -1j * by_voltage[self._powers]]) / self._error
        adjoint = direct = self._shares[:, self._meter] * by_current
        follows = (load / voltage**2)[:, None]
        for _ in range(2):
            drawn = adjoint.conj() * follows
            drawn[self._at[self._meter], np.arange(len(by_voltage))] -= by_voltage
            adjoint = direct + part.drops(drawn)
        self._gradient = gradient = adjoint.conj() / voltage[:, None]
        self._by_guesses = self._guesses.spread(gradient)
        self._by_meters = self._load_error[:, None] ** 2 * gradient.conj()
        self._of_guesses = (gradient.T @ self._by_guesses).real + np.diag(self._aged**2)
        self._of_meters = (gradient.T @ self._by_meters).real + np.outer(self._common, self._common)
        self._of_meters += np.eye(len(self._meter))
        self._plain = np.linalg.inv(self._of_guesses + self._of_meters), self._by_guesses + self._by_meters

    def _weigh(self, residual: Floats, reading: Complexes) -> None:
        """Weigh as assumed if the residual allows; or else with tolerance, and without a suspect."""
        self.agrees, self.suspect, self._tolerance = True, None, (1.0, 1.0)
        self._weight, self._spread = self._plain
        if residual @ self._weight @ residual < SIGNIFICANT + 2 * min(len(residual), SIGNIFICANT):
            return
        self._tolerance = meter, guess = METER_TOLERANCE, GUESS_TOLERANCE
        covariance = meter**2 * self._of_meters + guess**2 * self._of_guesses
        self._spread = meter**2 * self._by_meters + guess**2 * self._by_guesses
        meters, gross_load = self._meters, GROSS * np.maximum(np.abs(self._known.load), self._known.size)
        gross = np.maximum(np.abs(meters.value), np.abs(reading))
        gross *= np.where(meters.kind == VOLTAGE, GROSS_VOLTAGE, GROSS)
        of_branches = (self._meter[:, None] == np.arange(len(gross))) * gross / self._error[:, None]
        of_loads = self._gradient[self._measured].T * gross_load[self._measured]
        active = (np.arange(len(residual)) < len(gross))[:, None]
        of_source = self._common * GROSS_VOLTAGE / self._error
        first = np.column_stack([of_branches * active, of_loads.real, of_source])
        second = np.column_stack([of_branches * ~active, of_loads.imag, 0 * of_source])
        self.agrees, suspect = diagnose(residual, covariance, first, second)
        if suspect is not None and suspect < len(gross) + len(self._measured):
            row = self._measured[suspect - len(gross)] if suspect >= len(gross) else None
            self.suspect = meters.meter(suspect) if row is None else Meter(LOAD, int(self._part.buses[row]))
            if self._together:
                covariance += widening(first, second, suspect)
            if self._together and row is not None:
                self._spread[row] += gross_load[row] ** 2 * self._gradient[row].conj()
        self._weight = np.linalg.inv(covariance)
