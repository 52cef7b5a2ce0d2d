"""Transformers of two and three windings, at their taps."""

import cmath
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from sda_daemon.errors import InputError
from sda_daemon.formats.cgmes.model import Item
from sda_daemon.formats.cgmes.wiring import Wiring, is_on
from sda_daemon.formats.windings import AT_STAR_POINT, at_neutral_tap, t_section

_PHASE_TAPS = tuple(f"PhaseTapChanger{kind}" for kind in ("Linear", "Symmetrical", "Asymmetrical", "Tabular"))


class _Winding(NamedTuple):
    bus: dict[str, Any]
    closed: bool
    kv: complex  # at no load: tapped, and turned by its vector group
    lag_deg: float
    z_per_mva: complex  # per unit on 1 MVA, like its admittance
    y_mva: complex
    rating_kva: float | None  # as a current at its bus's base voltage
    rated_kv: float
    rated_mva: float | None


class Transformers:
    def __init__(self, wiring: Wiring, ratings_a: Mapping[str, float]) -> None:
        self._wiring, self._ratings_a, model = wiring, ratings_a, wiring.model
        self._ends = model.grouped("PowerTransformer", "PowerTransformerEnd")
        self._taps = model.grouped("TransformerEnd", "RatioTapChanger", *_PHASE_TAPS)
        self._solved = model.grouped("TapChanger", "SvTapStep")
        self._points = {
            f"{kind}Table": model.grouped(f"{kind}Table", f"{kind}TablePoint")
            for kind in ("RatioTapChanger", "PhaseTapChanger")
        }

    def add(self, item: Item) -> None:
        """One of three windings is a branch from each terminal to its star point."""
        draft = self._wiring.draft
        ends = sorted(self._ends.get(item.key, ()), key=lambda end: end.number("endNumber"))
        if len(ends) not in (2, 3):
            raise InputError(f"{item} has {len(ends)} ends, and needs 2 or 3")
        windings, name = [self._winding(item, end) for end in ends], item.get("name")
        if len(ends) == 2:
            draft.branches.append({"id": item.key, "name": name} | _branch(*windings))
            return
        point = draft.add_star_point(item.key, windings[0].bus["base_kv"])
        for number, winding in enumerate(windings, start=1):
            rating_kva = winding.rating_kva and AT_STAR_POINT * winding.rating_kva
            kv = windings[0].rated_kv
            star = _Winding(point, True, kv, 0.0, 0j, 0j, rating_kva, kv, None)
            named = {"id": f"{item.key} winding {number}", "name": name and f"{name} (winding {number})"}
            draft.branches.append(named | (_branch(star, winding) if number > 1 else _branch(winding, star)))

    def _winding(self, item: Item, end: Item) -> _Winding:
        if (terminal := self._wiring.model.linked(end, "Terminal")) is None:
            raise InputError(f"{end} has no terminal")
        bus, rated_kv = self._wiring.bus(terminal), end.positive("ratedU")
        rating_kva = math.sqrt(3) * bus["base_kv"] * self._ratings_a.get(terminal.key, 0.0)
        rating_kva = rating_kva or (end.limit("ratedS") or 0) * 1000 * bus["base_kv"] / rated_kv
        # A tap's table changes the impedance of the whole transformer, which one end alone may state.
        ends = self._ends[item.key] if len(self._ends[item.key]) == 2 else [end]
        points = [
            point for each in ends for tap in self._taps.get(each.key, ()) if (point := self._point(tap))
        ]
        r, x = (
            end.number(part, 0.0) * math.prod(1 + point.number(part, 0.0) / 100 for point in points)
            for part in "rx"
        )
        return _Winding(
            bus,
            is_on(item, terminal),
            rated_kv * math.prod(map(self._factor, self._taps.get(end.key, ()))),
            30 * end.number("phaseAngleClock", 0.0),
            complex(r, x) / rated_kv**2,
            complex(end.number("g", 0.0), -abs(end.number("b", 0.0)))
            * rated_kv**2,  # exporters differ in sign
            rating_kva or None,
            rated_kv,
            end.limit("ratedS"),
        )

    def _step(self, tap: Item) -> float:
        stated = [(tap, "step"), *((each, "position") for each in self._solved.get(tap.key, ()))]
        holder, column = next((pair for pair in stated if pair[1] in pair[0].fields), (tap, "normalStep"))
        return holder.number(column)

    def _point(self, tap: Item) -> Item | None:
        """The row of its table for its step, if it has a table."""
        for column, tables in self._points.items():
            if column in tap.fields:
                rows = (
                    row for row in tables.get(tap.fields[column], ()) if row.get("step") == self._step(tap)
                )
                if (row := next(rows, None)) is None and tap.table == "PhaseTapChangerTabular":
                    raise InputError(f"{tap}: its table has no point for step {self._step(tap):g}")
                return row
        return None

    def _factor(self, tap: Item) -> complex:
        """What the tap multiplies its winding's voltage by."""
        if tap.flag("controlEnabled", False):
            self._wiring.draft.note("tap changers are not run: taps stay as the model has them")
        if point := self._point(tap):
            return cmath.rect(point.positive("ratio", 1.0), math.radians(point.number("angle", 0.0)))
        steps = self._step(tap) - tap.number("neutralStep")
        if tap.table == "RatioTapChanger":
            return 1 + steps * tap.number("stepVoltageIncrement") / 100
        if tap.table == "PhaseTapChangerLinear":
            return cmath.rect(1, math.radians(steps * tap.number("stepPhaseShiftIncrement")))
        rise = steps * tap.number("voltageStepIncrement") / 100
        if tap.table == "PhaseTapChangerSymmetrical":
            return cmath.rect(1, 2 * math.atan(rise / 2))
        return 1 + cmath.rect(rise, math.radians(tap.number("windingConnectionAngle")))


def _branch(start: _Winding, end: _Winding) -> dict[str, Any]:
    z_ohm, y_siemens = (
        (start.z_per_mva + end.z_per_mva) * abs(end.kv) ** 2,
        (start.y_mva + end.y_mva) / abs(end.kv) ** 2,
    )
    figures = t_section(z_ohm, y_siemens, start.kv / end.kv, start.bus["base_kv"], end.bus["base_kv"])
    figures["transformer"]["shift_deg"] += end.lag_deg - start.lag_deg
    figures["transformer"] |= {"rating_kva": end.rating_kva, "from_rating_kva": start.rating_kva}
    base_kv = start.bus["base_kv"], end.bus["base_kv"]
    figures["transformer"] |= at_neutral_tap((start.rated_kv, end.rated_kv), base_kv, abs(end.kv))
    uk = abs(start.z_per_mva + end.z_per_mva) * (start.rated_mva or end.rated_mva or 0)
    figures["transformer"]["uk_percent"] = 100 * uk if uk > 1e-6 else None
    state = {"closed": start.closed and end.closed, "switchable": False}
    return {"from": start.bus["id"], "to": end.bus["id"]} | state | figures
