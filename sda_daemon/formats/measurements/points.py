"""What the name of a measured point means, such as `1 [A]` or `bus:7 [kW]`."""

import math
import re
from collections.abc import Iterator
from enum import StrEnum
from typing import Literal, NamedTuple

from sda_daemon.errors import InputError
from sda_daemon.formats.jsontext import quoted
from sda_daemon.formats.profiles.columns import folded, grouped
from sda_daemon.grid import Network
from sda_daemon.grid.names import canonical

Site = Literal["bus", "branch", "head"]
"""A branch is measured at its `from` end, and a head at the end nearer the source."""


class Quantity(StrEnum):
    """By its unit."""

    CURRENT = "A"
    ACTIVE = "kW"
    REACTIVE = "kvar"
    VOLTAGE = "kV"
    PER_UNIT = "pu"
    RATIO = "ratio"
    POSITION = "position"


class Point(NamedTuple):
    site: Site
    element: int
    quantity: Quantity


class Meaning(NamedTuple):
    points: list[Point]  # two where a power's name fits a branch and a bus
    factor: float
    is_stated: bool  # the name gives the site


_UNITS = {
    prefix + unit: (quantity, factor)
    for unit, quantity in (("w", Quantity.ACTIVE), ("var", Quantity.REACTIVE))
    for prefix, factor in (("k", 1.0), ("m", 1e3), ("", 1e-3))
}
_UNITS |= dict.fromkeys(("a", "amp", "amps", "ampere", "amperes"), (Quantity.CURRENT, 1.0))
_UNITS |= {"ka": (Quantity.CURRENT, 1e3), "kv": (Quantity.VOLTAGE, 1.0), "v": (Quantity.VOLTAGE, 1e-3)}
_UNITS |= {"kva": (Quantity.CURRENT, 1.0), "mva": (Quantity.CURRENT, 1e3), "ratio": (Quantity.RATIO, 1.0)}
_UNITS |= dict.fromkeys(("pu", "p.u."), (Quantity.PER_UNIT, 1.0))
_UNITS |= dict.fromkeys(("position", "state", "status", "closed"), (Quantity.POSITION, 1.0))
_WITH_UNIT = re.compile(
    rf"(.+?)[\s_.:/,(\[]+(?:in )?({'|'.join(map(re.escape, _UNITS))})\s*[)\]]?", re.IGNORECASE | re.DOTALL
)
_SYMBOL = re.compile(r"[\s_.:/]+(?:[ipqsuv]|vm|current|power|voltage)$|^[ipqsuv][\s_.:/]+", re.IGNORECASE)
_SITES: dict[str, Site] = {"bus": "bus", "node": "bus", "head": "head", "feeder": "head"}
_SITES |= dict.fromkeys(("branch", "line", "switch"), "branch")
_WITH_SITE = re.compile(rf"({'|'.join(_SITES)})[\s_:]*(.+)", re.IGNORECASE)
_MAX_CHARS = 300


def name_of(site: Site, element: str, quantity: Quantity) -> str:
    """The name that can mean nothing else."""
    return f"{site}:{element} [{quantity}]"


def has_unit(name: str) -> bool:
    return bool(_WITH_UNIT.fullmatch(name[:_MAX_CHARS]))


class PointFinder:
    """Finds a bus or a branch by its id, or else by its name, or else by either in another case."""

    def __init__(self, network: Network) -> None:
        self._network = network
        buses = [n for n, is_internal in enumerate(network.internal) if not is_internal]
        self._known = {
            of_buses: [grouped(ids, among, canonical), grouped(names, among), grouped(ids, among)]
            for of_buses, ids, names, among in (
                (True, network.bus_ids, network.bus_names, buses),
                (False, network.branch_ids, network.branch_names, range(len(network.closed))),
            )
        }

    def meaning(self, name: str) -> Meaning | None:
        """None if it names nothing in the grid. A branch's name without a unit is that of its position."""
        readings = [(name, "position")]
        if split := _WITH_UNIT.fullmatch(name[:_MAX_CHARS]):
            readings += [(text, split[2].lower()) for text in (split[1], _SYMBOL.sub("", split[1], count=1))]
        for text, unit in readings:
            quantity, factor = _UNITS[unit]
            for site, element in _spellings(text):
                if points := self._points(site, element, quantity):
                    if unit.endswith("va"):
                        bus = self._network.circuit.from_bus[points[0].element]
                        factor /= math.sqrt(3) * float(self._network.base_kv[bus])
                    return Meaning(points, factor, site is not None)
        return None

    def names_an_element(self, name: str) -> bool:
        """Whether it would be a point with another unit."""
        stem = re.split(r"\s*[(\[]", name[:_MAX_CHARS])[0]
        return any(folded(stem) in table for tables in self._known.values() for table in tables[1:])

    def _points(self, site: Site | None, text: str, quantity: Quantity) -> list[Point]:
        at_buses = quantity in (Quantity.VOLTAGE, Quantity.PER_UNIT)
        is_power = quantity in (Quantity.ACTIVE, Quantity.REACTIVE)
        sites: list[Site] = [site] if site else ["branch", "bus"]
        for rank, key in enumerate((canonical(text), folded(text), folded(text))):
            found = [
                Point(each, element, quantity)
                for each in sites
                if is_power or at_buses == (each == "bus")
                for element in self._known[each == "bus"][rank].get(key, ())
            ]
            if len(found) > len({point.site for point in found}):
                raise InputError(f"more than one bus or branch is named {quoted(text)}; give its id")
            if found:
                return found
        return []


def _spellings(text: str) -> Iterator[tuple[Site | None, str]]:
    site, colon, element = text.partition(":")
    if colon and site in _SITES:
        yield _SITES[site], element
    yield None, text
    if split := _WITH_SITE.fullmatch(text):
        yield _SITES[split[1].lower()], split[2]
