"""The gateway's Prometheus metrics. They tell a dead station from a dead link or a dead gateway."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from sda_daemon.errors import InputError
from sda_daemon.gateway.ftu import OUTCOMES, StationFtu
from sda_daemon.gateway.iec104.link import Iec104Link
from sda_daemon.service.address import ListenSettings


class GatewayMetrics(Collector):
    def __init__(self, links: Collection[Iec104Link], ftus: Collection[StationFtu]) -> None:
        self._links, self._ftus = links, ftus

    def collect(self) -> Iterator[Metric]:
        yield _states("links", "TCP connections.", [link.connection is not None for link in self._links])
        yield _states("stations", "Stations that answer.", [ftu.station.online for ftu in self._ftus])
        yield _states("broker_links", "MQTT connections.", [ftu.connected for ftu in self._ftus])
        commands = CounterMetricFamily("sda_gateway_commands", "Commands by outcome.", labels=["result"])
        for outcome in OUTCOMES:
            commands.add_metric([outcome], sum(ftu.outcomes[outcome] for ftu in self._ftus))
        yield commands


def _states(name: str, meaning: str, are_up: list[bool]) -> Metric:
    family = GaugeMetricFamily(f"sda_gateway_{name}", meaning, labels=["state"])
    family.add_metric(["up"], are_up.count(True))
    family.add_metric(["down"], are_up.count(False))
    return family


@contextmanager
def served(metrics: GatewayMetrics, settings: ListenSettings) -> Iterator[None]:
    registry = CollectorRegistry()
    registry.register(metrics)
    ProcessCollector(registry=registry)
    try:
        server, _ = start_http_server(settings.port, settings.host, registry)
    except OSError as error:
        raise InputError(f"metrics.listen: cannot listen on {settings.listen}: {error.strerror}") from None
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
