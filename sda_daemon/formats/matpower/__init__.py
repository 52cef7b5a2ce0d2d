"""MATPOWER cases. A bus's id is its number, and a branch's is its row, counted from 1."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sda_daemon.errors import InputError
from sda_daemon.formats.draft import Draft, draw, feed
from sda_daemon.formats.elements import Elements, objects
from sda_daemon.formats.files import write_atomically
from sda_daemon.formats.matpower.case import COLUMNS, NO_BEARING, READ, UNMODELLED, Case
from sda_daemon.formats.operating_point import VoltageControl
from sda_daemon.formats.reading import GridFile, Moves, some
from sda_daemon.formats.row import Row

_PQ, _PV, _REFERENCE, _ISOLATED = 1, 2, 3, 4
_NEEDED_COLUMNS = {"bus": 10, "gen": 8, "branch": 11, "dcline": 3}
_OF_TOPOLOGY = re.compile(r"switch|breaker|recloser|(?<![a-z])(tie|sw(?![a-z]))", re.IGNORECASE)


def read(case: Case, name: str) -> GridFile:
    """Read a case from its matrices."""
    if missing := [key for key in ("baseMVA", "bus", "gen", "branch") if key not in case.fields]:
        raise InputError(f"not a MATPOWER case: it sets no {', '.join(missing)}")
    if case.fields["baseMVA"].size != 1 or not 0 < case.fields["baseMVA"].item() < math.inf:
        raise InputError("baseMVA must be one number greater than 0")
    draft = Draft(name, notes=list(case.notes))
    buses = _add_buses(case, draft)
    _add_generators(case, buses, draft)
    conductances = case.fields["branch_g"].ravel().tolist() if "branch_g" in case.fields else []
    # A TAP of 0 marks a line. Some converters write 1 for that, and then never 0.
    taps = {row.get("TAP") for row in _rows(case, "branch")}
    line_tap = 0.0 if 0 in taps else 1.0
    if 1 in taps and line_tap:
        draft.note("no branch has a TAP of 0, so those with a TAP of 1 are taken for lines")
    for row in _rows(case, "branch"):
        with draft.element(row):
            g_pu = conductances[row.key - 1] if row.key <= len(conductances) else 0.0
            draft.branches.append(_branch(row, line_tap, g_pu, case.fields["baseMVA"].item(), buses, draft))
    _add_names(case, "bus_name", draft.buses, draft)
    _add_names(case, "branch_name", draft.branches, draft)
    _refuse_the_rest(case, draft)

    def write(moves: Moves, out: Path) -> None:
        write_atomically(out, case.with_status({int(id_) - 1: closed for id_, closed in moves.items()}))

    return GridFile(draft.finish(), write, draft.notes)


def _rows(case: Case, table: str) -> Iterator[Row]:
    matrix = case.fields[table]
    if matrix.size and matrix.shape[1] < _NEEDED_COLUMNS[table]:
        raise InputError(f"{table} has {matrix.shape[1]} columns, and needs {_NEEDED_COLUMNS[table]}")
    for number, values in enumerate(matrix.tolist() if matrix.size else (), start=1):
        label = table if table == "branch" else f"{table} in row"
        yield Row(label, number, dict(zip(COLUMNS[table], values, strict=False)))


def _add_buses(case: Case, draft: Draft) -> dict[str, Row]:
    buses, no_base = {}, []
    for row in _rows(case, "bus"):
        with draft.element(row):
            id_ = row.reference("BUS_I")
            if row.number("BUS_TYPE") not in (_PQ, _PV, _REFERENCE, _ISOLATED):
                raise InputError(f"{row}: BUS_TYPE must be 1, 2, 3 or 4, not {row.number('BUS_TYPE'):g}")
            if row.number("BASE_KV") <= 0:
                no_base.append(id_)
            low_pu = row.number("VMIN") if row.get("VMIN") is not None and row.get("VMAX") else None
            bus = draft.add_bus(id_, max(row.number("BASE_KV"), 0) or 1.0, low_pu, row.limit("VMAX"))
            draw(bus, complex(row.number("PD"), row.number("QD")) * 1000)
            draw(bus, complex(row.number("GS"), -row.number("BS")) * 1000, as_shunt=True)
            buses[id_] = row
    draft.settle()
    for id_ in no_base:
        draft.refuse(f"bus {id_}", "it has no base voltage; set BASE_KV")
    return buses


def _add_generators(case: Case, buses: dict[str, Row], draft: Draft) -> None:
    held = set()
    for row in _rows(case, "gen"):
        with draft.element(row):
            bus = draft.bus(row.reference("GEN_BUS"), row)
            id_, kind = bus["id"], buses[bus["id"]].number("BUS_TYPE")
            if row.number("GEN_STATUS") <= 0 or id_ in held:
                continue
            if kind == _REFERENCE:
                draft.add_source(id_, row.positive("VG"), buses[id_].number("VA"))
                held.add(id_)
                draft.limited_sources += [id_] * (0 < (row.get("PMAX") or 0) < math.inf)
            elif kind == _PV:
                feed(bus, row.number("PG") * 1000)
                limits = row.bounds("QMIN", "QMAX") if row.get("QMIN") or row.get("QMAX") else ()
                kvar = (1000 * mvar for mvar in (row.number("QG"), *limits))
                draft.hold_voltage(id_, VoltageControl(row.positive("VG"), *kvar))
            else:
                feed(bus, complex(row.number("PG"), row.number("QG")) * 1000)


def _branch(
    row: Row, line_tap: float, g_pu: float, base_mva: float, buses: dict[str, Row], draft: Draft
) -> dict[str, Any]:
    start, end = (draft.bus(row.reference(column), row) for column in ("F_BUS", "T_BUS"))
    base_ohm = end["base_kv"] ** 2 / base_mva
    ratio, shift_deg = row.number("TAP") or 1.0, row.number("SHIFT")
    is_line = row.number("TAP") == line_tap and not shift_deg and start["base_kv"] == end["base_kv"]
    if any(0 < abs(row.get(column) or 0) < 360 for column in ("ANGMIN", "ANGMAX")):
        draft.note("the limits of a branch's angle, ANGMIN and ANGMAX, are not held")
    connected = all(buses[bus["id"]].number("BUS_TYPE") != _ISOLATED for bus in (start, end))
    return {
        "id": str(row.key),
        "from": start["id"],
        "to": end["id"],
        "r_ohm": row.number("BR_R") * base_ohm,
        "x_ohm": row.number("BR_X") * base_ohm,
        "b_us": row.number("BR_B") / base_ohm * 1e6,
        "g_us": g_pu / base_ohm * 1e6,
        "rating_a": (row.limit("RATE_A") or 0) * 1000 / (math.sqrt(3) * end["base_kv"]) or None,
        "rated_by_power": bool(row.limit("RATE_A")),
        "closed": connected and row.number("BR_STATUS") != 0,
        "switchable": connected and is_line,
        "transformer": None if is_line else {"ratio": ratio, "shift_deg": shift_deg},
    }


def _add_names(case: Case, field: str, elements: Elements, draft: Draft) -> None:
    names = case.texts.get(field, [])
    if len(names) == len(elements):
        elements["name"] = objects(names)
    elif field in case.texts:
        draft.note(f"{field} is not used: it has {len(names)} names for {len(elements)} rows")


def _refuse_the_rest(case: Case, draft: Draft) -> None:
    for row in _rows(case, "dcline") if "dcline" in case.fields else ():
        if row.get("BR_STATUS"):
            draft.refuse(row, "it is a DC link; replace it by a load and a generator")
    for name in UNMODELLED:
        if name in case.fields and case.fields[name].any():
            draft.refuse(f"the table {name}", "sda has no model of what it holds")
    others = [name for name in (*case.fields, *case.texts) if name not in (*READ, *NO_BEARING)]
    for name in others:
        if _OF_TOPOLOGY.search(name) and (name in case.texts or case.fields[name].size):
            cause = "it seems to list switches or ties; make them rows of branch, with their BR_STATUS"
            draft.refuse(f"the field {name}", cause)
    if others:
        draft.note(f"fields that are not used: {some(others, 20)}")
