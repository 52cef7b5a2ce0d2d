"""The buses of a grid in tables: listed in one table or several, and which of them are sources."""

from typing import Any

from sda_daemon.errors import InputError
from sda_daemon.formats.jsontext import quoted
from sda_daemon.formats.reading import some
from sda_daemon.formats.tables.columns import Columns
from sda_daemon.formats.tables.headers import OF_GENERATION, OF_LOAD, OF_SHUNTS

_SOURCE_TYPES = {"source", "slack", "ref", "reference", "swing"}
_LIKELY_SOURCE_TYPES = {"substation", "3"}  # or a kiosk, and a textbook's load
_VOLTAGE_HOLDING_TYPES = {"pv", "2"}
_POWERS = ("p_kw", "q_kvar")
_GENERATION = {"p_kw": "generation_kw", "q_kvar": "generation_kvar"}


def merged_buses(tables: list[Columns], notes: list[str]) -> list[dict[str, Any]]:
    """The buses, each once. A later table, such as one of loads, may say more of those before it."""
    buses: list[dict[str, Any]] = []
    known: dict[Any, dict[str, Any]] = {}
    for table in sorted(tables, key=lambda table: (_is_of_appliances(table), _sign(table) < 0)):
        new = [dict(row) for row in table.rows if row.get("id") not in known]
        if len(new) < len(table.rows) or (known and _is_of_appliances(table) and _sign(table) < 0):
            _add_to(known, table, notes)
        else:
            buses += new
            known |= {bus.get("id"): bus for bus in new}
    if tables and not any(power in table.index for table in tables for power in _POWERS):
        notes.append('no table of buses has a column "p_kw" or "q_kvar", so they are taken as 0')
    return buses


def _is_of_appliances(table: Columns) -> bool:
    title = table.table.title
    is_titled = OF_LOAD.search(title) or OF_GENERATION.search(title) or OF_SHUNTS.search(title)
    return bool(is_titled) and not {"base_kv", "source", "type"} & table.index.keys()


def _sign(table: Columns) -> int:
    return -1 if OF_GENERATION.search(table.table.title) and not OF_LOAD.search(table.table.title) else 1


def _add_to(known: dict[Any, dict[str, Any]], table: Columns, notes: list[str]) -> None:
    place, sign = table.table.sheet.place(table.table.header_line), _sign(table)
    has_powers = any(row.get(power) for row in table.rows for power in _POWERS)
    if has_powers and OF_SHUNTS.search(table.table.title):
        raise InputError(f'{place}: head a shunt\'s power "shunt_kvar", negative for a capacitor')
    if sign < 0 and any(row.get("p_kw", 0) < 0 for row in table.rows):
        raise InputError(f"{place}: a negative power of a generator is ambiguous; give it as a load")
    if sign < 0:
        notes.append(f"{place}: taken for generation, by its title, and subtracted from the loads")
    loaded = {id_ for id_, bus in known.items() if any(bus.get(power) for power in _POWERS)}
    for number, row in enumerate(table.rows):
        id_ = quoted(row.get("id"))
        if (bus := known.get(row.get("id"))) is None:
            raise InputError(f"{table.place(number)}: bus {id_} is not in the table of buses")
        if sign > 0 and bus["id"] in loaded and any(row.get(power) for power in _POWERS):
            raise InputError(f"{table.place(number)}: bus {id_} has a load in two tables; keep one")
        for key, value in row.items():
            if key in (*_POWERS, "shunt_kw", "shunt_kvar"):
                bus[key] = bus.get(key, 0.0) + sign * value
                if sign < 0 and (part := _GENERATION.get(key)):
                    bus[part] = bus.get(part, 0.0) + value
            elif key in ("customers", *_GENERATION.values()):
                bus[key] = bus.get(key, 0) + value
            elif key in ("name", "type") and has_powers:  # those of the load
                continue
            elif bus.setdefault(key, value) != value:
                raise InputError(f'{table.place(number)}: bus {id_} has another "{key}" elsewhere; keep one')


def sources_among(
    buses: list[dict[str, Any]], listed: set[Any], named: Any, guesses: list[str], notes: list[str]
) -> list[dict[str, Any]]:
    """Take the marks of a source out of the buses, and return the sources that are not `listed` yet."""
    kinds = [bus.pop("type", "").casefold() for bus in buses]
    marks = [bus.pop("source", None) for bus in buses]
    voltages = [{key: bus.pop(key) for key in ("vm_pu", "va_deg") if key in bus} for bus in buses]
    rows = list(zip(buses, kinds, marks, strict=True))
    if holding := [bus.get("id") for bus, kind, _ in rows if kind in _VOLTAGE_HOLDING_TYPES]:
        raise InputError(
            f"bus {some(holding)} is of type PV, or 2: a bus that holds its voltage cannot be modelled in "
            'tables; make it "PQ", with its generation as a negative load'
        )
    if both := [bus.get("id") for bus, kind, mark in rows if kind in _SOURCE_TYPES and mark is False]:
        raise InputError(f'bus {some(both)} is a source by its type, and none by "source"; which is meant?')
    found = [
        bool(mark or kind in _SOURCE_TYPES or (named is not None and bus.get("id") == named))
        for bus, kind, mark in rows
    ]
    if not any(marks) and not listed and not any(found):
        found = [kind in _LIKELY_SOURCE_TYPES and mark is None for _, kind, mark in rows]
        if kinds.count("3") > max(len(buses) / 2, 1):
            raise InputError(
                "most buses are of type 3, which makes each a source, as in MATPOWER; "
                'write the types as "slack" and "PQ"'
            )
        # Beside a mark of the source, a voltage at other buses is a power flow's result or its start.
        if not any(found) and not all("vm_pu" in voltage for voltage in voltages):
            found = ["vm_pu" in voltage for voltage in voltages]
        if sum(found) > 1:
            ids = some(bus.get("id") for bus, is_source in zip(buses, found, strict=True) if is_source)
            guesses.append(
                f'bus {ids} were taken for sources by their type or voltage; add a column "source"'
            )
    own = {bus.get("id"): voltage for bus, voltage in zip(buses, voltages, strict=True)}
    new = [
        id_
        for bus, is_source in zip(buses, found, strict=True)
        if is_source and (id_ := bus.get("id")) not in listed
    ]
    sources = [{"bus": id_} | own.pop(id_, {}) for id_ in new]
    if any(own.values()):
        notes.append(f"a voltage is not used at bus {some(filter(own.get, own))}, only at a source")
    return sources
