"""Prometheus metrics. Events are counted as they happen; all else is read when someone scrapes."""

import asyncio
import math
from collections import Counter as Tally
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import datetime
from itertools import product
from typing import Any, TypeAlias, get_args

from prometheus_client import ProcessCollector, disable_created_metrics, generate_latest
from prometheus_client.core import CollectorRegistry, Counter, Gauge, Histogram, Metric
from prometheus_client.registry import Collector

from sda_daemon.control.alarms import AlarmKind
from sda_daemon.control.effects import CommandEnded, CommandResult
from sda_daemon.control.operator.status_fields import View
from sda_daemon.control.settings import Mode
from sda_daemon.control.telemetry.counts import Counts
from sda_daemon.protocol.messages import Action
from sda_daemon.solver import Result
from sda_daemon.workers import Stats

BUCKETS_S = (*(round(step * 10.0**power, 6) for power in range(-4, 1) for step in (1, 2.5, 5)), 10, 30, 60)

Figure: TypeAlias = tuple[str, str, float | None] | tuple[str, str, Mapping[Any, float | None], str]
"""A name, which ends in `_total` for a counter, and its meaning. Then a value, or values and their label."""


class Metrics(Collector):
    """The counters and histograms of one daemon. `read` gives the other figures at every scrape."""

    def __init__(self, network: str, version: str, read: Callable[[], Iterable[Figure]]) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._registry, self._read = CollectorRegistry(), read
        self._registry.register(self)
        info = Gauge("sda_info", "The grid and the version.", ["network", "version"], registry=self._registry)
        info.labels(network, version).set(1)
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

    def solved(self, result: Result, total_s: float) -> None:
        for stage, seconds in {**result.stage_s, "total": total_s}.items():
            self._stages.labels(stage).observe(seconds)
        self.solves.labels("solved").inc()
        self._loops.labels("solved").inc(result.loops_solved)
        self._loops.labels("reused").inc(result.loops_reused)

    def commanded(self, outcome: CommandEnded) -> None:
        self._commands.labels(outcome.action, outcome.result).inc()
        if outcome.result == "confirmed":
            self._confirmation.observe(outcome.seconds)

    def collect(self) -> Iterator[Metric]:
        for name, meaning, *values in self._read():
            yield _family(f"sda_{name}", meaning, *values)

    def text(self) -> bytes:
        return generate_latest(self._registry)

    def _counter(self, name: str, meaning: str, **labels: Iterable[str]) -> Counter:
        counter = Counter(f"sda_{name}", meaning, list(labels), registry=self._registry)
        for values in product(*labels.values()) if labels else ():
            counter.labels(*values)  # a series that is born at 1 would show no increase
        return counter

    def _histogram(self, name: str, meaning: str, *labels: str) -> Histogram:
        return Histogram(f"sda_{name}_seconds", meaning, labels, registry=self._registry, buckets=BUCKETS_S)


def of_daemon(ready: bool, connected: bool, counts: Counts, workers: Stats) -> Iterator[Figure]:
    yield "ready", "Whether the daemon is ready.", ready
    yield "broker_connected", "Whether the broker is connected.", connected
    yield "event_loop_tasks", "asyncio tasks alive.", len(asyncio.all_tasks())
    yield "telemetry_messages_total", "Telemetry messages by result.", counts.messages, "result"
    yield "telemetry_readings_total", "Single readings by result.", counts.readings, "result"
    yield "workers", "Workers that are ready.", workers.ready, "kind"
    yield "worker_loops_total", "Equivalent networks by where they were solved.", workers.loops, "kind"
    yield "worker_faults_total", "Faults of workers by cause.", workers.faults, "cause"


def of_warnings(warnings: Iterable[tuple[str, str]], expiries: Mapping[str, datetime]) -> Iterator[Figure]:
    kinds = dict.fromkeys(("broker", "certificate", "journal", "standby"), 0) | Tally(
        kind for kind, _ in warnings
    )
    dates = {name: at.timestamp() for name, at in expiries.items()}
    yield "warnings", "Standing warnings.", kinds, "kind"
    yield "certificate_expiry_timestamp_seconds", "When each certificate expires.", dates, "certificate"


def of_grid(view: View) -> Iterator[Figure]:
    telemetry, alarms = view["telemetry"], Tally(alarm["kind"] for alarm in view["alarms"])
    loss_kw: Mapping[str, Any] = view["loss_kw"]
    loss_w = {state: loss_kw[state] and 1000 * loss_kw[state] for state in ("present", "best", "normal")}
    regions = {result: telemetry[f"regions_{result}"] for result in ("recomputed", "reused")}
    yield "loss_watts", "Loss under the present loads.", loss_w, "configuration"
    yield "energy_saved_joules", "Saving against the normal state.", 3.6e6 * view["energy_saved_kwh"]
    yield "money_saved", "The price of that energy, net of wear.", view["money_saved"]
    yield "energy_missed_joules", "What following the advice would add.", 3.6e6 * view["energy_missed_kwh"]
    yield "money_missed", "The price of that energy, net of wear.", view["money_missed"]
    yield "wear_cost", "The cost of every switch operation so far.", view["wear_cost"]
    yield "voltage_min_ratio", "Lowest voltage, per unit.", view["v_min_pu"]
    yield "loading_max_ratio", "Highest current as a share of its rating.", view["max_loading"]
    yield "telemetry_age_seconds", "Time since the newest telemetry.", view["telemetry_age_s"]
    yield "coverage_ratio", "Share of the load that is measured.", telemetry["coverage"]
    yield "meters_left_out", "Bad meters that the estimate leaves out.", len(telemetry["left_out_meters"])
    yield (
        "feeders_mismatching",
        "Feeders that disagree with the model.",
        len(telemetry["mismatching_feeders"]),
    )
    yield "drift_ratio", "Largest change of a region's load since its solve.", telemetry["drift"]
    yield "ftus", "FTUs known.", telemetry["ftus"]
    yield "ftus_stale", "FTUs that are silent or gone.", len(telemetry["stale_ftus"])
    yield "regions_total", "Compressed regions by result.", regions, "result"
    yield "mode", "1 for the present mode.", {mode: mode == view["mode"] for mode in Mode}, "mode"
    yield "alarms", "Standing alarms.", {kind: alarms[kind] for kind in AlarmKind}, "kind"
    yield "switch_operations", "Switch operations in the last day.", view["operations_24h"]
    yield "switch_operations_budget", "Switch operations allowed in a day.", view["grid_budget"]
    yield "outage_watts", "What the dark buses last drew.", 1000 * view["outage"]["unserved_kw"]
    yield "outage_customers", "Customers without supply.", view["outage"]["customers"]
    yield "tags", "Tags on switches.", len(view["tags"])
    yield "plans_total", "Plans started.", view["plans_started"]
    yield "solves_dropped_total", "Results that were overtaken.", view["solves_dropped"]


def _family(name: str, meaning: str, values: Any, label: Any = None) -> Metric:
    family = Metric(name.removesuffix("_total"), meaning, "counter" if name.endswith("_total") else "gauge")
    for key, value in values.items() if label else [(None, values)]:
        family.add_sample(name, {label: str(key)} if label else {}, math.nan if value is None else value)
    return family
