"""Replays for a person at a terminal."""

import contextlib
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from sda_daemon.grid.labels import switch_tag
from sda_daemon.study import replay
from sda_daemon.study.outcome import TITLES, Replay
from sda_daemon.study.report import measured
from sda_daemon.study.report.replay import break_even, verdict
from sda_daemon.text import printable

_DATED_FROM_S = 1e8
_PIPE_COLUMNS = 200


@contextlib.contextmanager
def progress_bar() -> Iterator[replay.Progress]:
    """A bar on standard error, if that is a terminal."""
    console = Console(stderr=True)
    columns = "{task.description}", BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    bar = Progress(*columns, console=console, transient=True)
    task = bar.add_task("Loading the solver", total=None)
    with bar if console.is_terminal else contextlib.nullcontext():
        yield lambda stage, done, total: bar.update(task, description=stage, completed=done, total=total)


def show(replays: Sequence[Replay]) -> None:
    """Print a table for each grid and its prices, with a row for each of its policies."""
    console = Console(highlight=False)
    if not console.is_terminal:
        console.width = _PIPE_COLUMNS
    groups: dict[object, list[Replay]] = {}
    for each in replays:
        groups.setdefault((each.grid_label, each.tariff), []).append(each)
    for number, (first, *others) in enumerate(groups.values()):
        console.print(Text("\n" * bool(number) + printable(_heading(first)), "bold"), soft_wrap=True)
        if not others:
            loses = first.figures("policy")["money_saved"] < 0
            console.print(Text(printable(verdict(first)), "red" if loses else ""), soft_wrap=True)
            if first.measured:
                console.print(Text(printable(measured.ranges(first, first.measured))), soft_wrap=True)
        console.print("", _table([first, *others]), "")
        for remark in (*([] if others else break_even(first)), *_remarks(first)):
            console.print(Text(printable(remark)), soft_wrap=True)


def _heading(first: Replay) -> str:
    hours = float(first.hours.sum())
    period = f"{hours / 24:,.4g} days" if hours >= 48 else f"{hours:.4g} hours"
    dated = first.times_s[0] >= _DATED_FROM_S
    start = f" from {datetime.fromtimestamp(first.times_s[0], UTC):%Y-%m-%d}" if dated else ""
    return f"{first.grid_label or first.network.name}: {period}{start}, in {len(first.times_s):,} steps"


def _table(replays: Sequence[Replay]) -> Table:
    first = replays[0]
    digits = int(first.energy_kwh("normal") < 1000)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    table.add_column("Strategy", overflow="fold")
    money = f"Net saving\n{printable(first.tariff.currency)}"
    for title in ("Lost\nkWh", "Saved\nkWh", "Saved\n%", money, "Violations\nsteps", "Switch\noperations"):
        table.add_column(Text(title), justify="right", no_wrap=True)
    for name, title in TITLES.items():
        for each in replays if name == "policy" else [first]:
            figures = each.figures(name)
            table.add_row(
                Text(each.policy_label or title if name == "policy" else title),
                *(f"{figures[key]:z,.{digits}f}" for key in ("energy_lost_kwh", "energy_saved_kwh")),
                f"{figures['saved_percent']:z.1f}",
                Text(
                    f"{figures['money_saved']:z,.{2 * digits}f}", "red" if figures["money_saved"] < 0 else ""
                ),
                *(f"{figures[key]:,}" for key in ("violations", "operations")),
                style="bold" if name == "policy" else None,
            )
    return table


def _remarks(first: Replay) -> Iterator[str]:
    opened = [
        switch_tag(first.network, k) for k in (~first.strategies["best_fixed"].closed).nonzero()[0].tolist()
    ]
    if first.strategies["best_fixed"].operations:
        yield f"The best single state has these open: {', '.join(opened[:20])}{', ...' * (len(opened) > 20)}."
    tariff, currency = first.tariff, first.tariff.currency
    crew = (
        "" if first.network.remote[first.network.switchable].all() else f", or {tariff.crew_cost:g} by a crew"
    )
    operation = f"{tariff.operation_cost:g} {currency}{crew}"
    yield f"A kWh costs {tariff.price_per_kwh:g} {currency}, and a switch operation {operation}."
    if left_out := int((~first.counted).sum()):
        yield f"Steps left out of the energies, since a power flow did not converge: {left_out:,}."
    if first.measured:
        yield from ("", *measured.account(first.measured), "", *measured.investments(first, first.measured))
