"""What the header of a profile's column means."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from sda_daemon.errors import InputError
from sda_daemon.formats.jsontext import quoted
from sda_daemon.grid.names import canonical
from sda_daemon.grid.network import Network


class Quantity(NamedTuple):
    """A column gives or scales this `part` of the power. `kilo` makes kW or kvar of it; None: a factor."""

    part: Literal["p", "q", "both"]
    kilo: float | None
    is_energy: bool = False  # that of each step, in place of its power


FACTOR = Quantity("both", None)
_SIZES = {"k": 1.0, "m": 1e3, "": 1e-3}
UNITS = {"pload": Quantity("p", None), "qload": Quantity("q", None)} | dict.fromkeys(
    ("factor", "pu", "p.u."), FACTOR
)
UNITS |= {size + "w" + h: Quantity("p", kilo, bool(h)) for size, kilo in _SIZES.items() for h in ("", "h")}
UNITS |= {size + "var" + h: Quantity("q", kilo, bool(h)) for size, kilo in _SIZES.items() for h in ("", "h")}
EVERY_BUS = ("all", "factor", "scale", "scaling")
_FACTOR_NAMES = ("", "p", "q", "load", "demand", "value", *EVERY_BUS)
_UNIT = "|".join(map(re.escape, UNITS))
_WITH_UNIT = re.compile(rf"(?P<name>.*?)(?:^|[\s_.:/,(\[]+)(?:in )?(?P<unit>{_UNIT})[)\]]?", re.IGNORECASE)
_LETTER = re.compile(r"(?:^|[\s_.:/]+)[pq]$|^[pq][\s_.:/]+", re.IGNORECASE)
_MAX_HEADER_CHARS = 300


class Column(NamedTuple):
    """`rank` settles which column a bus follows: its own (0), its profile's (1), or the one for all (2)."""

    buses: list[int]
    quantity: Quantity
    rank: int


def unit_of(header: str) -> tuple[str, Quantity | None]:
    """Split "7 [kW]" or "7_p_kw" into the name and the quantity."""
    if len(header) <= _MAX_HEADER_CHARS and (match := _WITH_UNIT.fullmatch(header)):
        return match["name"], UNITS[match["unit"].lower()]
    return header, None


def load_in(header: str) -> Quantity | None:
    """What a column beside a column of buses says of the load. "vm_pu" and "power factor" say nothing."""
    name, quantity = unit_of(header)
    return None if quantity == FACTOR and words(name) not in _FACTOR_NAMES else quantity


def words(header: str) -> str:
    """A header without case and punctuation."""
    return " ".join(re.findall(r"[^\W_]+", canonical(header).casefold()))


def folded(text: str) -> str:
    return " ".join(canonical(text).casefold().split())


def grouped(
    texts: Sequence[str | None], among: Iterable[int], key: Callable[[str], str] = folded
) -> dict[str, list[int]]:
    """These elements by their ids or names, in any case and spacing."""
    found = defaultdict(list)
    for n in among:
        if text := texts[n]:
            found[key(text)].append(n)
    return found


class BusFinder:
    """The buses and the profiles of a network: by id, or else by name, or else by id in another spelling."""

    def __init__(self, network: Network) -> None:
        self._real, self._ids = np.flatnonzero(~network.internal).tolist(), network.bus_ids
        self._exact = grouped(self._ids, self._real, canonical)
        self._folded, self._named, self._profiles = (
            grouped(texts, self._real) for texts in (self._ids, network.bus_names, network.bus_profile)
        )
        self.notes: list[str] = []

    def bus(self, name: str) -> int | None:
        if exact := self._exact.get(canonical(name)):
            return exact[0]
        plain = folded(name)
        forms = (plain, re.sub(r"^bus[\s_]*", "", plain), re.sub(r"[.,]0+$", "", plain))
        by_id = next((found[0] for form in forms if len(found := self._folded.get(form, [])) == 1), None)
        by_name = self._named.get(plain, [])
        if len(by_name) > 1 and by_id is None:
            raise InputError(f"more than one bus is named {quoted(name)}; give its id")
        if len(by_name) != 1:
            return by_id
        if by_id not in (None, by_name[0]) and not self.notes:
            self.notes.append(
                f"{quoted(name)} is the bus of that name, whose id is {quoted(self._ids[by_name[0]])}"
            )
        return by_name[0]

    def column(self, header: str, default: Quantity | None) -> Column | None:
        """The meaning of a header, or None if it names nothing in the network."""
        name, quantity = unit_of(header)
        for text, stated in ((header, None), (name, quantity), (_LETTER.sub("", name, count=1), quantity)):
            if (stated is None or stated.kilo is None) and folded(text) in self._profiles:
                return Column(self._profiles[folded(text)], stated or FACTOR, 1)
            if (bus := self.bus(text)) is not None:
                if (meant := stated or default) is None:
                    raise InputError(
                        f"column {quoted(header)} does not say whether it holds kW, MW or factors; "
                        f"head it {quoted(header + ' [kW]')}, or give --profile-unit"
                    )
                return Column([bus], meant, 0)
        if quantity is None and self.bus(re.split(r"\s*[(\[]|[\s_](?=[^\s_]*$)", header)[0]) is not None:
            raise InputError(f"column {quoted(header)} has a unit that is not kW, kvar, kWh, MW or pu")
        if "%" in header and words(header) in (*EVERY_BUS, "load factor"):
            raise InputError(f"column {quoted(header)} is in per cent; give factors, such as 0.45 for 45%")
        if quantity in (None, FACTOR) and (words(name) in EVERY_BUS or words(header) == "load factor"):
            return Column(self._real, FACTOR, 2)
        return Column(self._real, FACTOR, 2) if words(header) in EVERY_BUS else None
