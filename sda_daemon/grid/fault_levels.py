"""Fault levels by IEC 60909-0: the voltage c·Un/√3 at the fault, behind the impedance seen from there.

That impedance is a sum down the tree. Each closed loop, and each machine, then takes one term off it.
Loads, shunts and line charging are left out, and transformers are at their rated ratio.
"""

import math
from typing import NamedTuple

import numpy as np

from sda_daemon.grid.compiled import compiled, inner
from sda_daemon.grid.equipment import stated_or
from sda_daemon.grid.network import BASE_KVA, Complexes, Floats, Ints, Network
from sda_daemon.grid.phases.tables import widths
from sda_daemon.grid.topology import DARK, Feeders

C_MAX = 1.1
C_MIN, C_MIN_LOW_VOLTAGE = 1.0, 0.9
"""The voltage factors. Low voltage, below 1 kV, is taken to have a tolerance of 10%."""
USUAL_RX = 0.1
_PER_KELVIN = 0.004  # the rise of a line's resistance above 20 °C
_BASE_MVA = BASE_KVA / 1000
_NONE_PU = 1e-12  # an impedance below this is rounding
_EARTH = -1


class _Tree(NamedTuple):
    order: Ints
    parent_bus: Ints
    parent_branch: Ints
    from_bus: Ints
    ratio: Floats


class _Links(NamedTuple):
    """What the tree leaves out: branches that close loops, and machines, which end at the earth."""

    start: Ints
    end: Ints
    ratio: Floats
    z: Complexes


class FaultLevels:
    """One grid's impedances, for any of its states. A current is in per unit of its bus's `base_ka`.

    It is infinite where no impedance lies between a bus and a source of unknown power. It is NaN at a dark
    bus, and behind a branch with fewer than three phases.
    """

    def __init__(self, network: Network) -> None:
        self._circuit, equipment = network.circuit, network.equipment
        self.base_ka: Floats = _BASE_MVA / (math.sqrt(3) * network.base_kv)
        self._c_min = np.where(network.base_kv < 1, C_MIN_LOW_VOLTAGE, C_MIN)
        self._ratio = stated_or(equipment.rated_ratio, 1.0)

        z = network.circuit.z / stated_or(equipment.to_tap, 1.0) ** 2 * (equipment.of_source != 1)
        z[widths(network) < 3] = np.nan
        self._z_max = z * _transformer_correction(network, z)
        warming = _PER_KELVIN * (stated_or(equipment.end_temperature_c, 20.0) - 20)
        self._z_min = z + z.real * warming

        rx = stated_or(equipment.rx, USUAL_RX)
        least_mva = stated_or(equipment.fault_mva_min, equipment.fault_mva)
        self._source_max = _impedance(equipment.fault_mva / C_MAX, rx)
        self._source_min = _impedance(least_mva / self._c_min, stated_or(equipment.rx_min, rx))
        self._machines = at = np.flatnonzero(equipment.machine_fault_mva > 0)
        self._z_machine = _impedance(
            equipment.machine_fault_mva[at], stated_or(equipment.machine_rx[at], USUAL_RX)
        )
        self._converters = stated_or(equipment.converter_fault_mva, 0.0) / _BASE_MVA

    def highest(self, forest: Feeders) -> Floats:
        """The initial current of a fault between all three phases, with every generator's part."""
        links, live = self._links(forest, self._z_max), forest.infeed[self._machines] != DARK
        if at := self._machines[live].tolist():
            more = at, [_EARTH] * len(at), np.ones(len(at)), self._z_machine[live]
            links = _Links._make(map(np.append, links, more))
        return _currents(self._tree(forest), self._z_max, self._source_max, links, C_MAX, self._converters)

    def least(self, forest: Feeders) -> Floats:
        """The current of a fault between two phases, with the sources at their weakest and no generators."""
        links, none = self._links(forest, self._z_min), self._converters[:0]
        volts = math.sqrt(3) / 2
        return _currents(self._tree(forest), self._z_min, self._source_min, links, volts, none) * self._c_min

    def _tree(self, forest: Feeders) -> _Tree:
        return _Tree(
            forest.order, forest.parent_bus, forest.parent_branch, self._circuit.from_bus, self._ratio
        )

    def _links(self, forest: Feeders, z: Complexes) -> _Links:
        k = forest.links
        return _Links(self._circuit.from_bus[k], self._circuit.to_bus[k], self._ratio[k], z[k])


def _transformer_correction(network: Network, z: Complexes) -> Floats:
    """K_T, from the reactance in per unit of the rating. It is 1 where neither that nor u_k is known."""
    at, correction = np.flatnonzero(network.transformer & (np.abs(z) > 0)), np.ones(len(z))
    uk = stated_or(network.equipment.uk_percent[at] / 100, np.abs(z[at]) * network.circuit.i_max[at])
    known = np.isfinite(uk)
    at, uk = at[known], uk[known]
    correction[at] = 0.95 * C_MAX / (1 + 0.6 * uk * np.abs(z[at].imag / np.abs(z[at])))
    return correction


def _impedance(mva: Floats, rx: Floats) -> Complexes:
    """That which draws this power at 1 p.u.; 0 where the power is not known."""
    return np.asarray((rx + 1j) * (stated_or(_BASE_MVA / mva, 0.0) / np.hypot(rx, 1)))


@compiled
def _currents(
    tree: _Tree, z: Complexes, z_source: Complexes, links: _Links, volts: float, converters: Floats
) -> Floats:
    """All is referred to the sources: a bus's voltage is its `gain` times that in `own` and `columns`."""
    buses = len(z_source)
    gain, step, own = np.full(buses, 1.0), np.full(buses, 0j), np.full(buses, 0j)
    for bus in tree.order:
        above, k = tree.parent_bus[bus], tree.parent_branch[bus]
        if above < 0:
            own[bus] = step[bus] = z_source[bus]
            continue
        forward = tree.from_bus[k] == above
        gain[bus] = gain[above] / tree.ratio[k] if forward else gain[above] * tree.ratio[k]
        step[bus] = z[k] * (1 / gain[bus if forward else above] ** 2)
        own[bus] = own[above] + step[bus]

    # Row n holds the voltages that a current round link n gives, scaled by the root of its loop's impedance.
    columns = np.full((len(links.z) + 1, buses), 0j)
    for n in range(len(links.z)):
        column, a, b = columns[n], links.start[n], links.end[n]
        at_a, at_b = gain[a] / links.ratio[n], 0.0 if b == _EARTH else -gain[b]
        column[a] += at_a
        column[b] += at_b
        _spread(tree, step, column)
        for earlier in range(n):
            _take_off(columns[earlier], columns[earlier, a] * at_a + columns[earlier, b] * at_b, column)
        loop = column[a] * at_a + column[b] * at_b + links.z[n]
        scale = loop**-0.5 if abs(loop) > _NONE_PU else 0j  # nothing circulates in a ring of couplers
        for bus in range(buses):
            column[bus] = column[bus] * scale if scale != 0 else 0j
            own[bus] -= column[bus] * column[bus]

    fed = columns[-1]
    if len(converters):  # each lags as a fault at its own bus does
        for bus in tree.order:
            if converters[bus] > 0 and abs(own[bus]) > _NONE_PU:
                fed[bus] = own[bus].conjugate() * (converters[bus] * gain[bus] / abs(own[bus]))
        shares = np.full(len(links.z), 0j)
        for n in range(len(links.z)):
            for bus in tree.order:
                shares[n] += columns[n, bus] * fed[bus] if fed[bus] != 0 else 0j
        _spread(tree, step, fed)
        for n in range(len(links.z)):
            _take_off(columns[n], shares[n], fed)

    current = np.full(buses, np.nan)
    for bus in tree.order:
        seen = _size(own[bus])
        current[bus] = (
            np.inf if seen <= _NONE_PU else (volts / gain[bus] + _size(fed[bus])) / gain[bus] / seen
        )
    return current


@inner
def _spread(tree: _Tree, step: Complexes, values: Complexes) -> None:
    """Turn the currents that are fed into the tree into its voltages."""
    for n in range(len(tree.order) - 1, -1, -1):
        bus = tree.order[n]
        if tree.parent_bus[bus] >= 0:
            values[tree.parent_bus[bus]] += values[bus]
    for bus in tree.order:
        above = values[tree.parent_bus[bus]] if tree.parent_bus[bus] >= 0 else 0j
        values[bus] = above + (step[bus] * values[bus] if values[bus] != 0 else 0j)


@inner
def _take_off(column: Complexes, times: complex, values: Complexes) -> None:
    if times != 0:
        for bus in range(len(values)):
            values[bus] -= column[bus] * times


@inner
def _size(value: complex) -> float:
    return math.sqrt(value.real**2 + value.imag**2)
