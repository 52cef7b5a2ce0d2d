"""The good measurements on branches and of voltages, as one table in per unit."""

import math
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from sda_daemon.control.telemetry.readings import Magnitudes, Powers, Voltages, is_good
from sda_daemon.grid import Feeders, Network, branch_label, bus_label
from sda_daemon.grid.network import BASE_KVA, BY_POWER, Bools, Complexes, Floats, Ints


class MeterKind(IntEnum):
    FLOW = 0
    HEAD = 1
    FLOW_CURRENT = 2
    HEAD_CURRENT = 3
    VOLTAGE = 4
    LOAD = 5


FLOW, HEAD, FLOW_CURRENT, HEAD_CURRENT, VOLTAGE, LOAD = map(int, MeterKind)


class Meter(NamedTuple):
    kind: int
    element: int  # its branch, or its bus

    @property
    def at_bus(self) -> bool:
        return self.kind >= VOLTAGE

    def label(self, network: Network) -> str:
        quantity = ("power", "power", "current", "current", "voltage", "load")[self.kind]
        return f"the {quantity} at {(bus_label if self.at_bus else branch_label)(network, self.element)}"


class MeterPoints(NamedTuple):
    """In the order of `MeterKind`."""

    flows: Powers
    heads: Powers
    flow_currents: Magnitudes
    head_currents: Magnitudes
    voltages: Voltages
    loads: Powers


class Meters(NamedTuple):
    kind: Ints
    element: Ints
    bus: Ints  # at which it measures
    far_bus: Ints  # the other end of its branch, or the same
    value: Complexes  # real, unless it is a power
    ts: Floats

    def where(self, chosen: Any) -> "Meters":
        return Meters._make(column[chosen] for column in self)

    def meter(self, row: int) -> Meter:
        return Meter(int(self.kind[row]), int(self.element[row]))

    def rows_of(self, meter: Meter) -> Bools:
        return np.equal(self.kind, meter.kind) & np.equal(self.element, meter.element)


def gather(points: MeterPoints, tree: Feeders, steady_s: float) -> Meters:
    network, circuit = tree.network, tree.network.circuit
    parts = []
    for kind, each in enumerate(points[:LOAD]):
        bus = far = good = np.flatnonzero(is_good(each, steady_s) & ~each.doubted)
        if kind == VOLTAGE and network.has_phases:  # the model's regulators do not follow the field's
            bus = far = good = good[:0]
        if not good.size and kind != VOLTAGE:
            continue
        value = each.kva[good] / BASE_KVA if isinstance(each, Powers) else each.value[good] + 0j
        if kind != VOLTAGE:
            bus, far = circuit.from_bus[good], circuit.to_bus[good]
        if kind in (HEAD, HEAD_CURRENT):
            backward = (tree.parent_branch[bus] == good) | network.substation[far] & ~network.substation[bus]
            backward &= tree.parent_branch[far] != good
            bus, far = np.where(backward, far, bus), np.where(backward, bus, far)
        if kind in (FLOW_CURRENT, HEAD_CURRENT):
            value = value * per_ampere(network, bus)
        parts.append((np.full(len(good), kind), good, bus, far, value, each.ts[good]))
    return Meters._make(map(np.concatenate, zip(*parts, strict=True)))


def per_ampere(network: Network, buses: Ints) -> Floats:
    return network.base_kv[buses] * (math.sqrt(3) / BASE_KVA)


def outside_limits(meters: Meters, network: Network) -> list[tuple[Meter, str]]:
    """The measured values that break a limit, each in words. A power must do so at any allowed voltage."""
    circuit, is_voltage = network.circuit, meters.kind == VOLTAGE
    at_buses, on_branches = meters.where(is_voltage), meters.where(~is_voltage)
    vm_pu, k, bus = at_buses.value.real, on_branches.element, on_branches.bus
    outside = (vm_pu < circuit.v_min[at_buses.bus]) | (vm_pu > circuit.v_max[at_buses.bus])
    weight = np.where(circuit.from_bus[k] == bus, circuit.from_weight[k], 1.0)
    weight = np.where(on_branches.kind <= HEAD, weight / circuit.v_max[bus], weight)
    weight = np.where(circuit.from_weight[k] == BY_POWER, 1.0, weight)
    loading = np.abs(on_branches.value) * weight / circuit.i_max[k]
    return [(at_buses.meter(n), f"{vm_pu[n]:.3f} p.u.") for n in np.flatnonzero(outside).tolist()] + [
        (on_branches.meter(n), f"{loading[n]:.0%} of its rating")
        for n in np.flatnonzero(loading > 1).tolist()
    ]
