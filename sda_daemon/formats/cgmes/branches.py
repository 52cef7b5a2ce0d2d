"""Switches and lines, and what a change of their position changes in the model."""

import math
from collections.abc import Mapping
from typing import Any

from sda_daemon.formats.cgmes.model import Item
from sda_daemon.formats.cgmes.wiring import Wiring, is_on
from sda_daemon.formats.reading import Moves, Named, some

_LOAD_BREAKING = ("Breaker", "DisconnectingCircuitBreaker", "LoadBreakSwitch", "Recloser", "Switch")
_OPERATED = (*_LOAD_BREAKING, "Disconnector", "Sectionaliser")
_PROTECTIVE = ("Breaker", "DisconnectingCircuitBreaker", "Recloser", "Fuse")
SWITCHES = (*_OPERATED, "Fuse", "Jumper")
LINES = ("ACLineSegment", "SeriesCompensator", "EquivalentBranch")


def add_branches(wiring: Wiring, ratings_a: Mapping[str, float]) -> None:
    """Where a model shows no switches for a line, its terminals are its switches."""
    model, draft = wiring.model, wiring.draft
    has_switches, off_normal = next(model.all(*_OPERATED), None) is not None, []
    for item in model.all(*LINES, *SWITCHES):
        with draft.element(item):
            ends = wiring.terminals(item, 2)
            start, end = map(wiring.bus, ends)
            if start is end:  # a switch within one bus of a bus-branch model
                continue
            figures = _switch(item, ends) if item.table in SWITCHES else _line(item, ends)
            if item.table in LINES and has_switches and all(map(wiring.is_detailed, ends)):
                figures["switchable"] = False
            if item.flag("open", item.flag("normalOpen", False)) != item.flag(
                "normalOpen", item.flag("open", False)
            ):
                off_normal.append(Named(item.key, item.get("name")))
            stated_a = [ratings_a[terminal.key] for terminal in ends if terminal.key in ratings_a]
            rating_a = min([item.limit("ratedCurrent") or math.inf, *stated_a])
            figures["rating_a"] = rating_a if rating_a < math.inf else None
            if start["base_kv"] != end["base_kv"]:  # as where 380 kV meets 400 kV at a border
                figures |= {"transformer": {"ratio": end["base_kv"] / start["base_kv"]}, "switchable": False}
            place = {"id": item.key, "name": item.get("name"), "from": start["id"], "to": end["id"]}
            draft.branches.append(place | figures)
    if off_normal:
        draft.note(f"the present position counts, and is not the normal one: switch {some(off_normal)}")


def states_for(wiring: Wiring, moves: Moves) -> dict[tuple[str, str], bool]:
    """The fields to set, by mRID and name."""
    states = {}
    for id_, closed in moves.items():
        item = wiring.model.items[id_]
        if item.table in SWITCHES:
            states[id_, "open"] = not closed
        for terminal in wiring.terminals(item) if closed or item.table in LINES else ():
            if terminal.flag("connected") != closed:
                states[terminal.key, "connected"] = closed
    return states


def _switch(item: Item, ends: list[Item]) -> dict[str, Any]:
    """One that is closed but not connected is racked out."""
    is_open = item.flag("open", item.flag("normalOpen", False))
    is_ready = is_on(item) if is_open else is_on(item, *ends)
    return {
        "r_ohm": 0.0,
        "x_ohm": 0.0,
        "closed": is_ready and not is_open,
        "switchable": is_ready and item.table in _OPERATED and not item.flag("locked", False),
        "load_break": item.table in _LOAD_BREAKING,
        "protective": item.table in _PROTECTIVE or None,
        "breaking_ka": (item.limit("breakingCapacity") or 0) / 1000 * (item.table in _PROTECTIVE) or None,
    }


def _line(item: Item, ends: list[Item]) -> dict[str, Any]:
    return {
        "r_ohm": item.number("r"),
        "x_ohm": item.number("x"),
        "b_us": item.number("bch", 0.0) * 1e6,
        "g_us": item.number("gch", 0.0) * 1e6,
        "closed": is_on(item, *ends),
        "switchable": is_on(item) and item.table == "ACLineSegment",
        "length_km": item.limit("length"),
        "end_temperature_c": item.limit("shortCircuitEndTemperature"),
    }
