"""A safe order of steps between two states, where buses gain or lose their supply on the way."""

from collections.abc import Iterator
from enum import IntEnum, auto

import numpy as np

from sda_daemon.grid import Flow, feeders, switch_label
from sda_daemon.grid.network import Bools
from sda_daemon.solver.ordering.disconnectors import operable, while_dead
from sda_daemon.solver.ordering.order import Step, state_after
from sda_daemon.solver.ordering.safety import TieLimits, check_transfer, worse_limit
from sda_daemon.solver.standing import keeps_to
from sda_daemon.solver.tuning import RESTORATION

_Steps = tuple[Step, ...]
_Found = tuple[_Steps, str | None]  # safe steps, and why they do not lead all the way


class _Turn(IntEnum):
    """The most wanted first."""

    OPEN_DEAD = auto()
    CLOSE_DEAD = auto()
    FEED_AS_AT_THE_END = auto()
    FEED = auto()
    TRANSFER = auto()
    OPEN_LIVE = auto()
    INTERRUPT_FOR_A_DISCONNECTOR = auto()


def order_any_steps(
    start: Flow,
    end: Flow,
    worst: Flow,
    tie_limits: TieLimits,
    may_interrupt: Bools | None,
    strictly: bool = False,
) -> _Found:
    """Remote switches go first where that is safe.

    A bus that is dark at the end is never given supply. Each state is held against the limits of `worst`.
    `strictly`, no step may lead further past any limit than that is.
    """
    keeps = end.supplied & ~end.network.internal
    keeps = keeps if may_interrupt is None else keeps & ~may_interrupt
    return _Ordering(end, keeps, worst, tie_limits, strictly).from_state(start)


class _Ordering:
    """Depth first, with the most wanted step first."""

    def __init__(self, end: Flow, keeps: Bools, worst: Flow, tie_limits: TieLimits, strictly: bool) -> None:
        self._end, self._keeps, self._worst, self._tie_limits = end, keeps, worst, tie_limits
        self._strictly = strictly
        self._target, self._operable = end.network.closed, operable(end.network)

    def from_state(self, start: Flow) -> _Found:
        furthest: _Found = (), None
        way: list[tuple[Flow, _Steps, Iterator[_Steps]]] = [(start, (), self._candidates(start))]
        most, seen = (
            RESTORATION.order_states + np.count_nonzero(start.network.closed != self._target),
            set[bytes](),
        )
        while way and len(seen) <= most:
            flow, so_far, candidates = way[-1]
            if self._is_target(flow.network.closed):
                return so_far, None
            if (steps := next(candidates, None)) is None:
                del way[-1]
            elif (key := state_after(flow.network.closed, steps).tobytes()) not in seen:
                after, steps, reason = self._tried(flow, steps)
                if reason is None:
                    seen.add(key)
                    way.append((after, so_far + steps, self._candidates(after)))
                elif not furthest[1] or len(so_far) > len(furthest[0]):
                    furthest = so_far, reason
        return furthest[0], furthest[1] or "no safe order was found"

    def _is_target(self, closed: Bools) -> bool:
        return closed.tobytes() == self._target.tobytes()

    def _tried(self, flow: Flow, steps: _Steps) -> tuple[Flow, _Steps, str | None]:
        """The state after these steps, the steps with their figures, and why they are not safe."""
        done = []
        for step in steps:
            closed = step.applied(flow.network.closed)
            before, flow = flow, self._end if self._is_target(closed) else flow.at(closed)
            if reason := self._unsafe(step, before, flow):
                if len(steps) > 1:
                    name = switch_label(flow.network, steps[len(steps) // 2].switches[0])
                    reason = f"{name} is a disconnector and must be dead to move, but {reason}"
                return flow, (), reason
            done.append(step.leading_to(flow))
        return flow, tuple(done), None

    def _candidates(self, flow: Flow) -> Iterator[_Steps]:
        network = flow.network

        def preference(entry: tuple[_Turn, _Steps]) -> tuple[int, bool, int, list[str]]:
            """A dead disconnector goes while it can. Taking supply away waits, even for a crew."""
            turn, switches = entry[0], [k for step in entry[1] for k in step.switches]
            early = turn <= _Turn.CLOSE_DEAD and not all(network.load_break[k] for k in switches)
            phase = -1 if early else max(turn - _Turn.TRANSFER, 0)
            return (
                phase,
                not (early or all(network.remote[k] for k in switches)),
                turn,
                [network.branch_ids[k] for k in switches],
            )

        yield from (steps for _, steps in sorted(self._possible(flow), key=preference))

    def _possible(self, flow: Flow) -> Iterator[tuple[_Turn, _Steps]]:
        network, circuit, supplied = flow.network, flow.network.circuit, flow.supplied
        differ, forest = ((network.closed != self._target) & self._operable).nonzero()[0].tolist(), None
        opens = {k for k in differ if network.closed[k]}
        for k in differ:
            a, b = circuit.from_bus[k], circuit.to_bus[k]
            if not (supplied[a] or supplied[b]):
                if k in opens:
                    yield _Turn.OPEN_DEAD, (Step("isolate", open=k),)
                elif not network.load_break[k]:
                    yield _Turn.CLOSE_DEAD, (Step("energise", k),)
            elif k not in opens and supplied[a] and supplied[b]:
                forest = forest or feeders(network)
                for other in (others := opens.intersection(forest.path(a, b))):
                    yield _Turn.TRANSFER, (Step("transfer", k, other),)
                if not others and network.isolating[k] and network.load_break[k]:  # back into parallel
                    yield _Turn.FEED, (Step("energise", k),)
            elif not network.load_break[k]:
                yield _Turn.INTERRUPT_FOR_A_DISCONNECTOR, tuple(while_dead(network, [k]))
            elif k in opens:
                yield _Turn.OPEN_LIVE, (Step("isolate", open=k),)
            else:
                at_the_end = self._end.solution.parent_branch[b if supplied[a] else a] == k
                yield _Turn.FEED_AS_AT_THE_END if at_the_end else _Turn.FEED, (Step("energise", k),)

    def _unsafe(self, step: Step, before: Flow, after: Flow) -> str | None:
        if self._strictly and not keeps_to(after, self._worst.excess):
            return "a violation would grow"
        if step.kind == "transfer":
            return check_transfer(before, step.close, step.open, self._tie_limits, self._worst, after)
        was, now = before.supplied, after.supplied
        if np.count_nonzero((was > now) & self._keeps):
            why = "opening {} would take supply from a bus"
        elif np.count_nonzero((now > was) > self._end.supplied):
            why = "closing {} would give supply to a section that must stay dark"
        elif worse := worse_limit(after, self._worst):
            name = switch_label(before.network, step.switches[0])
            return f"with {name} {'closed' if step.kind == 'energise' else 'open'}, {worse}"
        else:
            return None
        return why.format(switch_label(before.network, step.switches[0]))
