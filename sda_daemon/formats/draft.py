"""A grid on its way in from another tool's format."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sda_daemon.errors import InputError
from sda_daemon.formats.build import build
from sda_daemon.formats.infeeds import join_sources
from sda_daemon.formats.inventory import Inventory
from sda_daemon.formats.jsontext import quoted
from sda_daemon.formats.operating_point import MAX_HELD_BUSES, VoltageControl, operating_point
from sda_daemon.formats.reading import FaultyDocument, Named, some
from sda_daemon.formats.row_table import RowTable
from sda_daemon.formats.schema import MAX_ID_CHARS
from sda_daemon.formats.validation import MAX_PROBLEMS, validate


class _Refusal(NamedTuple):
    element: str
    cause: str
    buses: tuple[str, ...]


@dataclass
class Draft:
    """The fields of a network file as a reader collects them, with what it has to say."""

    name: str
    buses: dict[str, dict[str, Any]] = field(default_factory=dict)
    branches: list[dict[str, Any]] = field(default_factory=list)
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
    ) -> None:
        if id_ in self.buses:
            raise InputError(f"bus {quoted(id_)} is listed twice")
        if low_pu is not None and low_pu == high_pu:  # how an optimal power flow pins its source
            self._one_point_limits.append(id_)
            low_pu = high_pu = None
        self.buses[id_] = {"id": id_, "base_kv": base_kv, "v_min_pu": low_pu, "v_max_pu": high_pu}

    def bus(self, id_: str, user: object) -> dict[str, Any]:
        """The bus that an element refers to."""
        if id_ not in self.buses:
            raise InputError(f"{user} is at bus {quoted(id_)}, which is not listed")
        return self.buses[id_]

    def add_source(self, bus: str, vm_pu: float, va_deg: float, **in_a_fault: float | None) -> None:
        """Add a source. Two of one voltage on one bus are one."""
        source = {"bus": bus, "vm_pu": vm_pu, "va_deg": va_deg}
        if twin := next((each for each in self.sources if source.items() <= each.items()), None):
            join_sources(twin, in_a_fault)
        else:
            self.sources.append(source | in_a_fault)

    def add_star_point(self, owner: str, base_kv: float) -> dict[str, Any]:
        """Add the bus at which the windings of a transformer meet. It has no limits."""
        self.add_bus(f"{owner} star point", base_kv, 0.0, 10.0)
        return self.buses[f"{owner} star point"]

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

    def islands(self) -> list[set[str]]:
        """The sets of buses that closed branches join."""
        opened = {k for k, b in enumerate(self.branches) for s in b.get("switches", ()) if not s["closed"]}
        closed = [
            (b["from"], b["to"]) for k, b in enumerate(self.branches) if b["closed"] and k not in opened
        ]
        return islands(self.buses, closed)

    def finish(self) -> Inventory:
        """Mark the buses without supply, and return the grid or raise every problem."""
        self.settle()
        sources = {source["bus"] for source in self.sources}
        dark = {bus for island in self.islands() if not island & sources for bus in island}
        self._judge_refusals(dark if sources else set())
        if not sources:
            raise InputError([*self.problems, "no source is in service"])
        for bus in dark:
            self.buses[bus]["dark"] = True
        if dark:
            names = some(self._named(bus) for bus in self.buses if bus in dark)
            self.notes.append(f"an island has no supply, and is left so: bus {names}")
        if self.limited_sources and len(sources) > 1:  # switching moves no power to a lone source
            self.note(f"the limits of a source's power are not held: bus {some(self.limited_sources)}")
        if pinned := [bus for bus in self._one_point_limits if bus not in sources]:
            self.notes.append(f"voltage limits that are equal give way to the defaults: bus {some(pinned)}")
        try:
            grid = validate(self._data(), self.notes)
        except InputError as error:
            raise InputError([*self.problems, *error.problems]) from None
        if self.problems:
            raise FaultyDocument(self.problems, grid.document)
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
        added = point.load_kva.tolist(), point.shunt_kva.tolist()
        for bus, load, shunt in zip(grid.document.buses, *added, strict=False):
            bus.p_kw, bus.q_kvar = bus.p_kw + load.real, bus.q_kvar + load.imag
            bus.shunt_kw, bus.shunt_kvar = bus.shunt_kw + shunt.real, bus.shunt_kvar + shunt.imag
            if bus.id in self.controls:
                bus.generation_kvar -= load.imag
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
        return Inventory.of(grid.document)

    def _named(self, bus: str) -> Named:
        return Named(bus, self.buses[bus].get("name"))

    def _judge_refusals(self, dark: set[str]) -> None:
        by_cause = defaultdict(list)
        for element, cause, buses in self._refusals:
            if not buses or not dark.issuperset(buses):
                by_cause[cause].append(element)
        for cause, elements in by_cause.items():
            more = f" and {len(elements) - 10} more" if len(elements) > 10 else ""
            self.problems.append(f"{', '.join(elements[:10])}{more}: cannot be modelled: {cause}")

    def _data(self) -> dict[str, Any]:
        buses = list(self.buses.values())
        data: dict[str, Any] = {
            "format": 1,
            "name": self.name[:MAX_ID_CHARS],
            "sources": self.sources,
            "buses": buses,
        }
        for key in ("base_kv", "v_min_pu", "v_max_pu"):  # what all buses share is said once
            values = {bus[key] for bus in buses}
            if len(values) == 1 and None not in values:
                data[key] = values.pop()
                for bus in buses:
                    del bus[key]
        return data | {"branches": self.branches}


def draw(bus: dict[str, Any], kva: complex, *, as_shunt: bool = False) -> None:
    """Add to what a bus draws: at any voltage, or as a shunt does at 1 p.u."""
    active, reactive = ("shunt_kw", "shunt_kvar") if as_shunt else ("p_kw", "q_kvar")
    if kva.real < 0 and not as_shunt:
        count_as_generation(bus, -kva)
    bus[active] = bus.get(active, 0.0) + kva.real
    bus[reactive] = bus.get(reactive, 0.0) + kva.imag


def feed(bus: dict[str, Any], kva: complex) -> None:
    """Add what a generator gives. One that takes power, as a store that charges does, is a load."""
    draw(bus, -kva)
    if not kva.real:  # `draw` takes that for a load
        count_as_generation(bus, kva)


def count_as_generation(bus: dict[str, Any], kva: complex) -> None:
    """Say that this much of a bus's net load is given by a generator."""
    if kva and kva.real >= 0:
        bus["generation_kw"] = bus.get("generation_kw", 0.0) + kva.real
        bus["generation_kvar"] = bus.get("generation_kvar", 0.0) + kva.imag


def islands(buses: Iterable[str], links: Iterable[tuple[str, str]]) -> list[set[str]]:
    """The sets of buses that the links join."""
    island = {bus: [bus] for bus in buses}
    for a, b in links:
        one, other = island.get(a) or island.setdefault(a, [a]), island.get(b) or island.setdefault(b, [b])
        if one is not other:
            if len(one) < len(other):
                one, other = other, one
            one += other
            for bus in other:
                island[bus] = one
    return [set(each) for each in {each[0]: each for each in island.values()}.values()]
