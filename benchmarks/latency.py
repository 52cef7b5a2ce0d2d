"""From a drifting reading to the published advice: `python -m benchmarks.latency`.

The clock runs in this process, from just before the reading is published until the advice arrives, so both
ways through the broker count. Between readings, the same process times one pandapower power flow.
"""

import asyncio
import json
import time
from collections.abc import Callable

import numpy as np

from benchmarks.cases import BenchmarkGrid
from benchmarks.peers.tools import pandapower_loss
from benchmarks.rig import Rig, command_line, running, verdict
from sda_daemon.grid import Network, power_flow
from sda_daemon.grid.network import Complexes, Ints
from sda_daemon.protocol.telemetry import Position, SwitchReading, Telemetry
from sda_daemon.service.mqtt.broker import BrokerSettings
from sda_daemon.service.mqtt.connection import Connection

MOST_FLOWS = 0.15
WARM_UP = 10
PAUSE_S = 0.02


def drifted(network: Network, load_kva: Complexes, buses: Ints, rng: np.random.Generator) -> Complexes:
    """Move these loads by a fifth to a half of their nominal value, towards it and past it."""
    moved, nominal = load_kva.copy(), network.load_kva[buses]
    sign = np.sign(np.abs(nominal) - np.abs(load_kva[buses]) + rng.normal(0, 1e-6, len(buses)))
    moved[buses] += sign * rng.uniform(0.2, 0.5, len(buses)) * nominal
    return moved


async def answer(
    advice: asyncio.Queue[tuple[float, bytes]], old_kw: float, true_kw: float
) -> tuple[float, float]:
    """Return the time and the present loss of the first advice that knows of the last reading."""
    async with asyncio.timeout(60):
        while True:
            arrived, payload = await advice.get()
            present_kw = json.loads(payload)["initial_loss_kw"]
            if present_kw != old_kw and abs(present_kw / true_kw - 1) < 0.01:  # small drifts are left out
                return arrived, present_kw


async def measure(
    rig: Rig, network: Network, peer: Callable[[], object], share: float, readings: int
) -> tuple[list[float], list[float]]:
    """Return the latencies, and the times of the peer's power flow."""
    rng, loaded = np.random.default_rng(0), np.flatnonzero(network.load_kva)
    advice: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()
    positions = [
        SwitchReading(name, Position.CLOSED if closed else Position.OPEN)
        for name, closed in zip(network.branch_ids, network.closed, strict=True)
    ]

    def hear(_topic: str, payload: bytes, _retained: bool) -> None:
        advice.put_nowait((time.perf_counter(), payload))

    async with Connection(BrokerSettings(url=rig.broker.url).load(), hear) as link:
        await link.listen(rig.topics.advice)
        load_kva, present_kw, latencies_s, peer_s = network.load_kva, 0.0, [], []
        for n in range(WARM_UP + readings):
            buses = rng.choice(loaded, round(share * len(loaded)) if n else len(loaded), replace=False)
            load_kva = drifted(network, load_kva, buses, rng)
            loads = [(network.bus_ids[b], load_kva[b].real, load_kva[b].imag) for b in buses]
            payload = Telemetry(time.time(), loads, () if n else positions).encode()
            true_kw = power_flow(network.at(load_kva=load_kva)).loss_kw
            await asyncio.sleep(PAUSE_S)
            sent = time.perf_counter()
            link.send(rig.topics.telemetry("ftu"), payload, qos=1)
            arrived, present_kw = await answer(advice, present_kw, true_kw)
            latencies_s.append(arrived - sent)
            await asyncio.sleep(PAUSE_S)
            began = time.perf_counter()
            peer()
            peer_s.append(time.perf_counter() - began)
    return latencies_s[WARM_UP:], peer_s[WARM_UP:]


def main() -> None:
    parser = command_line(__doc__, "ieee119")
    parser.add_argument("--readings", type=int, default=500)
    parser.add_argument("--workers", help="the kind of workers, if not the default")
    options = parser.parse_args()
    case = BenchmarkGrid.read(options.cases, options.case)
    loss, results = pandapower_loss(case.document), []
    loss(case.network.closed)  # the first call compiles
    with running(case, f'[workers]\nkind = "{options.workers}"' if options.workers else "") as rig:
        for name, share in (("a tenth of the loads drift", 0.1), ("every load drifts", 1.0)):
            latencies_s, peer_s = asyncio.run(
                measure(rig, case.network, lambda: loss(case.network.closed), share, options.readings)
            )
            median_s, tail_s = np.percentile(latencies_s, [50, 99])
            flow_s = float(np.median(peer_s))
            results.append(median_s <= MOST_FLOWS * flow_s and tail_s <= 3 * flow_s)
            print(f"{name}: {options.readings} readings; a pandapower power flow takes {flow_s * 1e3:.1f} ms")
            print(f"  median {median_s * 1e3:6.1f} ms  {median_s / flow_s:.2f} power flows")
            print(f"  p99    {tail_s * 1e3:6.1f} ms  {tail_s / flow_s:.2f} power flows")
            print(f"  at most {MOST_FLOWS}, and 3: {verdict(results[-1])}")
    raise SystemExit(0 if all(results) else 1)


if __name__ == "__main__":
    main()
