"""Algorithm 1, in rounds: compress, solve the equivalent networks, merge and correct, until nothing gains."""

import numpy as np

from sda_daemon.grid.compiled import compiled
from sda_daemon.grid.network import BASE_KVA, Bools, Ints
from sda_daemon.solver.jobs import Workers
from sda_daemon.solver.sda.compress import compress
from sda_daemon.solver.sda.correct import correct
from sda_daemon.solver.sda.job import RoundJob
from sda_daemon.solver.sda.merge import merge
from sda_daemon.solver.sda.partition import Partition
from sda_daemon.solver.state import RadialState, head_at, last_change
from sda_daemon.solver.trace import Trace
from sda_daemon.solver.tuning import Depth


class Rounds:
    """A loop is due for work whenever one of its feeders has changed since its last."""

    def __init__(self, state: RadialState, loops: Partition, depth: Depth, trace: Trace) -> None:
        self.bound = False  # whether a limit binds where the last correction ended
        self._state, self._loops, self._depth, self._trace = state, loops, depth, trace
        self._solved_at, self._tried_at = np.full((2, len(state.closed)), -1)
        self._heads_in_focus = np.ones(len(state.closed), bool)

    def converge(self, workers: Workers) -> None:
        while True:
            while len(due := self._ties(self._solved_at)):
                self._round(due, workers)
            ties = self._loops.switch_branch[self._ties()]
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
        self._trace.done(stage, float(self._state.solution.scores[:, 0].sum()) * BASE_KVA)

    def focus_on(self, buses: Bools) -> None:
        """Work only on the loops through the feeders of these buses. Their answers still move the others."""
        heads, loops = self._state.solution.feeder[buses], len(self._ties())
        self._heads_in_focus[:] = False
        self._heads_in_focus[heads[heads >= 0]] = True
        if 2 * len(self._ties()) < loops:  # a local drift seldom calls for a far move
            self._depth = self._depth._replace(reach=self._depth.reach // 2)

    def start_over(self, depth: Depth | None = None) -> None:
        """Make every loop due again."""
        self._depth = depth or self._depth
        self._solved_at[:] = -1

    def _ties(self, changed_since: Ints | None = None) -> Ints:
        """The open switches in focus, or only those whose loops have changed since these times."""
        since = np.full_like(self._solved_at, -1) if changed_since is None else changed_since
        return _select(self._state, self._loops.switch_branch, self._heads_in_focus, since)


@compiled
def _select(state: RadialState, branch_of: Ints, heads_in_focus: Bools, since: Ints) -> Ints:
    switches, count = np.full(len(branch_of), 0), 0
    for switch, k in enumerate(branch_of):
        if not state.closed[k] and last_change(state, k) > since[k]:
            switches[count] = switch
            count += heads_in_focus[head_at(state, k, 0)] or heads_in_focus[head_at(state, k, 1)]
    return switches[:count]
