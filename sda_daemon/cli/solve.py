"""`sda solve`: the best switch state for one set of loads."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from sda_daemon.cli import NOT_WITHIN_LIMITS
from sda_daemon.cli._feeders import before_and_after, what_gets_worse
from sda_daemon.cli._files import check_order, order_option, reading_options, show_notes
from sda_daemon.cli._reports import check_report
from sda_daemon.cli._runs import interruption_option, level_option
from sda_daemon.cli._steps import in_sentences, warning_at
from sda_daemon.text import printable

if TYPE_CHECKING:
    from sda_daemon.solver import Result, Workers
    from sda_daemon.study.assessment.comparison import Comparison

_FILE = click.Path(path_type=Path)


@click.command("solve")
@click.argument("network_file", metavar="NETWORK", type=_FILE)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option("--out", type=_FILE, help="Write the reconfigured grid, in the format that came in.")
@click.option("--report", type=_FILE, help="Write a self-contained HTML report.")
@order_option
@click.option(
    "--lock", "locked", multiple=True, metavar="ID", help="Leave this switch as it is. Repeat for more."
)
@level_option
@interruption_option
@click.option("--secure", is_flag=True, help="Keep to states whose contingencies leave no more load dark.")
@click.option("--max-pairs", type=click.IntRange(min=0), metavar="N", help="Close and open at most N pairs.")
@click.option(
    "--effort", type=click.IntRange(1, 3), default=1, show_default=True, help="More searches longer."
)
@click.option(
    "--objective",
    type=click.Choice(["loss", "voltage", "loading", "reliability"]),
    default="loss",
    show_default=True,
    help="The least loss, highest lowest voltage, lowest highest loading, or least energy not supplied.",
)
@click.option(
    "--prove",
    "prove_s",
    type=click.FloatRange(min=0, min_open=True),
    metavar="SECONDS",
    help="Spend up to this long on proving how far the result can be from the least loss.",
)
@click.option("--method", type=click.Choice(["sda", "paper"]), default="sda", show_default=True)
@click.option(
    "--workers",
    type=click.Choice(["inline", "pool", "dask"]),
    default="inline",
    show_default=True,
    help="Where the equivalent networks are solved.",
)
@click.option("--scheduler", metavar="ADDRESS", help="For dask; without it, a cluster starts on loopback.")
@reading_options
def command(
    network_file: Path,
    as_json: bool,
    out: Path | None,
    report: Path | None,
    order: Path | None,
    locked: tuple[str, ...],
    levels_kv: tuple[float, ...] | None,
    allow_interruption: bool,
    secure: bool,
    max_pairs: int | None,
    effort: int,
    objective: Literal["loss", "voltage", "loading", "reliability"],
    prove_s: float | None,
    method: Literal["sda", "paper"],
    workers: Literal["inline", "pool", "dask"],
    scheduler: str | None,
    encoding: str | None,
) -> None:
    """Find the switch state of least loss, and the steps to it.

    Exit status: 0 solved, 2 bad input, 3 no state within limits was found.
    """
    from sda_daemon.formats import load_network, save_state
    from sda_daemon.formats.files import write_atomically
    from sda_daemon.solver import contingency_note, solve
    from sda_daemon.study.assessment.comparison import Comparison

    if scheduler and workers != "dask":
        raise click.UsageError("--scheduler goes with --workers dask")
    if report:
        check_report(report, [network_file, out])
    check_order(order, [network_file, out, report])
    network = load_network(network_file, encoding=encoding)
    show_notes(network.notes)
    with _workers(workers, scheduler) as ready:
        result = solve(
            network,
            objective=objective,
            method=method,
            effort=effort,
            max_pairs=max_pairs,
            workers=ready,
            locked=locked,
            levels_kv=levels_kv,
            secure=secure,
            allow_interruption=allow_interruption,
            prove_s=prove_s,
        )
    comparison = Comparison(network, result.before, result.after)
    click.echo(json.dumps(result.to_dict(), indent=2) if as_json else "\n".join(_lines(result, comparison)))
    if result.lower_bound_note:
        show_notes([result.lower_bound_note])
    if result.security_note:
        show_notes([result.security_note])
    if not secure and (note := contingency_note(network, network.at(closed=result.closed))):
        show_notes([note])
    if out:
        save_state(network_file, network.at(closed=result.closed), out, encoding)
    if order:
        from sda_daemon.study.report.order import write_order

        write_order(order, network, result.steps, blocked=result.order.blocked, safe_steps=result.safe_steps)
    if report:
        from sda_daemon.study.report import solve_report

        write_atomically(report, solve_report(result, comparison).encode())
    if not result.feasible:
        raise SystemExit(NOT_WITHIN_LIMITS)


@contextmanager
def _workers(kind: Literal["inline", "pool", "dask"], scheduler: str | None) -> Iterator["Workers"]:
    from sda_daemon.solver import INLINE, warm_up

    if kind == "inline":
        yield INLINE
        return
    from sda_daemon.workers import WorkersSettings, open_workers

    warm_up()  # once here, and not in every worker at the same time
    with open_workers(WorkersSettings(kind=kind, scheduler=scheduler)) as workers:
        workers.wait_ready()
        yield workers


def _lines(result: "Result", comparison: "Comparison") -> Iterator[str]:
    from sda_daemon.formats.breaches import breaches, dark_buses
    from sda_daemon.grid.labels import switch_tag
    from sda_daemon.study.report.findings import cautions, standing

    network, before, after = result.network, result.before, result.after
    buses = int((~network.internal).sum())
    yield click.style(printable(network.name), bold=True) + f": {buses:,} buses, {result.trace.loops:,} loops"
    yield from (click.style(caution, fg="yellow") for caution in cautions(result))
    if dark := dark_buses(after):
        yield click.style(f"{dark}.", fg="red")
    yield from what_gets_worse(comparison)
    yield ""
    yield f"{'':22}{'before':>12}{'after':>12}"
    saving = before.loss_kw - after.loss_kw
    change = (
        f"   {-saving:+,.2f} kW ({-saving / before.loss_kw:+.1%})" if saving and before.loss_kw > 0 else ""
    )
    yield _row("Loss (kW)", before.loss_kw, after.loss_kw, ",.2f") + change
    yield _row("Lowest voltage (p.u.)", before.v_min_pu, after.v_min_pu, ".4f")
    if after.max_loading:
        yield _row("Highest loading", before.max_loading, after.max_loading, ".1%")
    yield f"{'Within limits':22}" + "".join(f"{'yes' if f.feasible else 'no':>12}" for f in (before, after))
    if bound := result.lower_bound:
        yield from ("", bound.in_words(after))
    yield from before_and_after(comparison)
    yield ""
    yield from _steps(result)
    yield ""
    opened = (switch_tag(network, k) for k in (~result.closed).nonzero()[0].tolist())
    yield "Open: " + (", ".join(opened) or "none")
    if not result.feasible:
        yield click.style("No state within limits was found. In this one:", fg="red")
        yield from (f"  {printable(breach)}" for breach in breaches(after))
        yield from filter(None, [standing(result)])
        if not (bound and bound.none_feasible):
            yield "A higher --effort searches longer."


def _row(label: str, before: float, after: float, spec: str) -> str:
    return f"{label:22}{_figure(before, spec):>12}{_figure(after, spec):>12}"


def _steps(result: "Result") -> Iterator[str]:
    from sda_daemon.grid.labels import ids_suffice
    from sda_daemon.solver.result import YEAR_HOURS

    steps, ids = result.order.steps, result.network.branch_ids
    if not steps:
        yield "No switch needs to move."
        return
    titles = "gain (kW)", "loss (kW)", "kWh a year"
    rows = [
        (_figure(gain_kw, ",.2f"), _figure(step.loss_kw, ",.2f"), _figure(gain_kw * YEAR_HOURS, ",.0f"))
        for step, gain_kw in zip(steps, result.gains_kw, strict=True)
    ]
    if not ids_suffice(result.network) or result.interrupted.any():
        figures = [", ".join(map(": ".join, zip(titles, row, strict=True))) for row in rows]
        yield from in_sentences(result, figures)
        return
    names = [
        ("" if p.close < 0 else f"close {printable(ids[p.close])},", f"open {printable(ids[p.open])}")
        for p in steps
    ]
    left, right = (max(map(len, column)) for column in zip(*names, strict=True))
    width = max(left + right + 6, 22)
    yield f"{'Steps, in this order':{width}}" + "".join(f"{title:>12}" for title in titles)
    for n, ((close, opened), row) in enumerate(zip(names, rows, strict=True)):
        yield from warning_at(result.order, n)
        yield f"{n + 1:3}. {close:{left}} {opened}".ljust(width) + "".join(f"{cell:>12}" for cell in row)


def _figure(value: float, spec: str) -> str:
    return format(value, spec) if math.isfinite(value) else "no solution"
