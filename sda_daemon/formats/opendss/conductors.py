"""From the engine's admittances to the tables of a three-phase circuit."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sda_daemon.formats.opendss.elements import Bundle, Element, Parts
from sda_daemon.formats.opendss.legs import Leg, leg_table
from sda_daemon.grid.network import Complexes, Floats, Ints
from sda_daemon.grid.phases import tables as layout
from sda_daemon.grid.phases.loads import PHASE_KVA, shared_out
from sda_daemon.grid.phases.tables import EARTH, Records, Tables

_SHUNT = -1


class AdmittancePlace(NamedTuple):
    """Where a controlled element's admittances lie among the entries."""

    entries: Ints
    cells: Ints  # of its matrix, row after row
    scale: Floats  # from siemens to per unit


class Conductors:
    """Nodes are numbered anew, bus by bus: `order` has each one's number in `parts`."""

    def __init__(self, parts: Parts, controlled: set[str]) -> None:
        self._parts, self._controlled = parts, controlled
        self.order = np.argsort(parts.node_bus, kind="stable")
        self._number = np.append(np.argsort(self.order), EARTH)
        self._kv = [parts.base_kv[bus] for bus in parts.node_bus]
        self.node_volts = np.array(self._kv)[self.order] * 1000
        self._ends: list[tuple[int, int, int, int, int, float]] = []
        self._entries: list[tuple[int, complex]] = []
        self._stamps: dict[str, list[tuple[int, int, float]]] = {}
        self._own = np.zeros((len(parts.bundles), 3, 3), complex)  # among the phases of each `to` end
        self._spans = [self._add_branch(k, bundle) for k, bundle in enumerate(parts.bundles)]
        for k, bundle in enumerate(parts.bundles):
            for element in bundle.elements if bundle.is_switch or not bundle.elements[0].closed else ():
                self._add_open(k, element)
        for shunt in parts.shunts:
            self._add(shunt, shunt.siemens * shunt.closed, _SHUNT, True, [0.0] * len(shunt.nodes))
        self.impedance_pu = np.asarray(np.linalg.pinv(self._own, rcond=1e-5), complex)

    @property
    def stamps(self) -> dict[str, AdmittancePlace]:
        return {
            name: AdmittancePlace(*map(np.array, zip(*rows, strict=True)))
            for name, rows in self._stamps.items()
        }

    def rating_pu(self, bundle: Bundle) -> float:
        """The least of its elements'."""
        return min(self._rating_pu(element) for element in bundle.elements)

    def tables(self, legs: list[Leg], max_unbalance: float) -> Tables:
        """Every phase of a bus counts as one that it needs."""
        parts, number = self._parts, self._number
        ends, entries = np.array(self._ends, layout.END), np.array(self._entries, layout.ENTRY)
        leg_rows, nodes = leg_table(legs, parts), np.zeros(len(self.order), layout.NODE)
        nodes["bus"], nodes["phase"] = np.array([parts.node_bus, parts.node_phase])[:, self.order]
        nodes["voltage"] = np.array(parts.volts)[self.order] / self.node_volts
        nodes["turn"] = np.exp(-1j * np.pi / 6 * np.round(np.angle(nodes["voltage"]) * 6 / np.pi))
        for table, name in ((ends, "node"), (entries, "node"), (leg_rows, "node"), (leg_rows, "other")):
            table[name] = number[table[name]]
        nodes["first"], nodes["last"] = _spans(ends["node"], len(nodes))
        buses = np.zeros(len(parts.bus_ids), layout.BUS)
        buses["first"], buses["last"] = _spans(nodes["bus"], len(buses))
        buses["first_leg"], buses["last_leg"] = _spans(nodes["bus"][leg_rows["node"]], len(buses))
        phased = nodes[nodes["phase"] >= 0]
        buses["phases"] = np.bincount(phased["bus"], 1 << phased["phase"], len(buses))
        buses["between_phases"][parts.unearthed_buses()] = 1
        branches, ways = self._branches()
        settings, node_ends = (
            np.array([(max_unbalance, 0)], layout.SETTINGS),
            ends["node"].argsort(kind="stable"),
        )
        return shared_out(Tables(settings, buses, nodes, node_ends, branches, ends, entries, ways, leg_rows))

    def _branches(self) -> tuple[Records, Records]:
        bundles = self._parts.bundles
        branches = np.zeros(len(bundles), layout.BRANCH)
        branches["first"], branches["last"] = np.array(self._spans, np.int64).reshape(-1, 2).T
        ways = [(k, way) for k, bundle in enumerate(bundles) for way in self._ways(bundle) if all(way)]
        branches["first_way"], branches["last_way"] = _spans(
            np.array([k for k, _ in ways], int), len(bundles)
        )
        branches["has_loss"] = [not each.elements[0].name.startswith("Vsource.") for each in bundles]
        branches["resistance"] = self.impedance_pu.real * branches["has_loss"][:, None, None] / 3
        return branches, np.array([way for _, way in ways], layout.WAY)

    def _ways(self, bundle: Bundle) -> Iterator[tuple[int, int]]:
        """A transformer needs all its phases to give any. Each conductor of a line stands alone."""
        parts = self._parts
        for element in bundle.elements:
            if element.rated_kv and not element.name.startswith("Vsource."):
                yield parts.phases_at(element, bundle.from_bus), parts.phases_at(element, bundle.to_bus)
                continue
            for conductor, nodes in enumerate(zip(*element.nodes[:2], strict=True), start=1):
                if EARTH not in nodes and conductor not in element.open_phases:
                    one, other = (1 << phase if (phase := parts.node_phase[n]) >= 0 else 0 for n in nodes)
                    yield (one, other) if element.buses[0] == bundle.from_bus else (other, one)

    def _rating_pu(self, element: Element) -> float:
        return element.rating_a * self._parts.base_kv[element.buses[0]] / PHASE_KVA or math.inf

    def _add_branch(self, k: int, bundle: Bundle) -> tuple[int, int]:
        """A transformer is rated at its first winding. One between three buses is part of two branches."""
        first, least, parts = len(self._ends), self.rating_pu(bundle), self._parts
        for element in bundle.elements:
            weight = least / self._rating_pu(element) if least < math.inf else 1.0
            weights: list[float | None] = []
            for n, nodes in enumerate(element.nodes):
                bus, far = parts.node_bus[max(nodes)], element.buses[1:]
                here = (
                    bus in (bundle.from_bus, bundle.to_bus)
                    if bus in far
                    else far[0] in (bundle.from_bus, bundle.to_bus)
                )
                weights.append((0.0 if n and element.rated_kv else weight) if here else None)
            self._add(element, element.siemens, k, True, weights)
        return first, len(self._ends)

    def _add_open(self, k: int, line: Element) -> None:
        """A line that is open at one end is still charged from the other."""
        switching, size = line.switching, len(line.nodes[0])
        if line.rated_kv or len(switching.open_in_script) > 1 or line.phases != size:
            return
        far, near = (slice(size), slice(size, None))[:: 1 if switching.terminal == 1 else -1]
        siemens, left = line.siemens, np.zeros_like(line.siemens)
        through = np.linalg.lstsq(siemens[far, far], siemens[far, near])[0]
        left[near, near] = siemens[near, near] - siemens[near, far] @ through
        if np.abs(left).max() > 1e-10 * np.abs(siemens).max():
            self._add(line, left, k, False, [0.0, 0.0])

    def _add(
        self,
        element: Element,
        siemens: Complexes,
        k: int,
        closed: bool,
        weights: "list[float] | list[float | None]",
    ) -> None:
        """Add the ends of each terminal that has a weight."""
        parts, kv = self._parts, self._kv
        nodes, size = [node for terminal in element.nodes for node in terminal], len(element.nodes[0])
        stamp = self._stamps.setdefault(element.name, []) if element.name in self._controlled else None
        to_bus = parts.bundles[k].to_bus if k != _SHUNT and closed else None
        for row, (node, values) in enumerate(zip(nodes, siemens.tolist(), strict=True)):
            if node == EARTH or (weight := weights[row // size]) is None:
                continue
            first, phase = len(self._entries), parts.node_phase[node]
            for column, (other, y) in enumerate(zip(nodes, values, strict=True)):
                if other == EARTH or not (y or stamp is not None):
                    continue
                scale = kv[node] * kv[other] * 1000 / PHASE_KVA
                if stamp is not None:
                    stamp.append((len(self._entries), row * len(nodes) + column, scale))
                self._entries.append((other, y * scale))
                if (
                    parts.node_bus[node] == parts.node_bus[other] == to_bus
                    and min(phase, parts.node_phase[other]) >= 0
                ):
                    self._own[k, phase, parts.node_phase[other]] += y * scale
            if len(self._entries) > first:
                self._ends.append((first, len(self._entries), node, k, closed, weight))


def _spans(groups: Ints, count: int) -> tuple[Ints, Ints]:
    """Where each group begins and ends, once they are sorted."""
    sizes = np.bincount(groups, minlength=count)
    return sizes.cumsum() - sizes, sizes.cumsum()
