"""One round of the default method as a job, and what its answers mean."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from sda_daemon.grid.compiled import compiled, inner
from sda_daemon.grid.network import Ints
from sda_daemon.solver.jobs import Answer, Arrays, Job, Workers, require, require_kinds
from sda_daemon.solver.sda.branch_exchange import fill, new_model
from sda_daemon.solver.sda.compress import Currents
from sda_daemon.solver.sda.equivalent import CANDIDATES, MOST_CHANGES, new_findings, solve_loops
from sda_daemon.solver.sda.partition import Chains
from sda_daemon.solver.sda.three_phase import PER_CHAIN, PER_SWITCH
from sda_daemon.solver.tuning import Depth

MAX_DEPTH = 10_000


def priced(answer: Answer) -> Iterator[tuple[int, Answer]]:
    """The states in an answer. Each is a count, its change of loss in watts, and its switches."""
    at = 0
    while at + 1 < len(answer):
        count = max(answer[at], 0)
        yield answer[at + 1], answer[at + 2 : at + 2 + count]
        at += 2 + count


class RoundJob(Job):
    """A loop is named by the chain on which it is open."""

    def __init__(self, chains: Chains, currents: Currents, depth: Depth, loops: tuple[int, ...]) -> None:
        self.chains, self.currents, self.depth, self.loops = chains, currents, depth, loops

    def run(self) -> list[Answer]:
        model = new_model(self.chains, self.currents)
        fill(model, self.chains, self.currents)
        found = new_findings(model, len(self.loops))
        solve_loops(model, np.array(self.loops, np.int64), *self.depth, found)
        return found.answers(len(self.loops))

    def answered_by(self, workers: Workers) -> list[Answer]:
        """Compiled code checks no bounds, so a stranger's answer counts only if it is well formed."""
        answers = zip(self.loops, workers.solve(self), strict=True)
        return [answer if workers.trusted or self.accepts(loop, answer) else () for loop, answer in answers]

    def accepts(self, loop: int, answer: Answer) -> bool:
        if len(answer) > CANDIDATES * (MOST_CHANGES + 2) or max(map(abs, answer), default=0) >= 2**31:
            return False
        return _all_radial(self.chains, self.currents.open_at, np.array(answer, np.int64))

    def structure(self) -> Arrays:
        return self.chains

    def state(self) -> Arrays:
        *single, by_phase = self.currents
        return (*single, np.array(self.depth), *[by_phase] * bool(len(by_phase)))

    @classmethod
    def checked(cls, structure: Arrays, state: Arrays, loops: tuple[int, ...]) -> Self:
        require_kinds(structure + state, "iifi" + "cici" + "c" * (len(state) == 5))
        chains, currents, depth = Chains(*structure), Currents(*state[:3], *state[4:]), state[3]
        count, first, open_at = len(chains.start), chains.first, currents.open_at
        lengths = {len(a) for a in (chains.end, chains.resistance, first[1:], currents.drop, open_at)}
        require(count and lengths == {count}, "arrays of different lengths")
        require(
            all(a.min() >= 0 and a.max() <= count for a in (chains.start, chains.end)), "unknown junction"
        )
        require(first[0] == 0 and first[-1] == len(currents.at_switch), "switches miscounted")
        by_phase = PER_CHAIN * count + PER_SWITCH * len(currents.at_switch)
        require(len(currents.by_phase) in (0, by_phase), "phases miscounted")
        require((first[1:] >= first[:-1]).all(), "switches out of order")
        require(((open_at == -1) | ((first[:-1] <= open_at) & (open_at < first[1:]))).all(), "unknown switch")
        require(all(np.isfinite(a).all() for a in (chains.resistance, *currents)), "a figure is not finite")
        require(len(depth) == 2 and 0 <= depth.min() <= depth.max() <= MAX_DEPTH, "effort out of range")
        require(
            len(loops) <= count and all(0 <= m < count and open_at[m] >= 0 for m in loops), "unknown loop"
        )
        require(fill(new_model(chains, currents), chains, currents), "not radial")
        return cls(chains, currents, Depth(*depth.tolist()), loops)


@compiled
def _all_radial(chains: Chains, was_open_at: Ints, answer: Ints) -> bool:
    """Whether each state of an answer opens as many chains as it closes, and leaves no loop."""
    start, end, first = chains.start, chains.end, chains.first
    open_at, group, at = np.full(len(start), 0), np.full(len(start) + 1, 0), 0
    while at < len(answer):
        if answer[at] < 1 or at + 2 + answer[at] > len(answer):
            return False
        switches, balance = answer[at + 2 : at + 2 + answer[at]], 0
        for c in range(len(start)):
            open_at[c], group[c + 1] = was_open_at[c], c + 1
        for closing in (True, False):
            for switch in switches:
                if not 0 <= switch < first[-1]:
                    return False
                c = np.searchsorted(first, switch, side="right") - 1
                if closing == (switch == was_open_at[c]):
                    if open_at[c] != (switch if closing else -1):
                        return False
                    open_at[c], balance = -1 if closing else switch, balance + (1 if closing else -1)
        group[0] = 0
        for c in range(len(start)):
            if open_at[c] < 0:
                a, b = _root(group, start[c]), _root(group, end[c])
                if a == b:
                    return False
                group[max(a, b)] = min(a, b)
        at += 2 + len(switches)
        if balance:
            return False
    return True


@inner
def _root(group: Ints, junction: int) -> int:
    while group[junction] != junction:
        group[junction] = group[group[junction]]
        junction = group[junction]
    return junction
