"""Small grids like a utility's, and a judge of their best state that shares no code with the product.

Each has a 110 kV ring that is run closed, two transformers, disconnectors, and limits that it passes.
"""

import itertools
import math
from typing import NamedTuple

import networkx as nx
import numpy as np

from tests.support.grids import line

ROUNDING = 1e-9


def utility_grid(seed):
    rng = np.random.default_rng(seed)
    low = list("abcdefghij"[: rng.integers(7, 11)])
    ends = [(low[n - 2] if rng.random() < 0.7 else rng.choice(low[:n]), low[n]) for n in range(2, len(low))]
    ties = [tuple(rng.choice(low[2:], 2, replace=False)) for _ in range(rng.integers(2, 4))]
    branches = [line(f"hv{pair}", pair, *rng.uniform(1, 8, 2)) for pair in ("SP", "SQ", "PQ")]
    branches += [line(f"t{pair}", pair, 0.05, 1.2, transformer={}, switchable=False) for pair in ("Pa", "Qb")]
    for n, (one, other) in enumerate(ends + ties):
        kind = {"closed": n < len(ends), "load_break": bool(rng.random() > 0.2)}
        branches.append(line(f"k{n}", str(one) + str(other), *rng.uniform(0.3, 2.5, 2), **kind))
    buses = [{"id": bus, "base_kv": 110, "p_kw": 0.0 if bus == "S" else rng.uniform(0, 2e4)} for bus in "SPQ"]
    buses += [{"id": bus, "base_kv": 20, "p_kw": rng.uniform(100, 1500)} for bus in low]
    document = {"format": 1, "name": f"utility{seed}", "base_kv": 20, "sources": [{"bus": "S"}]}
    document |= {"buses": [bus | {"q_kvar": bus["p_kw"] / 3} for bus in buses], "branches": branches}
    _, voltage, current_a = _solved(document, np.array([[b.get("closed", True) for b in branches]]))
    for branch, amps in zip(branches[5:], current_a[0, 5:], strict=True):
        share = rng.choice(
            [rng.uniform(1.002, 1.04), rng.uniform(1.05, 1.5), 0.8, 0.4], p=[0.15, 0.1, 0.15, 0.6]
        )
        branch["rating_a"] = amps / share if amps else rng.uniform(60, 300)
    lowest = float(np.abs(voltage).min())
    return document | {"v_min_pu": lowest + rng.choice([-0.05, -0.005, 0.001, 0.015])}


class Judged(NamedTuple):
    """Radial states, a row each, with the file's first."""

    closed: np.ndarray
    loss_kw: np.ndarray
    excess: np.ndarray  # below each bus's lowest voltage, and then above each branch's rating
    least_relief: np.ndarray  # for each of those limits
    reachable: np.ndarray  # by safe pairs, of which no two move the same switch

    def row_of(self, closed):
        (row,) = np.flatnonzero((self.closed == closed).all(axis=1))
        return row

    def best(self, among):
        """The row of the best state, by the three rules as the manual has them."""
        start, least = self.excess[0], self.least_relief

        def is_cure(new, old):
            return (old > 0) & ((new == 0) | ((new <= 0.95 * old) & (new <= old - least)))

        rows = np.flatnonzero(among & _allowed(self.excess, start, least))
        cure = self.excess[min(rows, key=lambda n: (round(self.excess[n].sum(), 9), self.loss_kw[n]))]
        rows = [
            n
            for n in rows
            if not is_cure(cure, self.excess[n]).any()
            and (is_cure(self.excess[n], start) >= is_cure(cure, start)).all()
        ]
        return min(rows, key=self.loss_kw.__getitem__)


def enumerate_utility_grid(document):
    branches, buses = document["branches"], len(document["buses"])
    start = np.array([b.get("closed", True) for b in branches])
    free = [k for k, b in enumerate(branches) if b["id"][0] == "k" and b["load_break"]]
    states = [start]
    for opened in itertools.combinations(free, np.count_nonzero(~start[free])):
        closed = start.copy()
        closed[free] = ~np.isin(free, opened)
        graph = nx.Graph([(b["from"], b["to"]) for b, on in zip(branches, closed, strict=True) if on])
        if len(graph) == buses and nx.is_connected(graph) and (closed != start).any():
            states.append(closed)
    states, least = np.array(states), np.repeat([0.002, 0.01], [buses, len(branches)])
    loss_kw, voltage, excess = _with_excess(document, states)

    def will_do(rows):
        """Allowed; or else no worse than the start in the worst of each kind, and in sum."""
        figures = [
            np.column_stack([e[:, :buses].max(1), e[:, buses:].max(1), e.sum(1)]) for e in (rows, excess[:1])
        ]
        return _allowed(rows, excess[0], least) | (figures[0] <= figures[1] + ROUNDING).all(axis=1)

    apart = (states[:, None] != states).sum(axis=2)
    one, other = np.nonzero((apart == 2) & (apart[0] == apart[:, :1] + 2))
    tie, index = (states[other] & ~states[one]).argmax(axis=1), _ends(document)
    a, b = voltage[one, index[0][tie]], voltage[one, index[1][tie]]
    safe = (abs(abs(a) - abs(b)) <= 0.15) & (abs(np.angle(a / b, deg=True)) <= 10) & will_do(excess)[other]
    safe &= will_do(_with_excess(document, states[one] | states[other])[2])
    ways = nx.DiGraph([(0, 0), *zip(one[safe].tolist(), other[safe].tolist(), strict=True)])
    return Judged(states, loss_kw, excess, least, np.isin(range(len(states)), [0, *nx.descendants(ways, 0)]))


def _allowed(excess, start, least_relief):
    tolerance = np.where(least_relief == 0.01, 0.01, 0.001)
    return (excess <= start + tolerance * (start > 0)).all(axis=1)


def _with_excess(document, states):
    loss_kw, voltage, current_a = _solved(document, states)
    ratings = [branch.get("rating_a", math.inf) for branch in document["branches"]]
    excess = np.hstack([document["v_min_pu"] - abs(voltage), current_a / ratings - 1])
    return loss_kw, voltage, np.where(excess <= ROUNDING, 0, np.nan_to_num(excess, nan=1e9))


def _ends(document):
    index = {bus["id"]: n for n, bus in enumerate(document["buses"])}
    return [np.array([index[branch[end]] for branch in document["branches"]]) for end in ("from", "to")]


def _solved(document, states):
    """Nodal analysis on 1 MVA. Bus 0 is the source. A transformer's ohms are those of its `to` side."""
    buses, branches, (start, end) = document["buses"], document["branches"], _ends(document)
    kv = np.array([bus["base_kv"] for bus in buses])[end]
    y = states * kv**2 / np.array([complex(b["r_ohm"], b["x_ohm"]) for b in branches])
    incidence = np.eye(len(buses))[start] - np.eye(len(buses))[end]
    impedance = np.linalg.inv((incidence.T @ (y[:, :, None] * incidence))[:, 1:, 1:])
    load = np.array([complex(bus["p_kw"], bus["q_kvar"]) for bus in buses[1:]]) / 1000
    voltage = np.ones((len(states), len(buses)), complex)
    for _ in range(40):
        last, voltage[:, 1:] = voltage.copy(), 1 - np.matvec(impedance, np.conj(load / voltage[:, 1:]))
    voltage[abs(voltage - last).max(axis=1) > 1e-9] = np.nan
    drop = voltage @ incidence.T
    return 1000 * (y.real * abs(drop) ** 2).sum(axis=1), voltage, abs(y * drop) * 1000 / (math.sqrt(3) * kv)
