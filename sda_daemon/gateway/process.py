"""`sda gateway iec104` as a process: the links, the stations on them, and an FTU for each."""

import asyncio
import logging
from contextlib import nullcontext

from sda_daemon.gateway.ftu import StationFtu
from sda_daemon.gateway.iec104.link import Iec104Link
from sda_daemon.gateway.iec104.station import ControlledStation
from sda_daemon.gateway.metrics import GatewayMetrics, served
from sda_daemon.gateway.point_list import PointList
from sda_daemon.gateway.settings import GatewayConfig
from sda_daemon.protocol.topics import Topics
from sda_daemon.service.mqtt.broker import Broker
from sda_daemon.service.systemd import allow_open_files

log = logging.getLogger(__name__)


async def run_gateway(config: GatewayConfig, network_name: str, points: PointList, broker: Broker) -> None:
    """Run until cancelled. Each FTU then leaves its will."""
    allow_open_files(2 * len(config.stations))
    topics, own = Topics(network_name), points.by_station()
    log.info("%d points of %d stations, under %s", len(points.points), len(own), topics.root)
    if config.listen_only:
        log.info("listen_only: the stations are interrogated, and get no command and no time")
    links: dict[Iec104Link, dict[int, ControlledStation]] = {}
    for (host, port), settings in config.stations_by_link().items():
        link = Iec104Link(host, port, config.iec104, config.listen_only)
        links[link] = {
            each.common_address: ControlledStation(each, own[each.name], link) for each in settings
        }
    ftus = [
        StationFtu(station, broker, topics) for stations in links.values() for station in stations.values()
    ]
    with served(GatewayMetrics(links, ftus), config.metrics) if config.metrics else nullcontext():
        async with asyncio.TaskGroup() as tasks:
            for link, stations in links.items():
                tasks.create_task(link.run(stations))
            for ftu in ftus:
                tasks.create_task(ftu.run())
