"""`sda replay`: what reconfiguration would have saved over a period."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import click

from sda_daemon.cli._files import check_order, reading_options, show_notes
from sda_daemon.cli._reports import check_report
from sda_daemon.cli._runs import Number, crew_cost_option, level_option, profile_unit
from sda_daemon.errors import InputError

if TYPE_CHECKING:
    from sda_daemon.control import Settings
    from sda_daemon.study.outcome import Replay
    from sda_daemon.workers import WorkersSettings

FILE = click.Path(path_type=Path)
MAX_REPLAYS = 1000
POOL_FROM_STEPS = 3000  # fewer are done before a pool has started


@click.command()
@click.argument("network", type=FILE)
@click.argument("profiles", type=FILE, required=False)
@click.option("--measurements", type=FILE, help="A historian's export, or what `sda record` wrote.")
@profile_unit
@click.option("-c", "--config", type=FILE, help="Take the policy from this config of the daemon.")
@click.option(
    "--policy",
    "changes",
    multiple=True,
    metavar="KEY=VALUE[,VALUE...]",
    help="Set a key of the policy. Several values make a sweep.",
)
@click.option("--grid", "grids", type=FILE, multiple=True, help="A further network to sweep over.")
@click.option("--price", type=Number(0), help="Of one kWh.  [default: the policy's, or 0.1]")
@click.option(
    "--operation-cost", type=Number(0), help="Of one remote operation.  [default: the policy's, or 1]"
)
@crew_cost_option
@level_option
@click.option("--currency", default="EUR", show_default=True)
@click.option(
    "--workers",
    type=click.Choice(["inline", "pool", "dask"]),
    help="Where replays run.  [default: pool, or inline for short work]",
)
@click.option("--scheduler", metavar="ADDRESS", help="Of a Dask cluster.  [default: one on this machine]")
@click.option("--report", type=FILE, metavar="FILE.html", help="Write a page for people.")
@click.option(
    "--order",
    type=FILE,
    metavar="FILE.csv|.xlsx|.html",
    help="Write the switching order to the best single state.",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object a replay, each on a line.")
@reading_options
def command(
    network: Path,
    profiles: Path | None,
    measurements: Path | None,
    profile_unit: str | None,
    config: Path | None,
    changes: tuple[str, ...],
    grids: tuple[Path, ...],
    price: float | None,
    operation_cost: float | None,
    crew_cost: float,
    levels_kv: tuple[float, ...] | None,
    currency: str,
    workers: Literal["inline", "pool", "dask"] | None,
    scheduler: str | None,
    report: Path | None,
    order: Path | None,
    as_json: bool,
    encoding: str | None,
) -> None:
    """Run load profiles or measurements through the daemon's control code, and count the saving.

    PROFILES is a table (CSV, xlsx or Parquet) or SimBench's. Leave it out for a SimBench grid saved
    by pandapower, which carries its own. With --measurements the loads are estimated; PROFILES,
    if given too, are then the truth by which the policy is judged.
    """
    from sda_daemon.cli import _replays as terminal
    from sda_daemon.formats import load_network
    from sda_daemon.formats.measurements import load_measurements
    from sda_daemon.formats.profiles import load_own_profiles, load_profiles
    from sda_daemon.study.measured.estimate import Screened
    from sda_daemon.study.replay import measured_case, sweep
    from sda_daemon.study.track import StudyCase

    given = {"price_per_kwh": price, "operation_cost": operation_cost, "levels_kv": levels_kv}
    policies = _policies(config, changes, {key: value for key, value in given.items() if value is not None})
    check_order(order, [network, *grids, profiles, measurements, config, report])
    if report:
        check_report(report, [network, *grids, profiles, measurements, config])
    cases = {}
    for path in (network, *grids):
        grid = load_network(path, encoding=encoding)
        loads = load_profiles(profiles, grid, path, profile_unit, encoding) if profiles else None
        if measurements:
            read = load_measurements(measurements, grid, encoding)
            screened = Screened(grid, read, next(iter(policies.values())).telemetry)
            with terminal.progress_bar() as progress:
                case = measured_case(screened, loads, _workers(workers, scheduler, len(screened)), progress)
        else:
            case = StudyCase(grid, loads or load_own_profiles(path, grid, encoding))
        show_notes(
            (*grid.notes, *(loads.notes if loads and measurements else ()), *case.as_seen.profiles.notes)
        )
        cases[str(path) if grids else ""] = case
    steps = len(policies) * sum(len(case.profiles) for case in cases.values())
    where = _workers(workers, scheduler, steps)
    with terminal.progress_bar() as progress:
        replays = sweep(cases, policies, where, progress, crew_cost, currency)
    if as_json:
        click.echo("\n".join(json.dumps(replay.to_dict()) for replay in replays))
    else:
        terminal.show(replays)
    if report:
        _write_reports(replays, report)
    if order:
        _write_orders(replays, order)


def _policies(config: Path | None, changes: tuple[str, ...], given: dict[str, Any]) -> dict[str, Settings]:
    """Every combination of the values given, by a label that names those that vary."""
    from pydantic import ValidationError

    from sda_daemon.control.settings import Policy, Settings
    from sda_daemon.service.config import load_config

    base = load_config(config) if config else Settings()
    keys = [key for key in Policy.model_fields if key != "levels_kv"]
    choices = dict(_choice(change, keys) for change in changes)
    if len(choices) < len(changes):
        raise InputError("--policy: a key comes twice; give its values once, with commas between")
    policies = {}
    for values in itertools.product(*choices.values()):
        chosen = dict(zip(choices, values, strict=True))
        try:
            policy = Policy(**base.policy.model_dump() | given | chosen)
        except ValidationError as error:
            fault = error.errors()[0]
            raise InputError(f"--policy {fault['loc'][0]}={fault['input']}: {fault['msg']}") from None
        label = ", ".join(f"{key}={value}" for key, value in chosen.items() if len(choices[key]) > 1)
        policies[label] = Settings(policy=policy, switching=base.switching, telemetry=base.telemetry)
        if len(policies) > MAX_REPLAYS:
            raise InputError(f"--policy: a sweep may have {MAX_REPLAYS:,} policies at most")
    return policies


def _choice(change: str, keys: list[str]) -> tuple[str, list[Any]]:
    key, _, values = change.partition("=")
    if key not in keys:
        raise InputError(f"--policy: {key!r} is not one of {', '.join(keys)}")
    try:
        numbers = dict.fromkeys(map(float, values.split(",")))
    except ValueError:
        raise InputError(f"--policy {change!r}: give numbers, as in {key}=1,5") from None
    return key, [int(number) if number.is_integer() else number for number in numbers]


def _workers(
    kind: Literal["inline", "pool", "dask"] | None, scheduler: str | None, steps: int
) -> WorkersSettings:
    from sda_daemon.workers import WorkersSettings

    kind = kind or ("dask" if scheduler else "pool" if steps > POOL_FROM_STEPS else "inline")
    if scheduler and kind != "dask":
        raise InputError("--scheduler goes with --workers dask")
    try:
        return WorkersSettings(kind=kind, scheduler=scheduler)
    except ValueError:
        raise InputError("--scheduler must look like tcp://HOST:8786") from None


def _write_reports(replays: list[Replay], report: Path) -> None:
    from sda_daemon.formats.files import write_atomically
    from sda_daemon.study.report import replay_report

    for replay, path in _numbered(replays, report):
        write_atomically(path, replay_report(replay).encode())


def _write_orders(replays: list[Replay], order: Path) -> None:
    from sda_daemon.study.report.order import write_order

    for replay, path in _numbered(replays, order):
        network, way = replay.network, replay.way_to_best_fixed
        write_order(
            path, network, way.operations(network), blocked=way.blocked, safe_steps=way.safe_operations
        )


def _numbered(replays: list[Replay], first: Path) -> Iterator[tuple[Replay, Path]]:
    for number, replay in enumerate(replays, 1):
        path = first.with_stem(f"{first.stem}-{number}") if len(replays) > 1 else first
        yield replay, path
        click.echo(f"Wrote {path}", err=True)
