"""What each chain can do. A radial state is one choice for each chain.

A chain is open at one of its switches, and then hangs on its two ends as two trees; or it is closed and
feeds one end from the other. On each loop that has no switch, one chain is closed and feeds neither.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sda_daemon.grid import Flow, Network, feeders
from sda_daemon.grid.network import Bools, Floats, Ints
from sda_daemon.solver.bound.laterals import Draws, folded, through
from sda_daemon.solver.bound.ranges import current_ranges
from sda_daemon.solver.sda.partition import movable_branches, partition

NONE = -1
_LONGEST_CHAIN = 128  # branches. A longer one is cut, as the work on a chain grows with its square


class ChainPath(NamedTuple):
    branches: Ints
    buses: Ints  # one more
    meshed: bool  # on a loop that stays closed


@dataclass(frozen=True, eq=False)
class Choices:
    """A chain's choices stand together, in the order of the power that enters it at its start.

    Side 0 is a chain's start and side 1 its end. Choice n has the sides 2n and 2n + 1.
    """

    network: Network  # with every chain closed
    paths: list[ChainPath]
    junctions: Ints  # their buses, the sources first
    ends: Ints  # (chains, 2), as junctions
    chain: Ints  # by choice
    opens: Ints  # the branch, or NONE
    fed_side: Ints  # or NONE
    stubs: Draws  # by side: what hangs there. Nothing, where the chain is closed
    draws: Draws  # by bus, with its laterals
    most_current: Floats  # by branch, squared

    @property
    def first(self) -> Ints:
        """Chain c has the choices first[c] to first[c + 1] - 1."""
        return np.searchsorted(self.chain, np.arange(len(self.paths) + 1))

    @property
    def resistance(self) -> Floats:
        return np.array([self.network.circuit.z.real[path.branches].sum() for path in self.paths])

    def closed(self, chosen: Ints) -> Bools:
        closed, opens = self.network.closed.copy(), self.opens[chosen]
        closed[opens[opens != NONE]] = False
        return closed


def list_choices(flow: Flow, v: Floats, most_loss_pu: float, preferred: Bools) -> Choices:
    """The choices of the states that supply the same buses as this radial one, and lose at most so much.

    `v` has their `voltage_ranges`.
    Of the switches of a chain that make no difference, one stands for all: a `preferred` one if there is one.
    """
    network, circuit, forest = flow.network, flow.network.circuit, feeders(flow.network)
    free, is_link, meshed = movable_branches(network, forest.supplied), *np.zeros((2, len(circuit.z)), bool)
    is_link[forest.links] = meshed[forest.links] = True
    for k in forest.links.tolist():
        meshed[forest.path(circuit.from_bus[k], circuit.to_bus[k])] = True
    members = partition(network.at(switchable=network.switchable | is_link)).members
    cuts = [cut for a, b in pairwise(members.first.tolist()) for cut in range(a, b, _LONGEST_CHAIN)]
    members = members._replace(first=np.array([*cuts, len(members.branch)]))
    ahead = np.where(members.sign > 0, circuit.to_bus[members.branch], circuit.from_bus[members.branch])
    behind = circuit.from_bus[members.branch] + circuit.to_bus[members.branch] - ahead
    paths = [
        ChainPath(members.branch[a:b], np.append(behind[a], ahead[a:b]), bool(meshed[members.branch[a]]))
        for a, b in pairwise(members.first.tolist())
    ]
    end_buses = np.column_stack([behind[members.first[:-1]], ahead[members.first[1:] - 1]])
    junctions = np.concatenate([circuit.sources, np.setdiff1d(end_buses, circuit.sources)])
    number = np.full(len(circuit.y_bus), NONE)
    number[junctions] = np.arange(len(junctions))
    on_chain = number != NONE
    on_chain[ahead] = True

    near = (np.abs(flow.voltage_pu) ** 2).clip(v[:, 0], v[:, 1])
    draws = folded(forest, on_chain, v, near)
    most_current, loads = np.zeros(len(circuit.z)), float(draws.current[on_chain].sum())
    most_current[members.branch] = current_ranges(
        circuit, members.branch, meshed[members.branch], v, loads, most_loss_pu
    )

    idle = (network.load_kva == 0) & (circuit.y_bus == 0)
    idle[forest.parent_bus[forest.supplied & ~on_chain]] = False
    rows = []  # of chain, the place of the open switch among all members, and the side that is fed
    for c, path in enumerate(paths):
        if is_link[path.branches].any():
            rows.append((c, NONE, NONE))
            continue
        places = _distinct_switches(network, path, free, idle, v, preferred)
        rows += [(c, NONE, 0), *((c, members.first[c] + n, NONE) for n in places), (c, NONE, 1)]
    chain, place, fed_side = np.array(rows, np.int64).reshape(-1, 3).T

    # Each stub is folded from the open switch back to its junction, all of them a branch at a time.
    stubs = Draws.of_nothing(v[end_buses[chain].ravel()])
    for side, step, far, last in ((0, -1, ahead, members.first[:-1]), (1, 1, behind, members.first[1:] - 1)):
        going = np.flatnonzero((place != NONE) & (place != last[chain]))
        at = place[going] + step
        trees = draws.take(far[at])
        while len(going):
            trees = through(circuit, members.branch[at], far[at], trees, near)
            home = at == last[chain[going]]
            stubs.join(2 * going[home] + side, trees.take(np.flatnonzero(home)))
            going, at, trees = going[~home], at[~home] + step, trees.take(np.flatnonzero(~home))
            trees.join(np.arange(len(going)), draws.take(far[at]))

    all_closed = network.closed.copy()
    all_closed[members.branch] = True
    opens = np.where(place == NONE, NONE, members.branch[place])
    return Choices(
        network.at(closed=all_closed),
        paths,
        junctions,
        number[end_buses],
        chain,
        opens,
        fed_side,
        stubs,
        draws,
        most_current,
    )


def _distinct_switches(
    network: Network, path: ChainPath, free: Bools, idle: Bools, v: Floats, preferred: Bools
) -> list[int]:
    """Two switches are alike if nothing between them draws, and no limit there can bind."""
    circuit, kept, before = network.circuit, list[int](), NONE
    for n in np.flatnonzero(free[path.branches]).tolist():
        alike = before != NONE and idle[between := path.buses[before + 1 : n + 1]].all()
        if alike:
            branches, limited = path.branches[before : n + 1], between[~network.internal[between]]
            beside = v[path.buses[[before, n + 1]]]
            alike = (
                not circuit.y_half[branches].any()
                and (circuit.ratio[branches] == 1).all()
                and (v[limited, 0] <= beside.min()).all()
                and (v[limited, 1] >= beside.max()).all()
            )
        if not alike:
            kept.append(n)
        elif preferred[path.branches[n]]:
            kept[-1] = n
        before = n
    return kept
