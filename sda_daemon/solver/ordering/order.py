"""The order: what every study returns, and what the daemon carries out."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

from sda_daemon.grid import Flow, Network, step_fields
from sda_daemon.grid.network import Bools

Action = Literal["close", "open"]
StepKind = Literal["transfer", "isolate", "energise"]
OrderKind = Literal["loss", "restore", "return", "outage"]
OrderState = Literal["proposed", "approved", "running", "in_force", "done", "aborted", "cancelled"]


class Operation(NamedTuple):
    """One move of one switch, by its id."""

    action: Action
    branch: str


class Step(NamedTuple):
    """`transfer` closes a tie and opens a branch on its loop; with no `close` it ends a loop that stood.

    `isolate` is an open alone, and `energise` a close onto a dark section. The figures are those after it.
    """

    kind: StepKind
    close: int = -1
    open: int = -1
    loss_kw: float = math.nan
    v_min_pu: float = math.nan
    violation: float = 0.0

    @property
    def moves(self) -> list[tuple[Action, int]]:
        """In the order in which they are made."""
        both: list[tuple[Action, int]] = [("close", self.close), ("open", self.open)]
        return [move for move in both if move[1] >= 0]

    @property
    def switches(self) -> list[int]:
        return [k for k in (self.close, self.open) if k >= 0]

    def applied(self, closed: Bools) -> Bools:
        return state_after(closed, [self])

    def leading_to(self, after: Flow) -> "Step":
        """With the figures of the state after it."""
        return Step(self.kind, self.close, self.open, after.loss_kw, after.v_min_pu, after.violation)


@dataclass(frozen=True, eq=False)
class Order:
    """Steps from the switch state `start`."""

    kind: OrderKind
    start: Bools
    steps: tuple[Step, ...]
    safe: int  # how many of the first steps passed every check
    blocked: str | None = None  # why the next one did not, or why they do not lead all the way
    id: str = ""
    state: OrderState = "proposed"

    @property
    def end(self) -> Bools:
        return state_after(self.start, self.steps)

    @property
    def switches(self) -> list[int]:
        """In the order in which they move."""
        return [k for step in self.steps for k in step.switches]

    @cached_property
    def safe_operations(self) -> int:
        return sum(len(step.moves) for step in self.steps[: self.safe])

    def operations(self, network: Network) -> list[Operation]:
        return [Operation(action, network.branch_ids[k]) for step in self.steps for action, k in step.moves]

    def first(self, count: int) -> Self:
        """Its first steps alone."""
        blocked = self.blocked if count > self.safe else None
        return replace(self, steps=self.steps[:count], safe=min(self.safe, count), blocked=blocked)

    def then(self, rest: "Order") -> Self:
        safe = self.safe if self.blocked else self.safe + rest.safe
        return replace(self, steps=self.steps + rest.steps, safe=safe, blocked=self.blocked or rest.blocked)


def state_after(closed: Bools, steps: Iterable[Step]) -> Bools:
    closed = closed.copy()
    for step in steps:
        if step.close >= 0:
            closed[step.close] = True
        if step.open >= 0:
            closed[step.open] = False
    return closed


def step_objects(network: Network, steps: Iterable[Step]) -> list[dict[str, Any]]:
    """The JSON of steps: an object for each operation. Only an open has a `loss_kw`, that after it."""
    return [
        {
            "action": action,
            "branch": network.branch_ids[k],
            **step_fields(network, k),
            "kind": step.kind,
            "loss_kw": finite(step.loss_kw) if action == "open" else None,
        }
        for step in steps
        for action, k in step.moves
    ]


def finite(value: float) -> float | None:
    """A figure for JSON, which has no NaN."""
    return value if math.isfinite(value) else None
