"""The estimate of the whole grid, kept up to date feeder by feeder."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sda_daemon.control.settings import TelemetrySettings
from sda_daemon.control.telemetry.estimation.findings import Disagreement, EstimateFindings
from sda_daemon.control.telemetry.estimation.least_squares import (
    METER_TOLERANCE,
    FeederFit,
    Terminals,
    load_meter_errors,
    meter_errors,
    modelled,
)
from sda_daemon.control.telemetry.estimation.meters import LOAD, VOLTAGE, Meter, Meters, per_ampere
from sda_daemon.control.telemetry.estimation.pseudo_measurements import KnownLoads
from sda_daemon.control.telemetry.estimation.sensitivity import Subtree
from sda_daemon.grid import DARK, SOURCE, Feeders, Network, power_flow
from sda_daemon.grid.network import BASE_KVA, Bools, Complexes, Floats, Ints

MOST_METERS, MOST_CELLS = 300, 300_000
"""Of one feeder's meters, and of its meters times its buses. Beyond that, an even choice of them is used."""
LARGEST_INFEED = 1000
"""In buses. A meter within a substation joins all the feeders of its infeed, if that is no larger."""
STRAY_A = 5.0
"""More than this through an open switch is no noise and no charging current."""
_ROUNDS = 8
_AGREES = 3 * METER_TOLERANCE  # in meter errors


class Placed(NamedTuple):
    """The meters that take part in a fit. A group is a feeder, or the feeders of an infeed."""

    meters: Meters
    of_meter: Ints
    of_bus: Ints  # the head branch of its group; negative for none


class Estimator:
    def __init__(self, network: Network, settings: TelemetrySettings) -> None:
        self.findings = EstimateFindings(0.0 if settings.loads_on_change else settings.stale_after_s / 2)
        self.fits: dict[int, FeederFit] = {}
        self.load = network.load_kva / BASE_KVA
        self._settings, self._has_sizes = settings, bool(network.load_kva.any())
        self._parts: dict[int, Subtree] = {}
        self._last: tuple[Network, Feeders, Placed, KnownLoads] | None = None
        self._state: Terminals | None = None
        self.cells = 0  # the work so far, in meters times buses

    def place(self, meters: Meters, tree: Feeders, model: Network) -> Placed:
        """Leave out the bad meters, those without supply, and those that have set a source or a tap."""
        is_voltage, feeder = meters.kind == VOLTAGE, tree.feeder
        closed = is_voltage.copy()
        closed[~is_voltage] = tree.network.closed[meters.element[~is_voltage]]
        group = np.maximum(feeder[meters.bus], feeder[meters.far_bus])
        used = closed & (group > DARK)
        for meter in self.findings.left_out:
            used &= ~meters.rows_of(meter)
        if not (within := used & (group == SOURCE)).any():
            return Placed(meters.where(used), group[used], feeder)
        infeed = np.maximum(tree.infeed[meters.bus], tree.infeed[meters.far_bus])
        within &= (infeed >= 0) & (np.bincount(tree.infeed - DARK)[infeed - DARK] <= LARGEST_INFEED)
        if (within & is_voltage).any():
            flow = power_flow(model.at(load_kva=self.load * BASE_KVA, closed=tree.network.closed))
            off = np.abs(np.abs(flow.voltage_pu[meters.bus]) - meters.value)
            within &= ~is_voltage | (off > _AGREES * self._settings.voltage_accuracy)
        of_bus = np.where(np.isin(tree.infeed, infeed[within]), tree.infeed, feeder)
        used &= within | (group >= 0)
        return Placed(
            meters.where(used), np.maximum(of_bus[meters.bus], of_bus[meters.far_bus])[used], of_bus
        )

    def fit(self, model: Network, tree: Feeders, placed: Placed, known: KnownLoads) -> None:
        """Fit the groups in which anything has changed. They share each round's power flow."""
        changed, groups = self._changed(model, tree, placed, known), np.unique(placed.of_meter)
        self._last, network = (model, tree, placed, known), model.at(closed=tree.network.closed)
        kept = {group: self.fits[group] for group in set(groups.tolist()) - changed}
        new = {g: self._begin(g, tree, placed, known) for g in groups.tolist() if g not in kept}
        load = _with(known.load, kept.values())
        state = _solved(network, load) if new else self._state
        if new and state is None:  # the guesses may be more than the grid can carry
            state = _solved(network, load := load / 4)
        for _ in range(_ROUNDS):
            if state is None or not (moving := [fit for fit in new.values() if fit.step(state, load)]):
                break
            for fit in moving:
                load[fit.buses] = fit.own_load
            state = _solved(network, load)
        self.fits, self._state = kept | {g: fit for g, fit in new.items() if fit.has_begun}, state
        self.load = _with(known.load, self.fits.values())

    def judge(self, meters: Meters, loads: Complexes, measured: Bools, steady_s: float) -> bool:
        """Bring the findings up to date. Return whether the meters that are left out have changed."""
        assert self._last is not None
        (_, tree, placed, _), left_out = self._last, self.findings.left_out
        mended = {meter for meter in left_out if self._is_mended(meter, meters, loads, measured, tree)}
        left_out -= mended
        found = {
            group: Disagreement(fit.suspect, fit.oldest_ts, fit.newest_ts)
            for group, fit in self.fits.items()
            if not fit.agrees
        }
        for group in self._beyond_one_meter(found, tree.network, placed.of_bus) if found else ():
            found[group] = found[group]._replace(suspect=None)
        for row in _strays(meters, tree):
            for group in {*placed.of_bus[[meters.bus[row], meters.far_bus[row]]].tolist()} - {SOURCE, DARK}:
                found[group] = Disagreement(None, meters.ts[row], meters.ts[row])
        if self._settings.loads_on_change:  # an old value is as good as a new one
            found = {group: each._replace(oldest_ts=math.inf) for group, each in found.items()}
        return self.findings.review(found, steady_s) or bool(mended)

    def _changed(self, model: Network, tree: Feeders, placed: Placed, known: KnownLoads) -> set[int]:
        last, every = self._last, set(placed.of_meter.tolist())
        if last is None or last[1] is not tree or not np.array_equal(last[2].of_bus, placed.of_bus):
            self._parts.clear()
            return every
        old, new = last[2].meters, placed.meters
        same = np.array_equal(old.kind, new.kind) and np.array_equal(old.element, new.element)
        if last[0] is not model or not same:
            return every
        meters = (old.value != new.value) | (old.ts != new.ts)
        buses = np.logical_or.reduce([was != now for was, now in zip(last[3], known, strict=True)])
        return {*placed.of_meter[meters].tolist(), *placed.of_bus[buses].tolist(), *(every - set(self.fits))}

    def _begin(self, group: int, tree: Feeders, placed: Placed, known: KnownLoads) -> FeederFit:
        if (part := self._parts.get(group)) is None:
            part = self._parts[group] = Subtree(tree, np.flatnonzero(placed.of_bus == group))
        rows, own = np.flatnonzero(placed.of_meter == group), placed.of_bus[part.buses] == group
        if len(rows) > (most := max(min(MOST_METERS, MOST_CELLS // len(own)), 1)):
            rows = rows[np.argsort(part.row(placed.meters.bus[rows]))]
            rows = rows[np.linspace(0, len(rows) - 1, most).astype(np.int64)]
        meters, known = placed.meters.where(rows), known.where(part.buses)
        if not self._has_sizes and known.metered.any():  # then the largest flow says what a load is like
            size = np.abs(meters.value[meters.kind != VOLTAGE]).max(initial=0) / known.metered.sum()
            known = known._replace(size=np.where(known.metered, 5 * size, known.size))
        self.cells += len(rows) * len(own)
        return FeederFit(tree, part, own, meters, known, self._settings)

    def _is_mended(
        self, meter: Meter, meters: Meters, loads: Complexes, measured: Bools, tree: Feeders
    ) -> bool:
        """Whether it reads what the others say."""
        error: Floats
        if meter.kind == LOAD:
            read = loads[[meter.element]][measured[[meter.element]]]
            off, error = read - self.load[meter.element], load_meter_errors(read, self._settings)
        elif self._state is not None:
            own = meters.where(meters.rows_of(meter))
            off = own.value - modelled(own, self._state, tree.network.circuit.from_bus)[0]
            error = meter_errors(own, tree, self._settings)
        else:
            return False
        return bool((np.abs(off) < _AGREES * error).any())

    def _beyond_one_meter(self, found: dict[int, Disagreement], network: Network, of_bus: Ints) -> set[int]:
        """The groups that have a bad meter already, or a tie to another that disagrees.

        Load that hangs on the wrong feeder looks like one bad meter on each.
        """
        ends = of_bus[np.stack([network.circuit.from_bus, network.circuit.to_bus])]
        ties = (ends[0] != ends[1]) & np.isin(ends, list(found)).all(axis=0)
        blamed = [of_bus[k] if kind >= VOLTAGE else ends[:, k].max() for kind, k in self.findings.left_out]
        return {*ends[:, ties].ravel().tolist(), *map(int, blamed)} & set(found)


def _strays(meters: Meters, tree: Feeders) -> list[int]:
    """The meters that show a current through a switch that is said to be open."""
    rows = np.flatnonzero(meters.kind != VOLTAGE)
    rows = rows[~tree.network.closed[meters.element[rows]]]
    return list(rows[np.abs(meters.value[rows]) > STRAY_A * per_ampere(tree.network, meters.bus[rows])])


def _with(load: Complexes, fits: Iterable[FeederFit]) -> Complexes:
    load = load.copy()
    for fit in fits:
        load[fit.buses] = fit.fitted
    return load


def _solved(network: Network, load: Complexes) -> Terminals | None:
    flow = power_flow(network.at(load_kva=load * BASE_KVA))
    return Terminals.of(flow) if flow.converged else None
