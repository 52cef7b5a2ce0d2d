"""The branch-flow model of a mixture of choices. Every radial state within limits is a solution of it.

Each choice has its own copy of its chain's voltages, and a closed one of its flows too. So a chain is relaxed
to the convex hull of what it can do. Chains meet at the junctions, where on average power balances, the
voltages agree, and one chain feeds. With S entering its impedance and v behind its ratio, a closed branch has

    v_to = v − 2·Re(z̄·S) + |z|²·l        S_to = S − z·l        |S|² ≤ v·l

of which only the last is relaxed: the power flow has it as an equation.
"""

import numpy as np
from scipy import sparse

from sda_daemon.grid.network import Floats, Ints
from sda_daemon.solver.bound.choices import NONE, Choices
from sda_daemon.solver.bound.conic import Linear, Program, Relaxed, Rows
from sda_daemon.solver.bound.propagation import Implied
from sda_daemon.solver.bound.ranges import BranchEnds, terminals


class Relaxation:
    """A *site* is a bus under one choice. The choices' sides come first, and the junctions next."""

    def __init__(self, choices: Choices, unit_pu: float) -> None:
        """Costs are in multiples of `unit_pu`, a usual loss."""
        self._choices, circuit, draws = choices, choices.network.circuit, choices.draws
        count, sources, junctions = len(choices.chain), len(circuit.sources), len(choices.junctions)
        self._junction = choices.ends[choices.chain].ravel()  # by side
        sides = np.arange(2 * count)
        shared = 2 * count + np.arange(junctions)
        bus, owner, (branch, from_site, to_site) = _lay_out(choices)
        self._trees = trees = draws.take(bus)
        trees.put(sides, choices.stubs)
        trees.v_low[sides] = np.maximum(trees.v_low[sides], draws.v_low[bus[sides]])
        trees.v_high[sides] = np.minimum(trees.v_high[sides], draws.v_high[bus[sides]])
        sites, branch_owner = len(bus), owner[from_site]

        sizes = np.cumsum([count + 1, sites, *[len(branch)] * 3])
        identity = sparse.eye_array(sizes[-1], format="csr")
        w, v, p, q, current = (identity[a:b] for a, b in zip([0, *sizes[:-1]], sizes, strict=True))
        z, y, most_current = circuit.z[branch], circuit.y_half[branch], choices.most_current[branch]
        at_from, at_to = (terminals(circuit, branch, bus[site]) for site in (from_site, to_site))
        v_from, v_to = _times(at_from.gain, v[from_site]), v[to_site]
        p_to, q_to = p - _times(z.real, current), q - _times(z.imag, current)
        drop = 2 * (_times(z.real, p) + _times(z.imag, q)) - _times(np.abs(z) ** 2, current)

        def drawn(part: int, sent: Linear, received: Linear, shunt: Floats) -> Linear:
            """What each site's branches and trees draw, but for the trees' intercepts."""
            leaving = _summed(from_site, sites, sent + _times(shunt, v_from))
            arriving = _summed(to_site, sites, received - _times(shunt, v_to))
            return leaving - arriving + _times(trees.slope[:, part], v)

        powers = drawn(0, p, p_to, y.real), drawn(1, q, q_to, -y.imag)
        feeding = np.flatnonzero(choices.fed_side != NONE)
        self._fed = 2 * feeding + choices.fed_side[feeding]
        inside, balanced = np.arange(2 * count + junctions, sites), np.append(sides, shared)
        meeting = np.append(self._junction, np.arange(junctions))
        chain_end = 2 * choices.chain.repeat(2) + sides % 2
        joined = np.flatnonzero(choices.ends.ravel() >= sources)
        lossless = np.flatnonzero(z.real == 0)
        blocks = [
            _rows(v, trees.v_low, trees.v_high, owner),  # these two first: `solve` tightens them
            *(_rows(-power[self._fed], -np.inf, np.inf, feeding) for power in powers),
            _rows(w[:count], 0, 2, np.arange(count)),
            _rows(_summed(choices.chain, len(choices.paths), w[:count]), 1, 1, count),
            _rows(_summed(self._junction[self._fed], junctions, w[feeding])[sources:], 1, 1, count),
            _rows(
                (_summed(chain_end, choices.ends.size, v[sides]) - v[shared[choices.ends.ravel()]])[joined],
                0,
                0,
                count,
            ),
            _rows(v_from - v_to - drop, 0, 0, branch_owner),
            _rows(current[lossless], -np.inf, most_current[lossless], branch_owner[lossless]),
        ]
        for part, power in enumerate(powers):
            blocks.append(
                _rows(-power[inside], trees.low[inside, part], trees.high[inside, part], owner[inside])
            )
            for intercept, low, high in ((trees.low, -np.inf, 0), (trees.high, 0, np.inf)):
                each = power[balanced] + _times(intercept[balanced, part], w[owner[balanced]])
                blocks.append(_rows(_summed(meeting, junctions, each)[sources:], low, high, count))
        plain = (y == 0) & (at_from.gain == 1) & (at_from.rating == at_to.rating) & (at_to.by_power == 0)
        for end, site, outward, seen, needed in (
            (at_from, from_site, _times(y.real, p) - _times(y.imag, q), v_from, ~plain),
            (at_to, to_site, _times(y.imag, q_to) - _times(y.real, p_to), v_to, True),
        ):
            at_bus = _times(end.gain, current + 2 * outward + _times(np.abs(y) ** 2, seen))
            rated = np.flatnonzero(np.isfinite(end.rating) & needed)
            blocks.append(
                self._ratings(
                    BranchEnds._make(c[rated] for c in end),
                    at_bus[rated],
                    v[site[rated]],
                    branch_owner[rated],
                )
            )
        expressions, *others = zip(*blocks, strict=True)
        self._rows = Rows(sparse.vstack(expressions).tocsr(), *map(np.concatenate, others))

        loss = _times(z.real, current) + _times(y.real, v_from + v_to)
        cost = loss.sum(axis=0) + trees.slope[:, 2] @ v + trees.low[:, 2] @ w[owner]
        resistance = choices.resistance
        usual = np.sqrt(unit_pu / len(resistance) / resistance.clip(resistance.mean() / 100 + 1e-30))
        usual = usual.clip(None, draws.current[np.unique(bus)].sum() + 1e-9)[choices.chain[branch_owner]]
        most_power = np.sqrt(most_current * at_from.gain * draws.v_high[at_from.bus])
        self._program = Program(
            cost=cost / unit_pu,
            owner=np.concatenate([np.arange(count + 1), owner, np.tile(branch_owner, 3)]),
            least=np.concatenate([np.zeros(sizes[1]), -most_power, -most_power, np.zeros(len(branch))]),
            most=np.concatenate([np.ones(count + 1), trees.v_high, most_power, most_power, most_current]),
            size=np.concatenate([np.ones(sizes[1]), usual, usual, usual**2 / at_from.gain]),
            cones=np.column_stack([v[from_site].indices, current.indices, p.indices, q.indices]),
        )
        starts = sides[::2]
        self._entering = [
            power[starts] + _times(trees.low[starts, n], w[:count]) for n, power in enumerate(powers)
        ]

    def _ratings(self, end: BranchEnds, current: Linear, v: Linear, owner: Ints) -> Rows:
        """l ≤ rating², or l ≤ rating²/v, which lies below its chord."""
        low = self._choices.draws.v_low[end.bus]
        high = np.maximum(self._choices.draws.v_high[end.bus], low)
        fall = end.by_power * end.rating**2 / (low * high)
        return _rows(
            current + _times(fall, v),
            -np.inf,
            np.where(end.by_power, fall * (low + high), end.rating**2),
            owner,
        )

    def solve(self, implied: Implied, time_s: float) -> Relaxed:
        low, high, sites = self._rows.low.copy(), self._rows.high.copy(), len(self._trees.low)
        highest = np.append(implied.v_high[self._junction], implied.v_high)
        high[: len(highest)] = np.minimum(high[: len(highest)], highest)
        low[sites : sites + implied.least_fed.size] = implied.least_fed.T.ravel()
        return self._program.solve(self._rows._replace(low=low, high=high), implied.alive, time_s)

    def entering(self, x: Floats) -> Floats:
        """By choice, its weight times the P and Q that enter the chain at its start."""
        return np.column_stack([power @ x for power in self._entering])


def _lay_out(choices: Choices) -> tuple[Ints, Ints, Ints]:
    """Each site's bus and owner; and the closed choices' branches, with the sites of their two ends."""
    count, circuit = len(choices.chain), choices.network.circuit
    bus = [*choices.junctions[choices.ends[choices.chain].ravel()].tolist(), *choices.junctions.tolist()]
    owner, copies = [*np.arange(count).repeat(2).tolist(), *[count] * len(choices.junctions)], []
    for n in np.flatnonzero(choices.opens == NONE).tolist():
        path = choices.paths[choices.chain[n]]
        sites = np.array([2 * n, *range(len(bus), len(bus) + len(path.buses) - 2), 2 * n + 1])
        bus += path.buses[1:-1].tolist()
        owner += [n] * (len(path.buses) - 2)
        ends = np.where(
            circuit.from_bus[path.branches] == path.buses[:-1],
            [sites[:-1], sites[1:]],
            [sites[1:], sites[:-1]],
        )
        copies.append(np.vstack([path.branches, ends]))
    return np.array(bus), np.array(owner), np.hstack(copies)


def _times(factors: Floats, expressions: Linear) -> Linear:
    return (sparse.diags_array(factors, shape=(len(factors), len(factors))) @ expressions).tocsr()


def _summed(group: Ints, groups: int, expressions: Linear) -> Linear:
    return (
        sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group)))), (groups, len(group)))
        @ expressions
    )


def _rows(expressions: Linear, low: Floats | float, high: Floats | float, owner: Ints | int) -> Rows:
    count = expressions.shape[0]
    return Rows(expressions, np.full(count, low, float), np.full(count, high, float), np.full(count, owner))
