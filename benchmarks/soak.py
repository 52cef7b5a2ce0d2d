"""Whether the daemon leaks: `python -m benchmarks.soak --minutes 30`.

It runs in auto mode against the testbed, with loads that keep it switching. Every minute brings the same
faults. The first third of the run is warm-up; the medians of the second and the last third are compared.
"""

import asyncio
import contextlib
import json
import math
import time
import urllib.error
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import psutil

from benchmarks.cases import BenchmarkGrid
from benchmarks.rig import Rig, command_line, connected, packet, running, verdict
from sda_daemon.grid import Network, feeders
from sda_daemon.protocol.payload import MAX_PAYLOAD_BYTES
from sda_daemon.service.mqtt.broker import BrokerSettings
from sda_simulators.device import FtuSettings
from sda_simulators.scenario import Fault, FaultKind, Scenario
from sda_simulators.testbed import Loads, Testbed

FTUS = 20
SAMPLE_S = 2
CONFIG = """mode = "auto"
[policy]
operation_cost = 0
sustain_s = 1
min_interval_s = 3
switch_budget = 100000
grid_budget = 1000000
[switching]
confirm_timeout_s = 1
[telemetry]
stale_after_s = 4
"""
PAGES = ("/api/status", "/api/grid/state", "/api/losses", "/api/history", "/healthz")


class Usage(NamedTuple):
    memory_mb: float
    worker_memory_mb: float
    file_handles: float
    tasks: float
    threads: float
    processes: float


ALLOWED = Usage(memory_mb=2, worker_memory_mb=2, file_handles=1, tasks=1, threads=1, processes=0)


def swinging(network: Network) -> Loads:
    """Each feeder swings in its own phase, so that the best state keeps changing."""
    phase = np.random.default_rng(0).uniform(0, math.tau, len(network.branch_ids))[feeders(network).feeder]
    return lambda elapsed_s: network.load_kva * (0.55 + 0.25 * np.sin(math.tau * elapsed_s / 47 + phase))


def field_faults(minutes: int) -> Iterator[Fault]:
    for minute in range(minutes):
        at_s, ftu = 60 * minute, f"ftu-{minute % FTUS + 1}"
        yield Fault(kind=FaultKind.DOUBLED, at_s=at_s, count=2)
        yield Fault(kind=FaultKind.WATTS, ftu=ftu, at_s=at_s + 2, for_s=3)
        yield Fault(kind=FaultKind.REFUSED, at_s=at_s + 5, count=1)
        yield Fault(kind=FaultKind.OFFLINE, ftu=ftu, at_s=at_s + 12, for_s=3)
        yield Fault(kind=FaultKind.LOST, at_s=at_s + 20, count=1)
        yield Fault(kind=FaultKind.SILENT, ftu=ftu, at_s=at_s + 30, for_s=6)
        yield Fault(kind=FaultKind.STUCK, action="open", at_s=at_s + 40, count=1)


def flood(rig: Rig, minute: int) -> None:
    """Every kind of bad message, from FTUs whose names are never the same."""
    now = time.time()
    bad = [
        b"{",
        b"[" * 500,
        json.dumps({"ts": now + 3600}).encode(),
        json.dumps({"ts": now - 3600}).encode(),
        json.dumps({"ts": now, "loads": [{"bus": f"no {minute}", "p_kw": math.nan, "q_kvar": 0}]}).encode(),
    ]
    packets = [packet(rig.topics.telemetry(f"{minute}/{n}"), bad[n % len(bad)]) for n in range(5000)]
    packets += [packet(rig.topics.ack(f"{minute}/{n}"), bad[n % len(bad)]) for n in range(100)]
    packets.append(packet(rig.topics.telemetry("large"), b" " * (MAX_PAYLOAD_BYTES + 1)))
    with connected(rig.broker) as link:
        link.sendall(b"".join(packets))


def restart_broker(rig: Rig, _minute: int) -> None:
    rig.broker.stop(grace_s=0)
    time.sleep(1)
    rig.broker.start()


def kill_a_worker(rig: Rig, _minute: int) -> None:
    for child in psutil.Process(rig.daemon.process.pid).children():
        with contextlib.suppress(psutil.NoSuchProcess):
            if child.cmdline() and "resource_tracker" not in " ".join(child.cmdline()):
                child.kill()
                return


def clear_failures(rig: Rig, _minute: int) -> None:
    with contextlib.suppress(urllib.error.HTTPError):  # there may be nothing to clear
        rig.post("/api/clear", {"by": "soak"})


EVERY_MINUTE = {8: flood, 16: clear_failures, 24: restart_broker, 36: clear_failures, 50: kill_a_worker}


def usage(rig: Rig) -> Usage:
    daemon, worker_bytes = psutil.Process(rig.daemon.process.pid), [0]
    for child in daemon.children():
        with contextlib.suppress(psutil.NoSuchProcess):
            worker_bytes.append(child.memory_info().rss)
    tasks = rig.metrics().total("sda_event_loop_tasks")
    memory_mb = daemon.memory_info().rss / 1e6, max(worker_bytes) / 1e6
    return Usage(*memory_mb, daemon.num_fds(), tasks, daemon.num_threads(), len(worker_bytes))


def watch(rig: Rig, minutes: int) -> tuple[list[Usage], list[float]]:
    """Strike, browse and sample. Return the samples, and the number of plans by the end of each minute."""
    samples, plans, began = [], [], time.monotonic()
    for minute in range(minutes):
        for turn, second in enumerate(range(0, 60, SAMPLE_S)):
            time.sleep(max(0.0, began + 60 * minute + second - time.monotonic()))
            if not rig.daemon.running:
                raise SystemExit(f"error: the daemon ended:\n{rig.daemon.last_words(30)}")
            samples.append(usage(rig))
            rig.get(PAGES[turn % len(PAGES)])
            if second in EVERY_MINUTE:
                EVERY_MINUTE[second](rig, minute)
        plans.append(rig.metrics().total("sda_plans_total"))
        figures = ", ".join(f"{name} {value:.4g}" for name, value in samples[-1]._asdict().items())
        print(f"minute {minute + 1}: {figures}, plans {plans[-1]:.0f}", flush=True)
    return samples, plans


def flat(samples: list[Usage]) -> bool:
    _, middle, last = (np.median(third, axis=0) for third in np.array_split(np.array(samples), 3))
    print(f"{'':18}{'second third':>14}{'last third':>12}{'may grow by':>13}")
    for name, before, after, allowed in zip(Usage._fields, middle, last, ALLOWED, strict=True):
        print(f"{name:18}{before:14.1f}{after:12.1f}{allowed:13}")
    return bool(np.all(last - middle <= ALLOWED))


async def soak(rig: Rig, network: Network, minutes: int) -> bool:
    broker, scenario = BrokerSettings(url=rig.broker.url).load(), Scenario(list(field_faults(minutes)))
    testbed = Testbed(network, broker, FtuSettings(ftus=FTUS), loads=swinging(network), scenario=scenario)
    async with testbed.running():
        samples, plans = await asyncio.to_thread(watch, rig, minutes)
    metrics, field = rig.metrics(), testbed.summary()
    for name, label in (
        ("sda_telemetry_messages_total", "result"),
        ("sda_solves_total", "result"),
        ("sda_commands_total", "result"),
        ("sda_worker_faults_total", "cause"),
    ):
        print(f"{name}: " + ", ".join(f"{n:,.0f} {key}" for key, n in metrics.by(name, label).items() if n))
    print(f"broker connections: {metrics.total('sda_broker_connections_total'):.0f}")
    checks = {
        "memory, file handles and tasks stay flat": flat(samples),
        "the daemon still switches in the last third": plans[-1] > [0, *plans][2 * minutes // 3],
        "no bus lost its supply": not field["lost_supply"],
        "never more than one loop": field["most_loops"] <= 1,
        "no traceback in the log": "Traceback" not in rig.daemon.log.read_text(),
    }
    for claim, holds in checks.items():
        print(f"{claim}: {verdict(holds)}")
    if not all(checks.values()):
        print(rig.daemon.last_words(40))
    return all(checks.values())


def main() -> None:
    parser = command_line(__doc__, "ieee119")
    parser.add_argument("--minutes", type=int, default=30)
    options = parser.parse_args()
    if options.minutes < 3:
        parser.error("--minutes must be at least 3, so that each third meets every fault")
    case = BenchmarkGrid.read(options.cases, options.case)
    with running(case, CONFIG) as rig:
        holds = asyncio.run(soak(rig, case.network, options.minutes))
    raise SystemExit(0 if holds else 1)


if __name__ == "__main__":
    main()
