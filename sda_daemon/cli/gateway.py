"""`sda gateway`: join SCADA stations to the daemon's topics."""

import importlib.util
from collections import Counter
from pathlib import Path

import click

from sda_daemon.cli._files import reading_options, show_notes
from sda_daemon.errors import InputError
from sda_daemon.text import printable


@click.group()
def command() -> None:
    """Join stations of another protocol to the daemon's topics."""


@command.command()
@click.argument("config", type=click.Path(path_type=Path))
@click.option("--check", is_flag=True, help="Only check the config and the point list. Connect to nothing.")
@reading_options
def iec104(config: Path, check: bool, encoding: str | None) -> None:
    """Be the controlling station of IEC 60870-5-104 stations, and their FTU to the daemon.

    CONFIG names the network, the point list, the broker and the stations.
    `sda init` writes one as gateway.toml.
    """
    from sda_daemon.formats import load_network
    from sda_daemon.gateway.point_list import read_points
    from sda_daemon.gateway.settings import GatewayConfig
    from sda_daemon.service.logs import set_up_logging
    from sda_daemon.service.systemd import run_until_signalled
    from sda_daemon.service.toml_file import read_toml

    settings = read_toml(config, GatewayConfig)
    network = load_network(settings.network, encoding=encoding)
    points = read_points(settings.points, network, {station.name for station in settings.stations}, encoding)
    show_notes(points.notes)
    broker = settings.broker.load()
    if check:
        for station, own in points.by_station().items():
            counts = Counter(point.signal for point in own)
            click.echo(printable(f"{station}: {', '.join(f'{n} {signal}' for signal, n in counts.items())}"))
        return
    need_iec104()
    from sda_daemon.gateway.process import run_gateway

    set_up_logging()
    run_until_signalled(run_gateway(settings, network.name, points, broker))


def need_iec104() -> None:
    if not (importlib.util.find_spec("hat") and importlib.util.find_spec("hat.drivers")):
        raise InputError("IEC 60870-5-104 needs hat-drivers: install the extra, sda-daemon[iec104]")
