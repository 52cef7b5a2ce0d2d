"""A grid on its way in from another tool's format."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sda_daemon.errors import InputError
from sda_daemon.formats.build import build
from sda_daemon.formats.elements import Elements
from sda_daemon.formats.infeeds import join_sources
from sda_daemon.formats.inventory import Inventory, Listing
from sda_daemon.formats.jsontext import quoted
from sda_daemon.formats.operating_point import MAX_HELD_BUSES, VoltageControl, operating_point
from sda_daemon.formats.reading import FaultyDocument, Named, some
from sda_daemon.formats.row_table import RowTable
from sda_daemon.formats.schema import MAX_ID_CHARS, Branch, Bus, Switch
from sda_daemon.formats.validation import MAX_PROBLEMS, validate
from sda_daemon.grid.network import Complexes, Ints


class _Refusal(NamedTuple):
    element: str
    cause: str
    buses: tuple[str, ...]


@dataclass
class Draft:
    """The fields of a network file as a reader collects them, with what it has to say."""

    name: str
    buses: Elements = field(default_factory=lambda: Elements(Bus))
    branches: Elements = field(default_factory=lambda: Elements(Branch))
    switches: Elements = field(default_factory=lambda: Elements(Switch))
    line_of_switch: list[int] = field(default_factory=list)  # -1 for one that is left out
    bus_index: dict[str, int] = field(default_factory=dict)
    sources: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    controls: dict[str, VoltageControl] = field(default_factory=dict)
    constant_current_kva: dict[str, complex] = field(default_factory=lambda: defaultdict(complex))
    limited_sources: list[str] = field(default_factory=list)  # whose power the file bounds
    _refusals: list[_Refusal] = field(default_factory=list)
    _one_point_limits: list[str] = field(default_factory=list)

    @contextmanager
    def element(self, name: object) -> Iterator[None]:
        """Record what is wrong with one element, and go on to the next."""
        try:
            yield
        except InputError as error:
            self.problems += [text for text in error.problems if text not in self.problems]
        except ArithmeticError:
            self.problems.append(f"{name}: its figures are out of range")
        if len(self.problems) + len(self._refusals) >= MAX_PROBLEMS:
            self._judge_refusals(dark=set())
            raise InputError(self.problems)

    @contextmanager
    def elements(self, table: RowTable) -> Iterator[None]:
        """As `element`, for all the rows of a table at once."""
        with self.element(table.name), np.errstate(all="ignore"):
            yield
        for _, error in sorted(table.faults.items()):
            with self.element(table.name):
                raise error

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def settle(self) -> None:
        """Stop if there are problems, which the next step would only repeat in other words."""
        if self.problems:
            raise InputError(self.problems)

    def add_bus(
        self, id_: str, base_kv: float, low_pu: float | None = None, high_pu: float | None = None
    ) -> dict[str, Any]:
        if self.bus_index.setdefault(id_, len(self.buses)) < len(self.buses):
            raise _listed_twice(id_)
        if low_pu is not None and low_pu == high_pu:  # how an optimal power flow pins its source
            self._one_point_limits.append(id_)
            low_pu = high_pu = None
        self.buses.append(bus := {"id": id_, "base_kv": base_kv, "v_min_pu": low_pu, "v_max_pu": high_pu})
        return bus

    def add_buses(self, table: RowTable, columns: dict[str, NDArray[Any]]) -> None:
        """As `add_bus`, for the first table of them."""
        ids, pinned = columns["id"], columns["v_min_pu"] == columns["v_max_pu"]
        first = np.fromiter(map(self.bus_index.setdefault, ids.tolist(), count()), np.int64)
        for n in np.flatnonzero(first < np.arange(len(ids))).tolist():
            table.faults.setdefault(n, _listed_twice(ids[n]))
        self._one_point_limits += ids[pinned].tolist()
        columns["v_min_pu"][pinned] = columns["v_max_pu"][pinned] = np.nan
        self.buses.add_table(columns, len(ids))

    def bus(self, id_: str, user: object = None) -> dict[str, Any]:
        """The bus that an element refers to."""
        if id_ not in self.bus_index:
            raise InputError(f"{user} is at bus {quoted(id_)}, which is not listed")
        return self.buses.row(self.bus_index[id_])

    def draw_at(self, buses: Ints, kva: Complexes, *, by_generators: bool) -> None:
        """As `draw` and `feed`, for many loads at once."""
        for key, part in _parts(kva, by_generators).items():
            np.add.at(column := self.buses[key], buses, part)
            self.buses[key] = column

    def add_source(self, bus: str, vm_pu: float, va_deg: float, **in_a_fault: float | None) -> None:
        """Add a source. Two of one voltage on one bus are one."""
        source = {"bus": bus, "vm_pu": vm_pu, "va_deg": va_deg}
        if twin := next((each for each in self.sources if source.items() <= each.items()), None):
            join_sources(twin, in_a_fault)
        else:
            self.sources.append(source | in_a_fault)

    def add_star_point(self, owner: str, base_kv: float) -> dict[str, Any]:
        """Add the bus at which the windings of a transformer meet. It has no limits."""
        return self.add_bus(f"{owner} star point", base_kv, 0.0, 10.0)

    def hold_voltage(self, bus: str, control: VoltageControl) -> None:
        """Let a generator hold its bus's voltage. Those on one bus share the first one's set point."""
        if other := self.controls.get(bus):
            control = VoltageControl(
                other.vm_pu, *(a + b for a, b in zip(other[1:], control[1:], strict=True))
            )
        self.controls[bus] = control

    def vary_with_voltage(self, bus: dict[str, Any], impedance_kva: complex, current_kva: complex) -> None:
        """Add loads of constant impedance and of constant current, by what they draw at 1 p.u."""
        draw(bus, impedance_kva, as_shunt=True)
        if current_kva:
            self.constant_current_kva[bus["id"]] += current_kva
        self.note(
            "loads that vary with the voltage are in part shunts; a profile or a measurement of such a bus "
            "stands only for its constant power"
        )

    def refuse(self, element: object, cause: str, *buses: str) -> None:
        """Name an element that we cannot model. It is an error unless its buses are all without supply."""
        self._refusals.append(_Refusal(str(element), cause, buses))

    def islands(self) -> Ints:
        """For each bus, the first of those that closed branches join it to."""
        closed = self.branches["closed"]
        lines = np.array(self.line_of_switch, np.int64)
        closed[lines[(lines >= 0) & ~self.switches["closed"]]] = False
        ends = [
            list(map(self.bus_index.__getitem__, self.branches[end][closed].tolist()))
            for end in ("from", "to")
        ]
        return islands(len(self.buses), np.array(ends, np.int64).T)

    def finish(self) -> Inventory:
        """Mark the buses without supply, and return the grid or raise every problem."""
        self.settle()
        sources, island = {source["bus"] for source in self.sources}, self.islands()
        is_dark = ~np.isin(island, island[[self.bus_index[bus] for bus in sources]])
        dark = self.buses["id"][is_dark].tolist()
        self._judge_refusals(set(dark if sources else ()))
        if not sources:
            raise InputError([*self.problems, "no source is in service"])
        if dark:
            self.buses["dark"] = is_dark
            self.notes.append(f"an island has no supply, and is left so: bus {some(map(self._named, dark))}")
        if self.limited_sources and len(sources) > 1:  # switching moves no power to a lone source
            self.note(f"the limits of a source's power are not held: bus {some(self.limited_sources)}")
        if pinned := [bus for bus in self._one_point_limits if bus not in sources]:
            self.notes.append(f"voltage limits that are equal give way to the defaults: bus {some(pinned)}")
        try:
            grid = validate(self._listing(), self.notes)
        except InputError as error:
            raise InputError([*self.problems, *error.problems]) from None
        if self.problems:
            raise FaultyDocument(self.problems, grid.document())
        return self._at_operating_point(grid) if self.controls or self.constant_current_kva else grid

    def _at_operating_point(self, grid: Inventory) -> Inventory:
        point = operating_point(build(grid), self.controls, self.constant_current_kva)
        if point is None and not self.controls:
            raise InputError("the power flow of the normal state does not converge: check the units")
        if point is None:
            raise InputError(
                f"generators hold the voltage of bus {some(self.controls)} (a PV bus), and sda's power flow, "
                f"made for distribution grids with up to {MAX_HELD_BUSES} of these, finds no reactive power "
                "that does so; give them a fixed power"
            )
        load, shunt = point.load_kva[: len(self.buses)], point.shunt_kva[: len(self.buses)]
        held = np.isin(np.arange(len(load)), [self.bus_index[bus] for bus in self.controls])
        added = {"p_kw": load.real, "q_kvar": load.imag, "shunt_kw": shunt.real, "shunt_kvar": shunt.imag}
        for key, part in (added | {"generation_kvar": -load.imag * held}).items():
            grid.buses[key] += part
        if self.controls:
            self.notes.append(
                "generators that hold a voltage keep the reactive power that does so in the normal state, "
                f"however the grid is switched: bus {some(map(self._named, self.controls))}"
            )
        if point.at_limit:
            self.notes.append(
                "generators at their reactive limit do not reach their set voltage, as under enforce_q_lims: "
                f"bus {some(map(self._named, point.at_limit))}"
            )
        return grid

    def _named(self, bus: str) -> Named:
        return Named(bus, self.bus(bus).get("name"))

    def _judge_refusals(self, dark: set[str]) -> None:
        by_cause = defaultdict(list)
        for element, cause, buses in self._refusals:
            if not buses or not dark.issuperset(buses):
                by_cause[cause].append(element)
        for cause, elements in by_cause.items():
            more = f" and {len(elements) - 10} more" if len(elements) > 10 else ""
            self.problems.append(f"{', '.join(elements[:10])}{more}: cannot be modelled: {cause}")

    def _listing(self) -> Listing:
        head: dict[str, Any] = {"format": 1, "name": self.name[:MAX_ID_CHARS], "sources": self.sources}
        for key in ("base_kv", "v_min_pu", "v_max_pu"):  # what all buses share is said once
            if ((column := self.buses[key]) == column[0]).all():
                head[key], self.buses[key] = column.item(0), np.full(len(column), np.nan)
        lines = np.array(self.line_of_switch, np.int64)
        return Listing(head, self.buses, self.branches, self.switches, lines)


def _listed_twice(id_: str) -> InputError:
    return InputError(f"bus {quoted(id_)} is listed twice")


def draw(bus: dict[str, Any], kva: complex, *, as_shunt: bool = False) -> None:
    """Add to what a bus draws: at any voltage, or as a shunt does at 1 p.u."""
    _add(bus, {"shunt_kw": kva.real, "shunt_kvar": kva.imag} if as_shunt else _parts(kva, False))


def feed(bus: dict[str, Any], kva: complex) -> None:
    """Add what a generator gives. One that takes power, as a store that charges does, is a load."""
    _add(bus, _parts(-kva, True))


def count_as_generation(bus: dict[str, Any], kva: complex) -> None:
    """Say that this much of a bus's net load is given by a generator."""
    _add(bus, {"generation_kw": kva.real, "generation_kvar": kva.imag})


def _parts(kva: Any, by_generator: bool) -> dict[str, Any]:
    """What is drawn, in the fields of a bus. Only a generator's reactive power alone is generation."""
    given = -kva * (kva.real <= 0 if by_generator else kva.real < 0)
    return {"p_kw": kva.real, "q_kvar": kva.imag, "generation_kw": given.real, "generation_kvar": given.imag}


def _add(bus: dict[str, Any], parts: dict[str, float]) -> None:
    for key, part in parts.items():
        bus[key] = bus.get(key, 0.0) + part


def islands(count: int, links: Any) -> Ints:
    """For each of so many buses, the first that these pairs of buses join it to."""
    first, ends = np.arange(count), np.array(links, np.int64).reshape(-1, 2).T.copy()
    while ((met := first[ends])[0] != met[1]).any():
        np.minimum.at(first, met.max(axis=0), met.min(axis=0))
        while (first[first] != first).any():
            first = first[first]
    return first
