"""The engine's description of a circuit, sorted into buses and branches."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sda_daemon.errors import InputError
from sda_daemon.formats.draft import islands
from sda_daemon.formats.reading import some
from sda_daemon.grid.network import Complexes
from sda_daemon.grid.phases.loads import PHASE_KVA
from sda_daemon.grid.phases.tables import EARTH, NO_PHASE

STIFF_PU = 1e-4
"""A source whose voltage would fall less than this under the whole load has no impedance to speak of."""


_SKEWED = 0.25  # the zero sequence at a winding, as a share of its voltage


class SwitchTerminal(NamedTuple):
    """How the engine's element is opened and closed."""

    name: str
    terminal: int = 1  # at which to open it
    open_in_script: tuple[int, ...] = ()
    disabled: bool = False
    control: str | None = None


@dataclass(eq=False)
class Element:
    """A line, a transformer, a capacitor or the like."""

    switching: SwitchTerminal
    nodes: list[list[int]]  # by terminal and conductor
    buses: list[int]  # the first terminal's first
    phases: int
    siemens: Complexes  # between all conductors, with its terminals closed
    open_phases: list[int]
    rated_kv: list[float]  # by winding; none for a line
    rating_a: float  # at the first terminal; 0 for none
    is_switch: bool = False
    locked: bool = False
    stated: dict[str, Any] = field(default_factory=dict)  # fields of its branch in the network file
    plate: dict[str, list[float]] = field(default_factory=dict)  # a transformer's, by property

    @property
    def name(self) -> str:
        return self.switching.name

    @property
    def closed(self) -> bool:
        return not self.switching.open_in_script


@dataclass(eq=False)
class Bundle:
    """The elements that make one branch, such as the three regulators of a bank."""

    from_bus: int
    to_bus: int
    elements: list[Element] = field(default_factory=list)

    @property
    def is_switch(self) -> bool:
        """The poles of one device, each a line of its own, move together."""
        return all(each.is_switch and not (each.locked or each.open_phases) for each in self.elements)


class Parts:
    """Buses, nodes and branches by number. The engine's nodes come first, in its order."""

    def __init__(self, described: dict[str, Any], volts: Complexes) -> None:
        self.bus_ids: list[str] = [bus["name"].lower() for bus in described["buses"]]
        index, names = {id_: n for n, id_ in enumerate(self.bus_ids)}, described["nodes"]
        self.node_bus = [index[name.rpartition(".")[0]] for name in names]
        self.node_number = [int(name.rpartition(".")[2]) for name in names]
        self.node_phase = [number - 1 if number <= 3 else NO_PHASE for number in self.node_number]
        self.volts: list[complex] = volts.tolist()
        self.sources: list[int] = []
        self.source_ohm: list[complex] = []  # of the positive sequence
        self.notes: list[str] = []
        if unknown := [each["name"] for each in described["others"] if "power" not in each]:
            raise InputError(f"{some(unknown)}: cannot be modelled: it is no load, generator or storage")
        elements = [self._element(each, described["switches"]) for each in described["elements"]]
        self._limit_by(described["protection"], elements)
        lines = [e.buses[:2] for e in elements if len(e.buses) > 1 and not e.rated_kv]
        levels = defaultdict(list)
        for bus, first in enumerate(islands(len(index), lines).tolist()):
            levels[first].append(bus)
        self._levels = list(levels.values())
        self._windings = [element for element in elements if element.rated_kv]
        self.base_kv = self._bases_kv(described["buses"], self._windings)  # to earth
        sources = [
            (e, each) for e, each in zip(elements, described["elements"], strict=True) if "currents" in each
        ]
        passive = elements[len(sources) :]
        drawn_kva = sum(math.hypot(*each["power"]) for each in described["loads"] + described["others"])
        impedances = self._add_sources([pair for pair in sources if pair[0].closed], passive, drawn_kva)
        self.shunts = [element for element in passive if len(element.buses) == 1]
        self.bundles = self._bundles([element for element in impedances + passive if len(element.buses) > 1])

    def phases_at(self, element: Element, bus: int) -> int:
        nodes = {node for terminal in element.nodes for node in terminal if node != EARTH}
        return sum(
            1 << self.node_phase[n] for n in nodes if self.node_bus[n] == bus and self.node_phase[n] >= 0
        )

    def take_for_neutrals(self, nodes: list[int]) -> bool:
        """Of these nodes near earth, those that hang on no three-phase winding. Say whether there are any."""
        wound = {bus for element in self._windings if element.phases == 3 for bus in element.buses}
        three_phase = {bus for buses in self._levels if not wound.isdisjoint(buses) for bus in buses}
        for node in (neutrals := [node for node in nodes if self.node_bus[node] not in three_phase]):
            self.node_phase[node] = NO_PHASE
        return bool(neutrals)

    @property
    def floating_buses(self) -> list[int]:
        """Those that lines join to no earthed winding."""
        earthed = self._earthed()
        return [bus for buses in self._levels if earthed.isdisjoint(buses) for bus in buses]

    def _earthed(self) -> set[int]:
        earthed = set[int]()
        for element in self._windings:
            nodes = [node for terminal in element.nodes for node in terminal]
            for bus in element.buses:
                here = [n != EARTH and self.node_bus[n] == bus and self.node_phase[n] >= 0 for n in nodes]
                own = element.siemens[np.ix_(here, here)]
                if np.abs(own.sum(axis=1)).sum() > 1e-3 * np.abs(own).sum():
                    earthed.add(bus)
        return earthed

    def unearthed_buses(self) -> list[int]:
        """Those that lines join to no earthed star point. A delta that is earthed on one side has none."""
        earthed, by_bus = self._earthed(), defaultdict[int, list[complex]](list)
        for bus, phase, volts in zip(self.node_bus, self.node_phase, self.volts, strict=True):
            by_bus[bus] += [volts] * (phase >= 0)
        skewed = {
            bus for bus, v in by_bus.items() if len(v) == 3 and abs(sum(v)) > _SKEWED * sum(map(abs, v))
        }
        levels = (buses for buses in self._levels if earthed.isdisjoint(buses) or earthed & skewed & {*buses})
        return [bus for buses in levels for bus in buses if len(by_bus[bus]) > 1]

    def _element(self, each: dict[str, Any], switches: dict[str, Any]) -> Element:
        nodes = [[node - 1 for node in terminal] for terminal in each["nodes"]]
        switch, opened = switches.get(each["name"]), tuple(each["open"])
        switching = SwitchTerminal(each["name"], opened[-1] if opened else 1, opened)
        if switch:
            terminal = switch["terminal"] if switch["control"] else switching.terminal
            switching = SwitchTerminal(each["name"], terminal, opened, switch["disabled"], switch["control"])
        return Element(
            switching,
            nodes,
            list(dict.fromkeys(self.node_bus[n] for terminal in nodes for n in terminal if n != EARTH)),
            each["phases"],
            as_matrix(each["admittance"]),
            each["open_phases"],
            each.get("kv", []),
            max(each.get("rating_a", 0.0), 0.0),
            is_switch=switch is not None,
            locked=bool(switch and switch["locked"]),
            stated=dict(each.get("outages", {})),
            plate=each.get("plate", {}),
        )

    def _limit_by(self, devices: list[dict[str, Any]], elements: list[Element]) -> None:
        """No element may carry more than the fuse, recloser or relay that watches it."""
        watched = {element.name.lower(): element for element in elements}
        for device in devices:
            if (element := watched.get(device["element"])) is None:
                continue
            kv, element.stated["protective"] = element.rated_kv[: device["terminal"]] or [1.0], True
            if amperes := device["trips_from_a"] * kv[-1] / (element.rated_kv[1:] or [1.0])[0]:
                element.stated["min_fault_a"] = min(element.stated.get("min_fault_a", math.inf), amperes)
            if device["amperes"]:
                element.rating_a = min(element.rating_a or math.inf, device["amperes"] * kv[-1] / kv[0])
        if beyond := [device["name"] for device in devices if device["earth"] or not device["amperes"]]:
            self.notes.append(f"only a setting for the current of a phase is held as a limit: {some(beyond)}")

    def _bases_kv(self, buses: list[dict[str, Any]], elements: list[Element]) -> list[float]:
        """One base for all that lines join: the script's, if it is near the rating of a winding there."""
        rated: dict[int, float] = {}
        for element in elements:
            for nodes, kv in zip(element.nodes, element.rated_kv, strict=False):
                live = [node for node in nodes if node != EARTH and self.node_phase[node] >= 0]
                if live:
                    rated.setdefault(self.node_bus[live[0]], self._to_earth_kv(element, live, kv))
        bases, unstated = [0.0] * len(buses), False
        for members in self._levels:
            ratings = [rated[bus] for bus in members if bus in rated]
            stated = Counter(kv for bus in members if (kv := buses[bus]["base_kv"]) > 0)
            near = [kv for kv, _ in stated.most_common() if any(0.8 < kv / each < 1.25 for each in ratings)]
            unstated |= bool(ratings) and not near
            for bus in members:
                bases[bus] = next(iter([*near, *ratings, *stated, *rated.values(), 1.0]))
        if unstated:
            self.notes.append(
                "where the script gives no fitting voltage base, that of a winding or source is taken"
            )
        return bases

    def _to_earth_kv(self, element: Element, nodes: list[int], rated_kv: float) -> float:
        """A single winding between two nodes may lie between phases, or be earthed at one of them."""
        if element.phases == 1 and len(nodes) == 1:
            return rated_kv
        solved_kv = max(abs(self.volts[node]) for node in nodes) / 1000
        if element.phases > 1 or solved_kv < rated_kv / 4:
            return rated_kv / math.sqrt(3)
        return min((rated_kv / math.sqrt(3), rated_kv), key=lambda kv: abs(kv - solved_kv))

    def _add_sources(
        self, sources: list[tuple[Element, dict[str, Any]]], passive: list[Element], drawn_kva: float
    ) -> list[Element]:
        """A stiff source is its bus. Any other is a bus of its own, behind an impedance; return those."""
        impedances, shared = [], Counter(bus for source, _ in sources for bus in source.buses)
        shared.update(bus for element in passive if len(element.buses) > 2 for bus in element.buses)
        for source, described in sources:
            near, far = source.nodes
            if EARTH in near or any(node != EARTH for node in far):
                raise InputError(
                    f"{source.name}: cannot be modelled: a source must lie between a bus and earth"
                )
            bus, own = source.buses[0], source.siemens[: len(near), : len(near)]
            ohms = np.asarray(np.linalg.inv(own), complex)
            self.source_ohm.append(positive_sequence(ohms))
            fall_pu = np.abs(ohms).max() * max(drawn_kva / 3, PHASE_KVA) / 1000 / self.base_kv[bus] ** 2
            if fall_pu < STIFF_PU and shared[bus] == 1 and self.node_bus.count(bus) == len(near):
                self.sources.append(bus)
                continue
            behind, amperes = len(self.bus_ids), np.array(described["currents"]).view(complex)[: len(near)]
            self.bus_ids.append(source.name.lower())
            self.base_kv.append(self.base_kv[bus])
            self.sources.append(behind)
            source.nodes, source.buses = (
                [[len(self.volts) + n for n in range(len(near))], near],
                [behind, bus],
            )
            self.volts += (np.array([self.volts[node] for node in near]) - ohms @ amperes).tolist()
            self.node_bus += [behind] * len(near)
            self.node_number += [self.node_number[node] for node in near]
            self.node_phase += [self.node_phase[node] for node in near]
            source.stated["of_source"] = True
            impedances.append(source)
        return impedances

    def _bundles(self, elements: list[Element]) -> list[Bundle]:
        """Elements between the same buses are one branch, unless a switch stands beside its own phase."""
        bundles, between = list[Bundle](), defaultdict[frozenset[int], list[Bundle]](list)
        for element in elements:
            for bus in element.buses[1:]:
                parallel = between[frozenset((element.buses[0], bus))]
                bundle = next((each for each in parallel if self._joins(element, each)), None)
                if bundle is None:
                    bundles.append(bundle := Bundle(element.buses[0], bus))
                    parallel.append(bundle)
                bundle.elements.append(element)
        if fixed := [e.name for each in bundles if not each.is_switch for e in each.elements if e.is_switch]:
            self.notes.append(
                f"a switch that is locked, partly open or beside a fixed element is not moved: {some(fixed)}"
            )
        return bundles

    def _joins(self, element: Element, bundle: Bundle) -> bool:
        bus = bundle.to_bus
        return all(
            other.closed == element.closed
            and (element.closed or (element.is_switch and other.is_switch))
            and not (
                (element.is_switch or other.is_switch)
                and not (element.rated_kv or other.rated_kv)  # the jumper of an open-delta regulator
                and self.phases_at(element, bus) & self.phases_at(other, bus)
                and self.phases_at(element, bundle.from_bus) & self.phases_at(other, bundle.from_bus)
            )
            for other in bundle.elements
        )


def positive_sequence(z: Complexes) -> complex:
    """Of an impedance between three phases. With fewer, their mean."""
    phases = max(np.count_nonzero(z.diagonal()), 1)
    return complex(z.trace() / phases - ((z.sum() - z.trace()) / 6 if phases == 3 else 0))


def as_matrix(numbers: list[float]) -> Complexes:
    """From real and imaginary parts in turn."""
    size = math.isqrt(len(numbers) // 2)
    return np.array(numbers).view(complex).reshape(size, size)
