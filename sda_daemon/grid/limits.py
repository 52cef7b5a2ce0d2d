"""A grid's limits one by one: which a state passes, and the same grid with wider ones."""

from dataclasses import replace

import numpy as np

from sda_daemon.grid.flow import Flow
from sda_daemon.grid.network import Floats, Ints, Network, for_all_states, frozen
from sda_daemon.grid.phases.tables import unpacked
from sda_daemon.grid.protection import Protection
from sda_daemon.grid.solution import OVERLOAD, OVERVOLTAGE, UNBALANCE, UNDERVOLTAGE
from sda_daemon.grid.solving import power_flow
from sda_daemon.grid.violation import Violation

KINDS = {
    UNDERVOLTAGE: "undervoltage",
    OVERVOLTAGE: "overvoltage",
    UNBALANCE: "unbalance",
    OVERLOAD: "overload",
}
PROTECTION = len(KINDS)
"""The kind of the limits of `Protection`, which follow all others."""


@for_all_states
def kinds_of(network: Network) -> Ints:
    """The kind of each limit."""
    buses, protection = len(network.bus_ids), Protection.of(network)
    counts = [buses, buses, buses, len(network.branch_ids), protection.count if protection else 0]
    return np.repeat([*KINDS, PROTECTION], counts)


def violations(network: Network, excess: Floats, at_the_start: Floats) -> list[Violation]:
    """List the limits that a `Flow.excess` passes, the furthest first, and those of protection last."""
    found, kinds = [], kinds_of(network)
    passed = np.flatnonzero(excess * (kinds != PROTECTION))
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
    if protection := Protection.of(network):
        found += protection.violations(protection.part(excess), protection.part(at_the_start))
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
    sizes = [len(network.bus_ids)] * OVERLOAD + [len(network.branch_ids)]
    under, over, unbalance, overload, of_devices = np.split(by, np.cumsum(sizes))
    circuit = circuit._replace(
        v_min=frozen(circuit.v_min - under),
        v_max=frozen(circuit.v_max + over),
        i_max=frozen(circuit.i_max * (1 + overload)),
    )
    if unbalance.any():
        unpacked(phases := circuit.phases.copy()).settings["max_unbalance"] += unbalance.max()
        circuit = circuit._replace(phases=frozen(phases))
    if protection := Protection.of(network):
        return replace(network, circuit=circuit, equipment=protection.widened(of_devices))
    return network.at(limits=circuit)
