"""A bus's load among its legs. A total is shared out as in the model, unless its phases are known."""

import numpy as np

from sda_daemon.grid.network import BASE_KVA, Bools, Complexes, Floats, Ints, Network
from sda_daemon.grid.phases.tables import Tables, packed, unpacked

PHASE_KVA = BASE_KVA / 3
IDLING = 1e-3  # what a generator may draw, as a share of its reactive power


def leg_loads_kva(network: Network) -> Complexes:
    """What each leg draws at its rated voltage, under the network's loads."""
    tables = unpacked(network.circuit.phases)
    legs, more = tables.legs, (network.load_kva - tables.buses["load"] * PHASE_KVA)[_bus_of(tables)]
    return np.asarray(
        legs["load"] * PHASE_KVA + more.real * legs["p_share"] + 1j * more.imag * legs["q_share"]
    )


def phase_loads_kva(network: Network) -> Complexes:
    """A row of three for each bus. A load between two phases counts for the first of them."""
    tables = unpacked(network.circuit.phases)
    return _sums(_slot_of(tables), leg_loads_kva(network), 3 * len(tables.buses)).reshape(-1, 3)


def with_phase_loads(network: Network, load_kva: Complexes) -> Network:
    """The same grid with these rows of three as its loads, and so as the shares of any other total."""
    tables = unpacked(network.circuit.phases)
    legs, slot, now_kva = tables.legs.copy(), _slot_of(tables), leg_loads_kva(network)
    more = (load_kva - phase_loads_kva(network)).ravel()[slot]
    p_share, q_share = _shares(slot, now_kva)
    legs["load"] = (now_kva + more.real * p_share + 1j * more.imag * q_share) / PHASE_KVA
    return network.at(load_kva=load_kva.sum(axis=1), phases=packed(shared_out(tables._replace(legs=legs))))


def without_generating_legs(network: Network, buses: Bools) -> Ints | None:
    """The tables with nothing on those legs of these buses that feed in; None if there are none."""
    tables = unpacked(network.circuit.phases)
    legs, bus = tables.legs.copy(), _bus_of(tables)
    load = legs["load"]
    only_reactive = (load.real <= IDLING * np.abs(load.imag)) & (network.generation_kvar[bus] != 0)
    off = buses[bus] & (load != 0) & ((load.real < 0) | only_reactive)
    legs["load"][off] = 0
    return packed(shared_out(tables._replace(legs=legs))) if off.any() else None


def shared_out(tables: Tables) -> Tables:
    """Fill in the buses' totals and the legs' shares, from the legs' loads."""
    buses, legs, bus = tables.buses.copy(), tables.legs.copy(), _bus_of(tables)
    buses["load"] = _sums(bus, legs["load"], len(buses))
    legs["p_share"], legs["q_share"] = _shares(bus, legs["load"])
    return tables._replace(buses=buses, legs=legs)


def _shares(group: Ints, load: Complexes) -> tuple[Floats, Floats]:
    """By size, so that loads keep their proportions. Beside a load, a generator keeps its power."""

    def by(size: Floats, otherwise: Floats) -> Floats:
        total = np.bincount(group, size)[group]
        return np.asarray(np.divide(size, total, out=otherwise.copy(), where=total > 0))

    p_share = by(load.real.clip(0), by(np.abs(load), 1 / np.bincount(group)[group]))
    return p_share, by(np.abs(load.imag) * (p_share > 0), p_share)


def _sums(group: Ints, values: Complexes, count: int) -> Complexes:
    return np.bincount(group, values.real, count) + 1j * np.bincount(group, values.imag, count)


def _bus_of(tables: Tables) -> Ints:
    return np.asarray(tables.nodes["bus"][tables.legs["node"]])


def _slot_of(tables: Tables) -> Ints:
    return np.asarray(3 * _bus_of(tables) + tables.nodes["phase"][tables.legs["node"]].clip(0))
