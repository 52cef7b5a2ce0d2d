"""Algorithm 1, in rounds: compress, solve the equivalent networks, merge and correct, until nothing gains.

A loop is due for work when one of its feeders has changed since its last, enough to matter to it.
"""

from typing import NamedTuple

import numpy as np

from sda_daemon.grid.compiled import compiled, inner
from sda_daemon.grid.network import BASE_KVA, Bools, Complexes, Ints
from sda_daemon.grid.numba_extensions import by_reference
from sda_daemon.grid.solution import total_score
from sda_daemon.solver.jobs import INLINE, Workers
from sda_daemon.solver.sda.branch_exchange import Model, fill, new_model
from sda_daemon.solver.sda.compress import Currents, add_rises, compress
from sda_daemon.solver.sda.correct import correct
from sda_daemon.solver.sda.equivalent import new_findings, solve_loops
from sda_daemon.solver.sda.job import RoundJob
from sda_daemon.solver.sda.merge import Rows, merge
from sda_daemon.solver.sda.partition import Partition
from sda_daemon.solver.sda.three_phase import PER_CHAIN, PER_SWITCH, compress_phases
from sda_daemon.solver.state import RadialState, head_at, last_change, score_of
from sda_daemon.solver.trace import Trace
from sda_daemon.solver.tuning import TUNING, Depth


@by_reference
class _Round(NamedTuple):
    state: RadialState
    loops: Partition
    current: Complexes  # by branch
    currents: Currents
    model: Model
    due: Ints  # chains
    solved_at: Ints  # by tie
    settled: Complexes  # by tie: its loop's D/R and R when its equivalent network last found no gain
    heads_in_focus: Bools


class Rounds:
    def __init__(self, state: RadialState, loops: Partition, depth: Depth, trace: Trace) -> None:
        self.bound = False  # whether a limit binds where the last correction ended
        self.most_work = np.inf
        self._state, self._depth, self._trace, self._first = state, depth, trace, True
        branches, chains, switches = len(state.closed), len(loops.chains.start), len(loops.switch_branch)
        by_phase = PER_CHAIN * chains + PER_SWITCH * switches if len(state.circuit.phases) else 0
        currents = Currents(
            np.empty(chains, complex),
            np.empty(chains, np.int64),
            np.empty(switches, complex),
            np.empty(by_phase, complex),
        )
        model, (solved_at, self._tried_at) = new_model(loops.chains, currents), np.full((2, branches), -1)
        ties = switches - int(np.count_nonzero(state.closed[loops.switch_branch]))
        self._round = _Round(
            state,
            loops,
            np.empty(branches, complex),
            currents,
            model,
            np.empty(ties, np.int64),
            solved_at,
            np.zeros((branches, 2), complex),
            np.ones(branches, bool),
        )
        self._found = found = new_findings(model, ties)
        places, keys = np.empty((2, len(found.numbers) // 3), np.int64)
        self._rows = Rows(
            loops, currents.open_at, found.numbers, places, keys, np.empty((2, branches), np.int64)
        )
        self._loss_alone = seeks_loss_alone(state)

    def converge(self, workers: Workers) -> None:
        while True:
            while self._has_work_left() and self._run(workers):
                pass
            ties = _ties_in_focus(self._round)
            self.bound = correct(self._state, ties.copy(), self._tried_at, self.most_work, self.most_work)
            self.done("correct")
            if not np.count_nonzero(self._state.closed[ties]):
                return

    def relieve(self, ties: Ints, most_work: float) -> None:
        """Correct only the loops that are outside their limits."""
        correct(self._state, ties, self._tried_at, -1.0, most_work)
        self.done("correct")

    def _has_work_left(self) -> bool:
        """Half the work is left to the correction."""
        return self._state.work.item() <= self.most_work / 2 and not self._state.abandoned[0]

    def _run(self, workers: Workers) -> bool:
        """One round, if any loop is due. The first moves too much for marginal currents to mean anything."""
        this, found, trace = self._round, self._found, self._trace
        if len(this.currents.by_phase):
            this.current[:], this.currents.by_phase[:] = compress_phases(this.loops, self._state)
        if not (count := _compress(this, not self._first)):
            return False
        self._first, due = False, this.due[:count]
        trace.done("compress")
        if workers is INLINE:
            solve_loops(this.model, due, *self._depth, found)
        else:
            found.enter(self._job(due).answered_by(workers))
        trace.first_round = trace.first_round or (self._job(due), found.answers(count))
        trace.solved(count)
        loss = _merge(this, self._rows, found.ends[: count + 1], self._loss_alone, self.most_work / 2)
        trace.done("merge", loss * BASE_KVA)
        return True

    def _job(self, due: Ints) -> RoundJob:
        currents = Currents._make([each.copy() for each in self._round.currents])
        return RoundJob(self._round.loops.chains, currents, self._depth, tuple(due.tolist()))

    def done(self, stage: str) -> None:
        """End a stage that may have changed the state."""
        self._trace.done(stage, score_of(self._state.circuit, self._state.solution).loss * BASE_KVA)

    def focus_on(self, buses: Bools) -> None:
        """Work only on the loops through the feeders of these buses. Their answers still move the others."""
        this, heads = self._round, self._state.solution.feeder[buses]
        this.heads_in_focus[:] = False
        this.heads_in_focus[heads[heads >= 0]] = True
        if 2 * len(_ties_in_focus(this)) < len(this.due):  # a local drift seldom calls for a far move
            self._depth = self._depth._replace(reach=self._depth.reach // 2)

    def focus_on_all(self) -> None:
        self._round.heads_in_focus[:] = True

    def start_over(self, depth: Depth | None = None, buses: Bools | None = None) -> None:
        """Make every loop due again, or those that are open at one of these buses."""
        this, circuit = self._round, self._state.circuit
        self._depth, this.settled[:] = depth or self._depth, 0
        this.solved_at[slice(None) if buses is None else buses[circuit.from_bus] | buses[circuit.to_bus]] = -1


def seeks_loss_alone(state: RadialState) -> bool:
    """With a price on operations, or several steps of load, the prices of loss mislead on every loop."""
    return len(state.loads.share) == 1 and not np.count_nonzero(state.per_operation)


@compiled
def _ties_in_focus(this: _Round) -> Ints:
    ties, count = np.full(len(this.due), 0), 0
    for k in this.loops.switch_branch:
        if _is_tie_in_focus(this, k):
            ties[count], count = k, count + 1
    return ties[:count]


@inner
def _is_tie_in_focus(this: _Round, k: int) -> bool:
    state, in_focus = this.state, this.heads_in_focus
    return not state.closed[k] and bool(in_focus[head_at(state, k, 0)] or in_focus[head_at(state, k, 1)])


@compiled
def _compress(this: _Round, marginal: bool) -> int:
    """Fill the model, and list the loops that are due. Count them."""
    state, loops, changed, count = this.state, this.loops, 0, 0
    for switch, k in enumerate(loops.switch_branch):
        if _is_tie_in_focus(this, k) and last_change(state, k) > this.solved_at[k]:
            this.due[changed], this.solved_at[k], changed = switch, state.sweep.stamp[0], changed + 1
    if not changed:
        return 0
    if not len(this.currents.by_phase):
        for k in range(len(this.current)):
            this.current[k] = state.solution.current[k]
        if marginal and not total_score(state.circuit, state.solution).diverged:
            add_rises(state, this.current)
    compress(loops, state, this.current, this.currents)
    radial = fill(this.model, loops.chains, this.currents)
    assert radial
    for n in range(changed):
        if _is_unsettled(this, this.due[n]):
            this.due[count], count = loops.switch_chain[this.due[n]], count + 1
    return count


@inner
def _is_unsettled(this: _Round, switch: int) -> bool:
    """Whether its loop has another course, or its target has come much nearer to another switch."""
    now, k = this.model.outlooks[this.loops.switch_chain[switch]], this.loops.switch_branch[switch]
    if (
        abs(now.target - this.settled[k, 0]) <= TUNING.target_moved * now.clearance
        and abs(now.target) <= now.clearance
        and abs(this.settled[k, 1].real - now.resistance) <= 1e-9 * now.resistance
    ):
        return False
    this.settled[k, 0], this.settled[k, 1] = now.target, now.resistance
    return True


@compiled
def _merge(this: _Round, rows: Rows, ends: Ints, at_once: bool, most_work: float) -> float:
    """Merge the answers, and return the loss. A loop whose answer was not tried to its end is due again."""
    at_once = merge(this.state, this.model, rows, ends[-1], at_once, most_work)
    for m in range(len(ends) - 1):
        k = this.loops.switch_branch[rows.was_open_at[this.due[m]]]
        if ends[m] < ends[m + 1] and (at_once or rows.numbers[ends[m] + 1] < 0):
            this.settled[k, 1], this.solved_at[k] = 0, -1 if at_once else this.solved_at[k]
    return total_score(this.state.circuit, this.state.solution).loss
