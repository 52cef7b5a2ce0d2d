"""Which switch state is best. Nothing else ranks states.

1. A state is allowed if it breaks no limit that the start keeps, and worsens none by more than a trifle.
2. Among those, a material cure comes first. `standing` says what a trifle is, and what is material.
3. Then the cost.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from sda_daemon.grid import Flow
from sda_daemon.grid.compiled import inner
from sda_daemon.grid.flow import WITHIN_LIMITS
from sda_daemon.grid.network import BASE_KVA, Bools, Floats
from sda_daemon.solver.standing import as_good_as, is_allowed, keeps_to, standing_in


class Rank(NamedTuple):
    """What a search follows under given limits: less violation, then less cost.

    `a < b` says that `a` is better, and `min` and `sorted` follow it. The last two fields break ties.
    """

    violation: float
    cost: float
    loss_kw: float = 0.0
    operations: float = 0.0

    def __lt__(self, other: "Rank") -> bool:  # type: ignore[override]
        return _better(self, other)

    def __gt__(self, other: "Rank") -> bool:  # type: ignore[override]
        return _better(other, self)


def _better(a: Rank, b: Rank) -> bool:
    """By the first field in which more than rounding tells them apart. A violation may never creep up."""
    slack = WITHIN_LIMITS / 100 + 1e-12 * b.violation
    if not b.violation - 100 * slack <= a.violation <= b.violation + slack:
        return a.violation < b.violation
    for mine, theirs in ((a.cost, b.cost), (a.loss_kw, b.loss_kw)):
        if not abs(mine - theirs) <= 1e-11 + 1e-9 * abs(theirs):
            return mine < theirs
    return a.operations < b.operations


better = inner(_better)
"""`a < b`, for compiled code."""


class LostLoadCost(Protocol):
    """As `reliability.LostLoad`. A search goes by the least cost, and `studied` then by the true one."""

    work: int

    def least_cost(self, closed: Bools) -> float: ...
    def cost(self, closed: Bools) -> float: ...


@dataclass(frozen=True, eq=False)
class Objective:
    """What each thing costs. Money is a price on loss and on operations."""

    per_loss_kw: float = 0.0  # of the mean loss, where the flow is that of a period
    per_operation: Floats | float = 0.0  # by branch
    per_unserved_kw: Floats | float = 0.0  # by bus. No search changes which buses are supplied
    per_voltage_drop_pu: float = 0.0  # of the lowest voltage
    per_loading: float = 0.0  # of the highest
    lost_load: LostLoadCost | None = None

    @property
    def is_of_the_worst(self) -> bool:
        """Whether the cost is that of one bus or branch."""
        return bool(self.per_voltage_drop_pu or self.per_loading)

    def best(self, start: Flow, flows: Iterable[Flow]) -> Flow:
        """The best of these states by the three rules, and the first of equals.

        Loops stay closed only if no state without them is allowed. If none at all is, the least bad is taken.
        """
        flows, closed = list(flows), start.network.closed
        flows = [flow for flow in flows if is_allowed(flow, start)] or flows
        loops = min(flow.most_loops for flow in flows)
        flows = [flow for flow in flows if flow.most_loops == loops]
        cure = min(flows, key=lambda flow: self.rank(flow, closed))
        if cure.feasible or not is_allowed(cure, start):
            return cure
        most = as_good_as(start.network, cure.excess, standing_in(start))
        alike = (flow for flow in flows if flow is cure or keeps_to(flow, most))
        return min(alike, key=lambda flow: self.rank(flow, closed)._replace(violation=0.0))

    def rank(self, flow: Flow, start: Bools | None = None) -> Rank:
        """Rank a state. Its operations are counted from the switch state `start`."""
        network, loss_kw = flow.network, flow.score.loss * BASE_KVA
        cost, operations = self.per_loss_kw * loss_kw, 0.0
        if start is not None:
            moved = network.closed != start
            cost, operations = cost + float((self.per_operation * moved).sum()), float(moved.sum())
        if flow.score.buses < len(network.bus_ids):
            cost += float((self.per_unserved_kw * network.load_kva.real.clip(0))[~flow.supplied].sum())
        if self.per_voltage_drop_pu and flow.converged:
            cost += self.per_voltage_drop_pu * (1 - flow.v_min_pu)
        if self.per_loading and flow.converged:
            cost += self.per_loading * flow.max_loading
        if self.lost_load:
            cost += self.lost_load.least_cost(network.closed)
        return Rank(flow.violation, cost, loss_kw, operations)

    def operations_as_loss(self, flow: Flow) -> Floats | float:
        """The loss in per unit that each operation is worth. Where loss is free, more than all of it."""
        if self.per_loss_kw:
            return self.per_operation / (self.per_loss_kw * BASE_KVA)
        least = np.abs(self.per_operation).min(where=self.per_operation != 0, initial=np.inf)
        return self.per_operation * (flow.score.loss / float(least) if least < np.inf else 0.0)


LOSS = Objective(per_loss_kw=1.0)
BY_NAME = {"loss": LOSS, "voltage": Objective(per_voltage_drop_pu=1.0), "loading": Objective(per_loading=1.0)}
