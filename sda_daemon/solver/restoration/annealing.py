"""Anneal a restoration that the beam has left incomplete: first for the load, then for the operations.

To make room can take many transfers of which none gains by itself, and a beam does not follow those.
The walk goes on the linear flow, in spells. The AC power flow judges the best state of each, and the next
goes on from there. The penalty for a violation rises while the walk is outside, and falls while it is inside.
"""

from typing import NamedTuple

import numpy as np

from sda_daemon.grid import Flow
from sda_daemon.grid.arithmetic import greater, lesser
from sda_daemon.grid.compiled import compiled, inlined, inner
from sda_daemon.grid.flow import WITHIN_LIMITS
from sda_daemon.grid.lines import in_id_order
from sda_daemon.grid.network import Bools, Floats, Ints
from sda_daemon.grid.numba_extensions import by_reference
from sda_daemon.grid.sweep import TOLERANCE_PU
from sda_daemon.grid.topology import DARK
from sda_daemon.solver.constrained.linear_flow import linearise_infeed
from sda_daemon.solver.objective import Rank, better
from sda_daemon.solver.random_draws import seeded
from sda_daemon.solver.restoration.neighbours import (
    LOSS_KW,
    UNSERVED,
    VIOLATION,
    DarkGrid,
    switches_of,
    visit,
)
from sda_daemon.solver.restoration.walk import TALLY, Walk, add_edge, is_live, step
from sda_daemon.solver.tuning import RESTORATION, TUNING

_COLLAPSE = 1e6  # a violation from which on the power flow has not converged
_LEAST_GAIN = 0.005  # of an operation


@by_reference
class _Records(NamedTuple):
    """Each state is better than the one before it."""

    closed: Bools  # where the walk stands
    states: Bools
    ranks: Floats


class Annealed(NamedTuple):
    records: list[tuple[Rank, Bools]]  # ever better states
    work: int
    blind: bool  # whether it has met a violation that the linear flow does not see, as on a closed loop


def annealed(
    grid: DarkGrid, start: Flow, least_kv: Floats, begin: Bools, patience: int, wary: bool, in_part: bool
) -> Annealed:
    """Go on from `begin`. It ends after `patience` coolings with no gain.

    Only `in_part` does it change who has supply.
    """
    network, circuit, branches = start.network, grid.linear.circuit, len(begin)
    lines = in_id_order(network)[grid.opener[in_id_order(network)] >= 0]
    to_close = np.bincount(network.line_of, grid.prices * ~grid.start, branches)
    near = _near(grid, start, lines[to_close[lines] > 0], network.line_of[begin != grid.start])
    ends = np.array([circuit.from_bus[lines], circuit.to_bus[lines]])
    walk = Walk(
        grid._replace(sweep=grid.sweep._replace(tolerance_pu=TOLERANCE_PU)),
        near,
        lines[near[ends].all(axis=0)],
        lines[near[ends].all(axis=0) & (grid.worth[ends] < np.inf).any(axis=0)],
        np.where(to_close > 0, -to_close, grid.prices[grid.opener]),
        least_kv,
        wary,
        np.zeros(branches, bool),
        np.empty(branches, np.int64),
        np.zeros(branches, bool),
        np.zeros(len(near), complex),
        np.zeros(1, TALLY),
    )
    coolings = RESTORATION.most_coolings * patience * in_part
    room = coolings * RESTORATION.spells + patience * RESTORATION.tidying_spells + 1
    records = _Records(begin.copy(), np.empty((room, branches), bool), np.empty((room, 3)))
    worth, load_pu = grid.worth[grid.dark], np.abs(grid.loads.power_pu[0, grid.dark]).sum()
    unit = worth.sum() / max(np.count_nonzero(worth), 1) or 1.0
    _anneal(walk, records, unit, worth.sum() / (load_pu or 1.0), coolings, patience)
    (tally,) = walk.tally
    ranks = records.ranks[: tally["records"]].tolist()
    found = [(Rank(*rank), records.states[n]) for n, rank in enumerate(ranks)]
    return Annealed(found, int(tally["work"]), bool(tally["blind"]))


def _near(grid: DarkGrid, start: Flow, ties: Ints, moved: Ints) -> Bools:
    """What is dark, the infeeds that are outside or have a line that has moved, and some rings round them."""
    circuit, feeder = grid.linear.circuit, start.solution.feeder
    ends, near = np.array([circuit.from_bus[ties], circuit.to_bus[ties]]), np.zeros(len(feeder), bool)
    near[grid.dark] = near[circuit.from_bus[moved]] = near[circuit.to_bus[moved]] = True
    near |= (feeder >= 0) & (start.solution.scores[feeder, 1] > WITHIN_LIMITS)
    for _ in range(TUNING.rings):
        near[circuit.sources] = False
        heads = np.zeros(len(grid.start) - DARK, bool)  # the last two stand for the dark and the sources
        heads[feeder[near]] = heads[feeder[ends[:, near[ends].any(axis=0)]]] = True
        heads[DARK:] = False, True
        near |= heads[feeder]
        if np.count_nonzero(near[ends].all(axis=0)) >= min(TUNING.enough_loops, len(ties)):
            break
    return near


@compiled
def _anneal(walk: Walk, records: _Records, unit: float, per_pu: float, coolings: int, patience: int) -> None:
    """`unit` is what a bus's load is worth as a rule. Loss takes up room, so a hot walk is led to less."""
    tally, ranks, idle = walk.tally[0], records.ranks, 0
    tally.chance, tally.penalty = seeded(patience), RESTORATION.first_penalty
    _judge(walk, records)
    for cooling in range(coolings):
        hot = RESTORATION.hot * (RESTORATION.hotter if cooling % 2 else 1.0)
        violation, unserved = ranks[tally.records - 1, 0], tally.least_unserved
        for spell in range(RESTORATION.spells):
            if not (ranks[tally.records - 1, 0] or tally.least_unserved):
                break
            share = hot * (RESTORATION.cold / hot) ** (spell / RESTORATION.spells)
            tally.heat, tally.per_loss = unit * share, RESTORATION.loss_weight * share * per_pu
            tally.per_operation = greater(RESTORATION.operation_weight * tally.heat, 1.0)
            _walk_a_spell(walk, records, RESTORATION.sweeps, True)
        gained = ranks[tally.records - 1, 0] < violation or tally.least_unserved < unserved - 1
        idle = 0 if gained else idle + 1
        if idle >= patience and cooling:
            break
    _go_back(walk, records)
    spells = (
        patience * RESTORATION.tidying_spells * (tally.spent > RESTORATION.few_operations or not coolings)
    )
    tally.penalty, tally.per_operation, tally.per_loss = RESTORATION.first_penalty, 1.0, 0.0
    for spell in range(spells):
        tally.heat = RESTORATION.tidying_heat * RESTORATION.tidying_cooling ** (
            spell % RESTORATION.tidying_spells
        )
        _walk_a_spell(walk, records, RESTORATION.sweeps, False)


@inner
def _walk_a_spell(walk: Walk, records: _Records, sweeps: int, in_part: bool) -> None:
    tally, best = walk.tally[0], records.ranks[walk.tally[0].records - 1]
    hope, hopes = Rank(tally.floor, best[1] - _LEAST_GAIN, 0.0, 0.0), False
    edges = max(tally.edges, RESTORATION.few_edges)
    adaption = 1 + RESTORATION.pace / edges
    for _ in range(sweeps * edges):
        if tally.violation > tally.floor + WITHIN_LIMITS:
            tally.penalty = lesser(tally.penalty * adaption, _COLLAPSE)
        else:
            tally.penalty = greater(tally.penalty / adaption, RESTORATION.least_penalty)
        if tally.edges and step(walk, in_part):
            violation = tally.violation if tally.violation > WITHIN_LIMITS else 0.0
            now = Rank(violation, tally.unserved + tally.spent, 0.0, 0.0)
            if better(now, hope):
                hope, hopes = now, True
                _note_switches(walk, records.closed)
    if not hopes:
        _note_switches(walk, records.closed)
    if _judge(walk, records) > _COLLAPSE:
        _go_back(walk, records)


@inner
def _go_back(walk: Walk, records: _Records) -> None:
    for k in range(len(records.closed)):
        records.closed[k] = records.states[walk.tally[0].records - 1, k]
    _judge(walk, records)


@inner
def _note_switches(walk: Walk, closed: Bools) -> None:
    """A line to a dark bus opens at that end if it can: its charging then holds the voltage up."""
    grid = walk.grid
    for line in walk.lines:
        opener = grid.opener[line]
        for k in switches_of(grid, line):
            as_cheap = walk.is_open[line] and grid.usable[k] and grid.prices[k] <= grid.prices[opener]
            if as_cheap and k != line and not is_live(walk, grid.linear.circuit.from_bus[k]):
                opener = k
        for k in switches_of(grid, line):
            closed[k] = not walk.is_open[line] or (
                grid.start[k] if walk.open_price[line] < 0 else k != opener
            )


@inner
def _judge(walk: Walk, records: _Records) -> float:
    """Solve the state, take the walk up from there, and keep a record. Return the violation."""
    grid, tally, closed = walk.grid, walk.tally[0], records.closed
    row, feeder = visit(grid, closed), grid.solution.feeder
    tally.unserved, tally.spent, tally.work = row[UNSERVED], 0.0, tally.work + len(feeder)
    for k in range(len(closed)):
        if feeder[grid.circuit.from_bus[k]] == DARK and feeder[grid.circuit.to_bus[k]] == DARK:
            closed[k] = grid.start[k]
        tally.spent += grid.prices[k] * (closed[k] != grid.start[k])
    _linearise(walk, closed)
    tally.blind |= tally.violation <= WITHIN_LIMITS and row[VIOLATION] > RESTORATION.unseen
    rank, best = Rank(row[VIOLATION], tally.unserved + tally.spent, row[LOSS_KW], 0.0), tally.records - 1
    ranks = records.ranks
    if best < 0 or better(rank, Rank(ranks[best, 0], ranks[best, 1], ranks[best, 2], 0.0)):
        n = min(tally.records, len(ranks) - 1)
        ranks[n, 0], ranks[n, 1], ranks[n, 2] = rank.violation, rank.cost, rank.loss_kw
        for k in range(len(closed)):
            records.states[n, k] = closed[k]
        tally.records, tally.floor = n + 1, tally.violation if rank.violation else 0.0
        tally.least_unserved = tally.unserved
    return rank.violation


@inlined
def _linearise(walk: Walk, closed: Bools) -> None:
    grid, tally = walk.grid, walk.tally[0]
    linear, circuit = grid.linear, grid.linear.circuit
    tally.violation, tally.edges = 0.0, 0
    for k in range(len(closed)):  # a line comes before its switches
        walk.is_open[k] = walk.is_edge[k] = False
        walk.is_open[linear.line_of[k]] |= not closed[k]
    for b in grid.dark:
        linear.buses[b].via = -1
    for head in grid.heads:
        line = linear.line_of[head]
        if (
            grid.solution.scores[head, 6]
            and walk.near[circuit.from_bus[line]]
            and walk.near[circuit.to_bus[line]]
        ):
            tally.violation += linearise_infeed(linear, grid.solution, line)[0]
    for line in walk.lines:
        if not (is_live(walk, circuit.from_bus[line]) or is_live(walk, circuit.to_bus[line])):
            walk.is_open[line] = True
        elif walk.is_open[line]:
            add_edge(walk, line)
