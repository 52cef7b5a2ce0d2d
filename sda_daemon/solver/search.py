"""The decomposition seeks loss alone. Where more than that binds, a constrained search follows it."""

import numpy as np

from sda_daemon.grid import Flow
from sda_daemon.grid.flow import WITHIN_LIMITS
from sda_daemon.grid.network import Bools, Ints
from sda_daemon.grid.topology import DARK, feeder_heads
from sda_daemon.solver.constrained.annealing import anneal
from sda_daemon.solver.constrained.beam_search import beam_search, try_changes
from sda_daemon.solver.constrained.enumeration import enumerate_all
from sda_daemon.solver.constrained.phase_annealing import anneal_phases
from sda_daemon.solver.jobs import INLINE, Workers
from sda_daemon.solver.objective import Objective
from sda_daemon.solver.ordering.orderer import order_between
from sda_daemon.solver.ordering.safety import TieLimits
from sda_daemon.solver.sda.partition import Partition
from sda_daemon.solver.sda.rounds import Rounds, seeks_loss_alone
from sda_daemon.solver.state import new_state, score_of
from sda_daemon.solver.trace import Trace
from sda_daemon.solver.tuning import TUNING, Effort


class Search:
    """One solve under way, from the radial state `begin`. Operations are counted from `start`."""

    def __init__(
        self, begin: Flow, start: Bools, loops: Partition, objective: Objective, effort: Effort, trace: Trace
    ) -> None:
        self.state = new_state(begin, loops.movable, start, objective)._replace(abandoned=trace.abandoned)
        self.rounds = Rounds(self.state, loops, effort.depth, trace)
        self._begin, self._switches = begin, loops.switch_branch
        self._effort, self._walk = self._suited(effort), anneal_phases if begin.network.has_phases else anneal
        self._loss_alone = seeks_loss_alone(self.state)

    def run(self, workers: Workers) -> None:
        effort = self._effort
        self.rounds.most_work = np.inf
        if effort.any_within and self._walk is anneal:
            self._get_within(np.inf, effort.enumerate_constrained)
            return
        if effort.hurried and self._loss_alone and self._walk is anneal:
            self._hurry(workers)
            return
        self.rounds.converge(workers)
        if effort.exporting and self._loss_alone and (exporting := self._exporting()).any():
            self.rounds.start_over(effort.exporting, exporting)
            self.rounds.converge(workers)
        if not workers.trusted:
            self.rounds.start_over()
            self.rounds.converge(INLINE)
        if self._loss_alone and not self.rounds.bound:
            self._enumerate(effort.enumerate_always)
        elif not self._enumerate(effort.enumerate_constrained):
            self._anneal_as_needed(self._glance_at_prices())
            if effort.persists and self._is_outside() and not self._enumerate(effort.enumerate_outside):
                self._anneal(effort._replace(steps=2 * effort.steps))

    def _exporting(self) -> Bools:
        """The buses of the feeders on which enough is fed in to turn a current round."""
        p_pu, network = self.state.loads.power_pu[0].real, self._begin.network
        if p_pu.min() >= 0:
            return np.zeros(0, bool)
        feeder = feeder_heads(network.at(closed=self.state.closed), network.substation)
        fed_in, drawn = (np.bincount(feeder - DARK, each.clip(0)) for each in (-p_pu, p_pu))
        return np.asarray((fed_in > TUNING.exporting * drawn)[feeder - DARK] & (feeder >= 0))

    def _get_within(self, most_work: float, most_enumerated: float) -> None:
        """By single exchanges, if they will do: those have a safe order."""
        effort = self._effort
        self.rounds.relieve(self.ties(), most_work)
        if self._is_outside() and not self._enumerate(most_enumerated):
            anneal(
                self.state,
                self._near_limits(),
                effort.steps,
                effort.anneal_work,
                until_within=True,
                by_worst=effort.any_within,
            )
            self.rounds.done("annealing")

    def _hurry(self, workers: Workers) -> None:
        """Where a limit binds, a full search of a large grid takes seconds, and ends too far away."""
        state, rounds = self.state, self.rounds
        most_work = float(TUNING.hurried_work * state.loads.power_pu.size)
        if relieved := self._is_outside():
            self._get_within(most_work, 0.0)
        rounds.most_work = most_work + state.work[0] / 2
        rounds.converge(workers)
        if not workers.trusted:
            rounds.most_work += most_work
            rounds.start_over()
            rounds.converge(INLINE)
        rounds.bound |= relieved

    def deepen(self, effort: Effort, workers: Workers) -> None:
        """Go on at a higher effort. From here it cannot end in a worse state."""
        self._effort = self._suited(effort)
        self.rounds.focus_on_all()
        self.rounds.start_over(effort.depth)
        self.run(workers)

    def run_within(self, max_pairs: int, best: Bools, tie_limits: TieLimits) -> None:
        """Search near the start, led by the first pairs on the way to the `best` state of all."""
        state, effort = self.state, self._effort
        most_moved = max_pairs + int(
            np.count_nonzero(state.start & ~state.closed)
        )  # ending a loop is no pair
        if not most_moved or self._enumerate(effort.enumerate_constrained, most_moved):
            return
        if max_pairs:
            way = order_between(self._begin, best, tie_limits).first(max_pairs).switches
            leads = [frozenset(way[:n]) for n in range(2, len(way) + 1, 2)]
            room = TUNING.beam_work * effort.beam // (state.loads.power_pu.size * max_pairs)
            cured = try_changes(state, np.array([way], np.int64), False)[0, 0]
            stays_outside = score_of(state.circuit, state.solution).violation + cured > WITHIN_LIMITS
            narrow = effort.beam // (
                1 if stays_outside else min(effort.glance, 4) if cured else effort.glance
            )
            beam_search(state, self._switches, leads, max_pairs, max(min(room, narrow), 1))
            self.rounds.done("beam search")
        share = min(TUNING.few_pairs / most_moved, 1) ** 4 / (1 + (state.bound_at >= state.changed_at).any())
        self._anneal_as_needed(share, most_moved)

    def _glance_at_prices(self) -> float:
        """The more of the gain that operations take, the further the best state is from the least loss."""
        state = self.state
        spent = np.abs(state.open_price[state.closed != state.start]).sum()
        gain = self._begin.score.loss - score_of(state.circuit, state.solution).loss
        if len(state.loads.share) > 1 or not (gain > 0 and spent > 0):
            return 1.0
        return min(max(TUNING.cheap_operations * gain / float(spent), 0.25), 2.0)

    def _is_outside(self) -> bool:
        return score_of(self.state.circuit, self.state.solution).violation > WITHIN_LIMITS

    def _suited(self, effort: Effort) -> Effort:
        return effort.on_phases() if self._begin.network.has_phases else effort

    def _enumerate(self, most_work: float, most_moved: int = 2**31) -> bool:
        if tried := enumerate_all(self.state, self._switches, most_work, most_moved):
            self.rounds.done("enumeration")
        return tried

    def _anneal_as_needed(self, share: float, most_moved: int | None = None) -> None:
        """Where no limit binds, a short walk seldom finds anything. Only if it does are longer ones made.

        Its divisor is this share of the effort's.
        """
        glance = max(int(self._effort.glance * share), 1) if self._effort.glance > 1 else 1
        divisor = 1 if self.rounds.bound or self._is_outside() else glance
        while self._anneal(self._effort.briefer(divisor), most_moved) and divisor > 1:
            divisor = max(divisor // TUNING.longer_walk, 1)

    def _anneal(self, effort: Effort, most_moved: int | None = None) -> bool:
        ties = self._near_limits() if self._loss_alone and most_moved is None else self.ties()
        gained = self._walk(self.state, ties, effort.steps, effort.anneal_work, most_moved)
        self.rounds.done("annealing")
        if gained and most_moved is None:
            self.rounds.converge(INLINE)
        return gained

    def _near_limits(self) -> Ints:
        """The ties of the loops that a limit concerns, and their neighbours, which may have to make room."""
        state, ties = self.state, self.ties()
        heads = state.solution.feeder[[state.circuit.from_bus[ties], state.circuit.to_bus[ties]]]
        heads = np.where(heads >= 0, heads, ties)  # at a source, the tie would be a head itself
        violated = state.solution.scores[heads, 1] > WITHIN_LIMITS
        near = (violated | (state.bound_at[heads] >= state.changed_at[heads])).any(axis=0)
        for _ in range(TUNING.rings):
            near = np.isin(heads, heads[:, near]).any(axis=0)
            if np.count_nonzero(near) >= TUNING.enough_loops:
                break
        return ties[np.flatnonzero(near)]

    def ties(self) -> Ints:
        return self._switches[~self.state.closed[self._switches]]
