"""The best state as a grid's engine solves it, with its regulators and capacitors acting.

A search holds those where they stand. So it is repeated with them as they settle in its answer,
and the engine then decides the close calls.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from sda_daemon.grid import Flow, power_flow
from sda_daemon.grid.flow import WITHIN_LIMITS
from sda_daemon.grid.levels import branch_levels
from sda_daemon.grid.network import Bools, frozen
from sda_daemon.solver.objective import Rank
from sda_daemon.solver.radial import made_radial
from sda_daemon.solver.sda.partition import movable_branches
from sda_daemon.solver.state import exchanges, new_state
from sda_daemon.solver.tuning import TUNING


def best_confirmed(
    start: Flow, search: Callable[[Flow], Flow], rank: Callable[[Flow], Rank], max_pairs: int | None
) -> Flow:
    """`start` is confirmed, and so is the result. `search` begins at sda's own flow of the start."""
    field, engine, first = start.network.closed, start.network.engine, start.estimate()
    guess = search(first)
    found = [start.at(guess.network.closed)]
    if made_radial(first) is first:
        found.append(start)
    if engine is None or not (engine.has_controls or found[0].violation > guess.violation + start.precision):
        return min(found, key=rank)
    latest = found[0]
    for _ in range(TUNING.tap_rounds):
        if not latest.converged or latest is start:
            break
        closed = search(latest.estimate().at(field)).network.closed
        if any(np.array_equal(closed, flow.network.closed) for flow in found):
            break
        found.append(latest := start.at(closed))
    free = _without_voltage_limits(first)
    if not guess.feasible or any(first.at(closed).violation for closed in _close_calls(guess, 1, 0.0)):
        found.append(start.at(search(free).network.closed))  # the taps may make up for what binds
    best, seen = min(found, key=rank), {flow.network.closed.tobytes() for flow in found}
    most = len(seen) + TUNING.engine_tries
    while best.converged:
        rise = TUNING.engine_call if best.feasible else np.inf
        for closed in _close_calls(best.estimate(), TUNING.engine_tries // 2, rise):
            allowed = max_pairs is None or np.count_nonzero(closed & ~field) <= max_pairs
            if allowed and closed.tobytes() not in seen and len(seen) < most:
                seen.add(closed.tobytes())
                if rank(other := start.at(closed)) < rank(best):
                    best = other
                    break
        else:
            break
    return best


def _without_voltage_limits(flow: Flow) -> Flow:
    circuit = flow.network.circuit
    lifted = circuit._replace(v_min=frozen(circuit.v_min * 0), v_max=frozen(circuit.v_max + np.inf))
    return power_flow(replace(flow.network, circuit=lifted), flow.loads)


def _close_calls(flow: Flow, count: int, rise: float) -> Iterator[Bools]:
    """The cheapest exchanges, as long as they are priced below this share of the loss."""
    network = flow.network
    movable, level = movable_branches(network, flow.supplied), branch_levels(network)
    ties = np.flatnonzero(movable & ~network.closed)
    rows, price = exchanges(new_state(flow, movable, network.closed), ties)
    pairs = np.column_stack([ties[rows[:, 0]], rows[:, 1]])
    price[level[pairs[:, 0]] != level[pairs[:, 1]]] = np.inf
    for n in np.argsort(price, kind="stable")[:count].tolist():
        if price[n] < rise * (flow.score.loss + WITHIN_LIMITS):
            closed = network.closed.copy()
            closed[pairs[n]] = True, False
            yield closed
