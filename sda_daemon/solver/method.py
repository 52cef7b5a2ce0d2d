"""From a network to a result: choose where to begin, search, keep to the pairs allowed, order the steps."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Literal, NamedTuple

import numpy as np

from sda_daemon.errors import InputError, NoSolutionError
from sda_daemon.grid import Flow, Network, power_flow
from sda_daemon.grid.flow import NOT_CONVERGED
from sda_daemon.grid.labels import with_locked
from sda_daemon.grid.levels import switches_by_level
from sda_daemon.grid.network import Bools
from sda_daemon.grid.sweep import Loads
from sda_daemon.solver.bound.proof import NOT_FOR_OBJECTIVE, ProvedBound, check_prove, prove
from sda_daemon.solver.confirmation import best_confirmed
from sda_daemon.solver.constrained.tightening import tighten
from sda_daemon.solver.jobs import INLINE, UntilAbandoned, Workers
from sda_daemon.solver.objective import BY_NAME, LOSS, Objective
from sda_daemon.solver.ordering.orderer import order_between
from sda_daemon.solver.ordering.safety import TieLimits
from sda_daemon.solver.paper.algorithm import algorithm_1
from sda_daemon.solver.radial import made_radial
from sda_daemon.solver.restoration.secure import best_secure
from sda_daemon.solver.result import Result
from sda_daemon.solver.sda.partition import Partition, movable_branches, partition
from sda_daemon.solver.search import Search
from sda_daemon.solver.trace import Trace
from sda_daemon.solver.tuning import EFFORTS, TUNING


def solve(
    network: Network,
    *,
    objective: Literal["loss", "voltage", "loading"] = "loss",
    method: Literal["sda", "paper"] = "sda",
    effort: int = 1,
    max_pairs: int | None = None,
    workers: Workers = INLINE,
    locked: Iterable[str] = (),
    secure: bool = False,
    prove_s: float | None = None,
) -> Result:
    """Return the radial state of least loss, highest lowest voltage or lowest highest loading.

    `locked` switches, given by id or name, stay as they are.
    `secure` keeps to states whose contingencies leave no more load dark, in sum, than the network's own.
    `prove_s` is the time in which to prove `lower_bound_kw`. A better state that the proof meets is returned.
    If it finds none within limits, the result is the least bad one, and not `feasible`.
    Raises NoSolutionError if no state's power flow converges.
    """
    if not hasattr(workers, "solve"):
        raise InputError(f"workers must come from sda_daemon.workers.open_workers, and not be {workers!r}")
    if not isinstance(objective, str) or objective not in BY_NAME:
        raise InputError(f'objective must be "loss", "voltage" or "loading", not {objective!r}')
    if objective == "loading" and np.isinf(network.circuit.i_max).all():
        raise InputError(f'network "{network.name}": no branch has a rating, so there is no loading to lower')
    if prove_s is not None:
        check_prove(prove_s)
    network = with_locked(network, locked)
    if method == "sda":
        solver = Solver(effort=effort, workers=workers, objective=BY_NAME[objective])
        result, proof = _proved(solver.best(network, max_pairs), prove_s, objective, max_pairs)
        return _with_bound(
            solver.secured(result, network, max_pairs, ordered=False) if secure else result, proof
        )
    if method != "paper":
        raise InputError(f'method must be "sda" or "paper", not {method!r}')
    network.require_balanced("the paper's method")
    if secure:
        raise InputError("the paper's method cannot keep to secure states")
    if max_pairs is not None or effort != 1 or objective != "loss":
        raise InputError(
            "the paper's method has no effort setting, no limit on pairs and no objective but loss"
        )
    trace, start = Trace(), power_flow(network)
    best = _level_by_level(start, _levels(start), lambda flow, _: algorithm_1(flow, workers, trace))
    return _with_bound(*_proved(_result(start, best, TieLimits(), trace), prove_s, objective, None))


def _proved(
    result: Result, seconds: float | None, objective: str, max_pairs: int | None
) -> tuple[Result, ProvedBound | None]:
    """The proof, if one is asked for, and the result with the best state that it met and may be taken."""
    if seconds is None:
        return result, None
    if objective != "loss":
        return result, NOT_FOR_OBJECTIVE
    field, solve_s = result.network.closed, sum(result.stage_s.values())
    proof = prove(result.after, field, float(seconds), lambda flow: Solver().best_flow(flow), solve_s)
    better = proof.better_state(result.before, result.after, max_pairs)
    result.trace.done("proof", (better or result.after).loss_kw)
    return (_result(result.before, better, TieLimits(), result.trace) if better else result), proof


def _with_bound(result: Result, proof: ProvedBound | None) -> Result:
    return replace(result, lower_bound=proof.bound_beside(result.after)) if proof else result


class _Last(NamedTuple):
    network: Network  # with the loads of the last solve, in its best state
    free: Bools
    loops: Partition
    bound: bool


class Solver:
    """Solves one grid again and again. It begins at its last answer, and works only where loads changed."""

    def __init__(
        self,
        *,
        effort: int = 1,
        workers: Workers = INLINE,
        tie_limits: TieLimits | None = None,
        objective: Objective = LOSS,
    ) -> None:
        if effort not in EFFORTS:
            raise InputError(f"effort must be 1, 2 or 3, not {effort!r}")
        self._effort, self._workers, self._tie_limits = effort, workers, tie_limits or TieLimits()
        self._objective = objective
        self._last: dict[int, _Last] = {}  # by voltage level
        self._abandoned = np.zeros(1, bool)

    def deeper(self, effort: int) -> "Solver":
        """A solver for another thread, which goes on from this one's last answer and can be abandoned."""
        other = Solver(effort=effort, tie_limits=self._tie_limits, objective=self._objective)
        other._last, other._workers = dict(self._last), UntilAbandoned(other._abandoned)
        return other

    def abandon(self) -> None:
        """From any thread: have its solves end soon, with whatever they have."""
        self._abandoned[0] = True

    def take_over(self, other: "Solver") -> None:
        """Go on from the other's last answer."""
        self._last = dict(other._last)

    def solve(self, network: Network, max_pairs: int | None = None) -> Result:
        """As `best`. Where steps are blocked, also look for a way round them, which `Result.safe` returns."""
        hurried = bool(self._last) and self._effort == 1 and len(network.bus_ids) > TUNING.hurried_buses
        result = tried = self.best(network, max_pairs)
        safe = result.safe()
        wanted = result.before.converged and not (hurried and safe.feasible == result.feasible)
        for _ in range(TUNING.detours if wanted else 0):
            if tried.order.blocked is None or self._abandoned[0]:
                break
            step, switchable = tried.order.steps[tried.order.safe], tried.network.switchable.copy()
            switchable[step.switches[0]] = False
            other = Solver(effort=self._effort, tie_limits=self._tie_limits, objective=self._objective)
            other._last, other._abandoned = dict(self._last), self._abandoned
            tried = other.best(network.at(switchable=switchable), max_pairs)
            safe = min(safe, tried.safe(), key=lambda one: self._objective.rank(one.after, network.closed))
        if result.order.blocked is None:
            return result
        result.trace.done("plan")
        return replace(result, detour=replace(result, after=safe.after, order=safe.order))

    def secured(
        self, result: Result, reference: Network, max_pairs: int | None = None, ordered: bool = True
    ) -> Result:
        """The best state found whose contingencies are no worse than the reference's, at the same loads."""
        start, rank = result.before, partial(self._objective.rank, start=result.network.closed)
        own, answer = start.estimate(), result.after.estimate()
        best = best_secure(own, answer, reference, rank, self._tie_limits, max_pairs, ordered)
        best = best if own is start else start.at(best.network.closed)
        result.trace.done("contingencies", best.loss_kw)
        return _result(start, best, self._tie_limits, result.trace)

    def best(self, network: Network, max_pairs: int | None = None, loads: Loads | None = None) -> Result:
        """Return the best state found, for a period if `loads` has one, even if no safe order leads to it."""
        if max_pairs is not None and not (isinstance(max_pairs, Integral) and max_pairs >= 0):
            raise InputError(f"max_pairs must be a whole number, 0 or more, not {max_pairs!r}")
        trace = Trace(abandoned=self._abandoned)
        start = power_flow(network, loads).confirmed()
        return _result(start, self._best(start, max_pairs, trace), self._tie_limits, trace)

    def best_flow(self, start: Flow) -> Flow:
        """The best state found under this flow's loads, for those who need no steps."""
        return _converged(self._best(start, None, Trace()))

    def _best(self, start: Flow, max_pairs: int | None, trace: Trace) -> Flow:
        """From a start that the grid's engine has confirmed, so is the answer."""
        if not start.is_confirmed:
            return self._search(start, max_pairs, trace)
        traces = iter([trace])  # of the first search alone

        def search(own: Flow) -> Flow:
            return self._search(own, max_pairs, next(traces, Trace()))

        trace.done("confirmation")
        rank = partial(self._objective.rank, start=start.network.closed)
        best = best_confirmed(start, search, rank, max_pairs)
        trace.done("confirmation", best.loss_kw)
        return best

    def _search(self, start: Flow, max_pairs: int | None, trace: Trace) -> Flow:
        field, levels = start.network.closed, _levels(start)

        def least_cost(begin: Flow, trace: Trace) -> Flow:
            best = _level_by_level(begin, levels, lambda flow, n: self._search_level(flow, field, n, trace))
            if max_pairs is None or np.count_nonzero(best.network.closed & ~field) <= max_pairs:
                return best
            return self._within(max_pairs, begin.at(field), levels, best.network.closed, trace)

        first = least_cost(start, trace)
        best = tighten(first, self._objective, lambda begin: least_cost(begin, Trace()).network.closed)
        if best is not first:
            trace.done("tightening", best.loss_kw)
        return best

    def _search_level(self, present: Flow, field: Bools, level: int, trace: Trace) -> Bools:
        radial = made_radial(present)
        free = movable_branches(radial.network, radial.supplied)
        search, loops = self._begin(radial, field, free, self._last.get(level), trace)
        trace.partitioned(radial, len(search.ties()))
        search.run(self._workers)
        for effort in range(2, self._effort + 1):
            search.deepen(EFFORTS[effort], self._workers)
        self._last[level] = _Last(
            radial.network.at(closed=search.state.closed), free, loops, search.rounds.bound
        )
        return search.state.closed

    def _within(self, max_pairs: int, start: Flow, levels: list[Bools], best: Bools, trace: Trace) -> Flow:
        """Each level takes the pairs that are left. They go from the lowest up, and from the top down."""
        field = start.network.closed

        def near(flow: Flow, _: int) -> Bools:
            radial, left = made_radial(flow), max_pairs - int(np.count_nonzero(flow.network.closed & ~field))
            loops, here = partition(radial.network), flow.network.closed
            search = Search(radial, here, loops, self._objective, EFFORTS[self._effort], trace)
            search.run_within(left, np.where(flow.network.switchable, best, here), self._tie_limits)
            return search.state.closed

        orders = [levels, levels[::-1]] if len(levels) > 1 and not start.most_loops else [levels]
        found = [_level_by_level(start, order, near) for order in orders]
        return min(found, key=lambda flow: self._objective.rank(flow, field))

    def _begin(
        self, present: Flow, field: Bools, free: Bools, last: _Last | None, trace: Trace
    ) -> tuple[Search, Partition]:
        network, objective = present.network, self._objective
        again = last is not None and last.network.circuit is network.circuit
        hurried = again and len(network.bus_ids) > TUNING.hurried_buses
        effort = EFFORTS[1].briefer()._replace(hurried=hurried) if again else EFFORTS[1]
        if last is None or not again or ((last.network.closed != network.closed) & ~(free & last.free)).any():
            loops = partition(network)
            return Search(present, field, loops, objective, effort, trace), loops
        same_loops = np.array_equal(free, last.free)
        loops = last.loops if same_loops else partition(network)
        begin = earlier = present.at(last.network.closed)
        if earlier is not present and not objective.rank(earlier, field) < objective.rank(present, field):
            begin = present
        search = Search(
            begin,
            field,
            loops,
            objective,
            effort.resumed() if last.bound and (same_loops or hurried) else effort,
            trace,
        )
        if same_loops and begin is earlier:
            search.rounds.focus_on(network.load_kva != last.network.load_kva)
        return search, loops


def _levels(start: Flow) -> list[Bools]:
    """The switches of each voltage level that may have a loop, lowest first."""
    network = start.network
    levels = [
        level for level in switches_by_level(network) if start.most_loops or (level & ~network.closed).any()
    ]
    return levels or [network.switchable]


def _level_by_level(flow: Flow, levels: list[Bools], search: Callable[[Flow, int], Bools]) -> Flow:
    """Search each level with the others locked, so that no bus is fed backwards through a lower one."""
    for n, level in enumerate(levels):
        flow = flow.at(search(replace(flow, network=flow.network.at(switchable=level)), n))
    return flow


def _converged(flow: Flow) -> Flow:
    if not flow.converged and flow.failure != NOT_CONVERGED:
        raise NoSolutionError(f'network "{flow.network.name}": in the best state found, {flow.failure}')
    if not flow.converged:
        raise NoSolutionError(
            f'network "{flow.network.name}": the power flow converges in no switch state that was tried. '
            "The loads are more than the grid can carry: check their units, the ohms and base_kv"
        )
    return flow


def _result(start: Flow, best: Flow, tie_limits: TieLimits, trace: Trace) -> Result:
    order = order_between(start, _converged(best).network.closed, tie_limits)
    trace.done("plan", best.loss_kw)
    return Result(start, best, order, trace, order.blocked)
