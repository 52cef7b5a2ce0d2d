"""pandapower's transformers: T sections with taps, as our ideal ratio and pi section."""

import cmath
import math
from collections.abc import Iterator
from typing import Any

from sda_daemon.errors import InputError
from sda_daemon.formats.draft import Draft
from sda_daemon.formats.pandapower.frames import Net
from sda_daemon.formats.row import Row
from sda_daemon.formats.windings import AT_STAR_POINT, at_neutral_tap, star_of, t_section, with_magnitude

SIDES = ("hv", "mv", "lv")
_EVEN_LEAKAGE = (
    "a transformer's leakage is split evenly between its windings, whatever its leakage ratios say, "
    "so its loss differs slightly from pandapower's"
)


def transformer(
    row: Row, high: dict[str, Any], low: dict[str, Any], draft: Draft, options: Row
) -> dict[str, Any]:
    """Return the electrical fields of the branch from the bus `high` to the bus `low`."""
    if abs(row.number("vkr_percent")) > abs(row.number("vk_percent")):
        raise InputError(f"{row}: vkr_percent is greater than vk_percent")
    winding_kv = {side: complex(row.positive(f"vn_{side}_kv")) for side in ("hv", "lv")}
    for tap in ("tap", "tap2"):
        if (side := row.get(f"{tap}_side")) in ("hv", "lv"):
            factor = _tap_factor(row, tap, draft)
            winding_kv[side] *= 1 / factor if row.flag("tap_at_star_point", False) else factor
    turns = winding_kv["hv"] / winding_kv["lv"]

    parallel, is_pi = row.positive("parallel", 1.0), options.get("trafo_model") == "pi"
    sn_mva, low_kv = row.positive("sn_mva") * parallel, abs(winding_kv["lv"])
    z_ohm = with_magnitude(row.number("vk_percent"), row.number("vkr_percent")) / 100 * low_kv**2 / sn_mva
    idle_mva = with_magnitude(
        row.number("i0_percent", 0.0) / 100 * sn_mva, row.number("pfe_kw", 0.0) / 1000 * parallel
    )
    y_siemens = idle_mva.conjugate() / low_kv**2
    shares = {row.number(f"leakage_{part}_ratio_hv", 0.5) for part in ("resistance", "reactance")}
    if shares != {0.5} and idle_mva and not is_pi:
        draft.note(_EVEN_LEAKAGE)
    rating_kva = sn_mva * 1000 * row.positive("df", 1.0) * (row.limit("max_loading_percent") or 100) / 100
    by_power = options.get("trafo_loading") == "power"
    from_kva, to_kva = (
        rating_kva
        * (1 if by_power else bus["base_kv"] / row.number(f"vn_{side}_kv"))
        * (AT_STAR_POINT if row.get("star_side") == side else 1)
        for side, bus in (("hv", high), ("lv", low))
    )
    figures = t_section(z_ohm, y_siemens, turns, high["base_kv"], low["base_kv"], as_pi=is_pi)
    figures["transformer"]["shift_deg"] += row.number("shift_degree", 0.0)
    figures["transformer"] |= {
        "rating_kva": to_kva,
        "from_rating_kva": None if math.isclose(from_kva, to_kva) else from_kva,
        "uk_percent": abs(row.number("uk_percent", row.number("vk_percent"))) or None,
    }
    rated_kv = row.number("vn_hv_kv"), row.number("vn_lv_kv")
    figures["transformer"] |= at_neutral_tap(rated_kv, (high["base_kv"], low["base_kv"]), low_kv)
    return figures | {"rated_by_power": by_power}


def windings(row: Row, options: Row) -> Iterator[Row]:
    """A three-winding transformer as three of two windings: down to its star point, and on from there."""
    sn_mva = [row.positive(f"sn_{side}_mva") for side in SIDES]
    pairs = []  # high to medium, medium to low, low to high; in per cent on 1 MVA
    for n, side in enumerate(SIDES):
        percent = with_magnitude(row.number(f"vk_{side}_percent"), row.number(f"vkr_{side}_percent"))
        pairs.append(percent / min(sn_mva[n], sn_mva[(n + 1) % 3]))
    loss_side = str(row.get("loss_side") or options.get("trafo3w_losses") or "hv").lower()
    if loss_side not in SIDES:
        raise InputError(f'{row}: its iron loss must lie on the side "hv", "mv" or "lv"')
    for side, mva, z in zip(SIDES, sn_mva, star_of(*pairs), strict=True):
        at_high_end = (side == "hv") != row.flag("tap_at_star_point", False)
        fields = {
            "sn_mva": mva,
            "star_side": "lv" if side == "hv" else "hv",
            "vn_lv_kv": row.positive(f"vn_{side}_kv"),
            "vk_percent": math.copysign(abs(z), z.imag) * mva,
            "vkr_percent": z.real * mva,
            "uk_percent": row.number("vk_lv_percent" if side == "lv" else "vk_hv_percent"),
            "shift_degree": row.number(f"shift_{side}_degree", 0.0),
            "tap_side": None if row.get("tap_side") != side else "hv" if at_high_end else "lv",
        }
        idle = {} if side == loss_side else {"i0_percent": 0.0, "pfe_kw": 0.0}
        yield row._replace(fields=row.fields | fields | idle)


def at_its_tap(row: Row, net: Net) -> Row:
    """The transformer with the figures that a table, or pandapower 2's curves, give for its tap."""
    if not row.flag("in_service"):
        return row
    found: dict[str, Any] = {}
    if row.flag("tap_dependency_table", False):
        key = row.number("id_characteristic_table"), row.number("tap_pos")
        steps = net.rows("trafo_characteristic_table")
        step = next((s for s in steps if (s.get("id_characteristic"), s.get("step")) == key), None)
        if step is None:
            raise InputError(f"{row}: trafo_characteristic_table has no row for its tap_pos")
        found = {name: step.get(name) for name in step.fields if name.startswith("vk") and name in row.fields}
        angle_rad = math.radians(step.number("angle_deg", 0.0))
        found["tap_factor"] = cmath.rect(step.positive("voltage_ratio"), angle_rad)
    elif row.flag("tap_dependent_impedance", False):
        curves = [
            name for name in row.fields if name.endswith("_characteristic") and row.get(name) is not None
        ]
        for name in curves:
            points = net.curve(row.reference(name))
            found[name.removesuffix("_characteristic")] = points.get(row.number("tap_pos"))
        if not found or None in found.values():
            raise InputError(
                f"{row}: tap_dependent_impedance is set, but no characteristic has a point at its tap_pos; "
                "state vk_percent and vkr_percent for this tap, and clear the option"
            )
    return row._replace(fields=row.fields | found)


def _tap_factor(row: Row, tap: str, draft: Draft) -> complex:
    """What the tap's position multiplies its winding's voltage by."""
    if isinstance(from_table := row.get(f"{tap}_factor"), complex):
        return from_table
    if row.get(f"{tap}_pos") is None or row.get(f"{tap}_neutral") is None:
        return 1
    steps = row.number(f"{tap}_pos") - row.number(f"{tap}_neutral")
    rise = steps * row.number(f"{tap}_step_percent", 0.0) / 100
    step_rad = math.radians(row.number(f"{tap}_step_degree", 0.0))
    kind = row.get(f"{tap}_changer_type")
    if f"{tap}_changer_type" not in row.fields:  # pandapower 2
        kind = "Ideal" if row.flag(f"{tap}_phase_shifter", False) else "Ratio"
    if kind in ("Ratio", "Symmetrical"):
        return 1 + cmath.rect(rise, step_rad)
    if kind == "Ideal":
        return cmath.rect(1, steps * step_rad or 2 * cmath.asin(rise / 2).real)
    if rise:
        draft.note(f"{row} has no {tap}_changer_type, so its {tap}_pos has no effect, as in pandapower")
    return 1
