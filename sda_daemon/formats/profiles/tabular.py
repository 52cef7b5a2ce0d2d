"""Profiles in one table: wide, with a column a bus or profile, or long, with a row a reading."""

import re
from collections.abc import Sequence

import numpy as np

from sda_daemon.errors import InputError
from sda_daemon.formats.jsontext import quoted
from sda_daemon.formats.profiles.columns import BusFinder, Column, Quantity, load_in, unit_of, words
from sda_daemon.formats.profiles.series import Profiles, Steps, Term
from sda_daemon.formats.profiles.sources import ProfileTable
from sda_daemon.formats.profiles.times import in_order
from sda_daemon.formats.reading import Named, some
from sda_daemon.formats.tables.headers import OF_GENERATION, OF_LOAD
from sda_daemon.grid.network import Floats, Network

_BUS_HEADERS = ("bus", "bus id", "bus name", "node", "id")
_TOTALS = ("total", "sum", "summe", "gesamt", "total load", "total p", "total q")
_POWER = re.compile(r"[pq]?|(re)?active( power)?|power|value|factor")
_WRONG_UNIT = 200  # times the file's load, or as small a part of it


def read(table: ProfileTable, network: Network, default: Quantity | None) -> Profiles:
    bus_column = next((c for c, name in enumerate(table.header) if words(name) in _BUS_HEADERS), None)
    return _wide(table, network, default) if bus_column is None else _long(table, bus_column, network)


def _wide(table: ProfileTable, network: Network, default: Quantity | None) -> Profiles:
    names, skipped = BusFinder(network), {*table.time_columns.all, *table.index_columns}
    meanings = {c: names.column(name, default) for c, name in enumerate(table.header) if c not in skipped}
    known = {column: meaning for column, meaning in meanings.items() if meaning is not None}
    strangers = [table.header[column] for column in meanings if column not in known]
    # A library of shapes may hold more than this grid needs. A power that belongs nowhere is a mistake.
    lost = [name for name in strangers if (quantity := unit_of(name)[1] or default) and quantity.kilo]
    lost = [name for name in lost if words(unit_of(name)[0]) not in _TOTALS]
    if lost or not known:
        raise InputError(
            f"column {some(lost or strangers or [''])} names no bus or profile of {quoted(network.name)}; "
            f'head columns like {quoted(network.bus_ids[-1] + " [kW]")}, or "factor" to scale every load'
        )
    times = table.times().noting(names.notes)
    if strangers:
        times = times.noting([f"columns that name no bus or profile are not used: {some(strangers, 30)}"])
    shapes = [table.numbers(column) for column in known]
    headers = [table.header[column] for column in known]
    return _profiles(network, in_order(times, table.time_place), shapes, list(known.values()), headers)


def _long(table: ProfileTable, bus_column: int, network: Network) -> Profiles:
    names, ids = BusFinder(network), table.texts(bus_column)
    index = {name: names.bus(name) for name in dict.fromkeys(ids)}
    if strangers := [name for name, bus in index.items() if bus is None]:
        place = table.place(ids.index(strangers[0]), bus_column)
        raise InputError(f"{place}: the network has no bus {some(strangers)}")
    quantities = {c: quantity for c, name in enumerate(table.header) if (quantity := load_in(name))}
    if unclear := [name for name in table.header if words(name) in ("p", "q")] or not quantities:
        found = f"column {some(unclear)} has no unit" if isinstance(unclear, list) else "no column is a power"
        raise InputError(f'{found}; head the powers "p_kw" and "q_kvar"')
    used = {bus_column, *quantities, *table.time_columns.all, *table.index_columns}
    unused = [name for column, name in enumerate(table.header) if column not in used]
    remarks = (*names.notes, *[f"columns that hold no load are not used: {some(unused, 30)}"] * bool(unused))
    remarks += _taken_for_loads([table.header[column] for column in quantities])
    row_bus = np.array([index[name] for name in ids])
    by_bus = np.argsort(row_bus, kind="stable")
    groups = np.split(by_bus, np.flatnonzero(np.diff(row_bus[by_bus])) + 1)
    values = {column: table.numbers(column) for column in quantities}
    axis, shapes, columns, headers = None, [], [], []
    steps_of: dict[
        tuple[tuple[str, ...], ...], Steps
    ] = {}  # buses mostly list the same times, which are read once
    for rows in groups:
        texts = tuple(table.time_columns.keys[row] for row in rows)
        if texts not in steps_of:
            steps_of[texts] = _steps(table, rows.tolist(), remarks)
        steps = steps_of[texts]
        axis = axis or steps._replace(rows=np.arange(len(rows)))
        if not np.array_equal(steps.times_s, axis.times_s):
            pair = some([ids[groups[0][0]], ids[rows[0]]])
            raise InputError(f"buses {pair} have different times; every bus needs a row at every time")
        for column, quantity in quantities.items():
            shapes.append(values[column][rows[steps.rows]])
            columns.append(Column([int(row_bus[rows[0]])], quantity, 0))
            headers.append(table.header[column])
    assert axis is not None  # a table has rows
    return _profiles(network, axis, shapes, columns, headers)


def _taken_for_loads(headers: list[str]) -> tuple[str, ...]:
    """Name the powers whose headers do not say that they are loads, and ask about generation."""
    if fed_in := [header for header in headers if OF_GENERATION.search(header)]:
        raise InputError(
            f"column {some(fed_in)} holds generation, which may replace a bus's load or come on top of it; "
            'give what each bus draws in all as "p_kw" and "q_kvar", negative where it feeds in'
        )
    others = [
        name for name in headers if not (OF_LOAD.search(name) or _POWER.fullmatch(words(unit_of(name)[0])))
    ]
    return (f"column {some(others)} is taken for the load",) if others else ()


def _steps(table: ProfileTable, rows: list[int], remarks: tuple[str, ...]) -> Steps:
    """Of one bus's rows. Read with the others, each new bus would seem a midnight."""
    return in_order(table.times(rows).noting(remarks), lambda row: table.time_place(rows[row]))


def _profiles(
    network: Network, steps: Steps, shapes: list[Floats], columns: list[Column], headers: Sequence[str]
) -> Profiles:
    """Give each bus its terms. Without a column for reactive power, a bus keeps its power factor."""
    steady_kva, terms, unmoved = network.load_kva.copy(), [], []
    for bus, (p, q) in enumerate(_followed(network, columns, headers)):
        nominal = complex(network.load_kva[bus])
        if p is not None:
            kw = columns[p].quantity.kilo or nominal.real
            kvar = nominal.imag * kw / nominal.real if q is None and nominal.real else 0.0
            terms.append(Term(p, bus, complex(kw, kvar)))
            steady_kva[bus] = 0 if nominal.real else 1j * nominal.imag
        if q is not None:
            terms.append(Term(q, bus, 1j * (columns[q].quantity.kilo or nominal.imag)))
            steady_kva[bus] = steady_kva[bus].real
        if p is None and q is None and nominal:
            unmoved.append(Named(network.bus_ids[bus], network.bus_names[bus]))
    notes = [f"buses without a profile keep the network file's load: {some(unmoved)}"] if unmoved else []
    return Profiles.of(steps, shapes, steady_kva, terms, notes + _doubts(network, shapes, terms))


def _followed(network: Network, columns: list[Column], headers: Sequence[str]) -> list[list[int | None]]:
    """For each bus, the column that its active power follows, and the one for its reactive power."""
    followed: list[list[int | None]] = [[None, None] for _ in network.bus_ids]
    ranks: dict[int, int] = {}
    for number, column in sorted(enumerate(columns), key=lambda item: item[1].rank):
        for bus in column.buses:
            if ranks.setdefault(bus, column.rank) != column.rank:
                continue
            for slot in {"p": (0,), "q": (1,), "both": (0, 1)}[column.quantity.part]:
                if (rival := followed[bus][slot]) is not None:
                    both = some([headers[rival], headers[number]])
                    raise InputError(f"columns {both} both set bus {quoted(network.bus_ids[bus])}; keep one")
                followed[bus][slot] = number
    return followed


def _doubts(network: Network, shapes: list[Floats], terms: list[Term]) -> list[str]:
    peaks = [float(np.abs(shape).max()) for shape in shapes]
    peak_kw = sum(peaks[term.shape] * abs(term.kva.real) for term in terms)
    file_kw = sum(abs(network.load_kva[term.bus].real) for term in terms if term.kva.real)
    if peak_kw and file_kw and not 1 / _WRONG_UNIT < peak_kw / file_kw < _WRONG_UNIT / 10:
        return [
            f"the profiles peak at {peak_kw / file_kw:.3g} times the network file's loads; check the unit"
        ]
    return []
