"""Tables of feeders at a terminal."""

import textwrap
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from sda_daemon.study.assessment.comparison import Column, Comparison

MOST_FEEDERS = 20
_WIDTH = 110


def what_gets_worse(comparison: "Comparison") -> Iterator[str]:
    if comparison.worse:
        yield click.style("\nWhat gets worse:", fg="yellow")
        yield from (f"  {sentence}" for sentence in comparison.worse)


def before_and_after(comparison: "Comparison") -> Iterator[str]:
    """Two lines for each feeder that changes. A star marks what is worse."""
    if not (changes := comparison.feeders):
        return
    columns, rows = comparison.columns, []
    for change in changes[:MOST_FEEDERS]:
        marks = ["*" if change.worse_by(column) else " " for column in columns]
        rows.append([change.label, "before", *(f"{column.text(change.before)} " for column in columns)])
        rows.append(
            ["", "after", *(c.text(change.after) + mark for c, mark in zip(columns, marks, strict=True))]
        )
    yield ""
    heads = [[f"{words} " for words in head] for head in map(heading, columns)]
    yield from table([["Feeder", "(* worse)"], ["", ""], *heads], rows, texts=2)
    if len(changes) > MOST_FEEDERS:
        yield f"and {len(changes) - MOST_FEEDERS:,} more feeders, which --report lists."
    yield from assumed(comparison.assumed)


def assumed(assumptions: Sequence[str]) -> Iterator[str]:
    if assumptions:
        text = " ".join(f"{each[0].upper()}{each[1:]}." for each in assumptions)
        yield click.style(textwrap.fill(f"Assumed: {text}", _WIDTH, subsequent_indent="  "), dim=True)


def heading(column: "Column") -> list[str]:
    """A column's title and unit, on two lines."""
    first, _, rest = f"{column.title} {f'({column.unit})' if column.unit else ''}".strip().partition(" ")
    return [first, rest]


def table(heads: Sequence[Sequence[str]], rows: Sequence[Sequence[str]], texts: int = 1) -> Iterator[str]:
    """Each head has two lines. The first columns are `texts`, and the others figures."""
    lines = [*zip(*heads, strict=True), *rows]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    for line in lines:
        cells = zip(line, widths, strict=True)
        yield " ".join(c.ljust(w) if n < texts else c.rjust(w + 1) for n, (c, w) in enumerate(cells)).rstrip()
