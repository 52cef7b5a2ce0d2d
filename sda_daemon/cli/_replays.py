"""Replays for a person at a terminal."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import astuple
from datetime import UTC, datetime
from itertools import groupby

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from sda_daemon.grid.labels import switch_tag
from sda_daemon.study import replay
from sda_daemon.study.outcome import TITLES, Replay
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
    """Print a table for each grid, with a row for each of its policies."""
    console = Console(highlight=False)
    if not console.is_terminal:
        console.width = _PIPE_COLUMNS
    for number, (_, group) in enumerate(groupby(replays, key=lambda each: id(each.network))):
        first, *others = group
        console.print(Text("\n" * bool(number) + printable(_heading(first)), "bold"), soft_wrap=True)
        console.print("", _table([first, *others]), "")
        for remark in _remarks(first):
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
    money = f"Saved\n{printable(first.tariff.currency)}"
    for title in ("Lost\nkWh", "Saved\nkWh", "Saved\n%", money, "Violations\nsteps", "Switch\noperations"):
        table.add_column(Text(title), justify="right", no_wrap=True)
    for name, title in TITLES.items():
        for each in replays if name == "policy" else [first]:
            figures = each.figures(name)
            table.add_row(
                Text(each.policy_label or title if name == "policy" else title),
                *(f"{figures[key]:z,.{digits}f}" for key in ("energy_lost_kwh", "energy_saved_kwh")),
                f"{figures['saved_percent']:z.1f}",
                f"{figures['money_saved']:z,.{2 * digits}f}",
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
    price, operation, currency = astuple(first.tariff)
    yield f"A kWh costs {price:g} {currency}, and a switch operation {operation:g} {currency}."
    if left_out := int((~first.counted).sum()):
        yield f"Steps left out of the energies, since a power flow did not converge: {left_out:,}."
