"""The point list: which address of which station is which signal of which device."""

import csv
import io
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

from sda_daemon.errors import InputError
from sda_daemon.formats.files import read_bytes
from sda_daemon.formats.jsontext import quoted
from sda_daemon.formats.tables import Sheet, Table, read_sheets
from sda_daemon.formats.tables.table import text_of
from sda_daemon.grid import Network, branch_label, bus_label, feeders, find_branch, find_bus, find_switch
from sda_daemon.grid.names import canonical

MAX_ADDRESS = 2**24 - 1
BITS = 32
MAX_LIST_BYTES = 50_000_000
UNASSIGNED = "field"
"""The FTU that stands for all those that the network file does not name."""

_NEEDED = ("station", "address", "signal", "device")
_DEFAULTS = {"scale": 1.0, "offset": 0.0, "deadband": 0.0}
_REMARKS = ("name", "description", "comment", "note", "remark", "unit", "type")
_FORMULA = ("=", "+", "-", "@")


class Signal(StrEnum):
    POSITION = "position"
    LOCAL = "local"
    LOCKOUT = "lockout"
    FAULT = "fault"
    COMMAND = "command"
    SINGLE_COMMAND = "single_command"
    LOAD_KW = "load_kw"
    LOAD_KVAR = "load_kvar"
    FLOW_KW = "flow_kw"
    FLOW_KVAR = "flow_kvar"
    FLOW_A = "flow_a"
    HEAD_KW = "head_kw"
    HEAD_KVAR = "head_kvar"
    HEAD_A = "head_a"
    VOLTAGE_KV = "voltage_kv"
    VOLTAGE_PU = "voltage_pu"
    TAP_RATIO = "tap_ratio"


INDICATIONS = frozenset({Signal.POSITION, Signal.LOCAL, Signal.LOCKOUT, Signal.FAULT})
COMMANDS = frozenset({Signal.COMMAND, Signal.SINGLE_COMMAND})
OF_BUSES = frozenset({Signal.LOAD_KW, Signal.LOAD_KVAR, Signal.VOLTAGE_KV, Signal.VOLTAGE_PU})
POWERS = {
    Signal.LOAD_KW: Signal.LOAD_KVAR,
    Signal.FLOW_KW: Signal.FLOW_KVAR,
    Signal.HEAD_KW: Signal.HEAD_KVAR,
}
_OF_SWITCHES = (INDICATIONS | COMMANDS) - {Signal.FAULT}
_NEEDS = {
    **dict.fromkeys(_OF_SWITCHES, Signal.POSITION),
    **POWERS,
    **{reactive: active for active, reactive in POWERS.items()},
}


class DataPoint(NamedTuple):
    """A row of the list. A measurement is `offset + scale * value`; elsewhere a scale of -1 inverts."""

    station: str
    address: int
    signal: Signal
    device: str  # the id of a bus or a branch; "" for a whole station's local control
    scale: float = 1.0
    offset: float = 0.0
    deadband: float = 0.0
    bit: int | None = None  # of packed points or a bitstring, from 0


class PointList(NamedTuple):
    points: list[DataPoint]
    notes: tuple[str, ...] = ()  # on how the file was read

    def by_station(self) -> dict[str, list[DataPoint]]:
        stations = defaultdict(list)
        for point in self.points:
            stations[point.station].append(point)
        return dict(stations)


def default_points(network: Network) -> PointList:
    """A station for each FTU, with every signal of each switch, each feeder's amperes and each bus's load."""
    devices: dict[tuple[str, Signal], list[str]] = defaultdict(list)
    protection = Signal.LOCKOUT, Signal.FAULT
    heads = set(feeders(network).feeder.tolist())
    for k, (branch, ftu) in enumerate(zip(network.branch_ids, network.branch_ftu, strict=True)):
        if network.switchable[k] and network.remote[k]:
            for signal in (Signal.POSITION, Signal.COMMAND, *protection, *[Signal.HEAD_A] * (k in heads)):
                devices[ftu or UNASSIGNED, signal].append(branch)
    for k, (bus, ftu) in enumerate(zip(network.bus_ids, network.bus_ftu, strict=True)):
        if not network.internal[k] and (network.load_kva[k] or ftu):
            for signal in (Signal.LOAD_KW, Signal.LOAD_KVAR):
                devices[ftu or UNASSIGNED, signal].append(bus)
    block = 10 ** max(3, len(str(max(map(len, devices.values()), default=0))))
    order = (Signal.POSITION, Signal.COMMAND, Signal.LOAD_KW, Signal.LOAD_KVAR, *protection, Signal.HEAD_A)
    return PointList(
        [
            DataPoint(station, (order.index(signal) + 1) * block + number, signal, device)
            for station in dict.fromkeys(station for station, _ in devices)
            for signal in order
            for number, device in enumerate(devices.get((station, signal), ()), 1)
        ]
    )


def as_csv(points: Iterable[DataPoint]) -> str:
    def cell(value: object) -> str:
        if isinstance(value, float):
            return f"{value:.15g}"
        if value is None:
            return ""
        return f"'{value}" if str(value).startswith(_FORMULA) else str(value)

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [DataPoint._fields, *(map(cell, each) for each in points)]
    )
    return text.getvalue()


def read_points(
    path: Path, network: Network, stations: Collection[str], encoding: str | None = None
) -> PointList:
    """Read a CSV file or a workbook, and check it against the grid. An InputError lists what is wrong."""
    places: dict[DataPoint, str] = {}
    problems: list[str] = []
    notes: list[str] = []
    taken: dict[object, tuple[DataPoint, str]] = {}
    spelt = {canonical(station): station for station in stations}
    for sheet in read_sheets(path, read_bytes(path, MAX_LIST_BYTES), encoding):
        notes += sheet.notes
        if (table := _table(sheet)) is None:
            notes.append(f"{path}: sheet {quoted(sheet.name)} has no point list's header, and was left out")
            continue
        for line, row in zip(table.lines, _rows(table), strict=True):
            place = sheet.place(line)
            try:
                point = _point(row, network, spelt)
                _take(point, place.removeprefix(f"{path}: "), taken)
                places[point] = place
            except InputError as error:
                problems.append(f"{place}: {error}")
    if problems := problems or list(_lacking(places, path, stations)):
        raise InputError(problems[:100])
    return PointList(list(places), tuple(notes))


def _table(sheet: Sheet) -> Table | None:
    for start, row in enumerate(sheet.rows[:20]):
        header = [_column(text_of(cell)) for cell in row]
        if len({*_NEEDED} & {*header}) < 2:
            continue
        place = sheet.place(sheet.lines[start])
        if missing := [name for name in _NEEDED if name not in header]:
            raise InputError(f"{place}: the column {missing[0]} is missing")
        for name, cell in zip(header, row, strict=True):
            if (
                name
                and name.removesuffix("s") not in _REMARKS
                and (name not in DataPoint._fields or header.count(name) > 1)
            ):
                # A scale under another heading must not be passed over.
                raise InputError(
                    f"{place}: the column {quoted(cell)} is unknown or repeated; the columns are "
                    f"{', '.join(DataPoint._fields)}, and for remarks {', '.join(_REMARKS)}"
                )
        return Table.of(sheet, start, len(sheet.rows))
    return None


def _column(heading: str) -> str:
    name = heading.casefold()
    return "address" if name == "ioa" else name


def _rows(table: Table) -> Iterator[dict[str, str | float]]:
    columns: dict[str, Iterable[str | float]] = {}
    for k, name in enumerate(map(_column, table.header)):
        if name in ("address", "bit", *_DEFAULTS):  # a word such as "n/a" stays as it is
            cells = zip(table.numbers(k, shares=False).tolist(), table.texts(k), strict=True)
            columns[name] = [text if math.isnan(value) else value for value, text in cells]
        elif name in _NEEDED:
            columns[name] = [
                text[1:] if text[1:].startswith(_FORMULA) and text[0] == "'" else text
                for text in table.texts(k)
            ]
    return (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))


def _point(row: dict[str, str | float], network: Network, stations: Mapping[str, str]) -> DataPoint:
    address, device = _number(row, "address", 0.0), str(row["device"])
    if (station := stations.get(canonical(str(row["station"])))) is None:
        raise InputError(f"the config has no station {quoted(row['station'])}")
    if not (address.is_integer() and 1 <= address <= MAX_ADDRESS):
        raise InputError(f"the address must be a whole number from 1 to {MAX_ADDRESS}")
    try:
        signal = Signal("_".join(str(row["signal"]).casefold().split()))
    except ValueError:
        raise InputError(f"{quoted(row['signal'])} is no signal; there are {', '.join(Signal)}") from None
    for name in ("scale", "offset") if signal not in INDICATIONS | COMMANDS else ():
        if isinstance(word := row.get(name), str) and word.strip("-–—"):
            raise InputError(f"the {name} {quoted(word)} is not a number; give one, or leave the cell empty")
    scale, offset, deadband = (_number(row, name, default) for name, default in _DEFAULTS.items())
    bit = row.get("bit")
    if isinstance(bit, float) and (signal not in INDICATIONS or bit not in range(BITS)):
        raise InputError(f"only an indication takes a bit, which is a whole number from 0 to {BITS - 1}")
    if signal in INDICATIONS | COMMANDS and (abs(scale), offset, deadband) != (1, 0, 0):
        raise InputError(f"a {signal} takes no offset or deadband, and no scale but -1, which inverts it")
    if scale == 0 or deadband < 0:
        raise InputError("the scale must not be 0, nor the deadband negative")
    if device or signal is not Signal.LOCAL:
        device = _device(network, signal, device, station)
    return DataPoint(
        station,
        int(address),
        signal,
        device,
        scale,
        offset,
        deadband,
        None if not isinstance(bit, float) else int(bit),
    )


def _number(row: dict[str, str | float], name: str, default: float) -> float:
    return value if isinstance(value := row.get(name), float) else default


def _device(network: Network, signal: Signal, text: str, station: str) -> str:
    if signal in OF_BUSES:
        k = find_bus(network, text)
        id_, label, ftu = network.bus_ids[k], bus_label(network, k), network.bus_ftu[k]
    else:
        k = find_switch(network, text) if signal in _OF_SWITCHES else find_branch(network, text)
        id_, label, ftu = network.branch_ids[k], branch_label(network, k), network.branch_ftu[k]
    if signal in COMMANDS and not (network.switchable[k] and network.remote[k]):
        raise InputError(f"{label} is no remote switch, so it takes no command")
    if signal is Signal.TAP_RATIO and not network.transformer[k]:
        raise InputError(f"{label} is no transformer")
    if ftu not in (None, station):
        raise InputError(
            f"the network file gives {label} to FTU {quoted(ftu)}, so its station must have that name"
        )
    return id_


def _take(point: DataPoint, place: str, taken: dict[object, tuple[DataPoint, str]]) -> None:
    """The bits of one value share its address, and the indicators of one station may share a branch."""
    commands = point.signal in COMMANDS  # they have a range of addresses to themselves
    address = point.station, point.address, commands
    first, there = taken.setdefault(address, (point, place))
    if None not in (first.bit, point.bit):
        first, there = taken.setdefault((address, point.bit), (point, place))
    if first is not point:
        raise InputError(f"this address is also in {there}")
    first, there = taken.setdefault(
        (commands or point.signal, point.device or (point.station,)), (point, place)
    )
    if first is not point and (point.signal is not Signal.FAULT or first.station != point.station):
        raise InputError(f"this signal of this device is also in {there}")


def _lacking(places: dict[DataPoint, str], path: Path, stations: Collection[str]) -> Iterator[str]:
    if not places:
        yield f"{path}: there is no point under a header with the columns {', '.join(_NEEDED)}"
    present = {(point.station, point.signal, point.device) for point in places}
    for point, place in places.items():
        needed = _NEEDS.get(point.signal)
        if needed and point.device and (point.station, needed, point.device) not in present:
            yield f"{place}: a {point.signal} needs the device's {needed} from the same station"
    for station in sorted({*stations} - {point.station for point in places}):
        yield f"{path}: station {quoted(station)} of the config has no point"
