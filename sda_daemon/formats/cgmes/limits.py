"""Operational limits: those that hold for good become ratings and the limits of buses."""

import math
from collections import defaultdict
from itertools import product
from typing import Any

from sda_daemon.formats.cgmes.model import Item
from sda_daemon.formats.cgmes.wiring import Wiring


def read_limits(wiring: Wiring) -> dict[str, float]:
    """Put the voltage limits on their buses. Return the rating in amperes of each terminal that has one."""
    model, draft = wiring.model, wiring.draft
    for node in wiring.nodes:
        with draft.element(node.key):
            for level, side in product(wiring.containers(node), ("low", "high")):
                _bound(draft.bus(node.key), side, level.limit(f"{side}VoltageLimit"))
    ratings_a: dict[str, float] = defaultdict(lambda: math.inf)
    for limit in model.all("CurrentLimit", "ApparentPowerLimit", "ActivePowerLimit", "VoltageLimit"):
        with draft.element(limit):
            rule = model.linked(limit, "OperationalLimitType") or Item("", "", {})
            kind = rule.kind("limitType") or rule.kind("kind")
            value = limit.limit("value") or limit.limit("normalValue")
            is_lasting = kind == "patl" or (not kind and not rule.limit("acceptableDuration"))
            for terminal in _terminals(wiring, limit) if value else ():
                if limit.table == "VoltageLimit":
                    side = (
                        kind.removesuffix("Voltage") if kind.endswith("Voltage") else rule.kind("direction")
                    )
                    _bound(wiring.bus(terminal), side, value)
                elif is_lasting and limit.table == "ActivePowerLimit":
                    draft.note(
                        "limits of active power are not held, only those of current and apparent power"
                    )
                elif is_lasting and value:
                    per_mva = 1000 / math.sqrt(3) / wiring.bus(terminal)["base_kv"]
                    amperes = value * (1 if limit.table == "CurrentLimit" else per_mva)
                    ratings_a[terminal.key] = min(ratings_a[terminal.key], amperes)
    return dict(ratings_a)


def _terminals(wiring: Wiring, limit: Item) -> list[Item]:
    """A set of limits is that of one terminal, or of all of a piece of equipment."""
    limit_set = wiring.model.linked(limit, "OperationalLimitSet")
    terminal, item = (wiring.model.linked(limit_set, column) for column in ("Terminal", "Equipment"))
    return list(filter(wiring.node, [terminal] if terminal else wiring.terminals(item) if item else []))


def _bound(bus: dict[str, Any], side: str, kv: float | None) -> None:
    if kv and side in ("low", "high"):
        field, tighter = ("v_min_pu", max) if side == "low" else ("v_max_pu", min)
        bus[field] = tighter(kv / bus["base_kv"], bus[field] or kv / bus["base_kv"])
