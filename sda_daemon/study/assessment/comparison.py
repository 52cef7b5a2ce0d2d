"""Two states side by side, feeder by feeder, with what gets worse."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from sda_daemon.grid import Flow, Network, branch_label
from sda_daemon.grid.labels import switch_label, switch_tag
from sda_daemon.grid.protection import Protection
from sda_daemon.solver.reliability import SwitchingTimes, indices
from sda_daemon.solver.restoration.contingency import branches_at_risk
from sda_daemon.solver.tuning import RESTORATION
from sda_daemon.study.assessment.by_feeder import FeederFigures, by_feeder, fault_assumptions, ties_of


class Column(NamedTuple):
    field: str
    title: str
    unit: str
    spec: str
    worse: int = 0  # the sign of a change for the worse
    trifle: float = 0.01  # a share that is too small to count as that

    def applies_to(self, network: Network) -> bool:
        """Whether the file has figures for it."""
        if self.field == "max_loading":
            return bool(np.isfinite(network.circuit.i_max).any())
        return self.field != "customers" or bool(network.customers.any())

    def text(self, figures: FeederFigures | None) -> str:
        value = getattr(figures, self.field, math.nan)
        return format(value, self.spec) if math.isfinite(value) else "–"


COLUMNS = (
    Column("load_kw", "Load", "kW", "z,.0f"),
    Column("customers", "Customers", "", ","),
    Column("v_min_pu", "Lowest voltage", "p.u.", ".3f", -1, 0.001),
    Column("max_loading", "Highest loading", "", ".0%", 1),
    Column("fault_ka_min", "Least fault", "kA", ",.2f", -1),
    Column("saidi_h", "SAIDI", "h", ",.2f", 1),
    Column("remote_open_points", "Remote open points", "", ",", -1),
)
_BY_FIELD = {column.field: column for column in COLUMNS}


class FeederChange(NamedTuple):
    """A side is None where the feeder's head is open or dark."""

    label: str
    title: str  # in a sentence
    before: FeederFigures | None
    after: FeederFigures | None

    def differs_in(self, column: Column) -> bool:
        return column.text(self.before) != column.text(self.after)

    def worse_by(self, column: Column) -> float:
        """As a share of the figure before; 0 for a trifle, and unless the change shows in print."""
        was, now = (getattr(side, column.field, math.nan) for side in (self.before, self.after))
        if not (self.differs_in(column) and math.isfinite(was + now)):
            return 0.0
        share = column.worse * (now - was) / (abs(was) or 1.0)
        return share if share >= column.trifle else 0.0


@dataclass(frozen=True, eq=False)
class Comparison:
    """`network` is the grid of the file, whose loads and switches the reliability is taken with."""

    network: Network
    before: Flow
    after: Flow

    @cached_property
    def columns(self) -> list[Column]:
        return [column for column in COLUMNS if column.applies_to(self.network)]

    @cached_property
    def feeders(self) -> list[FeederChange]:
        """Those that change; first the ones that get worse in most ways."""
        if np.array_equal(self.before.network.closed, self.after.network.closed):
            return []
        before, after = map(by_feeder, self._states, (self.before, self.after), self._reliability)
        rows = (
            FeederChange(switch_tag(self.network, k), _title(self.network, k), before.get(k), after.get(k))
            for k in sorted(before | after)
        )

        def harm(row: FeederChange) -> tuple[int, float]:
            shares = [row.worse_by(column) for column in self.columns]
            return int(np.count_nonzero(shares)), sum(shares)

        changed = (row for row in rows if any(map(row.differs_in, self.columns)))
        return sorted(changed, key=harm, reverse=True)

    @cached_property
    def worse(self) -> list[str]:
        """A sentence for each figure that gets worse anywhere."""
        if not self.feeders:
            return []
        said = (
            *self._of_protection(),
            self._on_feeders("fault_ka_min", "The least fault current falls", share=True),
            *self._of_the_grid(),
            self._on_feeders("saidi_h", "SAIDI rises", share=True),
            self._on_feeders("max_loading", "The highest loading rises"),
            self._on_feeders("v_min_pu", "The lowest voltage falls"),
        )
        return [sentence for sentence in said if sentence]

    @property
    def assumed(self) -> list[str]:
        if not self.feeders:
            return []
        said = [*fault_assumptions(self.network, highest_too=False)]
        said += indices.assumptions(self.network, SwitchingTimes())
        return said + ["a tie can take any load after a fault; `sda assess` holds it to the limits"] * (
            not self._within_limits
        )

    def _on_feeders(self, field: str, what: str, share: bool = False) -> str | None:
        column = _BY_FIELD[field]
        if not (rows := [row for row in self.feeders if row.worse_by(column)]):
            return None
        # A loading or a voltage matters most where it ends up worst.
        worst = max(
            rows, key=lambda r: r.worse_by(column) if share else column.worse * getattr(r.after, field)
        )
        where = (
            f"on {len(rows):,} feeders, {'most' if share else 'to its worst'} on" if len(rows) > 1 else "on"
        )
        figures = f"from {column.text(worst.before)} to {column.text(worst.after)} {column.unit}".rstrip()
        change = (
            f" ({column.worse * worst.worse_by(column):+.0%})"
            if share and getattr(worst.before, field) and worst.worse_by(column) < 10
            else ""
        )
        return f"{what} {where} {worst.title}: {figures}{change}".removesuffix(".") + "."

    def _of_protection(self) -> Iterator[str]:
        if protection := Protection.of(self.network):
            before, after = self._states
            for breach in islice(protection.breaches(after.closed, protection.allowance(before.closed)), 5):
                yield f"{breach[0].upper()}{breach[1:]}."

    def _of_the_grid(self) -> Iterator[str]:
        was, now = (each.indices() for each in self._reliability)
        for n, (name, unit) in enumerate((("SAIFI", " a year"), ("SAIDI", " h"))):
            if now[n] > was[n] * 1.01 > 0:
                figures = f"from {was[n]:.3g} to {now[n]:.3g}{unit} ({now[n] / was[n] - 1:+.0%})"
                yield f"The grid's {name} rises {figures}."
        remote_was, remote_now = (int((ties_of(state) & state.remote).sum()) for state in self._states)
        if remote_now < remote_was:
            yield f"The open points under remote control fall from {remote_was:,} to {remote_now:,}."
        network, circuit = self.network, self.network.circuit
        if self.before.converged and self.after.converged:
            inside = (
                network.transformer
                & network.substation[circuit.from_bus]
                & network.substation[circuit.to_bus]
            )
            loading_was, loading_now = self.before.loading, self.after.loading
            if (rises := inside & (loading_now.round(2) > loading_was.round(2))).any():
                k = int((loading_now * rises).argmax())
                figures = f"from {loading_was[k]:.0%} to {loading_now[k]:.0%}"
                yield f"The loading of {branch_label(network, k)} rises {figures}."

    @cached_property
    def _states(self) -> list[Network]:
        return [self.network.at(closed=flow.network.closed) for flow in (self.before, self.after)]

    @cached_property
    def _within_limits(self) -> bool:
        """Whether the grid is small enough to restore after each fault in both states, and stay quick."""
        return not self.network.has_phases and len(branches_at_risk(self.network)) <= RESTORATION.screened

    @cached_property
    def _reliability(self) -> list[indices.Reliability]:
        times, exact = SwitchingTimes(), self._within_limits
        return [indices.reliability(state, times, within_limits=exact) for state in self._states]


def _title(network: Network, head: int) -> str:
    return f"the feeder of {(switch_label if network.line_of[head] != head else branch_label)(network, head)}"
