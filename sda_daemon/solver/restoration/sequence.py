"""A safe order of typed moves between two states that supply different buses."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from sda_daemon.grid import Flow, Network, feeders, switch_label
from sda_daemon.grid.network import Bools
from sda_daemon.grid.solution import Score
from sda_daemon.solver.ordering.plans import Step
from sda_daemon.solver.ordering.safety import TieLimits, check_pair, worse_limit
from sda_daemon.solver.tuning import RESTORATION


class TypedMove(NamedTuple):
    """`isolate` is an open alone, `energise` a close onto a dark section, `transfer` a close and an open."""

    kind: Literal["isolate", "energise", "transfer"]
    close: int = -1
    open: int = -1

    @property
    def switches(self) -> list[int]:
        """In the order in which they move."""
        return [k for k in (self.close, self.open) if k >= 0]

    def applied(self, closed: Bools) -> Bools:
        moved = closed.copy()
        moved[self.switches] ^= True
        return moved


class MoveOrder(NamedTuple):
    moves: list[TypedMove]
    blocked: str | None = None  # why they do not lead all the way


def steps_of(network: Network, moves: Iterable[TypedMove]) -> list[Step]:
    return [
        Step("close" if k == move.close else "open", network.branch_ids[k])
        for move in moves
        for k in move.switches
    ]


def order_moves(
    start: Flow, end: Flow, tie_limits: TieLimits, may_interrupt: Bools | None = None
) -> MoveOrder:
    """Order the switches that differ, remote ones first where that is safe.

    A bus that has supply at the end never loses it on the way, unless it is one that `may_interrupt`.
    One that is dark at the end is never given any. No state is further outside its limits than both ends.
    """
    keeps = end.supplied if may_interrupt is None else end.supplied & ~may_interrupt
    scores = [flow.score for flow in (start, end) if flow.converged] or [start.score]
    worst = replace(start, score=Score(*np.max(scores, axis=0).tolist()))
    return _Ordering(end, keeps, worst, tie_limits).from_state(start)


class _Ordering:
    """Depth first, with the most wanted move first."""

    def __init__(self, end: Flow, keeps: Bools, worst: Flow, tie_limits: TieLimits) -> None:
        self._end, self._keeps, self._worst, self._tie_limits = end, keeps, worst, tie_limits
        self._target = end.network.closed

    def from_state(self, start: Flow) -> MoveOrder:
        moves: list[TypedMove] = []
        way, seen, furthest = [(start, self._candidates(start))], set[bytes](), MoveOrder([])
        most = RESTORATION.order_states + int(np.count_nonzero(start.network.closed != self._target))
        while way and len(seen) <= most:
            flow, candidates = way[-1]
            if np.array_equal(flow.network.closed, self._target):
                return MoveOrder(moves)
            if (move := next(candidates, None)) is None:
                del way[-1], moves[-1:]
            elif (closed := move.applied(flow.network.closed)).tobytes() not in seen:
                after = self._end if np.array_equal(closed, self._target) else flow.at(closed)
                if (reason := self._unsafe(move, flow, after)) is None:
                    seen.add(closed.tobytes())
                    moves.append(move)
                    way.append((after, self._candidates(after)))
                elif not furthest.blocked or len(moves) > len(furthest.moves):
                    furthest = MoveOrder(moves.copy(), reason)
        return MoveOrder(furthest.moves, furthest.blocked or "no safe order was found")

    def _candidates(self, flow: Flow) -> Iterator[TypedMove]:
        network, circuit = flow.network, flow.network.circuit
        differ = np.flatnonzero((network.closed != self._target) & network.switchable).tolist()
        opens = {k for k in differ if network.closed[k]}
        supplied, wanted = flow.supplied, list[tuple[int, TypedMove]]()
        for k in differ:
            a, b = circuit.from_bus[k], circuit.to_bus[k]
            if k in opens:
                wanted.append((4 if supplied[a] else 0, TypedMove("isolate", open=k)))
            elif supplied[a] and supplied[b]:
                loop = feeders(network).path(a, b)
                wanted += [(3, TypedMove("transfer", k, other)) for other in opens.intersection(loop)]
            elif supplied[a] or supplied[b]:
                feeds_at_the_end = self._end.solution.parent_branch[b if supplied[a] else a] == k
                wanted.append((1 if feeds_at_the_end else 2, TypedMove("energise", k)))

        def preference(entry: tuple[int, TypedMove]) -> tuple[bool, bool, int, list[str]]:
            switches = entry[1].switches  # taking supply away waits as long as it can, even for a crew
            ids = [network.branch_ids[k] for k in switches]
            return entry[0] == 4, not network.remote[switches].all(), entry[0], ids

        yield from (move for _, move in sorted(wanted, key=preference))

    def _unsafe(self, move: TypedMove, before: Flow, after: Flow) -> str | None:
        if move.kind == "transfer":
            return check_pair(before.network, move.close, move.open, self._tie_limits, self._worst)
        name = switch_label(before.network, move.switches[0])
        if (before.supplied & ~after.supplied & self._keeps).any():
            return f"opening {name} would take supply from a bus"
        if (after.supplied & ~before.supplied & ~self._end.supplied).any():
            return f"closing {name} would give supply to a section that must stay dark"
        worse = worse_limit(after, self._worst)
        return worse and f"with {name} {'closed' if move.kind == 'energise' else 'open'}, {worse}"
