"""What a solve returns."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from pkgutil import resolve_name
from typing import Any

import numpy as np

from sda_daemon.grid import Flow, Network, feeders
from sda_daemon.grid.limits import violations
from sda_daemon.grid.listings import branch_columns, bus_columns
from sda_daemon.grid.network import Bools
from sda_daemon.grid.violation import Violation
from sda_daemon.solver.bound.proof import LowerBound
from sda_daemon.solver.objective import LOSS, Objective, Rank
from sda_daemon.solver.ordering.order import Operation, Order, finite, step_objects
from sda_daemon.solver.trace import Trace

YEAR_HOURS = 8760
_PLOTTER = "sda_daemon.drawing:state_figure"  # by name, as pandas finds its own: drawing lies above


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A switch state and the steps to it. A figure is NaN where its power flow does not converge."""

    before: Flow
    after: Flow
    order: Order
    trace: Trace
    blocked: str | None = None  # why a step is not safe, or why a better state was passed over
    detour: "Result | None" = None  # the best state found that does without the blocked steps
    blocked_loss_kw: float = math.nan  # of the state that was passed over
    lower_bound: LowerBound | None = None  # where a proof was asked for
    security_note: str | None = None  # what keeping N-1 has done to the answer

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
    def violations(self) -> list[Violation]:
        """Each limit that is passed after switching, the furthest first."""
        return violations(self.network, self.after.excess, self.before.excess)

    @property
    def opening_loops_kw(self) -> float:
        """How much more the best radial state loses than the meshed answer or start. NaN if neither is."""
        meshed = self.after if self.stays_meshed else self.before
        return self.trace.radial.loss_kw - meshed.loss_kw if self.trace.radial else math.nan

    @property
    def stays_meshed(self) -> bool:
        """Whether loops stay closed that the switches of the scope could open."""
        return self.trace.radial is not None and self.after.most_loops > self.trace.radial.most_loops

    @cached_property
    def dark_after_steps(self) -> list[Bools]:
        """For each step, the buses that are dark after it, but have supply before and after the order."""
        closed, both = self.order.start, self.before.supplied & self.after.supplied & ~self.network.internal
        dark, found = np.zeros_like(both), []
        for step in self.order.steps:
            closed = step.applied(closed)
            if step.kind != "transfer":
                dark = both & ~feeders(self.network.at(closed=closed)).supplied
            found.append(dark)
        return found

    @cached_property
    def interrupted(self) -> Bools:
        """The buses that are dark between two steps, as no loop may be closed round them."""
        interrupted = np.zeros(len(self.network.bus_ids), bool)
        for dark in self.dark_after_steps:
            interrupted |= dark
        return interrupted

    @property
    def interrupted_buses(self) -> list[str]:
        return [self.network.bus_ids[bus] for bus in np.flatnonzero(self.interrupted)]

    @property
    def gains_kw(self) -> list[float]:
        """By how much each step lowers the loss. An interruption has its gain at the step that ends it."""
        previous_kw = accounted_kw = self.initial_loss_kw
        gains_kw = []
        for step, dark in zip(self.order.steps, self.dark_after_steps, strict=True):
            if step.kind == "transfer":
                gains_kw.append(previous_kw - step.loss_kw)
            else:
                gains_kw.append(0.0 if dark.any() else accounted_kw - step.loss_kw)
            previous_kw = step.loss_kw
            accounted_kw = accounted_kw - gains_kw[-1] if dark.any() else step.loss_kw
        return gains_kw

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

    def safe(self, objective: Objective = LOSS) -> "Result":
        """The best state found that a safe order leads to. Its `blocked` says what ruled out the rest."""
        if self.order.blocked is None:
            return self
        if self.detour is not None:
            return self.detour
        prices = np.full(len(self.closed), objective.per_operation, float)
        ranks, spent = [Rank(self.initial_violation, objective.per_loss_kw * self.initial_loss_kw)], 0.0
        for step in self.order.steps[: self.order.safe]:
            spent += prices[step.switches].sum()
            ranks.append(Rank(step.violation, objective.per_loss_kw * step.loss_kw + spent))
        cheapest = min(ranks, key=lambda rank: rank.cost)
        counts = sorted({0, ranks.index(min(ranks)), ranks.index(cheapest), self.order.safe})
        ends = [self.before.at(self.order.first(count).end) for count in counts]
        best = objective.best(self.before, ends)
        return self.making_do_with(best, self.order.first(counts[ends.index(best)]))

    def making_do_with(self, after: Flow, order: Order) -> "Result":
        """Another state in place of this one, which has no safe order."""
        return replace(self, after=after, order=order, blocked_loss_kw=self.loss_kw)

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
            "blocked_loss_kw": finite(self.blocked_loss_kw),
            "violations": self.violations,
            "interrupted_buses": self.interrupted_buses,
            "opening_loops_kw": finite(self.opening_loops_kw),
            "stays_meshed": self.stays_meshed,
            **(proved if self.lower_bound else {}),
        }

    def _pair_objects(self) -> list[dict[str, Any]]:
        ids, gains_kw = self.network.branch_ids, self.gains_kw
        return [
            {
                "close": ids[step.close] if step.close >= 0 else None,
                "open": ids[step.open],
                "loss_kw": finite(step.loss_kw),
                "gain_kw": finite(gains_kw[n]),
                "saving_kwh_per_year": finite(gains_kw[n] * YEAR_HOURS),
                "v_min_pu": finite(step.v_min_pu),
                "safe": n < self.order.safe,
            }
            for n, step in enumerate(self.order.steps)
            if step.kind == "transfer"
        ]
