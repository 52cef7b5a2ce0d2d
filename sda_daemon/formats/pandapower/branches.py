"""pandapower's lines, transformers and impedances, and the switches on and between them."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sda_daemon.errors import InputError
from sda_daemon.formats.draft import Draft
from sda_daemon.formats.jsontext import quoted
from sda_daemon.formats.pandapower.frames import Net, fields_of
from sda_daemon.formats.pandapower.transformers import SIDES, at_its_tap, transformer, windings
from sda_daemon.formats.reading import Named, some
from sda_daemon.formats.row import Row, id_of

_ENDS = {"line": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus"), "impedance": ("from_bus", "to_bus")}

_TRIPS_FROM = {"i_start_a": 1, "I_s": 1000, "I_g": 1000, "I_gg": 1000}  # a fuse's in A, and a relay's in kA


class State(NamedTuple):
    """Where the net keeps the state of one of our switches."""

    table: str
    column: str
    row: int


def add_branches(net: Net, draft: Draft, out_of_service: set[str]) -> dict[str, State]:
    """Add every branch and switch. Return where their states are kept, by id."""
    kinds = [row.get("et") for row in net.rows("switch")]
    wiring = _Wiring(
        draft,
        out_of_service,
        settings=net.options(),
        lines_move="l" not in kinds and "b" not in kinds,
        line_prefix="line " if kinds else "",
        devices=_protection(net, draft),
    )
    for table in _ENDS:
        for number, row in enumerate(net.rows(table)):
            with draft.element(row):
                wiring.add_branch(at_its_tap(row, net) if table == "trafo" else row, number)
    for row in net.rows("trafo3w"):
        with draft.element(row):
            wiring.add_three_windings(at_its_tap(row, net))
    draft.settle()
    for number, row in enumerate(net.rows("switch")):
        with draft.element(row):
            wiring.add_switch(row, number)
    wiring.cut_off_dead_buses()
    lines = [branch for (table, _), branch in wiring.elements.items() if table == "line"]
    fixed = [line for line in lines if not (line["switchable"] or line.get("switches"))]
    if not wiring.lines_move and (
        ids := [Named(b["id"], b["name"]) for b in fixed if "l" not in kinds or not b["closed"]]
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
    states: dict[str, State] = field(default_factory=dict)
    elements: dict[tuple[str, str], dict[str, Any]] = field(default_factory=dict)

    def add_branch(self, row: Row, number: int) -> None:
        start, end = (self.draft.bus(row.reference(column), row) for column in _ENDS[row.table])
        is_line, closed = row.table == "line", bool(row.number("in_service"))
        if is_line:
            figures = _line(row, self.settings)
        elif row.table == "trafo":
            figures = transformer(row, start, end, self.draft, self.settings)
        else:
            figures = _impedance(row, start, end, self.draft)
        closed = closed and (is_line or not self.out_of_service & {start["id"], end["id"]})
        id_ = (self.line_prefix if is_line else f"{row.table} ") + id_of(row.key)
        moves = is_line and row.flag("switchable", self.lines_move)
        branch = {"id": id_, "from": start["id"], "to": end["id"], "closed": closed, "switchable": moves}
        self.draft.branches.append(branch | figures | row.device() | row.outages())
        self.elements[row.table, id_of(row.key)] = self.draft.branches[-1]
        self.states[id_] = State(row.table, "in_service", number)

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
            self.elements[f"trafo3w {id_of(row.key)}", bus["id"]] = self.draft.branches[-1]

    def add_switch(self, row: Row, number: int) -> None:
        bus, kind, id_ = self.draft.bus(row.reference("bus"), row)["id"], row.get("et"), id_of(row.key)
        moves = row.flag(
            "switchable", kind in ("b", "l")
        )  # to take out a transformer is no routine switching
        switch: dict[str, Any] = {"id": id_, "closed": bool(row.number("closed")), "switchable": moves}
        if row.get("type") == "CB":
            switch["protective"] = True
        switch |= self.devices.get(id_, {}) | row.device()
        rating_a = min(1000 * (row.limit("in_ka") or math.inf), switch.get("rating_a") or math.inf)
        switch["rating_a"] = rating_a if rating_a < math.inf else None
        switch["load_break"] = row.flag("load_break", row.get("type") != "DS")
        self.states[id_] = State("switch", "closed", number)
        if kind == "b":
            ends = {"from": bus, "to": self.draft.bus(row.reference("element"), row)["id"]}
            self.draft.branches.append(switch | ends | _coupler(row, self.settings))
        elif kind not in ("l", "t", "t3"):
            raise InputError(f'{row}: et must be "b", "l", "t" or "t3", not {quoted(kind)}')
        elif branch := self._host(row, bus):
            switch |= {
                "end": "from" if bus == branch["from"] else "to",
                "switchable": moves and branch["closed"],
                "isolates": not moves and row.flag("switchable", True) and branch["closed"],
            }
            branch.setdefault("switches", []).append(switch)

    def _host(self, switch: Row, bus: str) -> dict[str, Any] | None:
        """The branch that a switch sits on; None for a three-winding transformer out of service."""
        key, table = switch.reference("element"), "line" if switch.get("et") == "l" else "trafo"
        if switch.get("et") == "t3":
            return self.elements.get((f"trafo3w {key}", bus))
        if (table, key) not in self.elements:
            raise InputError(f"{switch} is on {table} {quoted(key)}, which is not listed")
        if bus not in (self.elements[table, key]["from"], self.elements[table, key]["to"]):
            raise InputError(f"{switch} is at bus {quoted(bus)}, which is no end of {table} {quoted(key)}")
        return self.elements[table, key]

    def cut_off_dead_buses(self) -> None:
        """Let a branch to a bus out of service end in the air, still charged, as pandapower does."""
        for branch in self.draft.branches:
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
            switch = devices.setdefault(device.reference("switch_index"), {"protective": True})
            switch["rating_a"] = device.limit("rated_i_a") or switch.get("rating_a")
            switch["min_fault_a"] = min(filter(None, [*starts_a, switch.get("min_fault_a")]), default=None)
    return devices


def _line(row: Row, settings: Row) -> dict[str, Any]:
    km, parallel = row.number("length_km"), row.positive("parallel", 1.0)
    warmth = 1.0
    if settings.flag("consider_line_temperature", False):
        warmth += row.number("alpha", 0.004) * (row.number("temperature_degree_celsius") - 20)
    share = row.positive("df", 1.0) * (row.limit("max_loading_percent") or 100) / 100
    omega = 2 * math.pi * settings.positive("f_hz", 50.0)
    return {
        "r_ohm": row.number("r_ohm_per_km") * km / parallel * warmth,
        "x_ohm": row.number("x_ohm_per_km") * km / parallel,
        "b_us": row.number("c_nf_per_km", 0.0) * omega / 1000 * km * parallel,
        "g_us": row.number("g_us_per_km", 0.0) * km * parallel,
        "rating_a": (row.limit("max_i_ka") or 0) * 1000 * parallel * share or None,
        "end_temperature_c": row.get("endtemp_degree"),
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
