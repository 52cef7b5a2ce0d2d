"""`sda check`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sda_daemon.cli import BAD_INPUT
from sda_daemon.cli._files import reading_options
from sda_daemon.text import printable

if TYPE_CHECKING:
    from sda_daemon.formats.checks import Findings


@click.command("check")
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@reading_options
def command(file: Path, as_json: bool, encoding: str | None) -> None:
    """List all that is wrong with a grid's file.

    The exit status is 2 if there is a problem, and 0 if there are only warnings or nothing.
    """
    from sda_daemon.formats.checks import check

    findings = check(file, encoding)
    grid = _summary(findings)
    if as_json:
        report = {"ok": not findings.problems, "problems": findings.problems, "warnings": findings.warnings}
        click.echo(json.dumps(report | {"grid": grid}))
    else:
        for line in _lines(click.format_filename(file), findings, grid):
            click.echo(printable(line))
    if findings.problems:
        raise click.exceptions.Exit(BAD_INPUT)


def _summary(findings: "Findings") -> dict[str, Any] | None:
    network, flow = findings.network, findings.flow
    if network is None or flow is None or not flow.converged:
        return None
    return {
        "name": network.name,
        "buses": int((~network.internal).sum()),
        "switches": int(network.switchable.sum()),
        "open_switches": int((network.switchable & ~network.closed).sum()),
        "load_kw": round(float(network.load_kva.real[flow.supplied].sum()), 6),
        "loss_kw": round(float(flow.loss_kw), 6),
        "v_min_pu": round(float(flow.v_min_pu), 6),
    }


def _lines(file: str, findings: "Findings", grid: dict[str, Any] | None) -> list[str]:
    lines = [f"problem: {text}" for text in findings.problems] + [
        f"warning: {text}" for text in findings.warnings
    ]
    if grid:
        lines.append(
            "{name}: {buses} buses, {switches} switches ({open_switches} open), load {load_kw:.1f} kW, "
            "loss {loss_kw:.2f} kW, lowest voltage {v_min_pu:.4f} p.u.".format(**grid)
        )
    counts = {"problem": len(findings.problems), "warning": len(findings.warnings)}
    return [
        *lines,
        f"{file}: " + ", ".join(f"{n or 'no'} {kind}{'s' * (n != 1)}" for kind, n in counts.items()),
    ]
