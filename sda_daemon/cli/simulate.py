"""`sda simulate`: a testbed of FTUs on a broker."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import click
from click.core import ParameterSource

from sda_daemon.cli._files import reading_options
from sda_daemon.cli._runs import Number, profile_unit
from sda_daemon.cli.gateway import need_iec104
from sda_daemon.errors import InputError
from sda_daemon.text import printable

if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

    from sda_daemon.grid.network import Network
    from sda_daemon.service.mqtt.broker import Broker, BrokerSettings
    from sda_simulators.device import FieldDevice, Site
    from sda_simulators.testbed import Loads

FILE = click.Path(path_type=Path)
UNSAFE = 1
_FOR_MQTT = ("url", "ftus", "measure", "on_change", "ignore_interrogation", "offload")


@click.command()
@click.argument("file", type=FILE)
@click.option(
    "--protocol",
    type=click.Choice(["mqtt", "iec104"]),
    default="mqtt",
    show_default=True,
    help="With iec104, FILE is a gateway's config, and its stations are played.",
)
@click.option("--broker", "url", metavar="URL", help="[default: the config's, or mqtt://127.0.0.1:1883]")
@click.option(
    "--speed",
    type=Number(0, 1e6),
    default=60,
    show_default=True,
    help="Simulated seconds a second. 0 holds the network file's loads.",
)
@click.option("--profiles", type=FILE, help="Play these load profiles in place of the daily curves.")
@profile_unit
@click.option("--scenario", type=FILE, help="Inject the faults in this TOML file.")
@click.option("--ftus", type=click.IntRange(1), help="How many FTUs.  [default: one a bus, up to 200]")
@click.option(
    "--interval", type=Number(0.01, 3600), default=1, show_default=True, help="Seconds between reports."
)
@click.option(
    "--measure",
    type=click.Choice(["loads", "phases", "flows", "currents"]),
    default="loads",
    show_default=True,
    help="Report the loads of buses, those of each phase, or the powers or amperes through switches.",
)
@click.option("--on-change", is_flag=True, help="Report a position only when it changes or is asked for.")
@click.option("--ignore-interrogation", is_flag=True, help="Do not answer requests for positions.")
@click.option("--offload", is_flag=True, help="Let the FTUs solve jobs for the daemon.")
@click.option("--duration", type=Number(0, min_open=True), metavar="SECONDS", help="End after this long.")
@click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON.")
@reading_options
def command(
    file: Path,
    protocol: str,
    url: str | None,
    speed: float,
    profiles: Path | None,
    profile_unit: str | None,
    scenario: Path | None,
    ftus: int | None,
    interval: float,
    measure: Literal["loads", "phases", "flows", "currents"],
    on_change: bool,
    ignore_interrogation: bool,
    offload: bool,
    duration: float | None,
    as_json: bool,
    encoding: str | None,
) -> None:
    """Play a grid's FTUs: they report loads and obey commands.

    FILE is a network, or a daemon's config (.toml), which names the network and the broker.
    The exit status is 1 if a command took supply from a bus or gave it to a dark one.
    """
    from sda_daemon.formats import load_network
    from sda_daemon.service.logs import set_up_logging
    from sda_daemon.service.systemd import run_until_signalled
    from sda_simulators import commentary
    from sda_simulators.device import FtuSettings
    from sda_simulators.scenario import load_scenario
    from sda_simulators.testbed import Testbed

    set_up_logging()
    devices: Broker | Callable[[Site], Sequence[FieldDevice]]
    if protocol == "iec104":
        network_path, network, devices = _stations(file, encoding)
        url = "an IEC 104 gateway"
    else:
        network_path, broker = _network_and_broker(file, url)
        network, devices, url = load_network(network_path, encoding=encoding), broker.load(), broker.url
    for note in network.notes:
        commentary.notice(note)
    testbed = Testbed(
        network,
        devices,
        FtuSettings(
            ftus=ftus,
            interval_s=interval,
            measure=measure,
            offload=offload,
            interrogable=not ignore_interrogation,
            on_change=on_change,
        ),
        loads=_loads(network, network_path, speed, profiles, profile_unit, encoding),
        scenario=load_scenario(scenario) if scenario else None,
        on_move=lambda move: commentary.tell_move(network, move),
        notice=commentary.notice,
    )
    run_until_signalled(commentary.run(testbed, url, duration))
    summary = testbed.summary()
    if not summary["reports"] and testbed.last_failure:
        raise InputError(f"no FTU reached the broker at {url}: {testbed.last_failure}")
    click.echo(json.dumps(summary) if as_json else _for_people(summary))
    if not testbed.field.record.safe:
        raise SystemExit(UNSAFE)


def _stations(
    file: Path, encoding: str | None
) -> tuple[Path, Network, Callable[[Site], Sequence[FieldDevice]]]:
    from sda_daemon.formats import load_network
    from sda_daemon.gateway.point_list import read_points
    from sda_daemon.gateway.settings import GatewayConfig
    from sda_daemon.service.toml_file import read_toml

    context = click.get_current_context()
    for option in context.command.params:
        if (
            option.name in _FOR_MQTT
            and context.get_parameter_source(option.name) is not ParameterSource.DEFAULT
        ):
            raise InputError(f"{option.opts[0]} is for MQTT; with iec104 the gateway's config says it all")
    if file.suffix.lower() != ".toml":
        raise InputError(f"{file}: give a gateway's config, such as the gateway.toml that `sda init` writes")
    need_iec104()
    from sda_simulators.iec104 import stations_of

    config = read_toml(file, GatewayConfig)
    network = load_network(config.network, encoding=encoding)
    points = read_points(config.points, network, {station.name for station in config.stations}, encoding)
    return config.network, network, lambda site: stations_of(config, points, site)


def _network_and_broker(file: Path, url: str | None) -> tuple[Path, BrokerSettings]:
    from pydantic import ValidationError

    from sda_daemon.service.mqtt.broker import BrokerSettings

    network_path, broker = file, BrokerSettings()
    if file.suffix.lower() == ".toml":
        from sda_daemon.service.config import load_config

        config = load_config(file)
        network_path, broker = config.network, config.broker
    try:
        return network_path, BrokerSettings(**dict(broker) | {"url": url}) if url else broker
    except ValidationError as error:
        raise InputError(f"--broker: {error.errors()[0]['msg'].removeprefix('Value error, ')}") from None


def _loads(
    network: Network, source: Path, speed: float, path: Path | None, unit: str | None, encoding: str | None
) -> Loads | None:
    from sda_daemon.formats.profiles import load_profiles
    from sda_simulators.commentary import notice
    from sda_simulators.daily import MORNING_S, DailyLoads

    if path is not None:
        profiles = load_profiles(path, network, source, unit, encoding)
        for note in profiles.notes:
            notice(note)
        return lambda elapsed_s: profiles.load_kva(profiles.step_at(elapsed_s * speed))
    day = DailyLoads(network)
    return (lambda elapsed_s: day.at(MORNING_S + elapsed_s * speed)) if speed else None


def _for_people(summary: dict[str, Any]) -> str:
    from sda_daemon.formats.reading import some

    loss = "no power flow converges" if summary["loss_kw"] is None else f"{summary['loss_kw']:,.2f} kW"
    dark = summary["lost_supply"]
    lines = [
        f"FTUs        {summary['ftus']:,}, which sent {summary['reports']:,} reports",
        f"Commands    {summary['commands']:,}, of which {summary['refused']:,} refused",
        f"Operations  {summary['operations']:,}",
        f"Open now    {some(summary['open_branches'], 20) or 'none'}",
        f"Loss now    {loss}",
        f"Loops       {summary['loops']} now, {summary['most_loops']} at most",
        f"Supply      {f'lost at bus {some(dark)}' if dark else 'never lost'}",
    ]
    for key, deed in (("cut_off_by_command", "cut off"), ("energised_by_command", "energised dark")):
        if summary[key]:
            lines.append(f"UNSAFE      commands {deed} buses {some(summary[key])}")
    if summary["closed_onto_fault"]:
        lines.append(f"UNSAFE      closings onto a fault: {summary['closed_onto_fault']}")
    return "\n".join(map(printable, lines))
