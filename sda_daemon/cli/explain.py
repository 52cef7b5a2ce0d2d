"""`sda explain`: how the decomposition reaches its answer."""

import json
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from sda_daemon.cli import NOT_WITHIN_LIMITS
from sda_daemon.cli._files import reading_options, show_notes
from sda_daemon.text import printable

if TYPE_CHECKING:
    from sda_daemon.grid import Network
    from sda_daemon.solver import Result
    from sda_daemon.study.explanation import Explanation, LoopView

_ROWS = 30  # of any one table, and
_IDS = 8  # in any one cell; --json has them all
_MATRIX_COLUMNS = 8
_QUICK_LOOPS = 13  # up to which the paper's method takes about a second


@click.command("explain")
@click.argument("network_file", metavar="NETWORK", type=click.Path(path_type=Path))
@click.option("--method", type=click.Choice(["sda", "paper"]), default="sda", show_default=True)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object, with nothing left out.")
@reading_options
def command(network_file: Path, method: Literal["sda", "paper"], as_json: bool, encoding: str | None) -> None:
    """Show the loops, their equivalent networks, and what each stage gains.

    Exit status: 0 solved, 2 bad input, 3 no state within limits was found.
    """
    from sda_daemon.formats import load_network
    from sda_daemon.solver import solve, warm_up
    from sda_daemon.study.explanation import explain

    network = load_network(network_file, encoding=encoding)
    network.require_balanced("sda explain")
    show_notes(network.notes)
    # Without a run before it, the stages' times would be those of loading their code.
    if method == "sda":
        warm_up()
    result = solve(network, method=method)
    if method == "paper" and result.trace.loops <= _QUICK_LOOPS:
        result = solve(network, method=method)
    explanation = explain(result)
    if as_json:
        whole = {"network": network.name, "method": method, **asdict(explanation), "result": result.to_dict()}
        click.echo(json.dumps(whole, indent=2))
    else:
        click.echo("\n".join(_lines(result, _in_names(explanation, network), published=method == "paper")))
    if not result.feasible:
        raise SystemExit(NOT_WITHIN_LIMITS)


def _in_names(explanation: "Explanation", network: "Network") -> "Explanation":
    """The explanation with what people call each branch in place of its id."""
    from sda_daemon.grid.labels import switch_tag

    def tags(ids: Sequence[str]) -> list[str]:
        return [switch_tag(network, network.branch_index[id_]) for id_ in ids]

    loops = [
        replace(
            v,
            tie=tags([v.tie])[0],
            branches=tags(v.branches),
            solution={y: tags(ids) for y, ids in v.solution.items()},
        )
        for v in explanation.loops
    ]
    chains = [replace(chain, branches=tags(chain.branches)) for chain in explanation.compressed_branches]
    return replace(explanation, loops=loops, compressed_branches=chains)


def _lines(result: "Result", explanation: "Explanation", published: bool) -> Iterator[str]:
    from sda_daemon.grid.labels import switch_tag

    network = result.network
    size = f"{int((~network.internal).sum()):,} buses, {result.trace.loops:,} loops"
    method = "our reading of the paper" if published else "the default method"
    yield f"{click.style(printable(network.name), bold=True)}: {size}, by {method}"
    if explanation.loops:
        yield from _loops(explanation.loops, published)
        yield from _compressed(explanation, published)
        yield from _matrix(explanation.loops, published)
    yield from _stages(explanation, result)
    yield ""
    yield "Open: " + _some([switch_tag(network, k) for k in (~result.closed).nonzero()[0].tolist()], _ROWS)
    if not result.feasible:
        yield click.style("No state within limits was found.", fg="red")


def _loops(loops: "list[LoopView]", published: bool) -> Iterator[str]:
    yield from _heading(
        "Loops and equivalent networks",
        "Network E_m keeps loop m whole, and compresses the rest."
        if published
        else "As they stand when the first round begins. All the networks share one compressed grid, "
        "in which the sources are one bus and each branch still knows its switches.",
    )
    yield from _table(
        ["Loop", "Tie", "E_m buses", "E_m branches", "Branches of the loop"],
        [
            [
                str(v.number),
                printable(v.tie),
                str(v.network_buses),
                str(v.network_branches),
                _some(v.branches),
            ]
            for v in loops
        ],
    )


def _compressed(explanation: "Explanation", published: bool) -> Iterator[str]:
    chains = sorted(explanation.compressed_branches, key=lambda chain: -len(chain.branches))
    yield from _heading("Compressed branches", "The longest first." if chains else "None.")
    rows = [[f"{c.r_ohm:.3f}", f"{c.x_ohm:.3f}", _some(c.branches)] for c in chains]
    header = ["R (Ω)", "X (Ω)", "Stands for"]
    if published:
        header[2:2] = ["P (kW)", "Q (kvar)"]
        header.append("In E_m for m")
        for row, c in zip(rows, chains, strict=True):
            row[2:2] = [f"{c.p_kw:.1f}", f"{c.q_kvar:.1f}"]
            row.append(_some([str(m) for m in c.networks or []]))
    if chains:
        yield from _table(header, rows)


def _matrix(loops: "list[LoopView]", published: bool) -> Iterator[str]:
    yield from _heading(
        "Solution matrix",
        "What each network opens in each loop; of a set, any one. A loop is consistent if every network "
        "allows the switch that its own network chose."
        if published
        else "The best other state that each network found in the first round, and its change of loss. "
        "A loop is consistent unless networks that gain would move it to different switches.",
    )
    if published or len(loops) <= _MATRIX_COLUMNS:
        for first in range(0, len(loops), _MATRIX_COLUMNS):
            yield from [""] * bool(first)
            yield from _columns(loops, loops[first : first + _MATRIX_COLUMNS], published)
    else:
        yield from _moves(loops)


def _columns(loops: "list[LoopView]", shown: "list[LoopView]", published: bool) -> Iterator[str]:
    rows = [
        [f"E_{row.number}", *(_span(row.solution.get(column.number)) for column in shown)]
        + ([] if published else [_change(row)])
        for row in loops
    ]
    flags = ["Consistent", *("yes" if column.consistent else "no" for column in shown)]
    header = ["", *(f"Loop {column.number}" for column in shown)]
    yield from _table(header if published else [*header, "Change (kW)"], [*rows, flags])


def _moves(loops: "list[LoopView]") -> Iterator[str]:
    """A wide matrix is nearly empty, so list its entries, for the greatest gains first."""
    rows = [
        [f"E_{row.number}", _change(row), _some([f"{y}: {ids[0]}" for y, ids in row.solution.items()], 6)]
        for row in sorted(loops, key=lambda row: row.change_kw or 0)
    ]
    yield from _table(["", "Change (kW)", "Loop: where it opens"], rows)
    yield "Inconsistent loops: " + _some([str(v.number) for v in loops if not v.consistent], _ROWS)


def _stages(explanation: "Explanation", result: "Result") -> Iterator[str]:
    yield from _heading("Stages", "")
    rows = [
        [stage.name, f"{1000 * stage.time_s:,.2f}", "" if stage.loss_kw is None else f"{stage.loss_kw:,.3f}"]
        for stage in explanation.stages
    ]
    if len(rows) > _ROWS:
        rows[_ROWS - 6 : -4] = [[f"… {len(rows) - _ROWS + 2} more"]]
    total = ["total", f"{1000 * sum(result.stage_s.values()):,.2f}", f"{result.loss_kw:,.3f}"]
    yield from _table(["Stage", "Time (ms)", "Loss after (kW)"], [*rows, total], most=_ROWS + 1)


def _heading(title: str, note: str) -> Iterator[str]:
    yield ""
    yield click.style(title, bold=True)
    yield from textwrap.wrap(note, 100)


def _table(header: list[str], rows: list[list[str]], most: int = _ROWS) -> Iterator[str]:
    lines = [row + [""] * (len(header) - len(row)) for row in (header, *rows[:most])]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    aligns = [str.rjust if title.endswith(")") else str.ljust for title in header]  # figures bear a unit
    for line in lines:
        yield "  " + "  ".join(a(cell, w) for a, cell, w in zip(aligns, line, widths, strict=True)).rstrip()
    if len(rows) > most:
        yield f"  … and {len(rows) - most:,} more; --json has them all"


def _some(ids: Sequence[str], most: int = _IDS) -> str:
    if len(ids) > most:
        return f"{', '.join(map(printable, ids[: most - 2]))} … {printable(ids[-1])} ({len(ids):,} in all)"
    return ", ".join(map(printable, ids)) or "none"


def _span(ids: Sequence[str] | None) -> str:
    if ids is None:
        return "·"
    return ",".join(map(printable, ids)) if len(ids) < 5 else f"{printable(ids[0])}…{printable(ids[-1])}"


def _change(row: "LoopView") -> str:
    return "no solution" if row.change_kw is None else f"{row.change_kw:+,.3f}"
