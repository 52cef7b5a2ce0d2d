"""pandapower's buses, and the elements that stand on one bus."""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pydantic_core import from_json

from sda_daemon.formats.draft import Draft, draw, feed
from sda_daemon.formats.infeeds import (
    add_converter,
    add_machine,
    as_source,
    asynchronous_ohm,
    synchronous_ohm,
)
from sda_daemon.formats.operating_point import VoltageControl
from sda_daemon.formats.pandapower.frames import Net
from sda_daemon.formats.row import Row, id_of
from sda_daemon.formats.row_table import RowTable
from sda_daemon.formats.windings import with_magnitude
from sda_daemon.grid.fault_levels import USUAL_RX
from sda_daemon.grid.network import Bools, Ints

_BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance", "switch")
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_CAUSES = {"dcline": "it is a DC link; replace it by a load and an sgen"}
_NO_LIMIT_PU = 2.0  # once one bus has limits, pandapower gives the others 0 and this
_SHARES = [f"const_{kind}{of}_percent" for kind in "zi" for of in ("", "_p", "_q")]


def add_buses(net: Net, draft: Draft) -> Bools:
    """Add the buses with their loads and sources. Return which of the net's buses are in service."""
    with draft.elements(buses := net.rows("bus")):
        in_service = _add_bare_buses(buses, net.rows("bus_geodata"), draft)
    draft.settle()
    tables = {name: _in_service(net.rows(name), buses, in_service, draft) for name in _ELEMENTS}
    for name, (table, at) in tables.items():
        if table:
            with draft.elements(table):
                _ELEMENTS[name](table, at, draft)
    options = net.options()
    for id_, rows in _loads_that_say_more(*tables["load"], options, draft).items():
        with draft.element(f"bus {id_}"):
            _describe_by_loads(draft.bus(id_), rows)
            if options.flag("voltage_depend_loads"):
                _vary_with_voltage(draft.bus(id_), rows, draft)
    if generators := _in_service(net.rows("gen"), buses, in_service, draft)[0]:
        solved_mvar = {row.key: row.get("q_mvar") for row in net.rows("res_gen")}
        for row in generators:
            with draft.element(row):
                solved = row._replace(fields=row.fields | {"q_mvar": solved_mvar.get(row.key)})
                _generator(solved, draft.bus(row.reference("bus")), draft, options.flag("enforce_q_lims"))
    _refuse_the_rest(net, draft)
    return in_service


def buses_at(table: RowTable, column: str, buses: RowTable, draft: Draft) -> Ints:
    """The places in the draft of the buses that a column refers to; -1 in a faulty row."""
    found = table.rows_in(buses, column)
    for n in np.flatnonzero(found < 0).tolist():
        table.judge(n, lambda row: draft.bus(row.reference(column), row))
    return found


def _add_bare_buses(table: RowTable, old_places: RowTable, draft: Draft) -> Bools:
    """Return which are in service."""
    columns = {"id": table.ids(), "v_min_pu": table.limit("min_vm_pu"), "v_max_pu": table.limit("max_vm_pu")}
    columns["v_max_pu"][columns["v_max_pu"] == _NO_LIMIT_PU] = np.nan
    columns |= {
        key: table.get(key) for key in ("name", "ftu", "customers", "priority") if key in table.columns
    }
    places = table.get("geo").tolist()
    if old_places:
        by_id = {id_of(row.key): _old_place(row) for row in old_places}
        places = list(map(by_id.get, columns["id"], places))
    xy = np.array(list(map(_place, places)), complex)
    columns["x"], columns["y"] = np.where(np.isfinite(xy), [xy.real, xy.imag], np.nan)
    draft.add_buses(table, columns | {"base_kv": table.positive("vn_kv")})
    return table.flag("in_service")


def _in_service(table: RowTable, buses: RowTable, in_service: Bools, draft: Draft) -> tuple[RowTable, Ints]:
    """Those of the rows that are sound and count, and the places of their buses."""
    if not table:
        return table, np.empty(0, np.int64)
    with draft.elements(table):
        is_on = table.flag("in_service")
    with draft.elements(table := table.where(is_on)):
        at = buses_at(table, "bus", buses, draft)
    live = np.append(in_service, False)[at]
    return table.where(live), at[live]


def _old_place(row: Row) -> Any:
    """pandapower 2 has a table of places, with columns x and y or with GeoJSON."""
    plain = [row.get("x"), row.get("y")]
    return row.get("geo") if None in plain else {"coordinates": plain}


def _place(geo: Any) -> complex:
    try:
        point = (from_json(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
        return complex(float(point[0]), float(point[1]))
    except (LookupError, TypeError, ValueError, OverflowError):
        return math.nan  # we can draw without it


def _loads_that_say_more(loads: RowTable, buses: Ints, options: Row, draft: Draft) -> dict[str, list[Row]]:
    """The loads of each bus where any has more to say than its power."""
    by_bus: dict[str, list[Row]] = defaultdict(list)
    if loads:
        with draft.element(options):
            options.flag("voltage_depend_loads")
    if (marked := loads.states("customers", "priority") | loads.states(*_SHARES, but=0)).any():
        for row in loads.where(np.isin(buses, buses[marked])):
            by_bus[row.reference("bus")].append(row)
    return by_bus


def _describe_by_loads(bus: dict[str, Any], loads: list[Row]) -> None:
    """Where the bus does not say, its customers are those of its loads, and its priority their highest."""
    for column, together in (("customers", sum), ("priority", max)):
        stated = [value for load in loads if type(value := load.get(column)) in (int, float)]
        if stated and column not in bus:
            bus[column] = together(stated)


def _vary_with_voltage(bus: dict[str, Any], loads: list[Row], draft: Draft) -> None:
    """As in pandapower, the loads' mean shares hold for all that the bus draws."""

    def part(kind: str) -> complex:
        active, reactive = (
            sum(
                load.number(f"const_{kind}_{of}_percent", load.number(f"const_{kind}_percent", 0.0))
                for load in loads
            )
            for of in "pq"
        )
        return complex(active * bus["p_kw"], reactive * bus["q_kvar"]) / 100 / len(loads)

    impedance_kva, current_kva = part("z"), part("i")
    if impedance_kva or current_kva:
        bus["p_kw"] -= (impedance_kva + current_kva).real
        bus["q_kvar"] -= (impedance_kva + current_kva).imag
        draft.vary_with_voltage(bus, impedance_kva, current_kva)


def _kva(row: Row | RowTable, active: str = "p_mw", reactive: str = "q_mvar") -> Any:
    return (row.number(active) + 1j * row.number(reactive, 0.0)) * row.number("scaling", 1.0) * 1000


def _loads(table: RowTable, buses: Ints, draft: Draft) -> None:
    draft.draw_at(buses, _kva(table), by_generators=False)


def _static_generators(table: RowTable, buses: Ints, draft: Draft) -> None:
    draft.draw_at(buses, -_kva(table), by_generators=True)
    for n in np.flatnonzero(table.states("lrc_pu", "kappa", "k")).tolist():
        table.judge(n, lambda row: _in_a_fault(row, draft.bus(row.reference("bus"))))


def _one_by_one(
    add: Callable[[Row, dict[str, Any], Draft], None], table: RowTable, buses: Ints, draft: Draft
) -> None:
    for row, bus in zip(table, buses.tolist(), strict=True):
        with draft.element(row):
            add(row, draft.buses.row(bus), draft)


def _in_a_fault(row: Row, bus: dict[str, Any]) -> None:
    if row.get("generator_type") == "async" and _states(row, "sn_mva", "lrc_pu"):
        figures = row.positive("sn_mva"), row.positive("lrc_pu"), row.number("rx", USUAL_RX)
        add_machine(bus, asynchronous_ohm(bus["base_kv"], *figures))
    elif row.get("generator_type") == "async_doubly_fed" and _states(row, "kappa", "max_ik_ka"):
        peak_mva = math.sqrt(3) * bus["base_kv"] * row.positive("max_ik_ka")
        mva = peak_mva / (math.sqrt(2) * row.positive("kappa"))
        add_machine(bus, asynchronous_ohm(bus["base_kv"], mva, 1.0, row.number("rx", USUAL_RX)))
    if _states(row, "sn_mva", "k") and row.flag("current_source"):
        add_converter(bus, row.positive("sn_mva") * row.positive("k"))


def _states(row: Row, *columns: str) -> bool:
    return all(isinstance(value := row.get(name), int | float) and 0 < value < math.inf for name in columns)


def _unbalanced(row: Row, bus: dict[str, Any], draft: Draft) -> None:
    kva = sum(_kva(row, f"p_{phase}_mw", f"q_{phase}_mvar") for phase in "abc")
    (draw if row.table == "asymmetric_load" else feed)(bus, kva)
    draft.note("unbalanced loads and generators count with the sum of their phases")


def _motor(row: Row, bus: dict[str, Any], draft: Draft) -> None:
    share = row.number("loading_percent", 100.0) / row.positive("efficiency_percent", 100.0)
    p_kw = row.number("pn_mech_mw") * 1000 * share * row.number("scaling", 1.0)
    draw(bus, with_magnitude(abs(p_kw) / row.positive("cos_phi"), p_kw))
    if _states(row, "pn_mech_mw", "vn_kv", "lrc_pu", "efficiency_n_percent", "cos_phi_n"):
        mva = row.number("pn_mech_mw") * 100 / row.number("efficiency_n_percent") / row.number("cos_phi_n")
        z_ohm = asynchronous_ohm(row.number("vn_kv"), mva, row.number("lrc_pu"), row.number("rx", USUAL_RX))
        add_machine(bus, z_ohm)


def _shunt(row: Row, bus: dict[str, Any], draft: Draft) -> None:
    if row.flag("step_dependency_table", False):
        draft.refuse(row, "its steps come from a table; give the present power in q_mvar", bus["id"])
    scale = row.number("step", 1.0) * (bus["base_kv"] / row.positive("vn_kv", bus["base_kv"])) ** 2
    draw(bus, complex(row.number("p_mw", 0.0), row.number("q_mvar")) * 1000 * scale, as_shunt=True)


def _ward(row: Row, bus: dict[str, Any], draft: Draft) -> None:
    draw(bus, _kva(row, "ps_mw", "qs_mvar"))
    draw(bus, _kva(row, "pz_mw", "qz_mvar"), as_shunt=True)


def _external_grid(row: Row, bus: dict[str, Any], draft: Draft) -> None:
    most, least = row.limit("s_sc_max_mva"), row.limit("s_sc_min_mva")
    in_a_fault = {"fault_mva": most, "fault_mva_min": least and min(least, most or least)}
    in_a_fault |= {"rx": row.get("rx_max"), "rx_min": row.get("rx_min")}
    draft.add_source(bus["id"], row.positive("vm_pu", 1.0), row.number("va_degree", 0.0), **in_a_fault)
    if any(row.get(f"{end}_{power}") is not None for end in ("min", "max") for power in ("p_mw", "q_mvar")):
        draft.limited_sources.append(bus["id"])


def _generator(row: Row, bus: dict[str, Any], draft: Draft, within_limits: bool) -> None:
    if low_pu := row.limit("min_vm_pu"):
        bus["v_min_pu"] = max(bus.get("v_min_pu") or 0, low_pu)
    if (high_pu := row.limit("max_vm_pu")) not in (None, _NO_LIMIT_PU):
        bus["v_max_pu"] = min(bus.get("v_max_pu") or math.inf, high_pu)
    if row.flag("reactive_capability_curve", False):
        draft.note("a generator's capability curve is not followed, only its min_q_mvar and max_q_mvar")
    is_source = any(source["bus"] == bus["id"] for source in draft.sources)
    z_ohm = None
    if _states(row, "sn_mva", "vn_kv", "xdss_pu"):
        plate = map(row.number, ("vn_kv", "sn_mva", "xdss_pu", "rdss_ohm", "cos_phi"), (0, 0, 0, 0, 1))
        z_ohm = synchronous_ohm(bus, *plate) / (1 + row.number("pg_percent", 0.0) / 100)
    if row.flag("slack", False) and not is_source:
        _external_grid(row, bus, draft)
        draft.sources[-1] |= as_source(bus, z_ohm) if z_ohm else {}
        return
    if z_ohm:
        add_machine(bus, z_ohm)
    feed(bus, complex(1000 * row.number("p_mw") * row.number("scaling", 1.0)))
    if not is_source:
        limits = row.bounds("min_q_mvar", "max_q_mvar") if within_limits else ()
        kvar = (1000 * mvar for mvar in (row.number("q_mvar", 0.0), *limits))
        draft.hold_voltage(bus["id"], VoltageControl(row.positive("vm_pu", 1.0), *kvar))


def _extended_ward(row: Row, bus: dict[str, Any], draft: Draft) -> None:
    """A ward, and a voltage that is held behind an impedance."""
    _ward(row, bus, draft)
    id_ = f"xward {id_of(row.key)}"
    draft.add_bus(id_, bus["base_kv"], 0.0, 10.0)
    draft.hold_voltage(id_, VoltageControl(row.positive("vm_pu")))
    ohms = {"r_ohm": row.number("r_ohm"), "x_ohm": row.number("x_ohm")}
    draft.branches.append(
        {"id": id_, "from": bus["id"], "to": id_, "closed": True, "switchable": False} | ohms
    )


_ELEMENTS: dict[str, Callable[[RowTable, Ints, Draft], None]] = {
    "ext_grid": partial(_one_by_one, _external_grid),
    "load": _loads,
    "storage": _loads,
    "sgen": _static_generators,
    "asymmetric_load": partial(_one_by_one, _unbalanced),
    "asymmetric_sgen": partial(_one_by_one, _unbalanced),
    "motor": partial(_one_by_one, _motor),
    "shunt": partial(_one_by_one, _shunt),
    "ward": partial(_one_by_one, _ward),
    "xward": partial(_one_by_one, _extended_ward),
}


def _refuse_the_rest(net: Net, draft: Draft) -> None:
    """Refuse whatever else is in service on a bus, so that a kind of element new to pandapower is too."""
    for table in net.element_tables():
        if table in (*_ELEMENTS, "bus", "gen", *_BRANCH_TABLES) or table.startswith(("res_", "_")):
            continue
        for row in net.rows(table):
            with draft.element(row):
                columns = [column for column in _BUS_COLUMNS if column in row.fields]
                if columns and "in_service" in row.fields and row.flag("in_service"):
                    cause = _CAUSES.get(table, "sda has no model of this kind of element")
                    draft.refuse(row, cause, *map(row.reference, columns))
    if any(row.get("in_service") for row in net.rows("controller")):
        draft.notes.append("controllers are not run: taps and set points stay as the net has them")
