"""One switch state: its outages and loops, the feeders that they freeze, and what hangs on a doubt."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import networkx as nx
import numpy as np

from sda_daemon.grid import DARK, SOURCE, Feeders, Network, feeders, loop_of
from sda_daemon.grid.network import Bools
from sda_daemon.grid.phases.supply import partly_supplied
from sda_daemon.grid.topology import joined_to


@dataclass(frozen=True, eq=False)
class Topology:
    """Masks are per branch unless they say otherwise. A loop of the daemon's own is left out of all this."""

    normal: Network
    network: Network  # in its present state
    customers: Bools  # per bus: supplied in the normal state, no mere end of a line, and not dark by plan
    dead: Bools  # per bus: measured to have no voltage
    own_tie: int | None
    disturbed: Sequence[int]  # the switches that moved uncommanded
    doubtful: Bools  # the positions that are not proved, nor about to be
    contradicted: Bools  # those of them that are not even good enough for advice
    mute: Bools  # and those whose FTUs neither answer nor repeat
    scope: Bools  # the switches on the voltage levels that are reconfigured

    @cached_property
    def forest(self) -> Feeders:
        network, tie = self.network, self.own_tie
        own_loop = tie is not None and network.closed[tie] and loop_of(network, tie)
        return feeders(switched(network, open=tie) if own_loop else network)

    @cached_property
    def foreign_loops(self) -> list[list[int]]:
        """The switches on each. Parallel transformers, fixed rings and meshes outside the scope are none."""
        circuit, forest, switchable = self.network.circuit, self.forest, self.scope
        loops = ([k, *forest.path(circuit.from_bus[k], circuit.to_bus[k])] for k in forest.links.tolist())
        return [switches for loop in loops if (switches := sorted(k for k in loop if switchable[k]))]

    @property
    def on_foreign_loops(self) -> list[int]:
        return [k for loop in self.foreign_loops for k in loop]

    @cached_property
    def outage(self) -> Bools:
        """The buses that have lost their supply, if only on one phase."""
        lost = self.dead | ~self.forest.supplied
        return self.customers & (lost | partly_supplied(self.network) if self.network.has_phases else lost)

    @cached_property
    def dark_sections(self) -> list[list[int]]:
        """The same, in the groups that open switches part. Those that are only measured dead go by feeder."""
        if not self.outage.any():
            return []
        circuit, feeder = self.network.circuit, self.forest.feeder
        inside = self.network.closed & (feeder[circuit.from_bus] == DARK)
        graph = nx.Graph(zip(circuit.from_bus[inside].tolist(), circuit.to_bus[inside].tolist(), strict=True))
        graph.add_nodes_from(np.flatnonzero(self.outage).tolist())
        graph.add_edges_from(
            (bus, -2 - int(feeder[bus])) for bus in np.flatnonzero(self.dead & (feeder > DARK))
        )
        groups = nx.connected_components(graph)
        sections = (sorted(int(bus) for bus in group if bus >= 0 and self.outage[bus]) for group in groups)
        return sorted(filter(None, sections))

    @cached_property
    def frozen_feeders(self) -> list[int]:
        troubled = [*self.on_foreign_loops, *self.disturbed, *self._cuts()]
        return sorted(self.forest.heads_at(troubled) | self.forest.heads_below(self.outage))

    @cached_property
    def frozen(self) -> Bools:
        """On a frozen feeder or above its busbar, or beside a dark bus."""
        forest, circuit = self.forest, self.network.circuit
        frozen = touching(self.network, ~forest.supplied | self.outage)
        if self.frozen_feeders:
            buses = np.isin(forest.feeder, self.frozen_feeders)
            busbars, above = forest.feeder == SOURCE, np.isin(forest.infeed, forest.infeed[buses])
            within = busbars[circuit.from_bus] & busbars[circuit.to_bus]
            frozen |= touching(self.network, buses) | (within & touching(self.network, above))
        return frozen

    @cached_property
    def doubted(self) -> Bools:
        """Of unknown position, or able to shift load across a switch that is."""
        return hanging_on(self.forest, self.doubtful)

    @cached_property
    def doubted_for_advice(self) -> Bools:
        return hanging_on(self.forest, self.contradicted)

    @cached_property
    def unprovable(self) -> Bools:
        """On a feeder with a switch that can prove nothing."""
        if not self.mute.any():
            return self.mute
        feeders_ = on_feeders_at(self.forest, np.flatnonzero(self.mute).tolist())
        return self.mute | touching(self.network, feeders_)

    def around(self, branches: Sequence[int]) -> Bools:
        """The branches that bear on a move of these, and no others.

        They are those of the feeders at their ends and of the substations above, and those of all the dark
        buses that may be joined to their ends.
        """
        network, forest, circuit = self.network, self.forest, self.network.circuit
        ends = np.concatenate([circuit.from_bus[list(branches)], circuit.to_bus[list(branches)]])
        buses, dark = on_feeders_at(forest, branches), ~forest.supplied
        if dark[ends].any():
            through = (network.closed | self.doubtful) & dark[circuit.from_bus] & dark[circuit.to_bus]
            buses |= joined_to(network, ends[dark[ends]].tolist(), through)
        busbars, infeeds = forest.feeder == SOURCE, forest.infeed[ends]
        above = touching(network, np.isin(forest.infeed, infeeds[infeeds >= 0]))
        around: Bools = touching(network, buses) | (
            above & busbars[circuit.from_bus] & busbars[circuit.to_bus]
        )
        around[list(branches)] = True
        return around

    def _cuts(self) -> list[int]:
        """The open branches by which dark sections were most likely fed."""
        if not self.outage.any():
            return []
        normal, supplied = self.normal, self.forest.supplied
        border = touching(normal, ~supplied) & touching(normal, supplied)
        border &= touching(normal, self.outage | normal.internal)
        likely = border & normal.closed
        return list(np.flatnonzero(likely if likely.any() else border).tolist())


def switched(network: Network, *, close: int | None = None, open: int | None = None) -> Network:
    closed = network.closed.copy()
    if close is not None:
        closed[close] = True
    if open is not None:
        closed[open] = False
    return network.at(closed=closed)


def touching(network: Network, buses: Bools) -> Bools:
    """The branches with an end at one of these buses."""
    return buses[network.circuit.from_bus] | buses[network.circuit.to_bus]


def ends_of(network: Network, branches: Bools) -> Bools:
    """The buses at the ends of these branches."""
    buses = np.zeros(len(network.bus_ids), bool)
    buses[network.circuit.from_bus[branches]] = buses[network.circuit.to_bus[branches]] = True
    return buses


def on_feeders_at(forest: Feeders, branches: Sequence[int]) -> Bools:
    """The buses of the feeders that a change of these branches bears on."""
    return np.isin(forest.feeder, list(forest.heads_at(branches)))


def hanging_on(forest: Feeders, unsure: Bools) -> Bools:
    """What hangs below a switch that may be open must stay as it is; so must feeders that may be looped."""
    if not np.count_nonzero(unsure):
        return unsure
    network = forest.network
    below = (forest.parent_branch >= 0) & unsure[forest.parent_branch]
    above = np.where(forest.parent_bus >= 0, forest.parent_bus, np.arange(len(below)))
    for _ in range(len(below).bit_length()):  # each round doubles the reach
        below, above = below | below[above], above[above]
    looped = on_feeders_at(forest, np.flatnonzero(unsure & ~network.closed).tolist())
    return unsure | touching(network, below | looped)
