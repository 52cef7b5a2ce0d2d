"""`sda record`: keep the telemetry, for `sda replay --measurements`."""

from __future__ import annotations

import asyncio
import logging
import time
from pathlib import Path
from typing import TYPE_CHECKING

import click

from sda_daemon.cli._files import reading_options
from sda_daemon.cli._runs import Number

if TYPE_CHECKING:
    from sda_daemon.formats.measurements.recording import Recording
    from sda_daemon.service.mqtt.broker import Broker

log = logging.getLogger(__name__)

FLUSH_S = 1.0


@click.command()
@click.argument("config", type=click.Path(path_type=Path))
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "--every",
    "every_s",
    type=Number(0),
    default=300,
    show_default=True,
    metavar="SECONDS",
    help="Keep one reading of each point in this time; 0 keeps all.",
)
@reading_options
def command(config: Path, file: Path, every_s: float, encoding: str | None) -> None:
    """Write a grid's telemetry to FILE, as `sda replay --measurements` reads it, until stopped.

    CONFIG is the daemon's. Nothing is published, and a FILE that exists is added to.
    """
    from sda_daemon.formats import load_network
    from sda_daemon.formats.measurements.recording import Recording
    from sda_daemon.service.config import load_config
    from sda_daemon.service.logs import set_up_logging
    from sda_daemon.service.systemd import run_until_signalled

    settings = load_config(config)
    network, broker = load_network(settings.network, encoding=encoding), settings.broker.load()
    recording = Recording(file, network, every_s)
    set_up_logging()
    run_until_signalled(
        _record(recording, network.name, broker.beside("record"), settings.telemetry.max_ahead_s)
    )
    recording.flush()
    log.info("%d readings were added to %s", recording.rows, file)


async def _record(recording: Recording, network_name: str, broker: Broker, max_ahead_s: float) -> None:
    from sda_daemon.protocol.payload import Cause, PayloadError
    from sda_daemon.protocol.telemetry import Telemetry
    from sda_daemon.protocol.topics import Topics
    from sda_daemon.service.logs import Throttle
    from sda_daemon.service.mqtt.connection import Connection, stay_connected

    topics, throttle = Topics(network_name), Throttle(log)

    def hear(topic: str, payload: bytes, retained: bool) -> None:
        try:
            if (message := Telemetry.decode(payload)).ts > time.time() + max_ahead_s:
                raise PayloadError(Cause.FUTURE, "its time has not come yet")
            recording.take(topics.parse(topic)[1], message)
        except PayloadError as error:
            throttle.warning("a message on %s was rejected: %s", topic[:300], error)

    async def session(link: Connection) -> None:
        await link.listen(topics.every("telemetry"))
        log.info("recording %s from %s", topics.every("telemetry"), broker.settings.url)

    listening = asyncio.create_task(stay_connected(broker, session, hear))
    try:
        while not (await asyncio.wait([listening], timeout=FLUSH_S))[0]:
            recording.flush()
        await listening
    finally:
        listening.cancel()
