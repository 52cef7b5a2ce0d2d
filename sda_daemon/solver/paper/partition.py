"""The loop-oriented partition, equations 14 to 21: one equivalent network for each loop."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sda_daemon.grid import Feeders, Network, feeders
from sda_daemon.grid.network import Bools, Circuit, Complexes, Floats, Ints, frozen
from sda_daemon.solver.sda.partition import movable_branches

Loop = tuple[int, ...]
"""A tie, then the closed branches of its loop from the tie's `from` end round to its `to` end."""


@dataclass(frozen=True, eq=False)
class Equivalent:
    """E_m of equation 1: loop m whole, and the rest of the grid compressed."""

    network: Network
    buses: Ints  # the original bus that each of its buses stands at
    chains: tuple[tuple[int, ...], ...]  # the original branches in each of its own, from the source down
    branch_of: dict[int, int]  # the reverse of `chains`

    def image(self, loop: Loop) -> Loop:
        """The loop as it runs in this network: l′ of equations 2 and 3."""
        return tuple(dict.fromkeys(self.branch_of[k] for k in loop))


def ties_of(network: Network) -> Ints:
    """The open switches that would close a live loop."""
    return np.flatnonzero(movable_branches(network, feeders(network).supplied) & ~network.closed)


def loops_of(network: Network) -> list[Loop]:
    """Definition 3: each tie with the branches that join its ends while all ties are open."""
    circuit, forest = network.circuit, feeders(network)
    return [(k, *forest.path(circuit.from_bus[k], circuit.to_bus[k])) for k in ties_of(network).tolist()]


def equivalent(network: Network, loops: list[Loop], m: int) -> Equivalent:
    """Equation 15's m-th member."""
    circuit, forest = network.circuit, feeders(network)
    crossings = [loop[0] for loop in loops] + forest.links.tolist()
    trunk, load_kva, y_bus = _fold_leaves(network, forest, crossings)
    # A transformer's ratio cannot be summed, so it stays whole too.
    whole = [
        *loops[m],
        *crossings,
        *(k for k in forest.parent_branch[trunk] if k >= 0 and circuit.ratio[k] != 1),
    ]
    kept = _kept_buses(network, forest, trunk, whole)
    paths = list(_chains(forest, kept))
    chains = [tuple(forest.parent_branch[path].tolist()) for path in paths] + [(k,) for k in crossings]
    ends = [(forest.parent_bus[path[0]], path[-1]) for path in paths] + [(0, 0)] * len(crossings)
    for n, chain in enumerate(chains):
        if len(chain) == 1:
            ends[n] = circuit.from_bus[chain[0]], circuit.to_bus[chain[0]]
    for path in paths:
        if len(path) > 1:
            load_kva[path[-1]] = compressed_load(circuit.z[forest.parent_branch[path]], load_kva[path])
            y_bus[path[-1]] = y_bus[path].sum()
    buses = np.flatnonzero(kept)
    small = bare_network(
        _circuit(circuit._replace(y_bus=y_bus), buses, chains, np.searchsorted(buses, ends)),
        load_kva[buses],
        closed=np.array([network.closed[chain[0]] for chain in chains]),
        switchable=np.array([network.switchable[list(chain)].any() for chain in chains]),
    )
    return Equivalent(small, buses, tuple(chains), {k: n for n, chain in enumerate(chains) for k in chain})


def compressed_impedance(z: Complexes) -> complex:
    """Equations 16 and 17: the branches of a chain are in series."""
    return complex(z.sum())


def compressed_load(z: Complexes, load: Complexes) -> complex:
    """Equations 20 and 21: the load at a chain's end that loses as much as its spread load (18, 19).

    As published, the roots turn an export into a load.
    """
    through = np.cumsum(load[::-1])[::-1]
    return complex(_root_mean_square(through.real, z.real), _root_mean_square(through.imag, z.imag))


def _root_mean_square(through: Floats, ohms: Floats) -> float:
    """Without impedance the root is 0 ÷ 0. The chain is then one bus, and its loads add up."""
    weights = np.abs(ohms)
    return math.sqrt(np.average(through**2, weights=weights)) if weights.any() else float(through[0])


def _fold_leaves(
    network: Network, forest: Feeders, crossings: list[int]
) -> tuple[Bools, Complexes, Complexes]:
    """A bus of degree 1 is a load of its neighbour, again and again. Return the buses left, and loads."""
    circuit = network.circuit
    trunk = circuit.v_source != 0
    trunk[circuit.from_bus[crossings]] = trunk[circuit.to_bus[crossings]] = True
    load_kva, y_bus = network.load_kva.copy(), circuit.y_bus.copy()
    for bus in forest.order[: len(circuit.sources) - 1 : -1].tolist():
        parent = forest.parent_bus[bus]
        if trunk[bus]:
            trunk[parent] = True
        else:
            load_kva[parent] += load_kva[bus]
            y_bus[parent] += y_bus[bus] + 2 * circuit.y_half[forest.parent_branch[bus]]
    return trunk, load_kva, y_bus


def _kept_buses(network: Network, forest: Feeders, trunk: Bools, whole: list[int]) -> Bools:
    """The sources, the junctions, and the ends of every branch that stays whole."""
    circuit = network.circuit
    children = np.bincount(forest.parent_bus[trunk & (forest.parent_bus >= 0)], minlength=len(trunk))
    kept: Bools = (circuit.v_source != 0) | (children > 1)
    kept[circuit.from_bus[whole]] = kept[circuit.to_bus[whole]] = True
    return kept


def _chains(forest: Feeders, kept: Bools) -> Iterator[list[int]]:
    """Equation 14: each run of buses of degree 2, with the kept bus that ends it."""
    for end in np.flatnonzero(kept & (forest.parent_bus >= 0)).tolist():
        path = [end]
        while not kept[forest.parent_bus[path[-1]]]:
            path.append(int(forest.parent_bus[path[-1]]))
        yield path[::-1]


def _circuit(whole: Circuit, buses: Ints, chains: list[tuple[int, ...]], ends: Ints) -> Circuit:
    members = [list(chain) for chain in chains]
    return Circuit(
        from_bus=ends[:, 0].copy(),
        to_bus=ends[:, 1].copy(),
        z=np.array([compressed_impedance(whole.z[chain]) for chain in members]),
        ratio=np.array([whole.ratio[chain[0]] for chain in members]),
        y_half=np.array([whole.y_half[chain].sum() for chain in members]),
        i_max=np.array([whole.i_max[chain].min() for chain in members]),
        y_bus=whole.y_bus[buses],
        v_min=whole.v_min[buses],
        v_max=whole.v_max[buses],
        v_source=whole.v_source[buses],
        sources=np.searchsorted(buses, whole.sources),
        first=np.concatenate([[0], np.cumsum(np.bincount(ends.ravel(), minlength=len(buses)))]),
        incident=np.argsort(ends.ravel(), kind="stable") // 2,
        from_weight=np.array([whole.from_weight[chain[0]] for chain in members]),
    )


def bare_network(circuit: Circuit, load_kva: Complexes, closed: Bools, switchable: Bools) -> Network:
    """A network without names or places: enough for a power flow in per unit."""
    buses, branches = len(load_kva), len(closed)
    return Network(
        name="",
        bus_ids=("",) * buses,
        branch_ids=("",) * branches,
        bus_index={},
        branch_index={},
        circuit=Circuit._make(map(frozen, circuit)),
        load_kva=frozen(load_kva),
        closed=frozen(closed),
        switchable=frozen(switchable),
        base_kv=np.ones(buses),
        phase_deg=np.zeros(buses),
        out_of_phase=np.zeros(branches, bool),
        transformer=np.zeros(branches, bool),
        internal=np.zeros(buses, bool),
        xy=np.full((buses, 2), math.nan),
        bus_ftu=(None,) * buses,
        branch_ftu=(None,) * branches,
        bus_profile=(None,) * buses,
    )
