"""The ways in: `solve` for one answer, and `Solver` for one grid again and again."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Literal

import numpy as np

from sda_daemon.errors import InputError
from sda_daemon.grid import Flow, Network, power_flow
from sda_daemon.grid.labels import with_locked
from sda_daemon.grid.levels import pair_scope
from sda_daemon.grid.sweep import Loads
from sda_daemon.solver.answer import best_state, best_with_a_safe_order, result_of, studied, with_detour
from sda_daemon.solver.bound.proof import NOT_FOR_OBJECTIVE, ProvedBound, check_prove, prove
from sda_daemon.solver.jobs import INLINE, UntilAbandoned, Workers
from sda_daemon.solver.objective import BY_NAME, LOSS, Objective
from sda_daemon.solver.ordering.safety import TieLimits
from sda_daemon.solver.paper.algorithm import algorithm_1
from sda_daemon.solver.problem import Means, Problem
from sda_daemon.solver.reliability.lost_load import LostLoad
from sda_daemon.solver.restoration.security import Security
from sda_daemon.solver.result import Result
from sda_daemon.solver.stages import levels_of, on_level
from sda_daemon.solver.trace import Trace
from sda_daemon.solver.tuning import TUNING, check_effort


def solve(
    network: Network,
    *,
    objective: Literal["loss", "voltage", "loading", "reliability"] = "loss",
    method: Literal["sda", "paper"] = "sda",
    effort: int = 1,
    max_pairs: int | None = None,
    workers: Workers = INLINE,
    locked: Iterable[str] = (),
    levels_kv: Iterable[float] | None = None,
    secure: bool = False,
    allow_interruption: bool = False,
    prove_s: float | None = None,
) -> Result:
    """Return the best state that has a safe order.

    It has the least loss, highest lowest voltage, lowest highest loading, or least energy not supplied.
    `locked` switches, given by id or name, stay as they are. So do those off the voltage levels `levels_kv`.
    `secure` keeps to states whose contingencies leave no more load dark, in sum, than the network's own.
    `allow_interruption` lets a switch open first, where no loop may be closed.
    `prove_s` is the time in which to prove `lower_bound_kw`. A better state that the proof meets is returned.
    If it finds no state within limits, the result is not `feasible`, and lists its `violations`.
    Raises NoSolutionError if no state's power flow converges.
    """
    _check_options(network, objective, workers, prove_s)
    _check_method(network, method, secure, is_plain=(objective, effort, max_pairs) == ("loss", 1, None))
    scope, network = pair_scope(network, levels_kv), with_locked(network, locked)
    means = Means(workers)
    problem = Problem(
        power_flow(network).confirmed(),
        scope & network.switchable,
        BY_NAME.get(objective) or Objective(lost_load=LostLoad(network)),
        max_pairs,
        allow_interruption=bool(allow_interruption),
        effort=effort,
    )
    best = best_state(problem, means) if method == "sda" else _by_the_paper(problem, means)
    best, proof = (best, None) if prove_s is None else _proved(problem, best, float(prove_s), means.trace)
    result = result_of(problem, best, means.trace)
    if problem.start.converged and method == "sda":  # or else no step can be checked
        result = best_with_a_safe_order(problem, result, means)
    if secure or problem.objective.lost_load:
        result = studied(problem, result, Security(network, strict=True) if secure else None)
    result = result.safe(problem.objective) if problem.start.converged else result
    return replace(result, lower_bound=proof.bound_beside(result.after)) if proof else result


def _check_options(network: Network, objective: object, workers: object, prove_s: object) -> None:
    if not hasattr(workers, "solve"):
        raise InputError(f"workers must come from sda_daemon.workers.open_workers, and not be {workers!r}")
    if not isinstance(objective, str) or objective not in (*BY_NAME, "reliability"):
        raise InputError(
            f'objective must be "loss", "voltage", "loading" or "reliability", not {objective!r}'
        )
    if objective == "loading" and np.isinf(network.circuit.i_max).all():
        raise InputError(f'network "{network.name}": no branch has a rating, so there is no loading to lower')
    if prove_s is not None:
        check_prove(prove_s)


def _check_method(network: Network, method: object, secure: bool, is_plain: bool) -> None:
    if method == "sda":
        return
    if method != "paper":
        raise InputError(f'method must be "sda" or "paper", not {method!r}')
    network.require_balanced("the paper's method")
    if secure:
        raise InputError("the paper's method cannot keep to secure states")
    if not is_plain:
        raise InputError(
            "the paper's method has no effort setting, no limit on pairs and no objective but loss"
        )


def _by_the_paper(problem: Problem, means: Means) -> Flow:
    best = problem.start
    for level in levels_of(problem):
        best = best.at(algorithm_1(on_level(best, level), means.workers, means.trace))
    if best.most_loops < problem.start.most_loops:
        means.trace.radial = best
    return problem.best([best, problem.start])


def _proved(problem: Problem, best: Flow, seconds: float, trace: Trace) -> tuple[Flow, ProvedBound]:
    """The best state that may be taken, this one or one that the proof has met; and the proof."""
    if problem.objective is not LOSS:
        return best, NOT_FOR_OBJECTIVE
    scoped, solve_s = replace(best, network=best.network.at(switchable=problem.scope)), trace.stage_s()
    proof = prove(scoped, problem.closed, seconds, _least_loss, sum(solve_s.values()))
    if better := proof.better_state(problem.start, best, problem.max_pairs):
        best = best.at(better.network.closed)
    trace.done("proof", best.loss_kw)
    return best, proof


def _least_loss(start: Flow) -> Flow:
    return Solver().best_flow(start)


class Solver:
    """Solves one grid again and again. It begins at its last answer, and works only where loads changed.

    It moves any load-break switch that is `switchable`: a scope by voltage level is the caller's.
    """

    def __init__(
        self,
        *,
        effort: int = 1,
        workers: Workers = INLINE,
        tie_limits: TieLimits | None = None,
        objective: Objective = LOSS,
    ) -> None:
        check_effort(effort)
        self._effort, self._tie_limits, self._objective = effort, tie_limits or TieLimits(), objective
        self._means = Means(workers)

    def deeper(self, effort: int) -> "Solver":
        """A solver for another thread, which goes on from this one's last answer and can be abandoned."""
        other = Solver(effort=effort, tie_limits=self._tie_limits, objective=self._objective)
        other._means = replace(other._means, workers=UntilAbandoned(other._means.trace.abandoned))
        other.take_over(self)
        return other

    def abandon(self) -> None:
        """From any thread: have its solves end soon, with whatever they have."""
        self._means.trace.abandoned[0] = True

    def take_over(self, other: "Solver") -> None:
        """Go on from the other's last answer."""
        self._means = replace(self._means, memory=dict(other._means.memory))

    def solve(self, network: Network, max_pairs: int | None = None) -> Result:
        """As `best`. Where steps are blocked, also look for a way round them, which `Result.safe` returns."""
        hurried = (
            bool(self._means.memory) and self._effort == 1 and len(network.bus_ids) > TUNING.hurried_buses
        )
        result = self.best(network, max_pairs)
        tries = 0 if hurried and result.safe().feasible == result.feasible else TUNING.detours
        return with_detour(self._problem(result.before, max_pairs), result, self._means, tries)

    def secured(self, result: Result, normal: Network) -> Result:
        """The best state found that is as secure as `normal` or the present one, under its loads."""
        security = Security(normal, result.network.closed)
        return studied(self._problem(result.before, None), result, security).safe()

    def best(self, network: Network, max_pairs: int | None = None, loads: Loads | None = None) -> Result:
        """Return the best state found, for a period if `loads` has one, even if no safe order leads to it."""
        means = self._means.untraced()
        problem = self._problem(power_flow(network, loads).confirmed(), max_pairs)
        return result_of(problem, best_state(problem, means), means.trace)

    def best_flow(self, start: Flow) -> Flow:
        """The best state found under this flow's loads, for those who need no steps."""
        return best_state(self._problem(start, None), self._means.untraced())

    def _problem(self, start: Flow, max_pairs: int | None) -> Problem:
        scope = start.network.switchable & start.network.load_break
        return Problem(start, scope, self._objective, max_pairs, self._tie_limits, effort=self._effort)
