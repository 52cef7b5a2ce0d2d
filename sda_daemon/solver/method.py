"""From a network to a result: choose where to begin, search, keep to the pairs allowed, order the steps."""

from dataclasses import replace
from numbers import Integral
from typing import Literal, NamedTuple

import numpy as np

from sda_daemon.errors import InputError, NoSolutionError
from sda_daemon.grid import Flow, Network, power_flow
from sda_daemon.grid.network import Bools, Ints
from sda_daemon.solver.constrained.annealing import anneal
from sda_daemon.solver.constrained.beam_search import best_nearby
from sda_daemon.solver.constrained.enumeration import exhaust
from sda_daemon.solver.jobs import INLINE, Workers
from sda_daemon.solver.ordering.plans import plan_from
from sda_daemon.solver.ordering.safety import TieLimits
from sda_daemon.solver.radial import made_radial
from sda_daemon.solver.result import Result
from sda_daemon.solver.sda.partition import Partition, movable_branches, partition
from sda_daemon.solver.search import EFFORTS, Search
from sda_daemon.solver.state import RadialState, new_state
from sda_daemon.solver.trace import Trace

_DETOURS = 3
_BEAM_WORK = 400_000  # buses × pairs × states kept, at the least effort


def solve(
    network: Network,
    *,
    method: Literal["sda", "paper"] = "sda",
    effort: int = 1,
    max_pairs: int | None = None,
    workers: Workers = INLINE,
) -> Result:
    """Return the radial state of least loss that the decomposition finds.

    If it finds none within limits, the result is the least bad one, and not `feasible`.
    Raises NoSolutionError if no state's power flow converges.
    """
    if not hasattr(workers, "solve"):
        raise InputError(f"workers must come from sda_daemon.workers.open_workers, and not be {workers!r}")
    if method == "sda":
        return Solver(effort=effort, workers=workers).best(network, max_pairs)
    if method != "paper":
        raise InputError(f'method must be "sda" or "paper", not {method!r}')
    if max_pairs is not None or effort != 1:
        raise InputError("the paper's method has no effort setting and no limit on pairs")
    from sda_daemon.solver import paper

    trace, start = Trace(), power_flow(network)
    return _result(start, paper.search(network, workers, trace), TieLimits(), trace)


class _Last(NamedTuple):
    network: Network  # with the loads of the last solve, in its best state
    free: Bools
    loops: Partition
    bound: bool


class Solver:
    """Solves one grid again and again. It begins at its last answer, and works only where loads changed."""

    def __init__(
        self, *, effort: int = 1, workers: Workers = INLINE, tie_limits: TieLimits | None = None
    ) -> None:
        if effort not in EFFORTS:
            raise InputError(f"effort must be 1, 2 or 3, not {effort!r}")
        self._effort, self._workers, self._tie_limits = effort, workers, tie_limits or TieLimits()
        self._last: _Last | None = None

    def solve(self, network: Network, max_pairs: int | None = None) -> Result:
        """As `best`. Where steps are blocked, also look for a way round them, which `Result.safe` returns."""
        result = tried = self.best(network, max_pairs)
        safe = result.safe()
        for _ in range(_DETOURS if result.before.converged else 0):
            if tried.plan.blocked is None:
                break
            pair, switchable = tried.plan.pairs[tried.plan.safe], tried.network.switchable.copy()
            switchable[pair.close if pair.close >= 0 else pair.open] = False
            other = Solver(effort=self._effort, tie_limits=self._tie_limits)
            other._last = self._last
            tried = other.best(network.at(switchable=switchable), max_pairs)
            safe = min(safe, tried.safe(), key=lambda one: one.after.rank)
        if result.plan.blocked is None:
            return result
        result.trace.done("plan")
        return replace(result, detour=replace(result, after=safe.after, plan=safe.plan))

    def best(self, network: Network, max_pairs: int | None = None) -> Result:
        """Return the best state found, whether or not a safe order leads to it."""
        if max_pairs is not None and not (isinstance(max_pairs, Integral) and max_pairs >= 0):
            raise InputError(f"max_pairs must be a whole number, 0 or more, not {max_pairs!r}")
        trace, start = Trace(), power_flow(network)
        radial = made_radial(start)
        best, loops = self._search(radial, trace)
        if max_pairs is not None and np.count_nonzero(best & ~network.closed) > max_pairs:
            best = self._within(max_pairs, network.closed, radial, best, loops)
            trace.done("correct")
        return _result(start, best, self._tie_limits, trace)

    def best_flow(self, network: Network) -> Flow:
        """The power flow of the best state found, for those who need no steps."""
        start = power_flow(network)
        return _flow_at(start, self._search(made_radial(start), Trace())[0])

    def _search(self, radial: Flow, trace: Trace) -> tuple[Bools, Partition]:
        free = movable_branches(radial.network, radial.supplied)
        search, loops = self._begin(radial, free, trace)
        trace.done("partition", radial.loss_kw)
        search.run(self._workers)
        for effort in range(2, self._effort + 1):
            search.deepen(EFFORTS[effort])
            search.run(self._workers)
        self._last = _Last(radial.network.at(closed=search.state.closed), free, loops, search.bound)
        return search.state.closed, loops

    def _begin(self, present: Flow, free: Bools, trace: Trace) -> tuple[Search, Partition]:
        network, last = present.network, self._last
        effort = EFFORTS[1] if last is None else EFFORTS[1].briefer()
        if (
            last is None
            or last.network.circuit is not network.circuit
            or ((last.network.closed != network.closed) & ~(free & last.free)).any()
        ):
            loops = partition(network)
            return Search(present, network.closed, loops, effort, trace), loops
        same_loops = np.array_equal(free, last.free)
        loops = last.loops if same_loops else partition(network)
        unmoved = np.array_equal(network.closed, last.network.closed)
        earlier = present if unmoved else power_flow(network.at(closed=last.network.closed))
        begin = earlier if earlier.rank < present.rank else present
        resumes = same_loops and begin is earlier
        search = Search(
            begin, network.closed, loops, effort.resumed() if resumes and last.bound else effort, trace
        )
        if resumes:
            search.focus_on(network.load_kva != last.network.load_kva)
        return search, loops

    def _within(self, max_pairs: int, field: Bools, radial: Flow, best: Bools, loops: Partition) -> Bools:
        """Search near the field's state. Ending a loop that is closed there takes no pair."""
        effort, switches = EFFORTS[self._effort], loops.switch_branch
        most_moved = max_pairs + int(np.count_nonzero(field & ~radial.network.closed))
        if not most_moved:
            return field
        state = new_state(radial, loops.movable, field)
        if exhaust(state, switches[~state.closed[switches]], effort.exhaust_at_limit, most_moved):
            return state.closed
        if max_pairs:
            self._beam(state._replace(start=state.closed.copy()), max_pairs, radial, best, switches)
        anneal(state, switches[~state.closed[switches]], effort.steps, effort.anneal_work, most_moved)
        return state.closed

    def _beam(self, state: RadialState, max_pairs: int, start: Flow, best: Bools, switches: Ints) -> None:
        """It is led by the first pairs on the way to the best state of all."""
        way, beam = plan_from(start, best, self._tie_limits).pairs[:max_pairs], EFFORTS[self._effort].beam
        leads = [
            frozenset(k for pair in way[: n + 1] for k in (pair.close, pair.open)) for n in range(len(way))
        ]
        room = _BEAM_WORK * beam // (EFFORTS[1].beam * len(start.network.bus_ids) * max_pairs)
        best_nearby(state, switches, leads, max_pairs, min(max(room, 1), beam))


def _flow_at(start: Flow, best: Bools) -> Flow:
    network = start.network
    end = start if np.array_equal(best, network.closed) else power_flow(network.at(closed=best))
    if not end.converged:
        raise NoSolutionError(
            f'network "{network.name}": the power flow converges in no switch state that was tried. '
            "The loads are more than the grid can carry: check their units, the ohms and base_kv"
        )
    return end


def _result(start: Flow, best: Bools, tie_limits: TieLimits, trace: Trace) -> Result:
    end, plan = _flow_at(start, best), plan_from(start, best, tie_limits)
    trace.done("plan", end.loss_kw)
    return Result(start, end, plan, trace, plan.blocked)
