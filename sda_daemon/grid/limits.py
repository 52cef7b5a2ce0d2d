"""A grid's limits one by one: which a state passes, and the same grid with wider ones."""

from dataclasses import replace
from typing import TypedDict

import numpy as np

from sda_daemon.grid.flow import Flow
from sda_daemon.grid.network import Floats, Ints, Network, frozen
from sda_daemon.grid.phases.tables import unpacked
from sda_daemon.grid.solution import OVERLOAD, OVERVOLTAGE, UNBALANCE, UNDERVOLTAGE
from sda_daemon.grid.solving import power_flow

KINDS = {
    UNDERVOLTAGE: "undervoltage",
    OVERVOLTAGE: "overvoltage",
    UNBALANCE: "unbalance",
    OVERLOAD: "overload",
}


class Violation(TypedDict):
    """A voltage is in per unit, and an overload a share of the rating."""

    kind: str
    id: str
    name: str | None
    value: float
    limit: float
    standing: bool  # the starting state had it too


def kinds_of(network: Network) -> Ints:
    """The kind of each limit."""
    buses = len(network.bus_ids)
    return np.repeat(list(KINDS), [buses, buses, buses, len(network.branch_ids)])


def violations(network: Network, excess: Floats, at_the_start: Floats) -> list[Violation]:
    """List the limits that a `Flow.excess` passes, the furthest first."""
    found, kinds, passed = [], kinds_of(network), np.flatnonzero(excess)
    for n in passed[np.argsort(-excess[passed], kind="stable")].tolist():
        kind = int(kinds[n])
        index, on_branch = n - kind * len(network.bus_ids), kind == OVERLOAD
        limit = _limit(network, kind, index)
        found.append(
            Violation(
                kind=KINDS[kind],
                id=(network.branch_ids if on_branch else network.bus_ids)[index],
                name=(network.branch_names if on_branch else network.bus_names)[index],
                value=limit + float(-excess[n] if kind == UNDERVOLTAGE else excess[n]),
                limit=limit,
                standing=bool(at_the_start[n]),
            )
        )
    return found


def _limit(network: Network, kind: int, index: int) -> float:
    circuit = network.circuit
    if kind == UNBALANCE:
        return float(unpacked(circuit.phases).settings["max_unbalance"][0])
    return (
        1.0 if kind == OVERLOAD else float((circuit.v_min if kind == UNDERVOLTAGE else circuit.v_max)[index])
    )


def widened(flow: Flow, by: Floats) -> Flow:
    """The same state by sda's own flow, `with_wider_limits`."""
    return power_flow(with_wider_limits(flow.network, by), flow.loads)


def with_wider_limits(network: Network, by: Floats) -> Network:
    """Each limit is wider by its excess in `by`. That of unbalance is one for all buses."""
    circuit = network.circuit
    under, over, unbalance, overload = np.split(by, len(network.bus_ids) * np.arange(1, len(KINDS)))
    circuit = circuit._replace(
        v_min=frozen(circuit.v_min - under),
        v_max=frozen(circuit.v_max + over),
        i_max=frozen(circuit.i_max * (1 + overload)),
    )
    if unbalance.any():
        unpacked(phases := circuit.phases.copy()).settings["max_unbalance"] += unbalance.max()
        circuit = circuit._replace(phases=frozen(phases))
    return replace(network, circuit=circuit)
