"""Put the phases into a network that was built from its outline, and hold the result against OpenDSS."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sda_daemon.errors import InputError
from sda_daemon.formats.reading import some_of
from sda_daemon.grid import Network, bus_label, feeders, power_flow
from sda_daemon.grid.network import Bools, Ints, frozen
from sda_daemon.grid.phases.supply import live_phases
from sda_daemon.grid.phases.tables import ROW, Tables, packed

MAX_MISMATCH_PU = 0.005
MAX_LOSS_MISMATCH = 0.03
OUT_OF_PHASE_DEG = 20.0
_EARTHED_PU = 0.2


def traced(network: Network, tables: Tables) -> Network:
    """A bus needs the phases that it has in the normal state; a dark one, all that it could get."""
    network = _with(network, tables)
    normal, possible = (
        live_phases(network),
        live_phases(network.at(closed=network.closed | network.switchable)),
    )
    buses, circuit = tables.buses, network.circuit
    buses["phases"] = np.where(
        feeders(network).supplied, normal, np.where(possible, possible, buses["phases"])
    )
    at_from, at_to = _carried(tables)
    tables.branches["width"] = np.minimum(
        np.bitwise_count(at_from & buses["phases"][circuit.from_bus]),
        np.bitwise_count(at_to & buses["phases"][circuit.to_bus]),
    )
    return _with(network, tables)


def earthed_nodes(network: Network, tables: Tables) -> Ints:
    """The nodes that bear a phase's number and have supply, but next to no voltage."""
    volts = np.abs(tables.nodes["voltage"])
    highest = np.maximum.reduceat(volts, tables.buses["first"])[tables.nodes["bus"]]
    return np.flatnonzero(_live_nodes(network, tables) & (volts < _EARTHED_PU * highest))


def finished(network: Network, tables: Tables, clash: Bools, loss_kw: float) -> Network:
    """`clash` marks the ties that would join different phases. `loss_kw` is the engine's."""
    fixed = _on_unopenable_loops(network, tables)
    _check_against_engine(network, tables, loss_kw)
    notes = (*network.notes, *_notes(network, tables, clash & network.switchable, fixed))
    return replace(network, out_of_phase=frozen(clash), notes=notes).at(
        switchable=network.switchable & ~fixed
    )


def _with(network: Network, tables: Tables) -> Network:
    return replace(network.at(phases=packed(tables)))  # anew, as names are now looked up in any case


def _carried(tables: Tables) -> Ints:
    """The phases that each branch joins, at its two ends."""
    counts = tables.branches["last_way"] - tables.branches["first_way"]
    carried, branch = np.zeros((2, len(counts)), np.int64), np.repeat(np.arange(len(counts)), counts)
    for side, name in enumerate(("at_from", "at_to")):
        np.bitwise_or.at(carried[side], branch, tables.ways[name])
    return carried


def _live_nodes(network: Network, tables: Tables) -> Bools:
    phase = tables.nodes["phase"]
    return np.asarray((phase >= 0) & (live_phases(network)[tables.nodes["bus"]] >> phase.clip(0) & 1 == 1))


def _on_unopenable_loops(network: Network, tables: Tables) -> Bools:
    """The switches of a closed loop that no phase goes all round, or with none where it has fewest."""
    forest, circuit, fixed = feeders(network), network.circuit, np.zeros_like(network.closed)
    width, carried = tables.branches["width"], np.bitwise_or(*_carried(tables))
    for link in forest.links.tolist():
        loop = np.array([link, *forest.path(circuit.from_bus[link], circuit.to_bus[link])])
        opens = network.switchable[loop] & (width[loop] == width[loop].min())
        fixed[loop] |= not (opens.any() and np.bitwise_and.reduce(carried[loop]))
    return fixed & network.switchable


def _check_against_engine(network: Network, tables: Tables, loss_kw: float) -> None:
    flow, nodes = power_flow(network), tables.nodes
    fed = _live_nodes(network, tables) & (flow.solution.feeder[nodes["bus"]] >= 0)
    off = np.abs(flow.solution.phases[ROW * len(tables.branches) :] - nodes["voltage"]) * fed
    if not (flow.converged and off.max() <= MAX_MISMATCH_PU):
        bus = bus_label(network, int(nodes["bus"][np.nan_to_num(off, nan=np.inf).argmax()]))
        found = (
            f"is {off.max():.3f} p.u. off OpenDSS's"
            if flow.converged
            else "does not converge, as OpenDSS's does,"
        )
        raise InputError(
            f"cannot be modelled: sda's power flow of the normal state {found} at {bus}. "
            "Look there for a floating neutral, or a load model or a control that sda does not have"
        )
    if abs(flow.loss_kw - loss_kw) > MAX_LOSS_MISMATCH * loss_kw + 0.01:
        raise InputError(
            f"cannot be modelled: the normal state loses {flow.loss_kw:.2f} kW by sda's power flow, and "
            f"{loss_kw:.2f} kW by OpenDSS's. Look for growth shapes, or a load model that sda does not have"
        )


def _notes(network: Network, tables: Tables, clash: Bools, fixed: Bools) -> Iterator[str]:
    if clash.any():
        ties = some_of(network, np.flatnonzero(clash).tolist())
        yield f"branch {ties} would join different phases, and stays open"
    if fixed.any():
        switches = some_of(network, np.flatnonzero(fixed).tolist())
        yield f"switch {switches} stays closed: to open its loop would drop a phase"
    nodes = tables.nodes
    dead = ~_live_nodes(network, tables) & (nodes["phase"] >= 0) & feeders(network).supplied[nodes["bus"]]
    if len(loaded := tables.legs["node"][dead[tables.legs["node"]] & (tables.legs["load"] != 0)]):
        buses = some_of(network, np.unique(nodes["bus"][loaded]).tolist(), buses=True)
        yield f"a load is on a phase without supply, and is left so: bus {buses}"
