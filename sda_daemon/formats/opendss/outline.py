"""The circuit as a document of buses and branches: what topology, drawings and reports need of it."""

import math
from collections import Counter
from typing import Any

from sda_daemon.errors import InputError
from sda_daemon.formats.draft import Draft, count_as_generation, draw
from sda_daemon.formats.infeeds import as_source
from sda_daemon.formats.opendss.conductors import Conductors
from sda_daemon.formats.opendss.elements import Bundle, Parts, positive_sequence
from sda_daemon.formats.opendss.legs import Leg
from sda_daemon.formats.windings import at_neutral_tap
from sda_daemon.grid.phases.loads import IDLING, PHASE_KVA

_LIMITS = ("v_min_pu", "v_max_pu")


def outline(described: dict[str, Any], parts: Parts, conductors: Conductors, legs: list[Leg]) -> Draft:
    """A branch's ohms are those of its positive sequence. Fault levels use them, and no power flow does."""
    draft, limits = Draft(described["name"], notes=parts.notes), _limits_pu(described)
    for n, (id_, kv) in enumerate(zip(parts.bus_ids, parts.base_kv, strict=True)):
        draft.add_bus(id_, kv * math.sqrt(3), *(limits if n < len(described["buses"]) else (0.0, 10.0)))
    for bus in described["buses"]:
        draft.bus(bus["name"].lower()).update(zip("xy", bus["xy"] or (), strict=False))
    for leg in legs:
        at = draft.bus(parts.bus_ids[parts.node_bus[leg.node]])
        draw(at, leg.kva)
        if leg.generator and 0 <= leg.kva.real <= IDLING * abs(leg.kva.imag):  # it gives reactive power alone
            count_as_generation(at, -1j * leg.kva.imag)
    counts_customers = any(load["customers"] != 1 for load in described["loads"])  # the engine assumes 1
    for load in described["loads"]:
        bus = draft.bus(parts.bus_ids[parts.node_bus[max(load["nodes"][0]) - 1]])
        if load["v_min_pu"]:
            bus["v_min_pu"] = max(bus["v_min_pu"] or 0.0, load["v_min_pu"])
        if counts_customers:
            bus["customers"] = bus.get("customers", 0) + max(load["customers"], 0)
    for source, z_ohm in zip(parts.sources, parts.source_ohm, strict=True):
        volts = [abs(v) for v, bus in zip(parts.volts, parts.node_bus, strict=True) if bus == source]
        id_, vm_pu = parts.bus_ids[source], min(volts) / 1000 / parts.base_kv[source]
        in_a_fault = as_source(draft.bus(id_), z_ohm) if len(volts) == 3 else {}
        draft.add_source(id_, vm_pu, 0.0, **{name: min(value, 1e12) for name, value in in_a_fault.items()})
    ids = _branch_ids(parts)
    for k, (bundle, z_pu) in enumerate(zip(parts.bundles, conductors.impedance_pu, strict=True)):
        first, kv = bundle.elements[0], parts.base_kv[bundle.to_bus]
        ohms = positive_sequence(z_pu) * kv**2 * 1000 / PHASE_KVA
        unit: dict[str, Any] | None = {} if any(element.rated_kv for element in bundle.elements) else None
        if first.plate:
            unit, ohms = _in_a_fault(bundle, parts, ohms)
        control = next((each.switching.control for each in bundle.elements if each.switching.control), None)
        rating_a = conductors.rating_pu(bundle) * PHASE_KVA / kv
        draft.branches.append(
            {
                "id": ids[k],
                "name": control,
                "from": parts.bus_ids[bundle.from_bus],
                "to": parts.bus_ids[bundle.to_bus],
                "r_ohm": max(ohms.real, 0.0),
                "x_ohm": ohms.imag,
                "closed": first.closed,
                "switchable": bundle.is_switch,
                "rating_a": rating_a if rating_a < math.inf else None,
                "transformer": unit,
            }
            | {name: value for element in bundle.elements for name, value in element.stated.items()}
        )
    return draft


def _in_a_fault(bundle: Bundle, parts: Parts, ohms: complex) -> tuple[dict[str, Any], complex]:
    """A transformer's fields, and its ohms. Those of `conductors` take a third winding for shorted."""
    first = bundle.elements[0]
    plate, rated_kv = first.plate, first.rated_kv
    ends = (bundle.from_bus, bundle.to_bus)
    to = next(n for n, nodes in enumerate(first.nodes) if parts.node_bus[max(nodes)] == bundle.to_bus)
    percent = complex(plate["%rs"][0] + plate["%rs"][to], plate["xscarray"][to - 1])
    unit = {"uk_percent": abs(percent) if abs(percent) > 1e-6 else None, "to_tap": plate["taps"][to]}
    if first.phases == 3:
        unit |= at_neutral_tap(
            (rated_kv[0], rated_kv[to]), [parts.base_kv[bus] for bus in ends], rated_kv[to]
        )
        if len(first.buses) > 2:
            tapped_kv = rated_kv[to] * plate["taps"][to]
            ohms = percent * 10 * tapped_kv**2 / plate["kvas"][0] / len(bundle.elements)
    return unit, ohms


def setting(described: dict[str, Any], name: str) -> float | None:
    """The figure that the script gives with `var @name=`."""
    if (text := described["variables"].get(f"@{name}")) is None:
        return None
    try:
        if 0 <= float(text) < 10:
            return float(text)
    except ValueError:
        pass
    raise InputError(f'@{name} must be a figure in per unit, such as 0.95 or 0.02, not "{text}"')


def _limits_pu(described: dict[str, Any]) -> list[float | None]:
    given = [setting(described, name) for name in _LIMITS]
    return [other if pu is None else pu for pu, other in zip(given, described["limits_pu"], strict=True)]


def _branch_ids(parts: Parts) -> list[str]:
    """The first element's name. One that is no line has its class too, where its name alone is taken."""
    names = [bundle.elements[0].name.lower() for bundle in parts.bundles]
    bare, seen, ids = Counter(name.partition(".")[2] for name in set(names)), Counter[str](), []
    for name in names:
        kind, _, id_ = name.partition(".")
        id_ = id_ if kind == "line" or (bare[id_] == 1 and kind != "vsource") else name
        seen[id_] += 1
        ids.append(id_ if seen[id_] == 1 else f"{id_} winding {seen[id_] + 1}")
    return ids
