"""pandapower's lines, transformers and impedances, and the switches on and between them."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sda_daemon.errors import InputError
from sda_daemon.formats.draft import Draft
from sda_daemon.formats.elements import objects
from sda_daemon.formats.jsontext import quoted
from sda_daemon.formats.pandapower.buses import buses_at
from sda_daemon.formats.pandapower.frames import Net, fields_of
from sda_daemon.formats.pandapower.transformers import SIDES, at_its_tap, transformer, windings
from sda_daemon.formats.reading import Named, some
from sda_daemon.formats.row import DEVICE_COLUMNS, OUTAGE_COLUMNS, Row, id_of
from sda_daemon.formats.row_table import RowTable
from sda_daemon.grid.network import Bools

_ENDS = {"trafo": ("hv_bus", "lv_bus"), "impedance": ("from_bus", "to_bus")}
_HOSTS = {"l": "line", "t": "trafo"}

_TRIPS_FROM = {"i_start_a": 1, "I_s": 1000, "I_g": 1000, "I_gg": 1000}  # a fuse's in A, and a relay's in kA

States: TypeAlias = dict[tuple[str, str], list[str]]
"""The ids of our switches, row by row, for each table and column in which the net keeps their states."""


def add_branches(net: Net, draft: Draft, in_service: Bools) -> States:
    """Add every branch and switch. `in_service` says which of the net's buses are."""
    switches, lines = net.rows("switch"), net.rows("line")
    kinds = switches.get("et").astype(object)
    on_lines = (kinds == "l").any()
    wiring = _Wiring(
        net,
        draft,
        out_of_service=set(draft.buses["id"][: len(in_service)][~in_service]),
        settings=net.options(),
        lines_move=not on_lines and not (kinds == "b").any(),
        devices=_protection(net, draft),
    )
    wiring.first["line"] = len(draft.branches)
    if lines:
        with draft.elements(lines):
            wiring.add_lines(lines, "line " if switches else "")
    for table in (*_ENDS, "trafo3w"):
        wiring.first[table] = len(draft.branches)
        add = wiring.add_branch if table in _ENDS else wiring.add_three_windings
        for row in net.rows(table):
            with draft.element(row):
                add(row if table == "impedance" else at_its_tap(row, net))
    draft.settle()
    if switches:
        with draft.elements(switches):
            wiring.add_switches(switches, kinds)
    wiring.cut_off_dead_buses()
    fixed = ~draft.branches["switchable"] & ~(draft.branches["closed"] & on_lines)
    fixed &= ~np.isin(np.arange(len(fixed)), draft.line_of_switch)
    of_lines = slice(wiring.first["line"], wiring.first["trafo"])
    if not wiring.lines_move and fixed[of_lines].any():
        ids = map(Named, *(draft.branches[key][of_lines][fixed[of_lines]] for key in ("id", "name")))
        draft.note(
            f"this net has switches, so lines without one stay as they are: {some(ids)}; "
            'a column "switchable" in the table of lines lets them go in and out of service'
        )
    return wiring.states


@dataclass
class _Wiring:
    net: Net
    draft: Draft
    out_of_service: set[str]
    settings: Row
    lines_move: bool
    devices: dict[str, dict[str, Any]]
    states: States = field(default_factory=lambda: defaultdict(list))
    first: dict[str, int] = field(default_factory=dict)  # where each table's branches begin in the draft
    windings: dict[tuple[str, str], int] = field(default_factory=dict)  # by transformer and bus

    def add_lines(self, table: RowTable, prefix: str) -> None:
        columns = {"id": prefix + table.ids(), "name": table.get("name"), "length_km": table.get("length_km")}
        self.states["line", "in_service"] = columns["id"].tolist()
        columns |= {end: self._buses_at(table, f"{end}_bus") for end in ("from", "to")}
        columns |= {"closed": table.number("in_service") != 0} | _lines(table, self.settings)
        columns["switchable"] = table.flag("switchable", self.lines_move)
        self.draft.branches.add_table(columns, len(table))
        for n in np.flatnonzero(table.states(*DEVICE_COLUMNS, *OUTAGE_COLUMNS[1:])).tolist():
            row = table.row(n)
            self.draft.branches.row(self.first["line"] + n).update(row.device() | row.outages())

    def _buses_at(self, table: RowTable, column: str) -> NDArray[Any]:
        """Their ids; an empty one in a faulty row."""
        ids = np.append(self.draft.buses["id"], "")
        return ids[buses_at(table, column, self.net.rows("bus"), self.draft)]

    def add_branch(self, row: Row) -> None:
        start, end = (self.draft.bus(row.reference(column), row) for column in _ENDS[row.table])
        closed = bool(row.number("in_service")) and not self.out_of_service & {start["id"], end["id"]}
        if row.table == "trafo":
            figures = transformer(row, start, end, self.draft, self.settings)
        else:
            figures = _impedance(row, start, end, self.draft)
        id_ = f"{row.table} {id_of(row.key)}"
        branch = {"id": id_, "from": start["id"], "to": end["id"], "closed": closed, "switchable": False}
        self.draft.branches.append(branch | figures | row.device() | row.outages())
        self.states[row.table, "in_service"].append(id_)

    def add_three_windings(self, row: Row) -> None:
        if not row.flag("in_service"):
            return
        buses = [self.draft.bus(row.reference(f"{side}_bus"), row) for side in SIDES]
        id_, name = f"trafo3w {id_of(row.key)}", row.get("name")
        star = self.draft.add_star_point(id_, buses[0]["base_kv"])
        for side, bus, winding in zip(SIDES, buses, windings(row, self.settings), strict=True):
            start, end = (bus, star) if side == "hv" else (star, bus)
            branch = {"id": f"{id_} {side}", "name": name and f"{name} ({side.upper()})", "switchable": False}
            branch |= {"from": start["id"], "to": end["id"], "closed": bus["id"] not in self.out_of_service}
            self.draft.branches.append(branch | transformer(winding, start, end, self.draft, self.settings))
            self.windings[id_of(row.key), bus["id"]] = len(self.draft.branches) - 1

    def add_switches(self, table: RowTable, kinds: NDArray[Any]) -> None:
        buses, types = self._buses_at(table, "bus"), table.get("type").astype(object)
        # To take out a transformer is no routine switching.
        moves = table.flag("switchable", (kinds == "b") | (kinds == "l"))
        columns = {"id": table.ids(), "name": table.get("name"), "closed": table.number("closed") != 0}
        columns |= {"switchable": moves, "rating_a": 1000 * table.limit("in_ka")}
        columns["protective"] = np.where(types == "CB", np.array(True, object), np.array(None))
        columns["load_break"] = table.flag("load_break", types != "DS")
        switches, ids = self.draft.switches, columns["id"].tolist()
        switches.add_table(columns, len(table))
        self.states["switch", "closed"] = ids
        for n in [n for n, id_ in enumerate(ids) if id_ in self.devices] if self.devices else ():
            switch, device = switches.row(n), self.devices[ids[n]]
            ratings_a = filter(None, (switch.get("rating_a"), device["rating_a"]))
            switch |= device | {"rating_a": min(ratings_a, default=None)}
        for n in np.flatnonzero(table.states(*DEVICE_COLUMNS)).tolist():
            switches.row(n).update(table.row(n).device(), load_break=bool(columns["load_break"][n]))
        self._place_switches(table, kinds, buses, moves)

    def _place_switches(
        self, table: RowTable, kinds: NDArray[Any], buses: NDArray[Any], moves: Bools
    ) -> None:
        """Find each one's branch. That of -1, for none, has no ends and is open."""
        switches, hosts = self.draft.switches, np.full(len(table), -1)
        for kind, of in _HOSTS.items():
            rows = table.rows_in(self.net.rows(of), "element")
            hosts = np.where((kinds == kind) & (rows >= 0), self.first[of] + rows, hosts)
        start, end, closed = (np.append(self.draft.branches[key], False) for key in ("from", "to", "closed"))
        for n in np.flatnonzero((buses != start[hosts]) & (buses != end[hosts])).tolist():
            host = table.judge(n, partial(self._host, n, buses[n], is_listed=hosts[n] >= 0))
            hosts[n] = -1 if host is None else host
        switches["end"] = objects(["to", "from"])[(buses == start[hosts]).astype(int)]
        switches["switchable"] = moves & closed[hosts]
        switches["isolates"] = ~moves & table.flag("switchable") & closed[hosts]
        self.draft.line_of_switch = hosts.tolist()

    def _host(self, n: int, bus: str, row: Row, is_listed: bool) -> int | None:
        """The branch of a switch that is at no end of a line or a transformer of two windings.

        A coupler is added as a branch of its own, and has none. Nor has the switch of a three-winding
        transformer that is out of service.
        """
        if (kind := row.get("et")) not in ("b", "l", "t", "t3"):
            raise InputError(f'{row}: et must be "b", "l", "t" or "t3", not {quoted(kind)}')
        key = row.reference("element")
        if kind == "b":
            ends = {"from": bus, "to": self.draft.bus(key, row)["id"]}
            self.draft.branches.append(self.draft.switches.row(n) | ends | _coupler(row, self.settings))
            return None
        if kind == "t3":
            return self.windings.get((key, bus))
        if not is_listed:
            raise InputError(f"{row} is on {_HOSTS[kind]} {quoted(key)}, which is not listed")
        raise InputError(f"{row} is at bus {quoted(bus)}, which is no end of {_HOSTS[kind]} {quoted(key)}")

    def cut_off_dead_buses(self) -> None:
        """Let a branch to a bus out of service end in the air, still charged, as pandapower does."""
        if not self.out_of_service:
            return
        draft, ends = self.draft, zip(self.draft.branches["from"], self.draft.branches["to"], strict=True)
        cut = [k for k, both in enumerate(ends) if not self.out_of_service.isdisjoint(both)]
        for n in np.flatnonzero(np.isin(draft.line_of_switch, cut)).tolist():
            draft.switches.row(n).update(switchable=False, isolates=False)
        for branch in map(draft.branches.row, cut):
            dead = [end for end in ("from", "to") if branch[end] in self.out_of_service]
            branch["switchable"] = False
            if len(dead) == 1 and branch["closed"]:
                bus = branch[dead[0]]
                branch[dead[0]] = f"{bus} at {branch['id']}"
                draft.add_bus(branch[dead[0]], draft.bus(bus)["base_kv"])


def _protection(net: Net, draft: Draft) -> dict[str, dict[str, Any]]:
    """What the fuses and relays say of their switches."""
    devices: dict[str, dict[str, Any]] = {}
    for row in net.rows("protection"):
        device = row._replace(fields=fields_of(row.get("object")))
        with draft.element(row):
            if not row.flag("in_service"):
                continue
            starts_a = [a * unit for name, unit in _TRIPS_FROM.items() if (a := device.limit(name))]
            if not (starts_a or device.limit("rated_i_a")):
                draft.note("a device in the table protection has no setting for a current, and is not held")
                continue
            switch = devices.setdefault(
                device.reference("switch_index"), {"protective": True, "rating_a": None}
            )
            switch["rating_a"] = device.limit("rated_i_a") or switch["rating_a"]
            switch["min_fault_a"] = min(filter(None, [*starts_a, switch.get("min_fault_a")]), default=None)
    return devices


def _lines(table: RowTable, settings: Row) -> dict[str, NDArray[Any]]:
    km, parallel = table.number("length_km"), table.positive("parallel", 1.0)
    warmth = np.ones(len(table))
    if settings.flag("consider_line_temperature", False):
        warmth += table.number("alpha", 0.004) * (table.number("temperature_degree_celsius") - 20)
    share = table.positive("df", 1.0) * table.limit("max_loading_percent", 100) / 100
    omega = 2 * math.pi * settings.positive("f_hz", 50.0)
    return {
        "r_ohm": table.number("r_ohm_per_km") * km / parallel * warmth,
        "x_ohm": table.number("x_ohm_per_km") * km / parallel,
        "b_us": table.number("c_nf_per_km", 0.0) * omega / 1000 * km * parallel,
        "g_us": table.number("g_us_per_km", 0.0) * km * parallel,
        "rating_a": table.limit("max_i_ka") * 1000 * parallel * share,
        "end_temperature_c": table.get("endtemp_degree"),
    }


def _coupler(row: Row, settings: Row) -> dict[str, Any]:
    r_to_x = settings.number("switch_rx_ratio", 2.0)
    x_ohm = max(row.number("z_ohm", 0.0), 0.0) / math.hypot(1, r_to_x)
    return {"r_ohm": x_ohm * r_to_x, "x_ohm": x_ohm}


def _impedance(row: Row, start: dict[str, Any], end: dict[str, Any], draft: Draft) -> dict[str, Any]:
    pairs = (("rft_pu", "rtf_pu"), ("xft_pu", "xtf_pu"), ("gf_pu", "gt_pu"), ("bf_pu", "bt_pu"))
    if row.flag("in_service") and any(row.number(a, 0.0) != row.number(b, 0.0) for a, b in pairs):
        draft.refuse(row, "it differs between its two directions", start["id"], end["id"])
    base_ohm = end["base_kv"] ** 2 / row.positive("sn_mva")
    return {
        "r_ohm": row.number("rft_pu") * base_ohm,
        "x_ohm": row.number("xft_pu") * base_ohm,
        "g_us": 2e6 * row.number("gf_pu", 0.0) / base_ohm,
        "b_us": 2e6 * row.number("bf_pu", 0.0) / base_ohm,
        "transformer": None if start["base_kv"] == end["base_kv"] else {},
    }
