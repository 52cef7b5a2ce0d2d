"""From a problem to its result: the best state, and then the best that a safe order leads to."""

from dataclasses import replace

from sda_daemon.errors import NoSolutionError
from sda_daemon.grid import Flow
from sda_daemon.grid.flow import NOT_CONVERGED
from sda_daemon.solver.confirmation import best_confirmed
from sda_daemon.solver.ordering.orderer import order_between, with_interruptions
from sda_daemon.solver.problem import Means, Problem
from sda_daemon.solver.radial import on_loops
from sda_daemon.solver.restoration.security import Security
from sda_daemon.solver.result import Result
from sda_daemon.solver.safe_walk import safely_reached
from sda_daemon.solver.stages import best_by_own_flow
from sda_daemon.solver.standing import is_allowed
from sda_daemon.solver.studied import best_studied
from sda_daemon.solver.trace import Trace
from sda_daemon.solver.tuning import TUNING


def best_state(problem: Problem, means: Means) -> Flow:
    """The best state found, whether or not a safe order leads to it.

    The loops of a meshed start are opened, unless no radial state is found that is allowed.
    """
    search = best_confirmed if problem.start.is_confirmed else best_by_own_flow
    start, best = problem.start, search(problem, means)
    if best.most_loops < start.most_loops:
        means.trace.radial = best
        if not is_allowed(best, start):
            best = search(problem.without(on_loops(start.network)), means.aside())
    return _converged(best)


def result_of(problem: Problem, best: Flow, trace: Trace) -> Result:
    order = order_between(problem.start, _converged(best).network.closed, problem.tie_limits)
    if order.blocked and problem.allow_interruption:
        order = with_interruptions(problem.start, order, problem.tie_limits)
    trace.done("plan", best.loss_kw)
    return Result(problem.start, best, order, trace, order.blocked)


def with_detour(problem: Problem, result: Result, means: Means, tries: int = TUNING.detours) -> Result:
    """Where steps are blocked, look for a way round them, which `Result.safe` then returns."""
    if result.order.blocked is None:
        return result
    found, tried = [result.safe(problem.objective)], result
    for _ in range(tries if problem.start.converged else 0):
        if tried.order.blocked is None or means.trace.abandoned[0]:
            break
        problem, aside = problem.without(tried.order.steps[tried.order.safe].switches[0]), means.aside()
        tried = result_of(problem, best_state(problem, aside), aside.trace)
        found.append(tried.safe(problem.objective))
    best = problem.best(each.after for each in found)
    order = next(each.order for each in found if each.after is best)
    result.trace.done("plan")
    return replace(result, detour=result.making_do_with(best, order))


def best_with_a_safe_order(problem: Problem, result: Result, means: Means) -> Result:
    """More thorough than a detour alone, and too slow for a daemon or an engine."""
    if result.order.blocked is None:
        return result
    safe = with_detour(problem, result, means).safe()
    if problem.start.is_confirmed:
        return safe
    reached = [(safe.after, safe.order), *safely_reached(problem, safe.order)]
    best = problem.best(flow for flow, _ in reached)
    result.trace.done("plan")
    return result.making_do_with(best, next(order for flow, order in reached if flow is best))


def studied(problem: Problem, result: Result, security: Security | None) -> Result:
    """The best state found by its contingencies. It is that of this result, if it bears their study out."""
    start, own = problem.start, problem.start.estimate()
    closed = best_studied(replace(problem, start=own), result.after.estimate(), security).network.closed
    best = result.after if (closed == result.closed).all() else start.at(closed)
    result.trace.done("contingencies", best.loss_kw)
    result = result if best is result.after else result_of(problem, best, result.trace)
    return replace(result, security_note=security.note) if security else result


def _converged(flow: Flow) -> Flow:
    if not flow.converged and flow.failure != NOT_CONVERGED:
        raise NoSolutionError(f'network "{flow.network.name}": in the best state found, {flow.failure}')
    if not flow.converged:
        raise NoSolutionError.anywhere_in(flow.network.name)
    return flow
