"""Loads and generators as legs, each between two nodes."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sda_daemon.errors import InputError
from sda_daemon.formats.opendss.elements import Parts
from sda_daemon.grid.phases.loads import PHASE_KVA
from sda_daemon.grid.phases.tables import EARTH, LEG, Records

_IMPEDANCE, _CURRENT, _POWER = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)
_MODELS = {2: (_IMPEDANCE,) * 2, 3: (_POWER, _IMPEDANCE), 5: (_CURRENT,) * 2, 7: (_POWER, _IMPEDANCE)}
_OUTSIDE = {3: (_POWER,) * 2, 4: (_POWER,) * 2, 6: (_POWER, _IMPEDANCE)}
"""The models that follow another curve outside their band, and so have a step at its edges."""
_STEADY = {"model": 1, "zipv": [], "exponents": [1.0, 2.0], "band_pu": [0.5, 0.6, 1.5]}


class Leg(NamedTuple):
    node: int
    other: int
    kva: complex
    rated_kv: float
    curve: dict[str, Any]  # the load's model, as the engine describes it
    drawn_kva: complex = 0j  # at its node, in the normal state
    generator: str = ""  # the name of its element, unless that is a load


def legs_of(described: dict[str, Any], parts: Parts) -> list[Leg]:
    """In the order of the buses. A phase without a load gets an idle leg, for telemetry to fill."""
    drawing = described["loads"] + described["others"]
    wired = {n for bundle in parts.bundles for e in bundle.elements for nodes in e.nodes for n in nodes}
    wired |= {n for shunt in parts.shunts for nodes in shunt.nodes for n in nodes} | {EARTH}
    users, legs = Counter(node - 1 for each in drawing for node in each["nodes"][0]), list[Leg]()
    for each in drawing:
        *phases, neutral = (node - 1 for node in each["nodes"][0])
        if neutral in wired or parts.node_phase[neutral] >= 0 or wired.isdisjoint(phases):
            legs += _split(each, parts)
        elif users[neutral] == 1 and len(phases) == 3:  # a star with a free point draws as a delta does
            legs += _split(each | {"nodes": [each["nodes"][0][:3]], "delta": True}, parts)
        elif users[neutral] == 1 and len(phases) == 1:
            parts.notes.append(f'"{each["name"]}" draws nothing, as its neutral is connected to nothing')
        else:
            raise InputError(f'"{each["name"]}": cannot be modelled: its neutral floats; earth it')
    loaded = {leg.node for leg in legs}
    legs += [
        Leg(node, EARTH, 0j, parts.base_kv[bus], _STEADY)
        for node, bus in enumerate(parts.node_bus[: len(described["nodes"])])
        if node not in loaded and parts.node_phase[node] >= 0
    ]
    return sorted(legs, key=lambda leg: parts.node_bus[leg.node])


def leg_table(legs: list[Leg], parts: Parts) -> Records:
    """But for the shares. Nodes have their numbers in `parts`."""
    table, floating = np.array([_row(leg, parts) for leg in legs], LEG), set(parts.floating_buses)
    for row, leg in zip(table, legs, strict=True):
        # By its own curve, a load to earth would leave the voltage of a floating level undetermined.
        if leg.other == EARTH and parts.node_bus[leg.node] in floating:
            rated = leg.kva * (abs(parts.volts[leg.node]) / 1000 / leg.rated_kv) ** 2
            pairs = (leg.drawn_kva.real, rated.real), (leg.drawn_kva.imag, rated.imag)
            row["earths"], row["impedance"] = 1, complex(*(a / b if abs(b) > 1e-9 else 1 for a, b in pairs))
    return table


def _row(leg: Leg, parts: Parts) -> tuple[Any, ...]:
    curve, (_, low, high) = leg.curve, leg.curve["band_pu"]
    outside = _OUTSIDE.get(curve["model"], _parts(curve))
    return (
        *(leg.node, leg.other, 0, leg.kva / PHASE_KVA, 0.0, 0.0),
        leg.rated_kv / parts.base_kv[parts.node_bus[leg.node]],
        *curve["band_pu"],
        *map(complex, *_parts(curve)),
        *(complex(*(z + i / v + p / v**2 for z, i, p in outside)) for v in (max(low, 1e-6), max(high, 1e-6))),
    )


def definition(leg: Leg, parts: Parts) -> str:
    """The properties of a load that lies beside the leg, and follows the voltage as it does."""
    numbers = ".".join(str(0 if node == EARTH else parts.node_number[node]) for node in (leg.node, leg.other))
    curve, bus = leg.curve, parts.bus_ids[parts.node_bus[leg.node]]
    text = f'phases=1 bus1="{bus}.{numbers}" kV={leg.rated_kv!r} status=fixed model={curve["model"]} '
    text += "vlowpu={} vminpu={} vmaxpu={} cvrwatts={} cvrvars={}".format(
        *curve["band_pu"], *curve["exponents"]
    )
    return f"{text} zipv={curve['zipv']}" if curve["zipv"] else text


def _split(each: dict[str, Any], parts: Parts) -> Iterator[Leg]:
    """A generator has the power that it gave in the normal state, whatever the voltage."""
    nodes, phases, delta = [node - 1 for node in each["nodes"][0]], each["phases"], each["delta"]
    generator = "" if "kv" in each else each["name"]
    for n in range(phases):
        node, other = nodes[n], nodes[(n + 1) % len(nodes) if delta else -1]
        node, other = (other, node) if node == EARTH else (node, other)
        if node == other:
            continue
        if "kv" in each:
            kv = each["kv"] / (math.sqrt(3) if phases > 1 and not delta else 1)
        else:
            between_phases = other != EARTH and parts.node_phase[other] >= 0
            kv = parts.base_kv[parts.node_bus[node]] * (math.sqrt(3) if between_phases else 1)
        curve, drawn_kva = each if "kv" in each else _STEADY, complex(*each["drawn"][nodes.index(node)])
        yield Leg(node, other, complex(*each["power"]) / phases, kv, curve, drawn_kva, generator)


def _parts(curve: dict[str, Any]) -> tuple[tuple[float, ...], ...]:
    """Those of constant impedance, current and power: of P, and of Q."""
    if curve["model"] == 8:
        return tuple(curve["zipv"][:3]), tuple(curve["zipv"][3:6])
    if curve["model"] == 4:  # vⁿ, to the second order round 1
        return tuple((n * (n - 1) / 2, n * (2 - n), (n - 1) * (n - 2) / 2) for n in curve["exponents"])
    return _MODELS.get(curve["model"], (_POWER,) * 2)
