"""The paper's equivalent networks as a job. It carries the whole grid; each worker compresses its share."""

from typing import Self

import numpy as np

from sda_daemon.grid import Network, feeders
from sda_daemon.grid.network import Circuit
from sda_daemon.solver.constrained.enumeration import MAX_LOOPS
from sda_daemon.solver.jobs import Answer, Arrays, Job, require, require_kinds
from sda_daemon.solver.paper.branch_exchange import reconfigure, with_open
from sda_daemon.solver.paper.partition import Equivalent, bare_network, equivalent, loops_of, ties_of

_MAX_CLOSED_LOOPS = 100  # in a job from elsewhere: each is a row and a column of a dense matrix


class PaperJob(Job):
    """A loop is named by its place among the ties. An answer is the open branch of E_m in each loop."""

    def __init__(self, network: Network, loops: tuple[int, ...]) -> None:
        self.network, self.loops, self.rings = network, loops, loops_of(network)
        self._equivalents: dict[int, Equivalent] = {}

    def equivalent(self, m: int) -> Equivalent:
        if m not in self._equivalents:
            self._equivalents[m] = equivalent(self.network, self.rings, m)
        return self._equivalents[m]

    def run(self) -> list[Answer]:
        return [reconfigure(self.equivalent(m), self.rings) for m in self.loops]

    def accepts(self, loop: int, answer: Answer) -> bool:
        small = self.equivalent(loop).network
        images = [self.equivalent(loop).image(ring) for ring in self.rings]
        return (
            len(answer) == len(set(answer)) == len(images)
            and all(k in image and small.switchable[k] for k, image in zip(answer, images, strict=True))
            and bool(feeders(with_open(small, images, answer)).supplied.all())
        )

    def structure(self) -> Arrays:
        return self.network.circuit[:-1]  # it has no phases

    def state(self) -> Arrays:
        return (
            self.network.load_kva,
            self.network.closed,
            self.network.switchable & ~self.network.out_of_phase,
        )

    @classmethod
    def checked(cls, structure: Arrays, state: Arrays, loops: tuple[int, ...]) -> Self:
        require_kinds(structure + state, "iicccfcffciiif" + "cbb")
        require(len(structure) == len(Circuit._fields) - 1, "not the arrays of its kind")
        circuit = Circuit(*structure)
        _check_circuit(circuit)
        require(
            len(state[0]) == len(circuit.y_bus) and np.isfinite(state[0]).all(), "not a load for each bus"
        )
        require(len(state[1]) == len(state[2]) == len(circuit.z), "not a position for each branch")
        network = bare_network(circuit, *state)
        count, links = len(ties_of(network)), len(feeders(network).links)
        require(count <= MAX_LOOPS and links <= _MAX_CLOSED_LOOPS, "too many loops")
        require(len(loops) <= count and all(0 <= m < count for m in loops), "unknown loop")
        return cls(network, loops)


def _check_circuit(c: Circuit) -> None:
    buses, branches = len(c.y_bus), len(c.z)
    by_branch = (c.from_bus, c.to_bus, c.ratio, c.y_half, c.i_max, c.from_weight)
    by_bus = (c.v_min, c.v_max, c.v_source)
    lengths = {len(a) for a in by_branch}, {len(a) for a in by_bus}, len(c.incident)
    require(branches and lengths == ({branches}, {buses}, 2 * branches), "arrays of different lengths")
    require(all(np.isfinite(a).all() for a in (c.z, c.ratio, c.y_half, c.y_bus, c.v_source)), "not finite")
    ends = np.concatenate([c.from_bus, c.to_bus])
    require(ends.min() >= 0 and ends.max() < buses and (c.from_bus != c.to_bus).all(), "unknown bus")
    require(
        len(c.sources) and np.array_equal(np.sort(c.sources), np.flatnonzero(c.v_source)), "wrong sources"
    )
    degree = np.bincount(ends, minlength=buses)
    require(np.array_equal(c.first, np.cumsum([0, *degree])), "branches miscounted")
    require(c.incident.min() >= 0 and c.incident.max() < branches, "unknown branch")
    listed = np.repeat(np.arange(buses), degree) * branches + c.incident
    meant = ends * branches + np.tile(np.arange(branches), 2)
    require(np.array_equal(np.sort(listed), np.sort(meant)), "a bus lists a branch that is not its own")
