"""pandapower's buses, and the elements that stand on one bus."""

import json
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from sda_daemon.formats.draft import Draft, draw, with_magnitude
from sda_daemon.formats.pandapower.frames import Net
from sda_daemon.formats.row import Row, id_of

_BRANCH_TABLES = ("line", "trafo", "impedance", "switch")
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_CAUSES = {
    "trafo3w": "it has three windings; replace it by three two-winding transformers",
    "xward": "it holds a voltage; replace it by a ward",
    "dcline": "it is a DC link; replace it by a load and an sgen",
}


def add_buses(net: Net, draft: Draft) -> set[str]:
    """Add the buses with their loads and sources. Return the ids of those out of service."""
    old_places = {id_of(row.key): [row.get("x"), row.get("y")] for row in net.rows("bus_geodata")}
    out_of_service = set()
    for row in net.rows("bus"):
        with draft.element(row):
            low_pu = None if row.get("min_vm_pu") is None else row.number("min_vm_pu")
            draft.add_bus(id_of(row.key), row.positive("vn_kv"), low_pu, row.limit("max_vm_pu"))
            draft.buses[id_of(row.key)] |= _place(row, old_places.get(id_of(row.key))) | {
                "ftu": row.get("ftu"),
                "name": row.get("name"),
            }
            if not row.flag("in_service"):
                out_of_service.add(id_of(row.key))
    draft.settle()
    for table, add in _ELEMENTS.items():
        for row in net.rows(table):
            with draft.element(row):
                if row.flag("in_service") and row.reference("bus") not in out_of_service:
                    add(row, draft.bus(row.reference("bus"), row), draft)
    _refuse_the_rest(net, draft)
    return out_of_service


def _place(row: Row, old_place: list[Any] | None) -> dict[str, float]:
    with suppress(KeyError, TypeError, ValueError, OverflowError, RecursionError):  # we can draw without it
        geo = row.get("geo")
        x, y = map(
            float, (old_place or (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"])[:2]
        )
        if math.isfinite(x + y):
            return {"x": x, "y": y}
    return {}


def _kva(row: Row, active: str = "p_mw", reactive: str = "q_mvar") -> complex:
    return complex(row.number(active), row.number(reactive, 0.0)) * row.number("scaling", 1.0) * 1000


def _load(row: Row, bus: dict[str, Any], draft: Draft) -> None:
    shares = [key for key in map(str, row.fields) if key.startswith(("const_z", "const_i"))]
    if varying := [key for key in shares if row.number(key, 0.0)]:
        draft.refuse(row, f"its power varies with the voltage; set {' and '.join(varying)} to 0", bus["id"])
    draw(bus, _kva(row))


def _static_generator(row: Row, bus: dict[str, Any], draft: Draft) -> None:
    draw(bus, -_kva(row))


def _unbalanced(row: Row, bus: dict[str, Any], draft: Draft) -> None:
    kva = sum(_kva(row, f"p_{phase}_mw", f"q_{phase}_mvar") for phase in "abc")
    draw(bus, kva if row.table == "asymmetric_load" else -kva)
    if (note := "unbalanced loads and generators count with the sum of their phases") not in draft.notes:
        draft.notes.append(note)


def _motor(row: Row, bus: dict[str, Any], draft: Draft) -> None:
    share = row.number("loading_percent", 100.0) / row.positive("efficiency_percent", 100.0)
    p_kw = row.number("pn_mech_mw") * 1000 * share * row.number("scaling", 1.0)
    draw(bus, with_magnitude(abs(p_kw) / row.positive("cos_phi"), p_kw))


def _shunt(row: Row, bus: dict[str, Any], draft: Draft) -> None:
    if row.flag("step_dependency_table", False):
        draft.refuse(row, "its steps come from a table; give the present power in q_mvar", bus["id"])
    scale = row.number("step", 1.0) * (bus["base_kv"] / row.positive("vn_kv", bus["base_kv"])) ** 2
    draw(bus, complex(row.number("p_mw", 0.0), row.number("q_mvar")) * 1000 * scale, as_shunt=True)


def _ward(row: Row, bus: dict[str, Any], draft: Draft) -> None:
    draw(bus, _kva(row, "ps_mw", "qs_mvar"))
    draw(bus, _kva(row, "pz_mw", "qz_mvar"), as_shunt=True)


def _external_grid(row: Row, bus: dict[str, Any], draft: Draft) -> None:
    draft.add_source(bus["id"], row.positive("vm_pu", 1.0), row.number("va_degree", 0.0))


def _generator(row: Row, bus: dict[str, Any], draft: Draft) -> None:
    if any(source["bus"] == bus["id"] for source in draft.sources):
        draw(bus, complex(-1000 * row.number("p_mw") * row.number("scaling", 1.0)))
    elif row.flag("slack", False):
        _external_grid(row, bus, draft)
    else:
        draft.refuse(row, "it holds its bus's voltage; replace it by an sgen of fixed power", bus["id"])


_ELEMENTS: dict[str, Callable[[Row, dict[str, Any], Draft], None]] = {
    "ext_grid": _external_grid,
    "gen": _generator,
    "load": _load,
    "storage": _load,
    "sgen": _static_generator,
    "asymmetric_load": _unbalanced,
    "asymmetric_sgen": _unbalanced,
    "motor": _motor,
    "shunt": _shunt,
    "ward": _ward,
}


def _refuse_the_rest(net: Net, draft: Draft) -> None:
    """Refuse whatever else is in service on a bus, so that a kind of element new to pandapower is too."""
    for table in net.element_tables():
        if table in _ELEMENTS or table in _BRANCH_TABLES or table.startswith(("res_", "_")):
            continue
        for row in net.rows(table):
            with draft.element(row):
                columns = [column for column in _BUS_COLUMNS if column in row.fields]
                if columns and "in_service" in row.fields and row.flag("in_service"):
                    cause = _CAUSES.get(table, "sda has no model of this kind of element")
                    draft.refuse(row, cause, *map(row.reference, columns))
    if any(row.get("in_service") for row in net.rows("controller")):
        draft.notes.append("controllers are not run: taps and set points stay as the net has them")
