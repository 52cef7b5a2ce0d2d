"""Algorithm 1, in rounds: compress, solve the equivalent networks, merge and correct, until nothing gains."""

import numpy as np

from sda_daemon.grid.compiled import compiled
from sda_daemon.grid.network import BASE_KVA, Bools, Ints
from sda_daemon.solver.jobs import Workers
from sda_daemon.solver.sda.branch_exchange import Model, new_model
from sda_daemon.solver.sda.compress import Currents, compress, marginal_currents
from sda_daemon.solver.sda.correct import correct
from sda_daemon.solver.sda.job import RoundJob
from sda_daemon.solver.sda.merge import merge
from sda_daemon.solver.sda.partition import Partition
from sda_daemon.solver.sda.three_phase import compress_phases
from sda_daemon.solver.state import RadialState, head_at, last_change
from sda_daemon.solver.trace import Trace
from sda_daemon.solver.tuning import TUNING, Depth


class Rounds:
    """A loop is due for work when one of its feeders has changed since its last, enough to matter to it."""

    def __init__(self, state: RadialState, loops: Partition, depth: Depth, trace: Trace) -> None:
        self.bound = False  # whether a limit binds where the last correction ended
        self._state, self._loops, self._depth, self._trace = state, loops, depth, trace
        self._solved_at, self._tried_at = np.full((2, len(state.closed)), -1)
        self._heads_in_focus = np.ones(len(state.closed), bool)
        # By open switch: its loop's D/R and R when its equivalent network last found no gain.
        self._settled = np.full((2, len(loops.switch_branch)), np.inf, complex)
        self._rounds = 0
        self.most_work = np.inf

    def _is_spent(self) -> bool:
        """Half the work is left to the correction."""
        return bool(self._state.work[0] > self.most_work / 2 or self._state.abandoned[0])

    def converge(self, workers: Workers) -> None:
        while True:
            while not self._is_spent() and len(due := self._ties(self._solved_at)):
                self._round(due, workers)
            ties = self._loops.switch_branch[self._ties()]
            self.bound = correct(self._state, ties.copy(), self._tried_at, self.most_work, self.most_work)
            self.done("correct")
            if not self._state.closed[ties].any():
                return

    def relieve(self, ties: Ints, most_work: float) -> None:
        """Correct only the loops that are outside their limits."""
        correct(self._state, ties, self._tried_at, -1.0, most_work)
        self.done("correct")

    def _round(self, due: Ints, workers: Workers) -> None:
        state, loops, trace = self._state, self._loops, self._trace
        self._solved_at[loops.switch_branch[due]] = state.sweep.stamp[0]
        currents = self._compressed()
        model = new_model(loops.chains, currents)
        assert model is not None
        due = self._unsettled(due, model)
        trace.done("compress")
        if not len(due):
            return
        job = RoundJob(loops.chains, currents, self._depth, tuple(loops.switch_chain[due].tolist()))
        answers = workers.solve(job)
        trace.solved(job, answers)
        if merge(state, loops, model if seeks_loss_alone(state) else None, answers, self.most_work / 2):
            again = due[[bool(answer) for answer in answers]]
            self._solved_at[loops.switch_branch[again]] = -1
        else:
            again = due[[bool(answer) and answer[1] < 0 for answer in answers]]
        self._settled[:, again] = np.inf
        self.done("merge")

    def _compressed(self) -> Currents:
        """The first round moves too much for the marginal currents of its start to mean anything."""
        state, loops = self._state, self._loops
        current, self._rounds = state.solution.current, self._rounds + 1
        if len(state.circuit.phases):
            return compress_phases(loops, state.circuit, state.closed, state.solution)
        if self._rounds > 1 and not state.solution.scores[:, 7].any():
            current = marginal_currents(state.circuit, state.solution, state.loads.power_pu[0])
        return compress(loops.chains, loops.members, loops.movable, state.circuit.z, state.closed, current)

    def _unsettled(self, due: Ints, model: Model) -> Ints:
        """Those whose loop has another course, or whose target has come much nearer to another switch."""
        outlook, (target, resistance) = model.outlooks[self._loops.switch_chain[due]], self._settled[:, due]
        now, clearance = outlook["target"], outlook["clearance"]
        same = (abs(now - target) <= TUNING.target_moved * clearance) & (abs(now) <= clearance)
        changed = ~(same & (abs(resistance - outlook["resistance"]) <= 1e-9 * outlook["resistance"]))
        self._settled[:, due[changed]] = now[changed], outlook["resistance"][changed]
        unsettled: Ints = due[changed]
        return unsettled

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

    def focus_on_all(self) -> None:
        self._heads_in_focus[:] = True

    def start_over(self, depth: Depth | None = None, buses: Bools | None = None) -> None:
        """Make every loop due again, or those that are open at one of these buses."""
        self._depth, self._settled[:] = depth or self._depth, np.inf
        circuit = self._state.circuit
        if buses is None:
            self._solved_at[:] = -1
        else:
            self._solved_at[buses[circuit.from_bus] | buses[circuit.to_bus]] = -1

    def _ties(self, changed_since: Ints | None = None) -> Ints:
        """The open switches in focus, or only those whose loops have changed since these times."""
        since = np.full_like(self._solved_at, -1) if changed_since is None else changed_since
        return _select(self._state, self._loops.switch_branch, self._heads_in_focus, since)


def seeks_loss_alone(state: RadialState) -> bool:
    """With a price on operations, or several steps of load, the prices of loss mislead on every loop."""
    return len(state.loads.share) == 1 and not state.per_operation.any()


@compiled
def _select(state: RadialState, branch_of: Ints, heads_in_focus: Bools, since: Ints) -> Ints:
    switches, count = np.full(len(branch_of), 0), 0
    for switch, k in enumerate(branch_of):
        if not state.closed[k] and last_change(state, k) > since[k]:
            switches[count] = switch
            count += heads_in_focus[head_at(state, k, 0)] or heads_in_focus[head_at(state, k, 1)]
    return switches[:count]
