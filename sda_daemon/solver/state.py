"""A radial switch state with its exact AC power flow. A change solves only the feeders that it touches."""

from typing import NamedTuple

import numpy as np

from sda_daemon.grid import Flow
from sda_daemon.grid.arithmetic import scaled, squared
from sda_daemon.grid.compiled import compiled, inlined, inner, spliced
from sda_daemon.grid.network import BASE_KVA, MAX_CLOSED_LOOPS, Bools, Circuit, Floats, Ints
from sda_daemon.grid.numba_extensions import by_reference, call_at
from sda_daemon.grid.solution import Score, Solution, joined, nothing, store, stored_score, total_score
from sda_daemon.grid.sweep import Loads, Sweep, new_sweep, solve_feeder
from sda_daemon.grid.topology import across
from sda_daemon.solver.objective import LOSS, Objective, Rank


@by_reference
class RadialState(NamedTuple):
    circuit: Circuit
    loads: Loads
    closed: Bools
    movable: Bools
    start: Bools  # the state that the field is in, from which operations are counted
    per_loss_kw: float
    per_operation: Floats
    open_price: Floats  # what it costs to have each branch open rather than closed, as loss in per unit
    sweep: Sweep
    solution: Solution
    # Times are the sweep's stamp, which only grows.
    changed_at: Ints  # by head
    bound_at: Ints  # by head: when a limit last ruled out a state of less loss
    heads: Ints
    loop: Ints  # rows of branch and sign, of the loop last priced
    price: Floats
    moved: Ints
    work: Ints  # one figure: the buses solved so far. Budgets count it, as time would not be repeatable
    abandoned: Bools  # one flag, which another thread may raise: every search then ends soon


def new_state(flow: Flow, movable: Bools, start: Bools, objective: Objective = LOSS) -> RadialState:
    network, branches = flow.network, len(movable)
    as_loss = objective.operations_as_loss(flow)
    return RadialState(
        circuit=network.circuit,
        loads=flow.loads,
        closed=network.closed.copy(),
        movable=movable.copy(),
        start=start.copy(),
        per_loss_kw=float(objective.per_loss_kw),
        per_operation=np.zeros(branches) + objective.per_operation,
        open_price=np.where(start, as_loss, -as_loss - 1e-12),  # of equals, the start's open point goes first
        sweep=new_sweep(network.circuit, min(flow.most_loops, MAX_CLOSED_LOOPS) + 1),
        solution=flow.solution.copy(),
        changed_at=np.zeros(branches, np.int64),
        bound_at=np.full(branches, -1),
        heads=np.empty(branches, np.int64),
        loop=np.empty((len(network.bus_ids) + 1, 2), np.int64),
        price=np.empty(len(network.bus_ids) + 1),
        moved=np.empty(branches, np.int64),
        work=np.zeros(1, np.int64),
        abandoned=np.zeros(1, bool),
    )


@compiled
def score_of(circuit: Circuit, solution: Solution) -> Score:
    return total_score(circuit, solution)


@inner
def is_spent(state: RadialState, most_work: float) -> bool:
    spent: bool = state.work[0] > most_work or state.abandoned[0]
    return spent


@inner
def head_at(state: RadialState, branch: int, side: int) -> int:
    """The head of the feeder at one end of a branch. At a source, the branch would be a head itself."""
    head: int = state.solution.feeder[
        state.circuit.to_bus[branch] if side else state.circuit.from_bus[branch]
    ]
    return head if head >= 0 else branch


@inlined
def last_change(state: RadialState, tie: int) -> int:
    latest: int = max(state.changed_at[head_at(state, tie, 0)], state.changed_at[head_at(state, tie, 1)])
    return latest


@inner
def move(state: RadialState, count: int, keep: bool) -> tuple[Score, Score]:
    """Score the feeders concerned before and after the first `count` branches of `state.moved` change.

    With as many closing as opening, the new state is radial just if it supplies as many buses.
    Only such a state may be kept.
    """
    sweep, solution, heads = state.sweep, state.solution, 0
    before = after = nothing()
    sweep.stamp[0] += 2
    for n in range(count):
        k = state.moved[n]
        for side in range(2):
            head = head_at(state, k, side)
            if sweep.branch_stamp[head] != sweep.stamp[0] - 1:
                sweep.branch_stamp[head], state.heads[heads] = sweep.stamp[0] - 1, head
                before, heads = joined(before, stored_score(solution, head)), heads + 1
        state.closed[k] = not state.closed[k]
    for head in state.heads[:heads]:
        if keep:
            state.changed_at[head] = sweep.stamp[0]
            store(solution, head, nothing())
        after = joined(
            after, solve_feeder(state.circuit, state.loads, state.closed, head, sweep, solution, keep)
        )
    state.work[0] += int(before.buses) * len(state.loads.share) + 1
    for k in state.moved[:count]:
        if not keep:
            state.closed[k] = not state.closed[k]
        elif not state.closed[k]:
            solution.current[k] = 0
    if after.buses == before.buses and after.loss < before.loss and after.violation > before.violation:
        for head in state.heads[:heads]:
            state.bound_at[head] = sweep.stamp[0] - 1
    return before, after


@spliced
def ranks(state: RadialState, count: int, keep: bool) -> tuple[Rank, Rank]:
    """As `move`, but rank the feeders concerned. A state that is not radial is worst."""
    spent = operations = 0.0
    for k in state.moved[:count]:
        away = 1.0 if state.closed[k] == state.start[k] else -1.0
        spent, operations = spent + away * state.per_operation[k], operations + away
    before, after = move(state, count, keep)
    was_kw, now_kw = before.loss * BASE_KVA, after.loss * BASE_KVA
    violation = after.violation if after.buses == before.buses else np.inf
    return (
        Rank(before.violation, state.per_loss_kw * was_kw, was_kw, 0.0),
        Rank(violation, state.per_loss_kw * now_kw + spent, now_kw, operations),
    )


@inlined
def list_exchange(state: RadialState, tie: int, branch: int) -> int:
    """Put an exchange in `state.moved`, and count its branches."""
    state.moved[0], state.moved[1] = tie, branch
    return 2


@inner
def list_moves(state: RadialState, ties: Ints, opened: Ints) -> int:
    """Put in `state.moved` what it takes to have `opened` open in place of the open `ties`, and count it."""
    count = 0
    for k in opened:
        if state.closed[k]:
            state.moved[count], count = k, count + 1
        state.closed[k] = not state.closed[k]  # for now: the ties that are still open then have to close
    for k in ties:
        if not state.closed[k]:
            state.moved[count], count = k, count + 1
    for k in opened:
        state.closed[k] = not state.closed[k]
    return count


@inner
def price_loop(state: RadialState, tie: int) -> int:
    """List the movable branches on a tie's loop, with the change of cost, as loss, that each should bring."""
    circuit, solution, sweep = state.circuit, state.solution, state.sweep
    sweep.stamp[0] += 1
    bus = circuit.from_bus[tie]
    while solution.feeder[bus] >= 0:
        sweep.bus_stamp[bus] = sweep.stamp[0]
        bus = across(circuit, solution.parent_branch[bus], bus)
    top = circuit.to_bus[tie]
    while solution.feeder[top] >= 0 and sweep.bus_stamp[top] != sweep.stamp[0]:
        top = across(circuit, solution.parent_branch[top], top)
    # Which side is listed first settles ties in price, so the file's choice of `from` must not.
    a, b = circuit.from_bus[tie], circuit.to_bus[tie]
    flipped = solution.voltage[a].real < solution.voltage[b].real
    resistance, drop, count = circuit.z[tie].real, 0j, 0
    for bus, upward in ((b, 1), (a, -1)) if flipped else ((a, -1), (b, 1)):
        while bus != top and solution.feeder[bus] >= 0:
            k = solution.parent_branch[bus]
            sign = upward if circuit.from_bus[k] == bus else -upward
            resistance += circuit.z[k].real
            drop += scaled(solution.current[k], circuit.z[k].real * sign)
            if state.movable[k]:
                state.loop[count, 0], state.loop[count, 1] = k, sign
                count += 1
            bus = across(circuit, k, bus)
    for n in range(count):
        k = state.loop[n, 0]
        i, switching = solution.current[k] * state.loop[n, 1], state.open_price[k] - state.open_price[tie]
        state.price[n] = resistance * squared(i) - 2 * (i.real * drop.real + i.imag * drop.imag) + switching
    if sweep.phase_prices:
        loop = (circuit, solution, tie, top, state.loop[:count], state.open_price, state.price)
        call_at(sweep.phase_prices, 0.0, loop)
    return count


@inlined
def take_cheapest(state: RadialState, count: int) -> tuple[int, float]:
    """Strike the cheapest branch off the loop last priced and return it; -1 if none is left."""
    best, price = -1, np.inf
    for n in range(count):
        if state.price[n] < price:
            best, price = n, state.price[n]
    if best < 0:
        return -1, price
    state.price[best] = np.inf
    return state.loop[best, 0], price


@compiled
def exchanges(state: RadialState, ties: Ints) -> tuple[Ints, Floats]:
    """List every exchange of these ties, as rows of the tie's place, a branch and its sign; with prices."""
    total = 0
    for tie in ties:
        total += price_loop(state, tie)
    rows, price, at = np.empty((total, 3), np.int64), np.empty(total), 0
    for m, tie in enumerate(ties):
        for n in range(price_loop(state, tie)):
            rows[at, 0], rows[at, 1], rows[at, 2] = m, state.loop[n, 0], state.loop[n, 1]
            price[at], at = state.price[n], at + 1
    return rows, price
