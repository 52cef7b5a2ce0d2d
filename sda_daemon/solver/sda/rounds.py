"""Algorithm 1, in rounds: compress, solve the equivalent networks, merge and correct, until nothing gains."""

import numpy as np

from sda_daemon.grid.network import BASE_KVA, Bools, Ints
from sda_daemon.solver.jobs import Workers
from sda_daemon.solver.sda.compress import compress
from sda_daemon.solver.sda.correct import correct
from sda_daemon.solver.sda.job import RoundJob
from sda_daemon.solver.sda.merge import merge
from sda_daemon.solver.sda.partition import Partition
from sda_daemon.solver.state import RadialState, heads_at, score_of
from sda_daemon.solver.trace import Trace
from sda_daemon.solver.tuning import Depth


class Rounds:
    """A loop is due for work whenever one of its feeders has changed since its last."""

    def __init__(self, state: RadialState, loops: Partition, depth: Depth, trace: Trace) -> None:
        self.bound = False  # whether a limit binds where the last correction ended
        self._state, self._loops, self._depth, self._trace = state, loops, depth, trace
        self._solved_at, self._tried_at = np.full((2, len(state.closed)), -1)
        self._heads_in_focus: Bools | None = None
        trace.loops = len(self._in_focus())

    def converge(self, workers: Workers) -> None:
        while True:
            while len(due := self._due()):
                self._round(due, workers)
            ties = self._loops.switch_branch[self._in_focus()]
            self.bound = correct(self._state, ties.copy(), self._tried_at)
            self.done("correct")
            if not self._state.closed[ties].any():
                return

    def _round(self, due: Ints, workers: Workers) -> None:
        state, loops, trace = self._state, self._loops, self._trace
        ties = loops.switch_branch[due]
        self._solved_at[ties] = state.sweep.stamp[0]
        currents = compress(
            loops.chains, loops.members, loops.movable, state.circuit.z, state.closed, state.solution.current
        )
        job = RoundJob(loops.chains, currents, self._depth, tuple(loops.switch_chain[due].tolist()))
        trace.done("compress")
        answers = workers.solve(job)
        trace.solved(job, answers)
        merge(state, answers, ties, loops.switch_branch)
        self.done("merge")

    def done(self, stage: str) -> None:
        """End a stage that may have changed the state."""
        self._trace.done(stage, score_of(self._state.circuit, self._state.solution).loss * BASE_KVA)

    def focus_on(self, buses: Bools) -> None:
        """Work only on the loops through the feeders of these buses. Their answers still move the others."""
        heads = self._state.solution.feeder[buses]
        self._heads_in_focus = np.zeros(len(self._state.closed), bool)
        self._heads_in_focus[heads[heads >= 0]] = True
        if 2 * len(self._in_focus()) < self._trace.loops:  # a local drift seldom calls for a far move
            self._depth = self._depth._replace(reach=self._depth.reach // 2)

    def start_over(self, depth: Depth | None = None) -> None:
        """Make every loop due again."""
        self._depth = depth or self._depth
        self._solved_at[:] = -1

    def _in_focus(self) -> Ints:
        branch_of = self._loops.switch_branch
        switches = np.flatnonzero(~self._state.closed[branch_of])
        if self._heads_in_focus is None:
            return switches
        heads = heads_at(self._state, branch_of[switches])
        return switches[np.flatnonzero(self._heads_in_focus[heads].any(axis=0))]

    def _due(self) -> Ints:
        switches = self._in_focus()
        ties = self._loops.switch_branch[switches]
        last_change = self._state.changed_at[heads_at(self._state, ties)].max(axis=0)
        return switches[np.flatnonzero(last_change > self._solved_at[ties])]
