"""What the present switch state forbids: loops, outages, frozen feeders and positions in doubt."""

from dataclasses import dataclass

import numpy as np

from sda_daemon.control.memory import Memory
from sda_daemon.control.telemetry import LiveState
from sda_daemon.grid import DARK, Feeders, Network, feeders, loop_of
from sda_daemon.grid.network import Bools, Ints


@dataclass(frozen=True, eq=False)
class Survey:
    """Masks are per branch. A loop that the daemon has made itself is left out of all this."""

    network: Network  # in its reported state
    own_loop: bool
    foreign_loops: list[list[int]]  # the switches on each
    outage: Ints  # the buses that have lost their supply
    frozen_feeders: list[int]
    frozen: Bools  # on a frozen feeder, or beside a dark bus
    tagged: Bools
    failed: Bools
    sure: Bools
    unsure: list[int]
    unsure_by_report: list[int]  # those of them that have reported
    doubted: Bools  # of unknown position, or able to shift load across a switch that is
    doubted_by_report: Bools  # the same, if a switch that never reported is where the file has it

    @property
    def usable(self) -> Bools:
        """What a plan may operate, positions in doubt apart."""
        return self.network.switchable & ~(self.frozen | self.tagged | self.failed)


class Surveyor:
    def __init__(self, normal: Network) -> None:
        self._normal = normal
        self._customers = feeders(normal).supplied & ~normal.internal

    def survey(self, live: LiveState, *, sure: Bools, dated: Bools, tagged: Bools, memory: Memory) -> Survey:
        """A `dated` position is good enough for advice, and for no plan."""
        network, index = self._normal.at(closed=live.closed), self._normal.branch_index
        others = _without_own_loop(network, memory)
        forest = feeders(others)
        loops = _switchable_loops(others, forest)
        outage = self._customers & (live.dead | ~forest.supplied)
        troubled = [k for loop in loops for k in loop] + [index[each.branch] for each in memory.disturbances]
        frozen = forest.heads_at(troubled + self._cuts(forest, outage))
        frozen_feeders = sorted(frozen | forest.heads_below(outage))
        failed = np.zeros_like(sure)
        failed[[index[each.branch] for each in memory.failures]] = True
        contradicted = ~sure & live.reported & ~live.disputed
        sure = sure & ~dated
        unsure = np.flatnonzero(~sure)
        return Survey(
            network=network,
            own_loop=others is not network,
            foreign_loops=loops,
            outage=np.flatnonzero(outage),
            frozen_feeders=frozen_feeders,
            frozen=touching(network, _on_feeders(forest, frozen_feeders) | ~forest.supplied | outage),
            tagged=tagged,
            failed=failed,
            sure=sure,
            unsure=unsure.tolist(),
            unsure_by_report=unsure[live.reported[unsure]].tolist(),
            doubted=_doubted(others, forest, ~sure),
            doubted_by_report=_doubted(others, forest, contradicted),
        )

    def _cuts(self, forest: Feeders, outage: Bools) -> list[int]:
        """The open branches by which dark sections were most likely fed."""
        if not outage.any():
            return []
        border = touching(self._normal, ~forest.supplied) & touching(self._normal, forest.supplied)
        border &= touching(self._normal, outage | self._normal.internal)
        likely = border & self._normal.closed
        return list(np.flatnonzero(likely if likely.any() else border).tolist())


def touching(network: Network, buses: Bools) -> Bools:
    """The branches with an end at one of these buses."""
    return buses[network.circuit.from_bus] | buses[network.circuit.to_bus]


def may_be_looped(network: Network, tie: int) -> bool:
    """Whether the tie, if closed, is on a loop. In a dark section there is no telling, so it may be."""
    closed = network.closed.copy()
    closed[tie] = False
    feeder, circuit = feeders(network.at(closed=closed)).feeder, network.circuit
    return bool((feeder[circuit.from_bus[tie]] == DARK) == (feeder[circuit.to_bus[tie]] == DARK))


def _without_own_loop(network: Network, memory: Memory) -> Network:
    if memory.intent is None:
        return network
    tie = network.branch_index[memory.intent.tie]
    if not network.closed[tie] or not loop_of(network, tie):
        return network
    closed = network.closed.copy()
    closed[tie] = False
    return network.at(closed=closed)


def _switchable_loops(network: Network, forest: Feeders) -> list[list[int]]:
    """Parallel transformers and fixed rings are part of the grid, and no loop in this sense."""
    circuit = network.circuit
    loops = ([k, *forest.path(circuit.from_bus[k], circuit.to_bus[k])] for k in forest.links.tolist())
    return [switches for loop in loops if (switches := [k for k in loop if network.switchable[k]])]


def _on_feeders(forest: Feeders, heads: list[int]) -> Bools:
    return np.isin(forest.feeder, heads) if heads else np.zeros(len(forest.feeder), np.bool_)


def _doubted(network: Network, forest: Feeders, unsure: Bools) -> Bools:
    """What hangs below a switch that may be open must stay as it is; so must feeders that may be looped."""
    if not unsure.any():
        return unsure
    below = (forest.parent_branch >= 0) & unsure[forest.parent_branch]
    above = np.where(forest.parent_bus >= 0, forest.parent_bus, np.arange(len(below)))
    for _ in range(len(below).bit_length()):  # each round doubles the reach
        below, above = below | below[above], above[above]
    looped = forest.heads_at(np.flatnonzero(unsure & ~network.closed).tolist())
    return unsure | touching(network, below | _on_feeders(forest, sorted(looped)))
