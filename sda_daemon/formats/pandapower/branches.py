"""pandapower's lines, transformers and impedances, and the switches on and between them."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from sda_daemon.errors import InputError
from sda_daemon.formats.draft import Draft
from sda_daemon.formats.jsontext import quoted
from sda_daemon.formats.pandapower.buses import buses_at
from sda_daemon.formats.pandapower.frames import Net, fields_of
from sda_daemon.formats.pandapower.transformers import SIDES, at_its_tap, transformer, windings
from sda_daemon.formats.reading import Named, some
from sda_daemon.formats.row import DEVICE_COLUMNS, OUTAGE_COLUMNS, Row, id_of
from sda_daemon.formats.row_table import RowTable, or_none, records

_ENDS = {"trafo": ("hv_bus", "lv_bus"), "impedance": ("from_bus", "to_bus")}

_TRIPS_FROM = {"i_start_a": 1, "I_s": 1000, "I_g": 1000, "I_gg": 1000}  # a fuse's in A, and a relay's in kA

States: TypeAlias = dict[tuple[str, str], list[str]]
"""The ids of our switches, row by row, for each table and column in which the net keeps their states."""


def add_branches(net: Net, draft: Draft, out_of_service: set[str]) -> States:
    """Add every branch and switch."""
    switches = net.rows("switch")
    kinds = switches.get("et")
    wiring = _Wiring(
        draft,
        out_of_service,
        settings=net.options(),
        lines_move="l" not in kinds and "b" not in kinds,
        line_prefix="line " if kinds else "",
        devices=_protection(net, draft),
    )
    if lines := net.rows("line"):
        with draft.elements(lines):
            wiring.add_lines(lines)
    for table in _ENDS:
        for row in net.rows(table):
            with draft.element(row):
                wiring.add_branch(at_its_tap(row, net) if table == "trafo" else row)
    for row in net.rows("trafo3w"):
        with draft.element(row):
            wiring.add_three_windings(at_its_tap(row, net))
    draft.settle()
    if switches:
        with draft.elements(switches):
            wiring.add_switches(switches, kinds)
    wiring.cut_off_dead_buses()
    fixed = [line for line in wiring.hosts["line"].values() if not (line["switchable"] or "switches" in line)]
    if not wiring.lines_move and (
        ids := [Named(b["id"], b.get("name")) for b in fixed if "l" not in kinds or not b["closed"]]
    ):
        draft.note(
            f"this net has switches, so lines without one stay as they are: {some(ids)}; "
            'a column "switchable" in the table of lines lets them go in and out of service'
        )
    return wiring.states


@dataclass
class _Wiring:
    draft: Draft
    out_of_service: set[str]
    settings: Row
    lines_move: bool
    line_prefix: str
    devices: dict[str, dict[str, Any]]
    states: States = field(default_factory=lambda: defaultdict(list))
    hosts: dict[str, dict[str, dict[str, Any]]] = field(default_factory=lambda: defaultdict(dict))

    def add_lines(self, table: RowTable) -> None:
        keys = table.ids()
        ids = self.states["line", "in_service"] = [self.line_prefix + key for key in keys]
        columns = {"id": ids, "name": table.get("name"), "length_km": table.get("length_km")}
        columns |= {end: buses_at(table, f"{end}_bus", self.draft) for end in ("from", "to")}
        columns |= {"closed": (table.number("in_service") != 0).tolist()} | _lines(table, self.settings)
        lines = records(columns | {"switchable": table.flag("switchable", self.lines_move).tolist()})
        for n in np.flatnonzero(table.states(*DEVICE_COLUMNS, *OUTAGE_COLUMNS[1:])).tolist():
            row = table.row(n)
            lines[n] |= row.device() | row.outages()
        self.draft.branches += lines
        self.hosts["line"] = dict(zip(keys, lines, strict=True))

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
        self.hosts[row.table][id_of(row.key)] = self.draft.branches[-1]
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
            self.hosts[id_][bus["id"]] = self.draft.branches[-1]

    def add_switches(self, table: RowTable, kinds: list[Any]) -> None:
        buses, types = buses_at(table, "bus", self.draft), table.get("type")
        # To take out a transformer is no routine switching.
        moves = table.flag("switchable", np.array([kind in ("b", "l") for kind in kinds]))
        ids = self.states["switch", "closed"] = table.ids()
        columns = {"id": ids, "name": table.get("name"), "closed": (table.number("closed") != 0).tolist()}
        columns |= {"switchable": moves.tolist(), "rating_a": or_none(1000 * table.limit("in_ka"))}
        columns["protective"] = [kind == "CB" or None for kind in types]
        load_break = table.flag("load_break", np.array([kind != "DS" for kind in types]))
        switches = records(columns | {"load_break": load_break.tolist()})
        for switch in [switch for switch in switches if switch["id"] in self.devices]:
            device = self.devices[switch["id"]]
            ratings_a = filter(None, (switch.get("rating_a"), device["rating_a"]))
            switch |= device | {"rating_a": min(ratings_a, default=None)}
        for n in np.flatnonzero(table.states(*DEVICE_COLUMNS)).tolist():
            switches[n] |= table.row(n).device() | {"load_break": bool(load_break[n])}
        isolates, lines = (~moves & table.flag("switchable")).tolist(), self.hosts["line"]
        places = zip(switches, buses, kinds, table.reference("element"), strict=True)
        for n, (switch, bus, kind, key) in enumerate(places):
            branch = lines.get(key) if kind == "l" and n not in table.faults else None
            if branch is None or (bus != branch["from"] and bus != branch["to"]):
                branch = table.judge(n, partial(self._host, switch, bus))
            if branch is not None:
                switch["end"] = "from" if bus == branch["from"] else "to"
                if not branch["closed"]:
                    switch["switchable"] = False
                elif isolates[n]:
                    switch["isolates"] = True
                branch.setdefault("switches", []).append(switch)

    def _host(self, switch: dict[str, Any], bus: str, row: Row) -> dict[str, Any] | None:
        """The branch that a switch sits on. A coupler is added as a branch of its own, and has none.

        Nor has the switch of a three-winding transformer that is out of service.
        """
        if (kind := row.get("et")) not in ("b", "l", "t", "t3"):
            raise InputError(f'{row}: et must be "b", "l", "t" or "t3", not {quoted(kind)}')
        key, table = row.reference("element"), "line" if kind == "l" else "trafo"
        if kind == "b":
            ends = {"from": bus, "to": self.draft.bus(key, row)["id"]}
            self.draft.branches.append(switch | ends | _coupler(row, self.settings))
            return None
        if kind == "t3":
            return self.hosts[f"trafo3w {key}"].get(bus)
        if (branch := self.hosts[table].get(key)) is None:
            raise InputError(f"{row} is on {table} {quoted(key)}, which is not listed")
        if bus not in (branch["from"], branch["to"]):
            raise InputError(f"{row} is at bus {quoted(bus)}, which is no end of {table} {quoted(key)}")
        return branch

    def cut_off_dead_buses(self) -> None:
        """Let a branch to a bus out of service end in the air, still charged, as pandapower does."""
        for branch in self.draft.branches if self.out_of_service else ():
            dead = [end for end in ("from", "to") if branch[end] in self.out_of_service]
            for device in (branch, *branch.get("switches", ())) if dead else ():
                device["switchable"] = False
                device.pop("isolates", None)
            if len(dead) == 1 and branch["closed"]:
                bus = branch[dead[0]]
                branch[dead[0]] = f"{bus} at {branch['id']}"
                self.draft.add_bus(branch[dead[0]], self.draft.buses[bus]["base_kv"])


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


def _lines(table: RowTable, settings: Row) -> dict[str, list[Any]]:
    km, parallel = table.number("length_km"), table.positive("parallel", 1.0)
    warmth = np.ones(len(table))
    if settings.flag("consider_line_temperature", False):
        warmth += table.number("alpha", 0.004) * (table.number("temperature_degree_celsius") - 20)
    share = table.positive("df", 1.0) * table.limit("max_loading_percent", 100) / 100
    omega = 2 * math.pi * settings.positive("f_hz", 50.0)
    return {
        "r_ohm": (table.number("r_ohm_per_km") * km / parallel * warmth).tolist(),
        "x_ohm": (table.number("x_ohm_per_km") * km / parallel).tolist(),
        "b_us": (table.number("c_nf_per_km", 0.0) * omega / 1000 * km * parallel).tolist(),
        "g_us": (table.number("g_us_per_km", 0.0) * km * parallel).tolist(),
        "rating_a": or_none(table.limit("max_i_ka") * 1000 * parallel * share),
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
