"""What is asked of a solve, and the means that it has."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import NamedTuple, Self

import numpy as np

from sda_daemon.errors import InputError
from sda_daemon.grid import Flow, Network
from sda_daemon.grid.network import Bools, Circuit
from sda_daemon.solver.jobs import INLINE, Workers
from sda_daemon.solver.objective import LOSS, Objective
from sda_daemon.solver.ordering.safety import TieLimits
from sda_daemon.solver.sda.partition import Partition
from sda_daemon.solver.trace import Trace
from sda_daemon.solver.tuning import check_effort


@dataclass(frozen=True, eq=False)
class Problem:
    """Find the best state by the objective, moving only the switches of the scope."""

    start: Flow
    scope: Bools
    objective: Objective = LOSS
    max_pairs: int | None = None
    tie_limits: TieLimits = field(default_factory=TieLimits)
    allow_interruption: bool = False  # a switch may open first, where no loop may be closed
    effort: int = 1

    def __post_init__(self) -> None:
        check_effort(self.effort)
        if self.max_pairs is not None and not (isinstance(self.max_pairs, Integral) and self.max_pairs >= 0):
            raise InputError(f"max_pairs must be a whole number, 0 or more, not {self.max_pairs!r}")

    @property
    def closed(self) -> Bools:
        """The switch state that the grid is in."""
        return self.start.network.closed

    def pairs_left(self, closed: Bools) -> float:
        """How many more pairs may move, once the grid is in this state. Ending a loop is no pair."""
        return np.inf if self.max_pairs is None else self.max_pairs - int((closed & ~self.closed).sum())

    def best(self, flows: Iterable[Flow]) -> Flow:
        return self.objective.best(self.start, flows)

    def without(self, switches: Bools | int) -> Self:
        scope = self.scope.copy()
        scope[switches] = False
        return replace(self, scope=scope)


class LastSearch(NamedTuple):
    circuit: Circuit  # as it was given, before any limit was moved
    network: Network  # with the loads of that search, in its best state
    free: Bools
    loops: Partition
    bound: bool


@dataclass(frozen=True, eq=False)
class Means:
    """None of these changes the question. A search begins where the one in its `memory` ended."""

    workers: Workers = INLINE
    trace: Trace = field(default_factory=Trace)
    memory: dict[tuple[str, int], LastSearch] = field(default_factory=dict)  # by stage and voltage level

    def untraced(self) -> Self:
        """For a further search, whose stages are not listed one by one."""
        return replace(self, trace=Trace(abandoned=self.trace.abandoned))

    def aside(self) -> Self:
        """For another question: it begins at the same answers, and leaves nothing behind."""
        return replace(self.untraced(), workers=INLINE, memory=dict(self.memory))
