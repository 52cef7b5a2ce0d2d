"""power-grid-model's JSON input. Nodes and branches keep their ids, and lines and links are the switches."""

import cmath
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sda_daemon.errors import InputError
from sda_daemon.formats import jsontext
from sda_daemon.formats.build import build
from sda_daemon.formats.draft import Draft, count_as_generation, draw, feed
from sda_daemon.formats.files import Text, write_atomically
from sda_daemon.formats.inventory import Inventory
from sda_daemon.formats.jsontext import Place, quoted
from sda_daemon.formats.reading import GridFile, Moves
from sda_daemon.formats.row import Row
from sda_daemon.formats.windings import at_neutral_tap, star_of, with_magnitude
from sda_daemon.grid import power_flow
from sda_daemon.grid.network import BASE_KVA

_FREQUENCY_HZ = 50.0  # the file holds none, and this is the library's default
_DEFAULT_SK_VA = 1e10
_IDEAL_SK_VA = 1e14
_SLIGHT_DROP_PU = 1e-3
_APPLIANCES = {"sym_load": 1, "asym_load": 1, "sym_gen": -1, "asym_gen": -1}
_CONSTANT_POWER, _CONSTANT_IMPEDANCE, _CONSTANT_CURRENT = 0, 1, 2


def is_dataset(data: dict[str, Any]) -> bool:
    """Whether parsed JSON is a dataset, power-grid-model-ds's grid, or early versions' bare components."""
    components = data.get("data", data)
    has_nodes = isinstance(components, dict) and isinstance(components.get("node"), list)
    return has_nodes or {"type", "is_batch", "data"} <= data.keys()


def read(data: dict[str, Any], source: Text, name: str) -> GridFile:
    """Read an input dataset, given parsed and as text."""
    dataset, draft = _Dataset(data), Draft(name)
    for row in dataset.rows("node"):
        with draft.element(row):
            bus = draft.add_bus(row.reference("id"), row.positive("u_rated") / 1000)
            bus |= row.given("name", "customers", "priority")
    draft.settle()
    statuses: dict[str, list[Place]] = {}
    for kind in _FIGURES:
        for number, row in enumerate(dataset.rows(kind)):
            with draft.element(row):
                ends = _add_branch(row, draft)
                statuses[row.reference("id")] = [dataset.place(kind, number, f"{end}_status") for end in ends]
    for kind, add in _OTHERS.items():
        for row in dataset.rows(kind):
            with draft.element(row):
                add(row, draft)
    _refuse_the_rest(dataset, draft)
    _take_out_loss_of_sources(grid := draft.finish(), draft)

    def write(moves: Moves, out: Path) -> None:
        changes = {place: int(closed) for id_, closed in moves.items() for place in statuses[id_]}
        write_atomically(out, source.encode(jsontext.edit(source.text, changes)))

    return GridFile(grid, write, draft.notes)


class _Dataset:
    """Components are objects, or lists whose attribute names stand once at the top."""

    def __init__(self, data: dict[str, Any]) -> None:
        if data.get("type", "input") != "input" or data.get("is_batch"):
            raise InputError('a power-grid-model file must be one dataset of type "input", and no batch')
        self._root = ("data",) if "data" in data else ()
        self.components, self._attributes = data.get("data", data), data.get("attributes", {})
        for part in (self.components, self._attributes):
            if not isinstance(part, dict) or not all(isinstance(value, list) for value in part.values()):
                raise InputError('"data" and "attributes" must each hold one list for each kind of component')

    def rows(self, kind: str) -> Iterator[Row]:
        names, table = list(map(str, self._attributes.get(kind, []))), quoted(kind)[1:-1]
        for number, item in enumerate(self.components.get(kind, []), start=1):
            if isinstance(item, list) and len(item) == len(names):
                item = dict(zip(names, item, strict=True))
            if not isinstance(item, dict):
                raise InputError(f"{quoted(kind)} number {number} does not match the attributes of its kind")
            fields = {key: math.inf if value in ("inf", "+inf") else value for key, value in item.items()}
            yield Row(table, item.get("id"), fields)

    def place(self, kind: str, number: int, attribute: str) -> Place:
        is_list = isinstance(self.components[kind][number], list)
        return (*self._root, kind, number, self._attributes[kind].index(attribute) if is_list else attribute)


def _add_branch(row: Row, draft: Draft) -> list[str]:
    """Add a branch. Return the ends whose status changes when it is switched."""
    start, end = (draft.bus(row.reference(column), row) for column in ("from_node", "to_node"))
    open_ends = [side for side in ("from", "to") if not row.number(f"{side}_status")]
    figures = _FIGURES[row.table](row, start["base_kv"], end["base_kv"])
    device = {"id": row.reference("id"), "closed": not open_ends, "switchable": "transformer" not in figures}
    device |= row.device()
    branch = figures | {"from": start["id"], "to": end["id"]} | row.outages()
    stays_charged = figures.get("b_us") or figures.get("g_us") or ("transformer" in figures and open_ends)
    if len(open_ends) == 2 or not stays_charged:
        draft.branches.append(branch | device)
        return open_ends or ["from", "to"]
    side = open_ends[0] if open_ends else "to"
    draft.switches.append(device | {"end": side})
    draft.line_of_switch.append(len(draft.branches))
    draft.branches.append(branch | {"id": f"{row.table} {device['id']}"})
    return [side]


def _line(row: Row, from_kv: float, to_kv: float) -> dict[str, Any]:
    b_us = 2e6 * math.pi * _FREQUENCY_HZ * row.number("c1", 0.0)
    shunt = {"b_us": b_us, "g_us": b_us * row.number("tan1", 0.0)}
    return {"r_ohm": row.number("r1"), "x_ohm": row.number("x1"), "rating_a": row.limit("i_n")} | shunt


def _link(row: Row, from_kv: float, to_kv: float) -> dict[str, Any]:
    return {"r_ohm": 0.0, "x_ohm": 0.0} | ({} if from_kv == to_kv else {"transformer": {}})


def _generic_branch(row: Row, from_kv: float, to_kv: float) -> dict[str, Any]:
    figures: dict[str, Any] = {"r_ohm": row.number("r1"), "x_ohm": row.number("x1")}
    figures |= {"g_us": row.number("g1", 0.0) * 1e6, "b_us": row.number("b1", 0.0) * 1e6}
    figures["rating_a"] = (row.limit("sn") or 0) / (math.sqrt(3) * to_kv * 1000) or None
    figures["rated_by_power"] = True
    ratio, shift_deg = row.positive("k", 1.0), math.degrees(row.number("theta", 0.0))
    if ratio != 1 or shift_deg or from_kv != to_kv:
        figures["transformer"] = {"ratio": ratio, "shift_deg": shift_deg}
    return figures


def _add_three_windings(row: Row, draft: Draft) -> None:
    """Add a transformer from each node to the star point, which has the voltage of the first winding."""
    buses = [draft.bus(row.reference(f"node_{n}"), row) for n in "123"]
    star = draft.add_star_point(row.reference("id"), buses[0]["base_kv"])
    volts, sn_va = _tapped_volts(row, "123"), {n: row.positive(f"sn_{n}") for n in "123"}
    least_va = {pair: min(sn_va[pair[0]], sn_va[pair[1]]) for pair in ("12", "23", "13")}
    # The library shares out the magnitude and the resistance each on its own.
    uk = star_of(*(_at_tap(row, f"uk_{pair}") / va for pair, va in least_va.items()))
    pk = star_of(*(_at_tap(row, f"pk_{pair}") / va**2 for pair, va in least_va.items()))
    for n, (side, va) in enumerate(sn_va.items()):
        plate = {"u1": volts[n], "u2": volts[0], "sn": va, "uk": uk[n].real * va, "pk": pk[n].real * va**2}
        plate |= {"clock": -row.number(f"clock_1{side}") if n else 0, "tap_side": 0, "tap_size": 0}
        plate |= {"rated_u1": row.number(f"u{side}"), "rated_u2": row.number("u1")}
        winding = row._replace(fields=row.fields | plate | ({"i0": 0.0, "p0": 0.0} if n else {}))
        # The library takes the loading at the terminals alone, so a lead of no impedance bears the rating.
        id_, kv = f"{row.reference('id')} side {side}", buses[n]["base_kv"]
        draft.add_bus(id_, kv, 0.0, 10.0)
        lead = {"id": id_, "from": buses[n]["id"], "to": id_, "closed": bool(row.number(f"status_{side}"))}
        lead |= {
            "r_ohm": 0.0,
            "x_ohm": 0.0,
            "rating_a": va / (math.sqrt(3) * kv * 1000),
            "rated_by_power": True,
        }
        figures = _transformer(winding, kv, star["base_kv"])
        del figures["transformer"]["rating_kva"]
        figures["transformer"] |= {
            "uk_percent": abs(100 * row.number("uk_13" if n == 2 else "uk_12")) or None
        }
        figures |= {
            "id": f"{row.reference('id')} winding {side}",
            "from": id_,
            "to": star["id"],
            "closed": True,
        }
        for branch in (lead, figures):
            draft.branches.append(branch | {"switchable": False})


def _tap(row: Row) -> tuple[float, float, float, float]:
    """The tap's first, last, neutral and present position."""
    first, last, neutral = row.number("tap_min"), row.number("tap_max"), row.number("tap_nom", 0.0)
    return first, last, neutral, min(max(row.number("tap_pos", neutral), min(first, last)), max(first, last))


def _tapped_volts(row: Row, sides: str) -> list[float]:
    first, last, neutral, position = _tap(row)
    rise = (1 if last > first else -1) * (position - neutral) * row.number("tap_size")
    return [row.positive(f"u{side}") + rise * (row.number("tap_side") == n) for n, side in enumerate(sides)]


def _at_tap(row: Row, name: str) -> float:
    """`uk` and `pk` run straight from the neutral tap to either end of the range."""
    first, last, neutral, position = _tap(row)
    end, suffix = (last, "max") if (position - neutral) * (last - neutral) > 0 else (first, "min")
    way = (position - neutral) / (end - neutral) if end != neutral else 0.0
    return row.number(name) + way * (row.number(f"{name}_{suffix}", row.number(name)) - row.number(name))


def _transformer(row: Row, from_kv: float, to_kv: float) -> dict[str, Any]:
    volts, sn_va = _tapped_volts(row, "12"), row.positive("sn")
    z_ohm = with_magnitude(_at_tap(row, "uk"), _at_tap(row, "pk") / sn_va) * volts[1] ** 2 / sn_va
    idle_kva = (
        with_magnitude(row.number("i0") * sn_va, row.number("p0")) * (to_kv * 1000 / volts[1]) ** 2 / 1000
    )
    unit = {
        "ratio": volts[0] / volts[1] * to_kv / from_kv,
        "shift_deg": 30 * row.number("clock"),
        "rating_kva": sn_va / 1000,
        "iron_loss_kw": idle_kva.real,
        "magnetising_kvar": idle_kva.imag,
        "uk_percent": abs(100 * row.number("uk")) or None,
    }
    rated_kv = (row.number(f"rated_u{side}", row.number(f"u{side}")) / 1000 for side in "12")
    unit |= at_neutral_tap(list(rated_kv), (from_kv, to_kv), volts[1] / 1000)
    return {"r_ohm": z_ohm.real, "x_ohm": z_ohm.imag, "rated_by_power": True, "transformer": unit}


_FIGURES = {"line": _line, "link": _link, "transformer": _transformer, "generic_branch": _generic_branch}


def _add_appliance(row: Row, draft: Draft) -> None:
    bus = draft.bus(row.reference("node"), row)
    if not row.number("status"):
        return
    if row.table == "shunt":
        draw(bus, complex(row.number("g1"), -row.number("b1")) * bus["base_kv"] ** 2 * 1000, as_shunt=True)
        return
    kva = (
        _APPLIANCES[row.table]
        * complex(_all_phases(row, "p_specified"), _all_phases(row, "q_specified"))
        / 1000
    )
    if (kind := row.number("type")) == _CONSTANT_POWER:
        feed(bus, -kva) if _APPLIANCES[row.table] < 0 else draw(bus, kva)
    elif kind in (_CONSTANT_IMPEDANCE, _CONSTANT_CURRENT):
        count_as_generation(bus, -kva * (kva.real < 0))
        draft.vary_with_voltage(bus, kva * (kind == _CONSTANT_IMPEDANCE), kva * (kind == _CONSTANT_CURRENT))
    else:
        raise InputError(f"{row}: type must be 0, 1 or 2, not {kind:g}")


def _all_phases(row: Row, column: str) -> float:
    phases = row.get(column) if isinstance(row.get(column), list) else [row.get(column)]
    return sum(row._replace(fields={column: phase}).number(column) for phase in phases)


def _add_source(row: Row, draft: Draft) -> None:
    """Put the source behind its impedance, on a bus of its own."""
    if not row.number("status"):
        return
    bus, id_ = draft.bus(row.reference("node"), row), f"source {row.reference('id')}"
    sk_va = _DEFAULT_SK_VA if row.get("sk") is None else row.limit("sk") or math.inf
    r_to_x, va_deg = row.number("rx_ratio", 0.1), math.degrees(row.number("u_ref_angle", 0.0))
    if sk_va >= _IDEAL_SK_VA:
        draft.add_source(bus["id"], row.positive("u_ref"), va_deg)
    else:
        draft.add_bus(id_, bus["base_kv"], 0.0, 10.0)
        x_ohm = (bus["base_kv"] * 1000) ** 2 / sk_va / math.hypot(1, r_to_x)
        branch = {"id": id_, "from": id_, "to": bus["id"], "closed": True, "switchable": False}
        draft.branches.append(branch | {"r_ohm": x_ohm * r_to_x, "x_ohm": x_ohm, "of_source": True})
        draft.add_source(id_, row.positive("u_ref"), va_deg, fault_mva=sk_va / 1e6, rx=abs(r_to_x))


_OTHERS = {
    "three_winding_transformer": _add_three_windings,
    **dict.fromkeys((*_APPLIANCES, "shunt"), _add_appliance),
    "source": _add_source,
}
_KNOWN = ("node", "fault", "transformer_tap_regulator", *_FIGURES, *_OTHERS)


def _take_out_loss_of_sources(grid: Inventory, draft: Draft) -> None:
    """Replace a source's resistance, whose loss is not the grid's, by its drop in the normal state.

    It stays where switching can move so much load between sources that the drop would be wrong.
    """
    behind = [source for source in grid.head.sources if source.bus.startswith("source ")]
    if not behind or not (flow := power_flow(network := build(grid))).converged:
        return
    movable_pu = abs(network.load_kva.real).sum() / BASE_KVA * (len(grid.head.sources) > 1)
    for source in behind:
        k = network.branch_index[source.bus]
        if (r_pu := network.circuit.z[k].real) * movable_pu > _SLIGHT_DROP_PU:
            draft.note(f"the loss includes that in the resistance of {source.bus}, which is weak")
            continue
        share = 1 - r_pu * flow.solution.current[k] / flow.voltage_pu[network.bus_index[source.bus]]
        source.vm_pu, source.va_deg = (
            source.vm_pu * float(abs(share)),
            source.va_deg + math.degrees(cmath.phase(share)),
        )
        grid.branches["r_ohm"] = np.where(grid.branches["id"] == source.bus, 0.0, grid.branches["r_ohm"])


def _refuse_the_rest(dataset: _Dataset, draft: Draft) -> None:
    for kind in dataset.components:
        for row in dataset.rows(kind) if kind not in _KNOWN and not kind.endswith("_sensor") else ():
            states = [value for key, value in row.fields.items() if "status" in key]
            if any(states) or not states:
                draft.refuse(row, "sda has no model of this kind of component")
    if any(row.get("status") for row in dataset.rows("transformer_tap_regulator")):
        draft.notes.append("tap regulators are not run: taps stay as the file has them")
