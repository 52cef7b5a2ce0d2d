"""How much telemetry the daemon takes in: `python -m benchmarks.intake`.

Steady: 1,000 FTUs, each on its own connection, report every load and switch of theirs once a second.
Peak: the same messages as fast as the broker delivers them, to the daemon and to a bare aiomqtt subscriber
that only parses the JSON. The loads move all the while, so the daemon is solving as well.
"""

import asyncio
import contextlib
import json
import multiprocessing
import resource
import socket
import time
from concurrent.futures import ProcessPoolExecutor

import aiomqtt
import numpy as np
import psutil

from benchmarks.cases import BenchmarkGrid
from benchmarks.rig import Rig, ScrapedMetrics, command_line, connected, packet, running, verdict
from sda_daemon.grid import Network
from sda_daemon.protocol.telemetry import Position, SwitchReading, Telemetry

MAX_LAG_S = 0.05
LEAST_SHARE = 0.6
MESSAGES = "sda_telemetry_messages_total"
LAG = "sda_event_loop_lag_seconds"
PATIENCE_S = 10  # with no message for this long, the rest is lost


class ReportingFtus:
    """FTUs that share a grid evenly. Each load takes a random walk."""

    def __init__(self, network: Network, rig: Rig, ftus: int, qos: int) -> None:
        self.network, self.qos, self.rounds = network, qos, 0
        self.topics = [rig.topics.telemetry(f"ftu-{n}") for n in range(ftus)]
        self.buses = np.array_split(np.flatnonzero(~network.internal), ftus)
        self.switches = [
            [
                SwitchReading(network.branch_ids[k], Position.CLOSED if network.closed[k] else Position.OPEN)
                for k in share
            ]
            for share in np.array_split(np.flatnonzero(network.switchable), ftus)
        ]
        self.readings = sum(map(len, self.buses)) + sum(map(len, self.switches))
        self._rng, self._scale = np.random.default_rng(0), np.ones(len(network.bus_ids))

    def round(self) -> list[bytes]:
        """One packet from each FTU."""
        self.rounds += 1
        self._scale *= self._rng.normal(1, 0.01, len(self._scale))
        kva, ids = np.round(self.network.load_kva * self._scale, 3).tolist(), self.network.bus_ids
        messages = (
            Telemetry(time.time(), [(ids[b], kva[b].real, kva[b].imag) for b in buses.tolist()], switches)
            for buses, switches in zip(self.buses, self.switches, strict=True)
        )
        return [
            packet(t, m.encode(), self.qos, self.rounds) for t, m in zip(self.topics, messages, strict=True)
        ]


def settled(rig: Rig, messages: float) -> ScrapedMetrics:
    """Scrape until so many messages are counted, or no more come. Seldom at first: a scrape is work too."""
    began, seen, seen_at = time.monotonic(), -1.0, 0.0
    first = rig.metrics().total(MESSAGES)
    while True:
        metrics, now = rig.metrics(), time.monotonic()
        count = metrics.total(MESSAGES)
        if count > seen:
            seen, seen_at = count, now
        if count >= messages or now - seen_at > PATIENCE_S:
            return metrics
        left_s = (messages - count) * (now - began) / max(count - first, 1)
        time.sleep(min(max(left_s / 2, 0.02), 1.0))


def event_loop_cpu_s(rig: Rig) -> float:
    """The processor time of the daemon's main thread, which takes in the messages and runs the controller."""
    pid = rig.daemon.process.pid
    return next(t.user_time + t.system_time for t in psutil.Process(pid).threads() if t.id == pid)


def steady(case: BenchmarkGrid, ftus: int, qos: int, seconds: int) -> bool:
    # Mosquitto's own default: it drops what a slow subscriber leaves waiting beyond this.
    with running(case, broker_config="max_queued_messages 1000") as rig, contextlib.ExitStack() as stack:
        fleet = ReportingFtus(case.network, rig, ftus, qos)
        links = [stack.enter_context(connected(rig.broker)) for _ in range(ftus)]
        rounds = [fleet.round() for _ in range(seconds)]
        before, began, idle_s = rig.metrics(), time.monotonic(), event_loop_cpu_s(rig)
        for second, packets in enumerate(rounds):
            for n, (link, data) in enumerate(zip(links, packets, strict=True)):
                if n % 10 == 0:
                    time.sleep(max(0.0, began + second + n / ftus - time.monotonic()))
                link.sendall(data)
        took_s = time.monotonic() - began
        cpu_s = event_loop_cpu_s(rig) - idle_s
        after = settled(rig, ftus * seconds)

    def gained(name: str, **labels: str) -> float:
        return after.total(name, **labels) - before.total(name, **labels)

    lost = fleet.readings * seconds - gained("sda_telemetry_readings_total", result="accepted")
    bounds = sorted(after.by(f"{LAG}_bucket", "le"), key=float)
    lag_s = next(
        float(le) for le in bounds if gained(f"{LAG}_bucket", le=le) >= 0.99 * gained(f"{LAG}_count")
    )
    holds = lost == 0 and lag_s <= MAX_LAG_S
    print(f"steady: {ftus * seconds:,} messages, {fleet.readings * seconds:,} readings in {took_s:.1f} s")
    print(f"  readings lost       {lost:,.0f}")
    print(f"  event loop lag, p99 under {lag_s * 1000:g} ms, of {gained(f'{LAG}_count'):,.0f} samples")
    print(f"  event loop's CPU    {cpu_s / gained(MESSAGES) * 1e6:.0f} µs a message")
    print(f"  solves              {gained('sda_solve_duration_seconds_count', stage='total'):,.0f}")
    print(f"  none lost, and lag under {MAX_LAG_S * 1000:g} ms: {verdict(holds)}")
    return holds


def bare_rate(port: int, topic: str, messages: int) -> float:
    """Messages a second that aiomqtt delivers and `json` parses. Runs in a process of its own."""

    async def subscribe() -> float:
        no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
        async with aiomqtt.Client("127.0.0.1", port, socket_options=no_delay) as client:
            await client.subscribe(topic, qos=1)
            await client.publish("ready", b"!", qos=1, retain=True)
            count, began = 0, 0.0
            async with asyncio.timeout(600):
                async for message in client.messages:
                    json.loads(message.payload)
                    count, began = count + 1, began or time.monotonic()
                    if count == messages:
                        break
            return messages / (time.monotonic() - began)

    return asyncio.run(subscribe())


async def bare_is_ready(port: int) -> None:
    async with aiomqtt.Client("127.0.0.1", port) as client, asyncio.timeout(60):
        await client.subscribe("ready")
        await anext(client.messages)


def peak(case: BenchmarkGrid, ftus: int, qos: int, rounds: int) -> bool:
    messages = ftus * rounds
    with running(case, broker_config=f"max_queued_messages {2 * messages}") as rig:
        fleet = ReportingFtus(case.network, rig, ftus, qos)
        flood = b"".join(b"".join(fleet.round()) for _ in range(rounds))
        with connected(rig.broker) as link:
            began, idle_s = time.monotonic(), event_loop_cpu_s(rig)
            link.sendall(flood)
            accepted = settled(rig, messages).total(MESSAGES, result="accepted")
            ours, cpu_s = accepted / (time.monotonic() - began), event_loop_cpu_s(rig) - idle_s
        rig.daemon.stop()
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rate = pool.submit(bare_rate, rig.broker.port, rig.topics.every("telemetry"), messages)
            asyncio.run(bare_is_ready(rig.broker.port))
            with connected(rig.broker) as link:
                link.sendall(flood)
                bare = rate.result()
    holds = ours >= LEAST_SHARE * bare
    print(f"peak: {messages:,} messages of {len(flood) // messages} bytes, {accepted:,.0f} accepted")
    print(f"  daemon              {ours:,.0f} a second, {cpu_s / accepted * 1e6:.0f} µs of CPU each")
    print(f"  bare subscriber     {bare:,.0f} a second")
    print(f"  {ours / bare:.0%} of it, at least {LEAST_SHARE:.0%}: {verdict(holds)}")
    return holds


def main() -> None:
    parser = command_line(__doc__, "synthetic10000")
    parser.add_argument("--ftus", type=int, default=1000)
    parser.add_argument("--qos", type=int, choices=(0, 1), default=0)
    parser.add_argument("--seconds", type=int, default=60, choices=range(1, 121), metavar="1..120")
    options = parser.parse_args()
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, options.ftus + 1024), hard))
    settings = BenchmarkGrid.read(options.cases, options.case), options.ftus, options.qos, options.seconds
    raise SystemExit(0 if all([steady(*settings), peak(*settings)]) else 1)


if __name__ == "__main__":
    main()
