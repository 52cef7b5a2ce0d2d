"""Prometheus metrics. Events are counted as they happen; all else is read when someone scrapes."""

import asyncio
import math
from collections import Counter as Tally
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import product
from typing import TYPE_CHECKING, get_args

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from sda_daemon.control.alarms import Kind
from sda_daemon.control.effects import CommandResult, Outcome
from sda_daemon.control.settings import Mode
from sda_daemon.control.telemetry.counts import Counts
from sda_daemon.control.view import View
from sda_daemon.protocol.messages import Action
from sda_daemon.workers import Stats

if TYPE_CHECKING:
    from sda_daemon.solver import Result

BUCKETS_S = (*(round(step * 10.0**power, 6) for power in range(-4, 1) for step in (1, 2.5, 5)), 10, 30, 60)


class Metrics:
    """The counters and histograms of one daemon."""

    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._registry = CollectorRegistry()
        ProcessCollector(registry=self._registry)
        self.decision_latency = self._histogram("decision_latency", "From a reading to the advice it caused.")
        self.loop_lag = self._histogram("event_loop_lag", "How late a timer fires.")
        self.connections = self._counter("broker_connections", "Connections made to the broker.")
        self.malformed = self._counter("malformed_messages", "Unreadable messages.", kind=("ack", "status"))
        self.solves = self._counter("solves", "Solves by result.", result=("solved", "failed"))
        self._loops = self._counter("loops", "Equivalent networks.", result=("solved", "reused"))
        self._commands = self._counter(
            "commands", "Switch commands by result.", action=get_args(Action), result=get_args(CommandResult)
        )
        self._confirmation = self._histogram("command_confirmation", "From a command to its confirmation.")
        self._stages = self._histogram("solve_duration", "Time in each stage of a solve.", "stage")
        self._stages.labels("total")

    def solved(self, result: "Result", total_s: float) -> None:
        for stage, seconds in {**result.stage_s, "total": total_s}.items():
            self._stages.labels(stage).observe(seconds)
        self.solves.labels("solved").inc()
        self._loops.labels("solved").inc(result.loops_solved)
        self._loops.labels("reused").inc(result.loops_reused)

    def commanded(self, outcome: Outcome) -> None:
        self._commands.labels(outcome.action, outcome.result).inc()
        if outcome.result == "confirmed":
            self._confirmation.observe(outcome.seconds)

    def watch(self, read: Callable[[], Iterable[Metric]]) -> None:
        """Call `read` at every scrape."""

        class Scraped(Collector):
            def collect(self) -> Iterable[Metric]:
                return read()

        self._registry.register(Scraped())

    def text(self) -> bytes:
        return generate_latest(self._registry)

    def _counter(self, name: str, meaning: str, **labels: Iterable[str]) -> Counter:
        counter = Counter(f"sda_{name}", meaning, list(labels), registry=self._registry)
        for values in product(*labels.values()) if labels else ():
            counter.labels(*values)  # a series that is born at 1 would show no increase
        return counter

    def _histogram(self, name: str, meaning: str, *labels: str) -> Histogram:
        return Histogram(f"sda_{name}_seconds", meaning, labels, registry=self._registry, buckets=BUCKETS_S)


def of_daemon(network: str, version: str, ready: bool, connected: bool) -> Iterator[Metric]:
    info = GaugeMetricFamily("sda_info", "The grid and the version.", labels=["network", "version"])
    info.add_metric([network, version], 1)
    yield info
    yield _gauge("ready", "Whether the daemon is ready.", ready)
    yield _gauge("broker_connected", "Whether the broker is connected.", connected)
    yield _gauge("event_loop_tasks", "asyncio tasks alive.", len(asyncio.all_tasks()))


def of_intake(counts: Counts) -> Iterator[Metric]:
    yield _totals("telemetry_messages", "Telemetry messages by result.", "result", counts.messages)
    yield _totals("telemetry_readings", "Single readings by result.", "result", counts.readings)


def of_workers(stats: Stats) -> Iterator[Metric]:
    yield _gauges("workers", "Workers that are ready.", "kind", stats.ready)
    yield _totals("worker_loops", "Equivalent networks by where they were solved.", "kind", stats.loops)
    yield _totals("worker_faults", "Faults of workers by cause.", "cause", stats.faults)


def of_grid(view: View) -> Iterator[Metric]:
    loss_kw, telemetry = view["loss_kw"], view["telemetry"]
    states = {"present": loss_kw["present"], "best": loss_kw["best"], "normal": loss_kw["normal"]}
    loss_w = {state: 1000 * _or_nan(kw) for state, kw in states.items()}
    yield _gauges("loss_watts", "Loss under the present loads.", "configuration", loss_w)
    yield _gauge("energy_saved_joules", "Saving against the normal state.", 3.6e6 * view["energy_saved_kwh"])
    yield _gauge("voltage_min_ratio", "Lowest voltage, per unit.", view["v_min_pu"])
    yield _gauge("loading_max_ratio", "Highest current as a share of its rating.", view["max_loading"])
    yield _gauge("telemetry_age_seconds", "Time since the newest telemetry.", view["telemetry_age_s"])
    yield _gauge("coverage_ratio", "Share of the load that is measured.", telemetry["coverage"])
    yield _gauge("drift_ratio", "Largest change of a region's load since its solve.", telemetry["drift"])
    yield _gauge("ftus", "FTUs known.", telemetry["ftus"])
    yield _gauge("ftus_stale", "FTUs that are silent or gone.", len(telemetry["stale_ftus"]))
    regions = {result: telemetry[f"regions_{result}"] for result in ("recomputed", "reused")}
    yield _totals("regions", "Compressed regions by result.", "result", regions)


def of_switching(view: View) -> Iterator[Metric]:
    alarms = Tally(alarm["kind"] for alarm in view["alarms"])
    yield _gauges("mode", "1 for the present mode.", "mode", {mode: mode == view["mode"] for mode in Mode})
    yield _gauges("alarms", "Role alarms.", "kind", {kind: alarms[kind] for kind in Kind})
    yield _gauge("switch_operations", "Switch operations in the last day.", view["operations_24h"])
    yield _gauge("switch_operations_budget", "Switch operations allowed in a day.", view["grid_budget"])
    yield _gauge("tags", "Tags on switches.", len(view["tags"]))
    yield CounterMetricFamily("sda_plans", "Plans started.", view["plans_started"])
    yield CounterMetricFamily("sda_solves_dropped", "Results that were overtaken.", view["solves_dropped"])


def _or_nan(value: float | None) -> float:
    return math.nan if value is None else float(value)


def _gauge(name: str, meaning: str, value: float | None) -> Metric:
    return GaugeMetricFamily(f"sda_{name}", meaning, _or_nan(value))


def _gauges(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    return _fill(GaugeMetricFamily(f"sda_{name}", meaning, labels=[label]), values)


def _totals(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    return _fill(CounterMetricFamily(f"sda_{name}", meaning, labels=[label]), values)


def _fill(family: GaugeMetricFamily | CounterMetricFamily, values: Mapping[str, float]) -> Metric:
    for label_value, value in values.items():
        family.add_metric([str(label_value)], float(value))
    return family
