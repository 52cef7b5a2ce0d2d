"""Figures that are legal, but look as if they were given in another unit."""

from collections.abc import Iterator

import numpy as np

from sda_daemon.formats import tree_sums
from sda_daemon.formats.reading import some_of
from sda_daemon.grid import Network, branch_label, bus_label, feeders, power_flow
from sda_daemon.grid.network import BASE_KVA, Bools, Floats

HIGHEST_KV = 1200.0
LOWEST_KV = 0.09
LOWEST_RATING_A = 5.0
OUTLIER_FACTOR = 200
DEEPEST_DROP_PU = 0.5
SLIGHTEST_DROP_PU = 2e-4  # a real feeder's drop, divided by 1000, is below this
_SETTINGS = (
    ("min_fault_a", (LOWEST_RATING_A, np.inf), "is it in kA?"),
    ("breaking_ka", (0, 250), "is it in A?"),
    ("length_km", (0, 1000), "is it in metres?"),
)


def doubts(network: Network) -> Iterator[str]:
    """Say which figures look wrong, and what may have been meant."""
    for figure, hint in _suspects(network):
        yield f"{figure}, which looks like the wrong unit: {hint}"


def _suspects(network: Network) -> Iterator[tuple[str, str]]:
    circuit, listed = network.circuit, ~network.internal

    def at(name: str, values: Floats, odd: Bools) -> str:
        buses = some_of(network, np.flatnonzero(odd & listed).tolist(), buses=True)
        return f"{name} is {values[odd][0]:g} at bus {buses}"

    if (odd := (network.base_kv > HIGHEST_KV) | (network.base_kv < LOWEST_KV)).any():
        yield at("base_kv", network.base_kv, odd), "give it in kV"
        return
    setpoint = np.abs(circuit.v_source)
    if (odd := (setpoint > 1.5) | ((setpoint > 0) & (setpoint < 0.5))).any():
        yield at("vm_pu", setpoint, odd), "1 is the base voltage"
    if (odd := circuit.v_min > 1.5).any():
        yield at("v_min_pu", circuit.v_min, odd), "1 is the base voltage"
    rating_a = circuit.i_max * BASE_KVA / (np.sqrt(3) * network.base_kv[circuit.to_bus])
    if (odd := (rating_a < LOWEST_RATING_A) & ~network.transformer).any():
        branches = some_of(network, np.flatnonzero(odd).tolist())
        yield f"rating_a is {rating_a[odd][0]:.3g} on branch {branches}", "is it in kA?"
    for name, (low, high), hint in _SETTINGS:
        figures = getattr(network.equipment, name)
        if (odd := (figures < low) | (figures > high)).any():
            branches = some_of(network, np.flatnonzero(odd).tolist())
            yield f"{name} is {figures[odd][0]:g} on branch {branches}", hint
    if (bus := _outlier(np.abs(network.load_kva))) is not None:
        yield f"{bus_label(network, bus)} draws {abs(network.load_kva[bus]):g} kVA", "is it in W?"
    ohms = np.abs(circuit.z) * network.base_kv[circuit.to_bus] ** 2 * 1000 / BASE_KVA
    if (k := _outlier(ohms)) is not None:
        yield f"{branch_label(network, k)} has {ohms[k]:g} ohms", "is it in milliohms?"
    drop_pu, bus = _deepest_drop(network)
    if drop_pu > DEEPEST_DROP_PU and not _carried_by_loops(network):
        hint = "are the loads in W, the impedances in milliohms, or is base_kv too low?"
    elif 0 < drop_pu < SLIGHTEST_DROP_PU and len(network.bus_ids) > 10:
        hint = "are the loads in MW, or the impedances in p.u.?"
    else:
        return
    load = f"{np.abs(network.load_kva.real).sum():.6g} kW of load"
    yield f"{load} would move the voltage of {bus_label(network, bus)} by {drop_pu:.2g} p.u.", hint


def _outlier(figures: Floats) -> int | None:
    """The one figure that is hundreds of times the usual, and more than all the others together."""
    stated = figures[figures > 0]
    if len(stated) < 10 or stated.max() < max(OUTLIER_FACTOR * np.median(stated), stated.sum() / 2):
        return None
    return int(figures.argmax())


def _carried_by_loops(network: Network) -> bool:
    """The estimate follows one tree, which in a meshed grid may put all the load on a weak path."""
    return len(feeders(network).links) > 0 and power_flow(network).v_min_pu > 1 - DEEPEST_DROP_PU


def _deepest_drop(network: Network) -> tuple[float, int]:
    """Estimate the largest change of voltage, and its bus. A power flow might not converge."""
    forest = feeders(network)
    beyond = tree_sums.below(forest, network.load_kva / BASE_KVA)
    z = np.append(network.circuit.z, 0)[forest.parent_branch]
    depth = np.abs(tree_sums.above(forest, z * beyond.conj()))
    return float(depth.max()), int(depth.argmax())
