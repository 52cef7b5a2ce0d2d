"""The best state as a grid's engine solves it, with its regulators and capacitors acting.

A search holds those where they stand. So it is repeated with them as they settle in its answer,
and the engine then decides the close calls.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sda_daemon.grid import Flow, power_flow
from sda_daemon.grid.flow import WITHIN_LIMITS
from sda_daemon.grid.levels import branch_levels
from sda_daemon.grid.network import Bools, frozen
from sda_daemon.solver.problem import Means, Problem
from sda_daemon.solver.radial import on_loops
from sda_daemon.solver.sda.partition import movable_branches
from sda_daemon.solver.stages import best_by_own_flow
from sda_daemon.solver.state import exchanges, new_state
from sda_daemon.solver.tuning import TUNING


def best_confirmed(problem: Problem, means: Means) -> Flow:
    """The problem's start is confirmed, and so is the result."""
    means.trace.done("confirmation")
    start, engine, first = problem.start, problem.start.network.engine, problem.start.estimate()
    guess = best_by_own_flow(replace(problem, start=first), means)
    found = [start.at(guess.network.closed)]
    if guess.most_loops == start.most_loops:
        found.append(start)
    if engine is not None and (engine.has_controls or found[0].violation > guess.violation + start.precision):
        _search_with_other_taps(problem, means.untraced(), guess, found)
        _try_close_calls(problem, found)
    best = problem.best(found)
    means.trace.done("confirmation", best.loss_kw)
    return best


def _search_with_other_taps(problem: Problem, means: Means, guess: Flow, found: list[Flow]) -> None:
    start, first, latest = problem.start, problem.start.estimate(), found[0]
    for _ in range(TUNING.tap_rounds):
        if not latest.converged or latest is start:
            break
        own = latest.estimate().at(problem.closed)
        closed = best_by_own_flow(replace(problem, start=own), means).network.closed
        if any(np.array_equal(closed, flow.network.closed) for flow in found):
            break
        found.append(latest := start.at(closed))
    if not guess.feasible or any(first.at(near).violation for near in _close_calls(problem, guess, 1, 0.0)):
        free = replace(problem, start=_without_voltage_limits(first))  # the taps may make up for what binds
        found.append(start.at(best_by_own_flow(free, means).network.closed))


def _try_close_calls(problem: Problem, found: list[Flow]) -> None:
    best, seen = problem.best(found), {flow.network.closed.tobytes() for flow in found}
    most = len(seen) + TUNING.engine_tries
    while best.converged:
        rise = TUNING.engine_call if best.feasible else np.inf
        for closed in _close_calls(problem, best.estimate(), TUNING.engine_tries // 2, rise):
            if problem.pairs_left(closed) >= 0 and closed.tobytes() not in seen and len(seen) < most:
                seen.add(closed.tobytes())
                found.append(problem.start.at(closed))
                if (other := problem.best(found)) is not best:
                    best = other
                    break
        else:
            break


def _without_voltage_limits(flow: Flow) -> Flow:
    circuit = flow.network.circuit
    lifted = circuit._replace(v_min=frozen(circuit.v_min * 0), v_max=frozen(circuit.v_max + np.inf))
    return power_flow(replace(flow.network, circuit=lifted), flow.loads)


def _close_calls(problem: Problem, flow: Flow, count: int, rise: float) -> Iterator[Bools]:
    """The cheapest exchanges, as long as they are priced below this share of the loss."""
    network = flow.network.at(switchable=problem.scope & ~on_loops(flow.network))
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
