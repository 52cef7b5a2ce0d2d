"""Unbalanced grids as OpenDSS scripts, and OpenDSS itself as their judge. It shares no code with sda."""

import math
from collections.abc import Iterable, Iterator
from itertools import combinations
from typing import Any

import networkx as nx
import numpy as np
from dss import dss

KV = 12.47
_HEAD = "Clear\nNew Circuit.{} bus1=0 basekv={} pu=1 r1=0 x1=1e-6 r0=0 x0=1e-6\n"
_TAIL = "Set VoltageBases=[{}]\nCalcVoltageBases\n"


def _matrix(values: Any) -> str:
    return "[" + " | ".join(" ".join(f"{x:.6g}" for x in row[: n + 1]) for n, row in enumerate(values)) + "]"


def _line(rng: np.random.Generator, name: str, a: int, b: int, phases: list[int], km: float) -> str:
    """An overhead line that is not transposed."""
    nodes, size = "".join(f".{phase}" for phase in phases), len(phases)
    mutual = (shares := rng.uniform(0.4, 0.6, (size, size))) + shares.T
    own = rng.choice([0.19, 0.37, 0.7]) if size == 3 else 0.8
    r, x = own * np.eye(size) + 0.1 * mutual, np.where(np.eye(size), 0.65, 0.28 * mutual)
    matrices = f"rmatrix={_matrix(r)} xmatrix={_matrix(x)} cmatrix={_matrix(8 * np.eye(size))}"
    return f"New Line.{name} phases={size} bus1={a}{nodes} bus2={b}{nodes} {matrices} length={km:.5f}"


def _loads(rng: np.random.Generator, bus: int, phases: list[int], mean_kw: float) -> Iterator[str]:
    for phase, share in zip(phases, rng.dirichlet(np.ones(len(phases))), strict=True):
        kw, delta = (
            rng.uniform(0.2, 1.8) * mean_kw * len(phases) * share,
            len(phases) == 3 and rng.random() < 0.15,
        )
        where = (
            f"{phase}.{phase % 3 + 1} conn=delta kv={KV}" if delta else f"{phase} kv={KV / math.sqrt(3):.4f}"
        )
        model = f"pf={rng.uniform(0.85, 0.98):.3f} model={rng.choice([1, 1, 1, 2, 5])}"
        yield f"New Load.{bus}_{phase} phases=1 bus1={bus}.{where} kw={kw:.4f} {model}"


def small_feeder(seed: int) -> str:
    """Some 35 buses, with single-phase laterals, three ties of three phases and two of one."""
    rng, trunk = np.random.default_rng(seed), 20
    phases = {bus: [1, 2, 3] for bus in range(trunk)}
    edges = [(0 if bus < 3 else int(rng.integers(max(bus - 4, 1), bus)), bus) for bus in range(1, trunk)]
    ties, ends = [], []
    for phase in [*rng.choice([1, 2, 3], 2).repeat(2).tolist(), int(rng.integers(1, 4))]:
        above = int(rng.integers(1, trunk))
        for _ in range(rng.integers(2, 5)):
            edges.append((above, above := len(phases)))
            phases[above] = [phase]
        ends.append(above)
    while len(ties) < 3:
        pair = tuple(sorted(rng.choice(range(1, trunk), 2, replace=False).tolist()))
        ties += [pair] * (pair not in edges + ties)
    ties += [(ends[0], ends[1]), (ends[2] if rng.random() < 0.5 else int(rng.integers(1, trunk)), ends[3])]
    lines = [
        _line(rng, str(n), a, b, phases[b], rng.uniform(0.3, 2)) for n, (a, b) in enumerate(edges + ties)
    ]
    lines += [load for bus in list(phases)[1:] for load in _loads(rng, bus, phases[bus], 50)]
    lines += [f"Open Line.{len(edges) + n} 1" for n in range(len(ties))]
    return _HEAD.format(f"small{seed}", KV) + "\n".join(lines) + "\n" + _TAIL.format(KV)


def large_feeder(seed: int, nodes: int = 10_000, switches: int = 100) -> str:
    """Four feeders on one transformer, with laterals. A fifth of the switches are open ties."""
    rng, trunk, ties = np.random.default_rng(seed), nodes // 6, switches // 5
    edges = [(1 if bus < 6 else 0, bus) for bus in range(2, trunk)]
    for n, (above, bus) in enumerate(edges):
        far = int(rng.integers(bus // 8, bus // 4)) if bus > 40 and rng.random() < 0.02 else 1
        edges[n] = above or bus - 4 * min(far, (bus - 2) // 4), bus
    tree = nx.Graph(edges)
    tied = [
        (a, a + 1 + 4 * int(rng.integers(20))) for a in rng.integers(trunk // 4, trunk - 80, ties).tolist()
    ]
    on_loops = sorted({bus for a, b in tied for bus in nx.shortest_path(tree, a, b)} - {1})
    switched = set(rng.choice(on_loops, switches - ties, replace=False).tolist())
    phases = {bus: [1, 2, 3] for bus in range(1, trunk)}
    for bus in range(trunk, trunk + nodes - 3 * trunk):
        above = bus - 1 if bus > trunk and rng.random() < 0.8 else int(rng.integers(2, trunk))
        phases[bus] = phases[above] if above >= trunk else [int(rng.choice([1, 2, 3], p=[0.4, 0.33, 0.27]))]
        edges.append((above, bus))
    lines = [
        f"New Transformer.sub buses=[0 1] conns=[delta wye] kvs=[115 {KV}] kvas=[3e4 3e4] xhl=8 taps=[1 1.04]"
    ]
    for a, b in edges:
        switch = f"New Line.s{b} bus1={a} bus2={b} switch=yes"
        lines.append(
            switch if b in switched else _line(rng, str(b), a, b, phases[b], rng.uniform(0.02, 0.06))
        )
    lines += [
        f"New Line.t{n} bus1={a} bus2={b} switch=yes\nOpen Line.t{n} 1" for n, (a, b) in enumerate(tied)
    ]
    lines += [
        load
        for bus in list(phases)[trunk - 1 :]
        for load in _loads(rng, bus, phases[bus], 12_000 / nodes * 2)
    ]
    return _HEAD.format(f"large{seed}", 115) + "\n".join(lines) + "\n" + _TAIL.format(f"115 {KV}")


def unbalanced(document: dict[str, Any], seed: int) -> str:
    """A balanced grid with each load split at random, and lines of r0 = 2·r1 and x0 = 3·x1."""
    rng, kv, source = np.random.default_rng(seed), document["base_kv"], document["sources"][0]["bus"]
    lines = [_HEAD.format(document["name"], kv).replace("bus1=0", f"bus1={source}")]
    for each in document["branches"]:
        r, x, ends = each["r_ohm"], each["x_ohm"], f"bus1={each['from']} bus2={each['to']}"
        lines.append(f"New Line.{each['id']} {ends} r1={r} x1={x} r0={2 * r} x0={3 * x} c1=0 c0=0 length=1")
        lines += [f"Open Line.{each['id']} 1"] * (not each.get("closed", True))
    for bus in document["buses"]:
        for phase, share in enumerate(rng.dirichlet([3, 3, 3]) if bus.get("p_kw") else (), start=1):
            power = f"kw={bus['p_kw'] * share:.4f} kvar={bus['q_kvar'] * share:.4f} vminpu=0.6"
            place = f"bus1={bus['id']}.{phase} phases=1 kv={kv / math.sqrt(3):.4f}"
            lines.append(f"New Load.{bus['id']}_{phase} {place} {power}")
    return "\n".join(lines) + "\n" + _TAIL.format(kv)


class OpenDss:
    """A script of our own making, in this process. Taps stay where the last solve left them."""

    def __init__(self, script: str, tolerance: float = 1e-8) -> None:
        self._engine = dss.NewContext()
        self._engine.AllowChangeDir = False
        self._engine.Text.Commands(
            f"{script}\nSet Tolerance={tolerance} MaxIterations=100 MaxControlIter=100"
        )
        self.circuit, self.flows = self._engine.ActiveCircuit, 0
        element = self.circuit.ActiveCktElement
        self.open = {line.Name for line in self.circuit.Lines if element.IsOpen(1, 0) or element.IsOpen(2, 0)}

    def loss_kw(self, opened: Iterable[str] | None = None) -> float:
        """With these lines open, and no others. Infinite if it does not converge."""
        opened = self.open if opened is None else set(opened)
        for name in opened - self.open:
            self._engine.Text.Command = f"Open Line.{name} 1"
        for name in self.open - opened:
            self._engine.Text.Commands(f"Close Line.{name} 1\nClose Line.{name} 2")
        self.open, self.flows = opened, self.flows + 1
        self.circuit.Solution.Solve()
        return float(self.circuit.Losses[0]) / 1000 if self.circuit.Solution.Converged else math.inf

    @property
    def voltages_pu(self) -> Any:
        return self.circuit.AllBusVmagPu

    def radial_states(self) -> Iterator[set[str]]:
        """In a grid of lines alone: each choice of as many open lines that makes every phase a tree."""
        graph, element = nx.MultiGraph(), self.circuit.ActiveCktElement
        conductors = {line.Name: element.NodeRef.reshape(2, -1).T.tolist() for line in self.circuit.Lines}
        for name, pairs in conductors.items():  # the source's nodes are the first three
            graph.add_edges_from((max(a, 3), max(b, 3), name, {}) for a, b in pairs)
        closed = nx.Graph((a, b, {"name": name}) for a, b, name in graph.edges if name not in self.open)
        rings = [(a, b, name) for a, b, name in graph.edges if name in self.open]
        cuts: dict[str, dict[frozenset[int], int]] = {name: {} for name in conductors}
        for bit, (a, b, name) in enumerate(rings):
            path = nx.shortest_path(closed, a, b)
            for *ends, line in [
                (a, b, name),
                *((u, v, closed[u][v]["name"]) for u, v in nx.utils.pairwise(path)),
            ]:
                cuts[line][frozenset(ends)] = cuts[line].get(frozenset(ends), 0) | 1 << bit
        able = [name for name, pairs in conductors.items() if len(cuts[name]) == len(pairs)]
        for names in combinations(able, len(self.open)):
            if _span([loops for name in names for loops in cuts[name].values()], len(rings)):
                yield set(names)

    def best_state(self, v_min_pu: float = 0.9) -> tuple[float, set[str]]:
        """By trying all: the least loss of those that are least below the limit, summed over the nodes."""
        found = []
        for state in list(self.radial_states()):
            if (loss_kw := self.loss_kw(state)) < math.inf:
                found.append((round((v_min_pu - self.voltages_pu).clip(0).sum(), 6), loss_kw, sorted(state)))
        _, loss_kw, names = min(found)
        return loss_kw, set(names)


def _span(vectors: list[int], size: int) -> bool:
    """Whether these sets of loops are a basis modulo 2, so that opening their conductors leaves a tree."""
    basis: list[int] = []
    for vector in vectors if len(vectors) == size else [0]:
        for other in basis:
            vector = min(vector, vector ^ other)
        if not vector:
            return False
        basis.append(vector)
    return True
