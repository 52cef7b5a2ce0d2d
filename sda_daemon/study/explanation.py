"""What the decomposition did in one solve, in the same terms for both methods. `sda explain` prints it.

Loops and equivalent networks share their numbers, which start at 1. Buses and branches go by their ids.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import networkx as nx
import numpy as np

from sda_daemon.grid import Network, power_flow
from sda_daemon.grid.network import BASE_KVA
from sda_daemon.solver.jobs import Answer
from sda_daemon.solver.objective import LOSS
from sda_daemon.solver.paper.job import PaperJob
from sda_daemon.solver.paper.merging import consistency, solution_matrix
from sda_daemon.solver.paper.partition import Loop, loops_of
from sda_daemon.solver.result import Result
from sda_daemon.solver.sda.job import RoundJob, priced
from sda_daemon.solver.sda.partition import Partition, partition


@dataclass(frozen=True)
class LoopView:
    """A loop, its equivalent network, and that network's row of the solution matrix."""

    number: int
    tie: str
    branches: list[str]
    network_buses: int
    network_branches: int
    solution: dict[int, list[str]]  # by loop, the switches of which one opens; an absent loop stays as it is
    change_kw: float | None  # of the AC loss, where the row is one exact state
    consistent: bool


@dataclass(frozen=True)
class CompressedBranch:
    branches: list[str]
    r_ohm: float
    x_ohm: float
    p_kw: float | None  # equations 20 and 21; the default method needs no such load
    q_kvar: float | None
    networks: list[int] | None  # None: in all of them


@dataclass(frozen=True)
class StageView:
    name: str
    time_s: float
    loss_kw: float | None


@dataclass(frozen=True)
class Explanation:
    loops: list[LoopView]
    compressed_branches: list[CompressedBranch]
    stages: list[StageView]


def explain(result: Result) -> Explanation:
    """The default method solves its equivalent networks in rounds; this shows the first."""
    stages = [StageView(s.name, s.seconds, _finite(s.loss_kw)) for s in result.trace.stages]
    job, answers = result.trace.first_round or (None, [])
    if isinstance(job, PaperJob):
        return Explanation(_paper_loops(job, answers), _paper_compressed(job), stages)
    if isinstance(job, RoundJob) and (network := result.trace.network):
        parts = partition(network)
        return Explanation(_round_loops(network, parts, job, answers), _chains(network, parts), stages)
    return Explanation([], [], stages)


def _paper_loops(job: PaperJob, answers: Sequence[Answer]) -> list[LoopView]:
    network, equivalents = job.network, [job.equivalent(m) for m in job.loops]
    matrix = solution_matrix(network, equivalents, answers)
    return [
        LoopView(
            number=m + 1,
            tie=network.branch_ids[job.rings[m][0]],
            branches=_ids(network, job.rings[m]),
            network_buses=len(equivalents[m].buses),
            network_branches=len(equivalents[m].chains),
            solution={y + 1: _ids(network, switches) for y, switches in enumerate(matrix[m])},
            change_kw=None,
            consistent=flag,
        )
        for m, flag in enumerate(consistency(matrix))
    ]


def _paper_compressed(job: PaperJob) -> list[CompressedBranch]:
    found: dict[tuple[tuple[int, ...], complex], list[int]] = defaultdict(list)
    for m in job.loops:
        small, chains = job.equivalent(m).network, job.equivalent(m).chains
        for chain, end in zip(chains, small.circuit.to_bus, strict=True):
            if len(chain) > 1:
                found[chain, complex(small.load_kva[end])].append(m + 1)
    return [_compressed(job.network, chain, load, networks) for (chain, load), networks in found.items()]


def _round_loops(
    network: Network, parts: Partition, job: RoundJob, answers: Sequence[Answer]
) -> list[LoopView]:
    """Each row is its network's first choice. A loop is inconsistent if rows that gain disagree on it."""
    open_at, closed = job.currents.open_at, network.closed | parts.movable
    closed[parts.switch_branch[open_at[open_at >= 0]]] = False
    present = power_flow(network.at(closed=closed))
    rings = {ring[0]: ring for ring in loops_of(present.network)}
    number = {tie: n for n, tie in enumerate(rings, 1)}
    answer_of = dict(zip(parts.switch_branch[open_at[list(job.loops)]].tolist(), answers, strict=True))

    rows, changes_kw, proposed = {}, {}, defaultdict(set)
    for tie in rings:
        moved = parts.switch_branch[list(next(priced(answer_of.get(tie, ())), (0, ()))[1])].tolist()
        rows[tie] = _moves_by_loop(rings, moved)
        state = closed.copy()
        state[moved] ^= True
        flow = power_flow(network.at(closed=state))
        changes_kw[tie] = _finite(flow.loss_kw - present.loss_kw)
        for other, switch in rows[tie].items() if LOSS.rank(flow) < LOSS.rank(present) else ():
            proposed[other].add(switch)
    return [
        LoopView(
            number=number[tie],
            tie=network.branch_ids[tie],
            branches=_ids(network, ring),
            network_buses=len(job.chains.start) - len(rings) + 1,
            network_branches=len(job.chains.start),
            solution={number[other]: _ids(network, [k]) for other, k in sorted(rows[tie].items())},
            change_kw=changes_kw[tie],
            consistent=len(proposed[tie]) < 2,
        )
        for tie, ring in rings.items()
    ]


def _moves_by_loop(rings: dict[int, Loop], moved: list[int]) -> dict[int, int]:
    """Pair each tie that closes with a switch of its loop that opens. Two radial states always allow that."""
    ties, opening = [k for k in moved if k in rings], {k for k in moved if k not in rings}
    graph = nx.Graph([(tie, k) for tie in ties for k in rings[tie] if k in opening])
    matching = nx.bipartite.hopcroft_karp_matching(graph, top_nodes=ties)
    return {tie: matching[tie] for tie in ties}


def _chains(network: Network, parts: Partition) -> list[CompressedBranch]:
    chains = (parts.members.branch[a:b].tolist() for a, b in pairwise(parts.members.first))
    return [_compressed(network, chain) for chain in chains if len(chain) > 1]


def _compressed(
    network: Network, chain: Sequence[int], load_kva: complex | None = None, networks: list[int] | None = None
) -> CompressedBranch:
    """A chain that holds a transformer has its ohms referred to its highest voltage."""
    circuit, members = network.circuit, list(chain)
    base_kv = network.base_kv[np.append(circuit.from_bus[members], circuit.to_bus[members])].max()
    z_ohm = complex(circuit.z[members].sum() * base_kv**2 * 1000 / BASE_KVA)
    p_kw, q_kvar = (None, None) if load_kva is None else (load_kva.real, load_kva.imag)
    return CompressedBranch(_ids(network, chain), z_ohm.real, z_ohm.imag, p_kw, q_kvar, networks)


def _ids(network: Network, branches: Sequence[int]) -> list[str]:
    return [network.branch_ids[k] for k in branches]


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None
