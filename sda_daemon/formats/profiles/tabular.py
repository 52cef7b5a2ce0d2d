"""Profiles in one table: wide, with a column a bus or profile, or long, with a row a reading."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np

from sda_daemon.errors import InputError
from sda_daemon.formats.jsontext import quoted
from sda_daemon.formats.profiles.columns import BusFinder, Column, Quantity, load_in, unit_of, words
from sda_daemon.formats.profiles.series import Profiles, Steps, Term
from sda_daemon.formats.profiles.sources import ProfileTable
from sda_daemon.formats.profiles.times import HOUR_S
from sda_daemon.formats.reading import Named, some
from sda_daemon.formats.tables.headers import OF_GENERATION
from sda_daemon.formats.tables.table import TOTAL
from sda_daemon.grid.network import Floats, Network

_BUS_HEADERS = ("bus", "bus id", "bus name", "node", "id")
_WRONG_UNIT = 200  # times the file's load, or as small a part of it


def read(table: ProfileTable, network: Network, default: Quantity | None) -> Profiles:
    bus_column = next((c for c, name in enumerate(table.header) if words(name) in _BUS_HEADERS), None)
    return _wide(table, network, default) if bus_column is None else _long(table, bus_column, network)


def _wide(table: ProfileTable, network: Network, default: Quantity | None) -> Profiles:
    names = BusFinder(network)
    meanings = {column: names.column(table.header[column], default) for column in table.value_columns}
    known = {column: meaning for column, meaning in meanings.items() if meaning is not None}
    strangers = [table.header[column] for column in meanings if column not in known]
    # A library of shapes may hold more than this grid needs. A power that belongs nowhere is a mistake.
    lost = [name for name in strangers if (quantity := unit_of(name)[1] or default) and quantity.kilo]
    lost = [
        name for name in lost if name not in ("", "ignore") and not TOTAL.fullmatch(words(unit_of(name)[0]))
    ]
    if lost or not known:
        raise InputError(
            f"column {some(lost or strangers or [''])} names no bus or profile of {quoted(network.name)}; "
            f'head columns like {quoted(network.bus_ids[-1] + " [kW]")}, or "factor" to scale every load; '
            "--columns can rename or ignore them"
        )
    unused = [f"columns that name no bus or profile are not used: {some(strangers, 30)}"] * bool(strangers)
    steps, shapes = table.steps(range(table.rows), names.notes + unused), list(map(table.numbers, known))
    return _profiles(network, steps, shapes, list(known.values()), [table.header[column] for column in known])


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
    headers = [table.header[column] for column in quantities]
    if fed_in := list(filter(OF_GENERATION.search, headers)):
        raise InputError(
            f"column {some(fed_in)} holds generation, which may replace a bus's load or come on top of it; "
            'give what each bus draws in all as "p_kw" and "q_kvar", negative where it feeds in'
        )
    unused = [table.header[c] for c in table.value_columns if c != bus_column and c not in quantities]
    notes = [*names.notes, f"the loads are those of column {some(headers)}"]
    notes += [f"columns that hold no load are not used: {some(unused, 30)}"] * bool(unused)
    rows_of: dict[int, dict[tuple[object, int], int]] = defaultdict(dict)  # by time, and its repetition
    repeats: dict[object, Iterator[int]] = defaultdict(count)
    for row, (bus, time) in enumerate(zip(map(index.get, ids), table.time_columns.keys, strict=True)):
        rows_of[bus or 0][time, next(repeats[bus, time])] = row
    first = next(iter(rows_of.values()))
    steps = table.steps(list(first.values()), notes)
    for rows in (rows for rows in rows_of.values() if rows.keys() != first.keys()):
        pair = some([ids[0], ids[min(rows.values())]])
        raise InputError(f"buses {pair} have different times; every bus needs a row at every time")
    by_bus = [[rows[time] for time in first] for rows in rows_of.values()]
    shapes = [values[rows] for values in map(table.numbers, quantities) for rows in by_bus]
    columns = [Column([bus], quantity, 0) for quantity in quantities.values() for bus in rows_of]
    return _profiles(network, steps, shapes, columns, [header for header in headers for _ in rows_of])


def _profiles(
    network: Network, steps: Steps, shapes: list[Floats], columns: list[Column], headers: Sequence[str]
) -> Profiles:
    """Give each bus its terms. Without a column for reactive power, a bus keeps its power factor."""
    steady_kva, terms, unmoved = network.load_kva.copy(), [], []
    if energies := {n for n, column in enumerate(columns) if column.quantity.is_energy}:
        if np.ptp(between_s := np.diff(steps.times_s)) > 1:
            raise InputError(
                f"{quoted(headers[min(energies)])} holds energy, which needs steps of one length"
            )
        shapes = [s * HOUR_S / between_s[0] if n in energies else s for n, s in enumerate(shapes)]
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
    is_odd = peak_kw and file_kw and not 1 / _WRONG_UNIT < peak_kw / file_kw < _WRONG_UNIT / 10
    return [f"the profiles peak at {peak_kw / file_kw:.3g} times the loads; check the unit"] if is_odd else []
