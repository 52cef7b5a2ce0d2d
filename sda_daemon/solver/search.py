"""The default method: compress, solve the equivalent networks, merge and correct, until nothing gains."""

from typing import NamedTuple

import numpy as np

from sda_daemon.grid import Flow
from sda_daemon.grid.flow import WITHIN_LIMITS
from sda_daemon.grid.network import BASE_KVA, Bools, Ints
from sda_daemon.solver.constrained.annealing import anneal
from sda_daemon.solver.constrained.enumeration import exhaust
from sda_daemon.solver.jobs import INLINE, Workers
from sda_daemon.solver.sda.compress import compress
from sda_daemon.solver.sda.correct import correct
from sda_daemon.solver.sda.equivalent import Depth
from sda_daemon.solver.sda.job import RoundJob
from sda_daemon.solver.sda.merge import merge
from sda_daemon.solver.sda.partition import Partition
from sda_daemon.solver.state import new_state, score_of
from sda_daemon.solver.trace import Trace

_RINGS = 4  # of neighbours round a limit that are annealed with it,
_ENOUGH_LOOPS = 64  # unless fewer give this many loops


class Effort(NamedTuple):
    """Work is counted in buses solved by the AC power flow, of which some ten million take a second."""

    depth: Depth
    steps: int  # of annealing for each loop, where a limit binds or under `max_pairs`
    anneal_work: int  # the most that one annealing may cost
    exhaust_always: float  # the work up to which every state is tried
    exhaust_at_limit: float  # the same, where a limit binds
    exhaust_outside: float  # the same, where no state within limits was found
    beam: int  # states kept at each distance, under `max_pairs`
    persists: bool = True  # whether to search on where one annealing has ended outside the limits

    def briefer(self) -> "Effort":
        """For a re-solve, which a daemon waits for, and which the next one will carry further."""
        return self._replace(steps=self.steps // 5, anneal_work=self.anneal_work // 5)

    def resumed(self) -> "Effort":
        """For a re-solve at a limit that has been searched before."""
        return self.briefer()._replace(exhaust_at_limit=self.exhaust_always, persists=False)


EFFORTS = {
    1: Effort(Depth(3, 0), 4000, 4_000_000, 4e3, 2e5, 5e6, 16),
    2: Effort(Depth(100, 40), 40_000, 40_000_000, 2e5, 5e6, 2e7, 48),
    3: Effort(Depth(100, 400), 400_000, 400_000_000, 5e6, 2e7, 5e7, 128),
}


class Search:
    """One solve under way. A loop is due for work whenever one of its feeders has changed since its last."""

    def __init__(self, begin: Flow, start: Bools, loops: Partition, effort: Effort, trace: Trace) -> None:
        self.state = new_state(begin, loops.movable, start)
        self.bound = False  # whether a limit binds where the search ended
        self._loops, self._effort, self._trace = loops, effort, trace
        self._depth = effort.depth
        self._solved_at, self._tried_at = np.full((2, len(start)), -1)
        self._heads_in_focus: Bools | None = None
        trace.loops = len(self._open_switches())

    def focus_on(self, buses: Bools) -> None:
        """Work only on the loops through the feeders of these buses. Their answers still move the others."""
        heads = self.state.solution.feeder[buses]
        self._heads_in_focus = np.zeros(len(self.state.closed), bool)
        self._heads_in_focus[heads[heads >= 0]] = True
        if 2 * len(self._in_focus()) < self._trace.loops:  # a local drift seldom calls for a far move
            self._depth = self._depth._replace(reach=self._depth.reach // 2)

    def run(self, workers: Workers) -> None:
        self._converge(workers)
        if not workers.trusted:
            self._solved_at[:] = -1
            self._converge(INLINE)
        self._look_further()

    def deepen(self, effort: Effort) -> None:
        """Make every loop due again, at a higher effort. From here it cannot end in a worse state."""
        self._effort, self._depth = effort, effort.depth
        self._solved_at[:] = -1

    def _converge(self, workers: Workers) -> None:
        while True:
            while len(due := self._due()):
                self._round(due, workers)
            if not self._correct():
                return

    def _round(self, due: Ints, workers: Workers) -> None:
        state, loops, trace = self.state, self._loops, self._trace
        ties = loops.switch_branch[due]
        self._solved_at[ties] = state.sweep.stamp[0]
        currents = compress(
            loops.chains, loops.members, loops.movable, state.circuit.z, state.closed, state.solution.current
        )
        job = RoundJob(loops.chains, currents, self._depth, tuple(loops.switch_chain[due].tolist()))
        trace.done("compress")
        answers = workers.solve(job)
        trace.first_round = trace.first_round or (job, answers)
        trace.most_solved = max(trace.most_solved, len(due))
        trace.done("solve")
        merge(state, answers, ties, loops.switch_branch)
        self._done("merge")

    def _look_further(self) -> None:
        """The equivalent networks seek loss alone. Where a limit binds, the best state may lie elsewhere."""
        effort = self._effort
        if self._exhaust(effort.exhaust_at_limit if self.bound else effort.exhaust_always) or not self.bound:
            return
        self._anneal(effort.steps)
        if effort.persists and self._is_outside() and not self._exhaust(effort.exhaust_outside):
            self._anneal(2 * effort.steps)

    def _is_outside(self) -> bool:
        return score_of(self.state.circuit, self.state.solution).violation > WITHIN_LIMITS

    def _anneal(self, steps: int) -> None:
        """Walk the loops that a limit concerns, and their neighbours, which may have to make room."""
        state, switches = self.state, self._open_switches()
        heads = self._heads(switches)
        violated = state.solution.scores[heads, 1] > WITHIN_LIMITS
        near = (violated | (state.bound_at[heads] >= state.changed_at[heads])).any(axis=0)
        for _ in range(_RINGS):
            near = np.isin(heads, heads[:, near]).any(axis=0)
            if np.count_nonzero(near) >= _ENOUGH_LOOPS:
                break
        gained = anneal(state, self._loops.switch_branch[switches[near]], steps, self._effort.anneal_work)
        self._done("correct")
        if gained:
            self._converge(INLINE)

    def _exhaust(self, most_work: float) -> bool:
        if tried := exhaust(self.state, self._loops.switch_branch[self._open_switches()], most_work):
            self._correct()  # of equal states, this takes the nearest to the start
        return tried

    def _correct(self) -> bool:
        """Say whether it changed the state."""
        ties = self._loops.switch_branch[self._in_focus()]
        self.bound = correct(self.state, ties.copy(), self._tried_at)
        self._done("correct")
        return bool(self.state.closed[ties].any())

    def _done(self, stage: str) -> None:
        self._trace.done(stage, score_of(self.state.circuit, self.state.solution).loss * BASE_KVA)

    def _open_switches(self) -> Ints:
        return np.flatnonzero(~self.state.closed[self._loops.switch_branch])

    def _in_focus(self) -> Ints:
        switches = self._open_switches()
        if self._heads_in_focus is None:
            return switches
        return switches[np.flatnonzero(self._heads_in_focus[self._heads(switches)].any(axis=0))]

    def _due(self) -> Ints:
        switches = self._in_focus()
        last_change = self.state.changed_at[self._heads(switches)].max(axis=0)
        return switches[np.flatnonzero(last_change > self._solved_at[self._loops.switch_branch[switches]])]

    def _heads(self, switches: Ints) -> Ints:
        """The heads of the feeders at both ends of each switch, in two rows."""
        circuit, ties = self.state.circuit, self._loops.switch_branch[switches]
        heads = self.state.solution.feeder[[circuit.from_bus[ties], circuit.to_bus[ties]]]
        return np.where(heads >= 0, heads, ties)
