"""The report of one solve: what is gained, where the open points move, and in which order."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sda_daemon.formats.breaches import breaches, dark_buses
from sda_daemon.grid import Network
from sda_daemon.grid.labels import switch_entry
from sda_daemon.solver.result import YEAR_HOURS
from sda_daemon.study.assessment.comparison import Comparison
from sda_daemon.study.report.chart import Chart, number_axis
from sda_daemon.study.report.diagram import diagrams, voltage_profiles
from sda_daemon.study.report.findings import cautions, full_lists, standing
from sda_daemon.study.report.html import render

if TYPE_CHECKING:
    from sda_daemon.solver import Result

MOST_OF_THE_SAVING = 0.8


@dataclass(frozen=True)
class PairRow:
    """A pair of the plan. A switch is None where a loop stood, or supply is interrupted."""

    close: str | None
    open: str | None
    loss_kw: float
    gain_kw: float
    kwh_per_year: float
    v_min_pu: float
    within_limits: bool
    safe: bool


def solve_report(result: "Result", comparison: Comparison | None = None) -> str:
    """Return the page of `sda solve --report`."""
    network, before, after = result.network, result.before, result.after
    rows = _rows(result)
    saving_kw = before.loss_kw - after.loss_kw
    return render(
        "solve.html",
        network=network,
        comparison=comparison or Comparison(network, before, after),
        size=size_of(network),
        load_kw=float(network.load_kva.real[before.supplied].sum()),
        before=before,
        after=after,
        breaches=list(breaches(after)),
        dark=dark_buses(after),
        saving_kw=saving_kw,
        saving_percent=100 * saving_kw / before.loss_kw if before.loss_kw > 0 else math.nan,
        rated=bool(np.isfinite(network.circuit.i_max).any()),
        operations=len(result.steps),
        bound=result.lower_bound,
        rows=rows,
        passed_over=bool(result.blocked),
        opens_loops=after.most_loops < before.most_loops,
        interrupts=result.interrupted.any(),
        cautions=list(cautions(result)),
        standing=standing(result),
        lists=full_lists(result),
        largest_gain_kw=max((abs(row.gain_kw) for row in rows if math.isfinite(row.gain_kw)), default=0),
        enough=_enough_pairs(rows, before.loss_kw, saving_kw),
        diagrams=diagrams(network, after.network),
        profiles=voltage_profiles(before, after),
        descent=_descent([before.loss_kw, *(row.loss_kw for row in rows)]),
    )


def size_of(network: Network) -> dict[str, int]:
    """Count what the user's file lists, leaving out the buses that only stand for a line's end."""
    return {
        "buses": int((~network.internal).sum()),
        "switches": int(network.switchable.sum()),
        "sources": len(network.sources),
    }


def _rows(result: "Result") -> list[PairRow]:
    network, pairs = result.network, result.order.steps
    gains_kw = result.gains_kw
    return [
        PairRow(
            close=switch_entry(network, pair.close) if pair.close >= 0 else None,
            open=switch_entry(network, pair.open) if pair.open >= 0 else None,
            loss_kw=pair.loss_kw,
            gain_kw=gains_kw[index],
            kwh_per_year=gains_kw[index] * YEAR_HOURS,
            v_min_pu=pair.v_min_pu,
            within_limits=pair.violation == 0,
            safe=index < result.order.safe,
        )
        for index, pair in enumerate(pairs)
    ]


def _enough_pairs(rows: list[PairRow], initial_loss_kw: float, saving_kw: float) -> tuple[int, float] | None:
    """Return how few pairs bring most of the saving, and the percentage they bring."""
    for number, row in enumerate(rows[:-1], start=1):
        if saving_kw > 0 and MOST_OF_THE_SAVING <= (share := (initial_loss_kw - row.loss_kw) / saving_kw) < 1:
            return number, math.floor(100 * share)
    return None


def _descent(losses_kw: list[float]) -> Chart:
    x = number_axis("Pairs carried out", np.arange(len(losses_kw), dtype=float), least_step=1)
    chart = Chart(x, number_axis("Loss, kW", np.array(losses_kw)), height=220)
    chart.draw("policy", [enumerate(losses_kw)])
    chart.draw("policy points", ([point] for point in enumerate(losses_kw)))
    return chart
