"""One state's figures for each feeder, and what the fault levels among them rest on."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sda_daemon.grid import Flow, Network, feeders
from sda_daemon.grid.fault_levels import FaultLevels
from sda_daemon.grid.labels import bus_label
from sda_daemon.grid.levels import bus_levels
from sda_daemon.grid.network import Bools, Floats, Ints
from sda_daemon.solver.reliability.indices import Reliability


class FeederFigures(NamedTuple):
    """A figure is NaN where it is not known."""

    load_kw: float
    customers: int
    loss_kw: float
    v_min_pu: float
    max_loading: float
    fault_ka_min: float  # on the level of its head
    saifi: float
    saidi_h: float
    ens_kwh: float
    open_points: int  # the ties at its ends
    remote_open_points: int


def by_feeder(network: Network, flow: Flow, reliability: Reliability) -> dict[int, FeederFigures]:
    """By head, in the file's order. `network` has the flow's state, and the switches that may move."""
    forest, circuit, size = feeders(network), network.circuit, len(network.closed)
    of_bus, levels = forest.feeder, FaultLevels(network)
    at_from, at_to = of_bus[circuit.from_bus], of_bus[circuit.to_bus]
    of_branch = np.where(network.closed, np.maximum(at_from, at_to), -1)
    of_own_bus, solved = np.where(network.internal, -1, of_bus), 1.0 if flow.converged else np.nan

    def total(group: Ints, values: Floats) -> Floats:
        return np.asarray(np.bincount(group[group >= 0], values[group >= 0], size), float)

    def least(group: Ints, values: Floats) -> Floats:
        found = np.full(size, np.nan)
        np.fmin.at(found, group[group >= 0], values[group >= 0])
        return found

    def open_points(among: Floats) -> Ints:
        return (total(at_from, among) + total(np.where(at_to == at_from, -1, at_to), among)).astype(np.int64)

    level = bus_levels(network)
    of_level = np.where(level == -least(of_bus, -level)[of_bus], of_own_bus, -1)
    fault_ka = least(of_level, levels.least(forest) * levels.base_ka)
    counted = total(of_bus, reliability.customers)
    counted[counted == 0] = np.nan
    ties = ties_of(network).astype(float)
    columns = (
        total(of_bus, flow.network.load_kva.real),
        total(of_bus, network.customers.astype(float)).astype(np.int64),
        total(of_branch, (flow.from_kva + flow.to_kva).real) * solved,
        least(of_own_bus, np.abs(flow.voltage_pu)) * solved,
        -least(of_branch, -flow.loading) * solved,
        fault_ka,
        total(of_bus, reliability.interruptions) / counted,
        total(of_bus, reliability.hours) / counted,
        total(of_bus, reliability.ens_kwh),
        open_points(ties),
        open_points(ties * network.remote),
    )
    heads = np.unique(of_own_bus[of_own_bus >= 0])
    rows = zip(*(column[heads].tolist() for column in columns), strict=True)
    return dict(zip(heads.tolist(), map(FeederFigures._make, rows), strict=True))


def ties_of(network: Network) -> Bools:
    """The open switches that may close between two live buses."""
    live, circuit = feeders(network).supplied, network.circuit
    may_close = ~network.closed & network.switchable & network.load_break & ~network.out_of_phase
    return np.asarray(may_close & live[circuit.from_bus] & live[circuit.to_bus])


def fault_assumptions(network: Network, highest_too: bool = True) -> Iterator[str]:
    """What was taken for the figures that the file lacks."""
    equipment = network.equipment
    unknown = np.isnan(
        equipment.fault_mva if highest_too else np.fmax(equipment.fault_mva, equipment.fault_mva_min)
    )
    if sources := [bus for bus in network.sources.tolist() if unknown[bus]]:
        which = (
            f"the source at {bus_label(network, sources[0])}"
            if len(sources) == 1
            else f"each of {len(sources):,} sources"
        )
        yield f"{which}, having no fault_mva, is infinitely strong, so the true fault currents are lower"
    if np.isnan(equipment.end_temperature_c).all():
        yield "lines keep their resistance in a fault, as none has an end_temperature_c"
    silent = (network.generation_kw > 0) | (network.load_kva.real < 0)
    silent &= ~(np.fmax(equipment.converter_fault_mva, equipment.machine_fault_mva) > 0)
    if highest_too and silent.any():
        yield "generation adds nothing to a fault, where its bus does not say what it would"
    if network.has_phases:
        yield "fault currents are of the positive sequence, and known only at buses with three phases"
