"""A safe order of steps between two states that supply different buses."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sda_daemon.grid import Flow, feeders, switch_label
from sda_daemon.grid.network import Bools
from sda_daemon.grid.solution import Score
from sda_daemon.solver.ordering.order import Step
from sda_daemon.solver.ordering.safety import TieLimits, check_pair, worse_limit
from sda_daemon.solver.tuning import RESTORATION

_Found = tuple[tuple[Step, ...], str | None]  # safe steps, and why they do not lead all the way


def order_any_steps(start: Flow, end: Flow, tie_limits: TieLimits, may_interrupt: Bools | None) -> _Found:
    """Remote switches go first where that is safe.

    A bus that is dark at the end never has supply. No state is further outside its limits than both ends.
    """
    keeps = end.supplied if may_interrupt is None else end.supplied & ~may_interrupt
    scores = [flow.score for flow in (start, end) if flow.converged] or [start.score]
    worst = replace(start, score=Score(*np.max(scores, axis=0).tolist()))
    return _Ordering(end, keeps, worst, tie_limits).from_state(start)


class _Ordering:
    """Depth first, with the most wanted step first."""

    def __init__(self, end: Flow, keeps: Bools, worst: Flow, tie_limits: TieLimits) -> None:
        self._end, self._keeps, self._worst, self._tie_limits = end, keeps, worst, tie_limits
        self._target = end.network.closed

    def from_state(self, start: Flow) -> _Found:
        steps: list[Step] = []
        furthest: _Found = (), None
        way, seen = [(start, self._candidates(start))], set[bytes]()
        most = RESTORATION.order_states + int(np.count_nonzero(start.network.closed != self._target))
        while way and len(seen) <= most:
            flow, candidates = way[-1]
            if np.array_equal(flow.network.closed, self._target):
                return tuple(steps), None
            if (step := next(candidates, None)) is None:
                del way[-1], steps[-1:]
            elif (closed := step.applied(flow.network.closed)).tobytes() not in seen:
                after = self._end if np.array_equal(closed, self._target) else flow.at(closed)
                if (reason := self._unsafe(step, flow, after)) is None:
                    seen.add(closed.tobytes())
                    steps.append(step.leading_to(after))
                    way.append((after, self._candidates(after)))
                elif not furthest[1] or len(steps) > len(furthest[0]):
                    furthest = tuple(steps), reason
        return furthest[0], furthest[1] or "no safe order was found"

    def _candidates(self, flow: Flow) -> Iterator[Step]:
        network, circuit = flow.network, flow.network.circuit
        differ = np.flatnonzero((network.closed != self._target) & network.switchable).tolist()
        opens = {k for k in differ if network.closed[k]}
        supplied, wanted = flow.supplied, list[tuple[int, Step]]()
        for k in differ:
            a, b = circuit.from_bus[k], circuit.to_bus[k]
            if k in opens:
                wanted.append((4 if supplied[a] else 0, Step("isolate", open=k)))
            elif supplied[a] and supplied[b]:
                loop = feeders(network).path(a, b)
                wanted += [(3, Step("transfer", k, other)) for other in opens.intersection(loop)]
            elif supplied[a] or supplied[b]:
                feeds_at_the_end = self._end.solution.parent_branch[b if supplied[a] else a] == k
                wanted.append((1 if feeds_at_the_end else 2, Step("energise", k)))

        def preference(entry: tuple[int, Step]) -> tuple[bool, bool, int, list[str]]:
            switches = entry[1].switches  # taking supply away waits as long as it can, even for a crew
            ids = [network.branch_ids[k] for k in switches]
            return entry[0] == 4, not network.remote[switches].all(), entry[0], ids

        yield from (step for _, step in sorted(wanted, key=preference))

    def _unsafe(self, step: Step, before: Flow, after: Flow) -> str | None:
        if step.kind == "transfer":
            return check_pair(before.network, step.close, step.open, self._tie_limits, self._worst)
        name = switch_label(before.network, step.switches[0])
        if (before.supplied & ~after.supplied & self._keeps).any():
            return f"opening {name} would take supply from a bus"
        if (after.supplied & ~before.supplied & ~self._end.supplied).any():
            return f"closing {name} would give supply to a section that must stay dark"
        worse = worse_limit(after, self._worst)
        return worse and f"with {name} {'closed' if step.kind == 'energise' else 'open'}, {worse}"
