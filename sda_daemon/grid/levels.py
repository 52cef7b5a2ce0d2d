"""Voltage levels. No bus may be fed backwards through a lower one, unless the normal state does so.

The protection and the earthing of a level assume that its supply comes from above. A pair of steps keeps
to that if both its switches are on one level.
"""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

from sda_daemon.errors import InputError
from sda_daemon.grid.network import Bools, Floats, Network, for_all_states
from sda_daemon.grid.topology import joined_to

HIGHEST_DISTRIBUTION_KV = 52.0  # where medium-voltage switchgear ends, by IEC 62271-200
_SAME_LEVEL = 1.2  # 10 and 11 kV, or the two sides of a regulator, are one level


@for_all_states
def branch_levels(network: Network) -> Floats:
    """Each branch's level, as the lowest base voltage that belongs to it.

    A transformer and its switches are on the level that they supply.
    """
    circuit, level = network.circuit, bus_levels(network)
    return np.asarray(np.minimum(level[circuit.from_bus], level[circuit.to_bus])[network.line_of])


def changes_level(network: Network) -> Bools:
    """The transformers between two levels. A regulator is none."""
    a, b = network.base_kv[network.circuit.from_bus], network.base_kv[network.circuit.to_bus]
    return np.asarray(np.maximum(a, b) > np.minimum(a, b) * _SAME_LEVEL)


def highest_fed_kv(network: Network) -> Floats:
    """By branch: the highest base voltage that may come to hang on it."""
    return np.asarray(branch_levels(network) * _SAME_LEVEL)


def on_levels(network: Network, levels_kv: Iterable[float] | None) -> Bools:
    """The branches that may be switched: those on these levels, each by the higher voltage of its two ends.

    By default those up to `HIGHEST_DISTRIBUTION_KV`, or all if no switch lies there.
    """
    circuit = network.circuit
    if levels_kv is None or not (wanted := _numbers(levels_kv)):
        low = _of_distribution(network)
        return low if np.count_nonzero(low & network.switchable) else np.ones_like(low)
    level, chosen = bus_levels(network), []
    for kv in wanted:
        off = np.abs(np.log(network.base_kv / kv))
        if off.min() > np.log(_SAME_LEVEL):
            known = ", ".join(f"{each:g}" for each in np.unique(network.base_kv))
            raise InputError(
                f'network "{network.name}" has no level of {kv:g} kV. Its voltages are {known} kV'
            )
        chosen.append(level[off.argmin()])
    return np.isin(np.maximum(level[circuit.from_bus], level[circuit.to_bus]), chosen)


@for_all_states
def _of_distribution(network: Network) -> Bools:
    low = network.base_kv <= HIGHEST_DISTRIBUTION_KV
    return np.asarray(low[network.circuit.from_bus] & low[network.circuit.to_bus])


def _numbers(levels_kv: object) -> list[float]:
    levels: list[Any] = list(levels_kv) if isinstance(levels_kv, Iterable) else [levels_kv]
    if not all(isinstance(kv, Real) and 0 < float(kv) < np.inf for kv in levels):
        raise InputError(f"levels_kv must be voltages in kV, each above 0, not {levels_kv!r}")
    return levels


def pair_scope(network: Network, levels_kv: Iterable[float] | None = None) -> Bools:
    """The switches that a pair may move: those on these levels that can break load."""
    return network.switchable & network.load_break & on_levels(network, levels_kv)


def levels_among(network: Network, branches: Bools) -> list[Bools]:
    """Split these branches by level, lowest first."""
    return [among for level in _by_level(network) if np.count_nonzero(among := level & branches)]


@for_all_states
def _by_level(network: Network) -> Bools:
    level = branch_levels(network)
    return np.asarray(level == np.unique(level)[:, None])


def fed_backwards(network: Network) -> Bools:
    """The buses whose every way to a source leads through a lower level. Compare with the normal state."""
    circuit, level, sources = network.circuit, bus_levels(network), network.sources.tolist()
    at_from, at_to = level[circuit.from_bus], level[circuit.to_bus]
    from_above = np.zeros(len(level), bool)
    for kv in np.unique(level)[::-1]:
        down = network.closed & (at_from != at_to) & (np.minimum(at_from, at_to) == kv)
        down &= from_above[circuit.from_bus] | from_above[circuit.to_bus]
        fed = np.where(at_from == kv, circuit.from_bus, circuit.to_bus)[down].tolist()
        fed += [bus for bus in sources if level[bus] == kv]
        from_above |= joined_to(network, fed, network.closed & (at_from == kv) & (at_to == kv))
    return joined_to(network, sources, network.closed) & ~from_above & ~network.internal


def least_supply_kv(network: Network) -> Floats:
    """By bus: the lowest level that may supply it. Any may, if this state or each feeds it backwards."""
    by_design = fed_backwards(network) | fed_backwards(network.at(closed=~network.out_of_phase))
    return np.where(by_design, 0.0, bus_levels(network))


@for_all_states
def bus_levels(network: Network) -> Floats:
    voltages, index = np.unique(network.base_kv, return_inverse=True)
    starts = np.concatenate([[True], voltages[1:] > voltages[:-1] * _SAME_LEVEL])
    return np.asarray(voltages[starts][np.cumsum(starts) - 1][index])
