"""Branch and bound. A node is a set of choices for each chain, and the node of the lowest bound is split."""

import heapq
import math
import time
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from networkx.utils import UnionFind
from numpy.typing import NDArray

from sda_daemon.grid import Flow
from sda_daemon.grid.network import BASE_KVA, Bools, Floats
from sda_daemon.solver.bound.choices import NONE, Choices
from sda_daemon.solver.bound.propagation import Propagation
from sda_daemon.solver.bound.ranges import TOLERANCE
from sda_daemon.solver.bound.relaxation import Relaxation

# These only steer the search. No bound's validity rests on them.
_PRIOR_SPLITS = 0.3  # how many splits of its own a chain's estimate takes the other chains' to be worth
_LEAST_GAIN = 1e-6


class _Node(NamedTuple):
    bound: float
    number: int
    alive: Bools
    weight: Floats  # by choice, in the relaxation's solution
    entering: Floats


class BranchAndBound:
    """Losses are in multiples of the first state's."""

    def __init__(self, flow: Flow, choices: Choices, deadline: float = math.inf) -> None:
        """`deadline` is a time of `time.perf_counter`, at which a relaxation is cut short."""
        self.met: list[Flow] = []  # states within limits, each better than the one before
        self.nodes = 0
        self._flow, self._choices, self._first, self._deadline = flow, choices, choices.first, deadline
        self._unit_pu, self._cutoff = flow.score.loss or 1.0, math.inf
        self._propagation, self._relaxation = Propagation(choices), Relaxation(choices, self._unit_pu)
        self._loop_resistance = _loop_resistances(choices)[choices.chain] / self._unit_pu
        self._log_gain, self._splits = np.zeros((2, len(choices.paths)))  # of gain ÷ estimate, by chain
        self._open: list[_Node] = []
        self.meet(flow)
        self._add(np.ones(len(choices.chain), bool), 0.0)

    @property
    def bound_kw(self) -> float:
        """inf once it is proved that no state is within limits."""
        lowest = min(self._open[0].bound if self._open else math.inf, self._cutoff)
        return lowest * self._unit_pu * BASE_KVA

    @property
    def done(self) -> bool:
        return not self._open or self._open[0].bound >= self._cutoff * (1 - TOLERANCE)

    def meet(self, flow: Flow) -> float:
        """Take note of a radial state, and return its loss; inf if it is outside the limits."""
        loss = flow.score.loss / self._unit_pu if flow.feasible else math.inf
        if loss < self._cutoff:
            self._cutoff = loss
            self.met.append(flow)
        return loss

    def rounded(self) -> Flow:
        """The radial state that is nearest to the lowest node's mixture, by Kruskal's rule."""
        choices, weight = self._choices, self._open[0].weight
        switches = np.flatnonzero(choices.opens != NONE)
        open_weight = np.full(len(choices.paths), -1.0)  # chains that cannot open come first
        open_weight[choices.chain[switches]] = 0
        np.add.at(open_weight, choices.chain[switches], weight[switches])
        likeliest = {choices.chain[n]: n for n in switches[np.argsort(weight[switches])]}
        joined: UnionFind[int] = UnionFind()
        joined.union(*range(len(choices.network.sources)))
        opened = []
        for c in np.argsort(open_weight, kind="stable"):
            a, b = choices.ends[c].tolist()
            if joined[a] == joined[b] and c in likeliest:
                opened.append(likeliest[c])
            joined.union(a, b)
        return self._flow.at(choices.closed(np.array(opened, np.int64)))

    def split(self) -> None:
        """Part one chain's choices in two, where the mixture is likely to hide the most loss.

        A mixture of flows loses less than the flows do, by their variance times the resistance of the loop.
        Each chain's estimate is corrected by what splitting it has gained so far.
        """
        node, chain = heapq.heappop(self._open), self._choices.chain
        (w1, w2), (s1, s2), (n1, n2) = map(self._either_side, (node.weight, node.entering, node.alive))
        mixed = np.abs(w1 * w2)
        variance = ((s1 * w2[:, None] - s2 * w1[:, None]) ** 2).sum(axis=1) / (mixed + 1e-4)
        estimate = np.fmin(variance * self._loop_resistance + 1e-5 * mixed + 1e-15, 1e15)
        tried = self._splits > 0
        usual = (self._log_gain[tried] / self._splits[tried]).mean() if tried.any() else 0.0
        correction = (self._log_gain + _PRIOR_SPLITS * usual) / (self._splits + _PRIOR_SPLITS)
        last = int(np.where(n1 * n2 > 0, np.log(estimate) + correction[chain], -np.inf).argmax())
        c = chain[last]
        for dropped in (slice(self._first[c], last + 1), slice(last + 1, self._first[c + 1])):
            alive = node.alive.copy()
            alive[dropped] = False
            gain = min(self._add(alive, node.bound), self._cutoff, node.bound + 1) - node.bound
            self._log_gain[c] += math.log(max(gain, _LEAST_GAIN) / estimate[last]) / 2
        self._splits[c] += 1

    def _either_side(self, by_choice: NDArray[Any]) -> tuple[Floats, Floats]:
        """For each choice, the sums over its chain's choices up to it, and after it."""
        sums, chain = np.cumsum(by_choice, axis=0), self._choices.chain
        before = (sums - by_choice)[self._first[:-1]][chain]
        return sums - before, sums[self._first[1:] - 1][chain] - sums

    def _add(self, alive: Bools, floor: float) -> float:
        """Bound a node, keep it if it may hold a better state, and return its bound."""
        implied = self._propagation.implied(alive)
        if implied is None:
            return math.inf
        if self._is_one_state(implied.alive):
            return self._judge(implied.alive)
        self.nodes += 1
        relaxed = self._relaxation.solve(implied, self._deadline - time.perf_counter())
        left = self._propagation.radial(implied.alive & (relaxed.bound + relaxed.surcharge < self._cutoff))
        if left is None:
            return math.inf
        if self._is_one_state(left):
            return self._judge(left)
        bound, entering = max(relaxed.bound, floor), self._relaxation.entering(relaxed.x)
        heapq.heappush(
            self._open, _Node(bound, self.nodes, left, relaxed.x[: len(left)].clip(0, 1), entering)
        )
        return bound

    def _is_one_state(self, alive: Bools) -> bool:
        return int(np.count_nonzero(alive)) == len(self._choices.paths)

    def _judge(self, chosen: Bools) -> float:
        return self.meet(self._flow.at(self._choices.closed(np.flatnonzero(chosen))))


def _loop_resistances(choices: Choices) -> Floats:
    """Of each chain, and of the shortest ways from the sources to its two ends."""
    graph: nx.MultiGraph[int] = nx.MultiGraph()
    graph.add_nodes_from(range(len(choices.junctions)))
    graph.add_weighted_edges_from(zip(*choices.ends.T.tolist(), choices.resistance.tolist(), strict=True))
    distance = nx.multi_source_dijkstra_path_length(graph, set(range(len(choices.network.sources))))
    return np.asarray(choices.resistance + [distance[a] + distance[b] for a, b in choices.ends.tolist()])
