"""What a solve returns."""

import math
from dataclasses import dataclass, replace
from pkgutil import resolve_name
from typing import Any

from sda_daemon.grid import Flow, Network
from sda_daemon.grid.listings import branch_columns, bus_columns
from sda_daemon.grid.network import Bools
from sda_daemon.solver.bound.proof import LowerBound
from sda_daemon.solver.objective import LOSS
from sda_daemon.solver.ordering.order import Operation, Order, finite, step_objects
from sda_daemon.solver.ordering.transfers import rank_after
from sda_daemon.solver.trace import Trace

_PLOTTER = "sda_daemon.drawing:state_figure"  # by name, as pandas finds its own: drawing lies above


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A switch state and the steps to it. A figure is NaN where its power flow does not converge."""

    before: Flow
    after: Flow
    order: Order
    trace: Trace
    blocked: str | None = None
    detour: "Result | None" = None  # the best state found that does without the blocked steps
    lower_bound: LowerBound | None = None  # where a proof was asked for

    def __repr__(self) -> str:
        return f"<Result {self.network.name!r}: {self.initial_loss_kw:.2f} kW to {self.loss_kw:.2f} kW>"

    @property
    def network(self) -> Network:
        """The network as it was given."""
        return self.before.network

    @property
    def closed(self) -> Bools:
        return self.after.network.closed

    @property
    def open_branches(self) -> list[str]:
        return self.after.network.open_branches

    @property
    def loss_kw(self) -> float:
        return self.after.loss_kw

    @property
    def initial_loss_kw(self) -> float:
        return self.before.loss_kw

    @property
    def lower_bound_kw(self) -> float:
        """No radial state within limits loses less. NaN where nothing was proved."""
        return self.lower_bound.kw if self.lower_bound else math.nan

    @property
    def lower_bound_note(self) -> str | None:
        return self.lower_bound.note if self.lower_bound else None

    @property
    def v_min_pu(self) -> float:
        return self.after.v_min_pu

    @property
    def initial_v_min_pu(self) -> float:
        return self.before.v_min_pu

    @property
    def feasible(self) -> bool:
        return self.after.feasible

    @property
    def initial_feasible(self) -> bool:
        return self.before.feasible

    @property
    def violation(self) -> float:
        return self.after.violation

    @property
    def initial_violation(self) -> float:
        return self.before.violation

    @property
    def steps(self) -> list[Operation]:
        """In switching order: each tie closes before a branch of its loop opens."""
        return self.order.operations(self.network)

    @property
    def safe_steps(self) -> int:
        """How many of the steps may be done live."""
        return self.order.safe_operations

    @property
    def buses(self) -> dict[str, list[Any]]:
        """After switching: the columns `id`, `name`, `vm_pu` and `feeder`."""
        return bus_columns(self.after)

    @property
    def branches(self) -> dict[str, list[Any]]:
        """After switching: the columns `id`, `name`, `closed`, `i_a`, `loading` and `loss_kw`."""
        return branch_columns(self.after)

    def plot(self) -> Any:
        """A plotly figure of the grid after switching, which a notebook shows."""
        return resolve_name(_PLOTTER)(self.network, self.after)

    @property
    def stage_s(self) -> dict[str, float]:
        return self.trace.stage_s()

    @property
    def loops_solved(self) -> int:
        return self.trace.most_solved

    @property
    def loops_reused(self) -> int:
        return max(self.trace.loops - self.loops_solved, 0)

    def safe(self) -> "Result":
        """The best state found that a safe order leads to. Its `blocked` says what ruled out the rest."""
        if self.order.blocked is None:
            return self
        if self.detour is not None:
            return self.detour
        ranks = [LOSS.rank(self.before), *map(rank_after, self.order.steps[: self.order.safe])]
        order = self.order.first(ranks.index(min(ranks)))
        return replace(self, after=self.before.at(order.end), order=order)

    def to_dict(self) -> dict[str, Any]:
        """The object of `sda solve --json`. NaN becomes null."""
        proved = {"lower_bound_kw": finite(self.lower_bound_kw), "lower_bound_note": self.lower_bound_note}
        return {
            "open_branches": self.open_branches,
            "loss_kw": finite(self.loss_kw),
            "initial_loss_kw": finite(self.initial_loss_kw),
            "v_min_pu": finite(self.v_min_pu),
            "initial_v_min_pu": finite(self.initial_v_min_pu),
            "feasible": self.feasible,
            "initial_feasible": self.initial_feasible,
            "steps": [
                each | {"safe": n < self.safe_steps}
                for n, each in enumerate(step_objects(self.network, self.order.steps))
            ],
            "pairs": self._pair_objects(),
            "blocked": self.blocked,
            **(proved if self.lower_bound else {}),
        }

    def _pair_objects(self) -> list[dict[str, Any]]:
        ids, steps = self.network.branch_ids, self.order.steps
        losses_kw = [self.initial_loss_kw, *(step.loss_kw for step in steps)]
        return [
            {
                "close": ids[step.close] if step.close >= 0 else None,
                "open": ids[step.open],
                "loss_kw": finite(step.loss_kw),
                "gain_kw": finite(losses_kw[n] - step.loss_kw),
                "v_min_pu": finite(step.v_min_pu),
                "safe": n < self.order.safe,
            }
            for n, step in enumerate(steps)
            if step.kind == "transfer"
        ]
