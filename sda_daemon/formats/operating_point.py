"""Elements whose power depends on the voltage, fixed at what the normal state's power flow gives them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sda_daemon.grid import Network, feeders, power_flow
from sda_daemon.grid.network import BASE_KVA, Complexes, Floats, frozen

MAX_HELD_BUSES = 100
"""Each costs a power flow in every round of Newton's method."""
_ROUNDS = 30
_TOLERANCE_PU = 1e-8
_PROBE_KVAR = 0.1


class VoltageControl(NamedTuple):
    """Generators hold a bus at `vm_pu`, by a reactive power within their limits."""

    vm_pu: float
    guess_kvar: float = 0.0
    min_kvar: float = -np.inf
    max_kvar: float = np.inf


class OperatingPoint(NamedTuple):
    """What to add to each bus's load, and to its shunt."""

    load_kva: Complexes
    shunt_kva: Complexes
    at_limit: tuple[str, ...] = ()  # the buses whose generators cannot hold their voltage


def operating_point(
    network: Network, controls: Mapping[str, VoltageControl], constant_current_kva: Mapping[str, complex]
) -> OperatingPoint | None:
    """Find the generators' reactive power by Newton's method. None if the power flow finds no such point."""
    live = feeders(network).supplied & (network.circuit.v_source == 0)
    controls = {bus: each for bus, each in controls.items() if live[network.bus_index[bus]]}
    if len(controls) > MAX_HELD_BUSES:
        return None
    held = np.array([network.bus_index[bus] for bus in controls], np.int64)
    wanted_pu, kvar, low, high = np.array(list(controls.values()), float).reshape(-1, 4).T
    current_kva = np.array([constant_current_kva.get(bus, 0j) for bus in network.bus_ids])
    kvar, v_pu = kvar.clip(low, high), np.ones(len(live))

    def point(kvar: Floats) -> OperatingPoint:
        # S·v is, to second order, half a constant power and half a constant impedance.
        load_kva = current_kva * v_pu / 2
        load_kva[held] -= 1j * kvar
        return OperatingPoint(load_kva, current_kva / v_pu / 2)

    for _ in range(_ROUNDS):
        found_pu = _voltages(network, point(kvar))
        error = wanted_pu - found_pu[held]
        if np.isnan(found_pu).any():
            return None
        free = np.flatnonzero(~((kvar >= high) & (error > 0)) & ~((kvar <= low) & (error < 0)))
        drift = np.abs(found_pu - v_pu)[current_kva != 0]
        if max(np.abs(error[free]).max(initial=0), drift.max(initial=0)) < _TOLERANCE_PU:
            return point(kvar)._replace(
                at_limit=tuple(bus for n, bus in enumerate(controls) if n not in free)
            )
        probe = np.maximum(_PROBE_KVAR, np.abs(network.load_kva).sum() * 1e-5)
        probed = [_voltages(network, point(kvar + probe * (np.arange(len(held)) == n))) for n in free]
        slopes = np.array([each[held[free]] - found_pu[held[free]] for each in probed]).T / probe
        if np.isnan(slopes).any():
            return None
        if len(free):
            kvar[free] += np.linalg.lstsq(slopes, error[free], rcond=1e-6)[0]
        kvar, v_pu = kvar.clip(low, high), found_pu
    return None


def _voltages(network: Network, point: OperatingPoint) -> Floats:
    """1 at dark buses, and NaN if the power flow does not converge."""
    y_bus = frozen(network.circuit.y_bus + point.shunt_kva.conjugate() / BASE_KVA)
    changed = replace(network, circuit=network.circuit._replace(y_bus=y_bus))
    flow = power_flow(changed.at(load_kva=network.load_kva + point.load_kva))
    return np.where(flow.supplied, np.abs(flow.voltage_pu), 1.0) * (1.0 if flow.converged else np.nan)
