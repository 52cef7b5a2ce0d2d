"""How much of the saving survives incomplete information: `python -m benchmarks.coverage`.

For each seed the loads are drawn anew. The live state gets the feeder-head totals and a random fifth of the
loads. The state advised from its estimate is then judged under the true loads, against the state advised
with full knowledge. Advice from the nominal loads alone shows what the measurements add.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.cases import BenchmarkGrid
from benchmarks.rig import command_line, verdict
from sda_daemon.control import Controller, Now, Settings, events
from sda_daemon.grid import Flow, Network, feeders, power_flow
from sda_daemon.grid.network import Complexes, Floats
from sda_daemon.protocol.telemetry import Telemetry
from sda_daemon.solver import solve

LEAST_KEPT = 0.95
Variation = Callable[[Network, np.random.Generator], Floats]


def by_bus(spread: float) -> Variation:
    return lambda network, rng: rng.uniform(1 - spread, 1 + spread, len(network.bus_ids))


def by_feeder(low: float, high: float, spread: float) -> Variation:
    def vary(network: Network, rng: np.random.Generator) -> Floats:
        level = rng.uniform(low, high, len(network.branch_ids))
        return level[feeders(network).feeder] * by_bus(spread)(network, rng)

    return vary


VARIATIONS: dict[str, Variation] = {
    "each bus ±50%": by_bus(0.5),
    "each bus ±100%": by_bus(1.0),
    "each feeder 60-120%, each bus ±30%": by_feeder(0.6, 1.2, 0.3),
    "each feeder 20-130%, each bus ±50%": by_feeder(0.2, 1.3, 0.5),
}


class Kept(NamedTuple):
    share: float  # of the saving that full knowledge gives, from 0 to 1
    breaks_limits: bool  # where full knowledge keeps them


def estimate(truth: Network, nominal: Network, measured: float, rng: np.random.Generator) -> Complexes:
    """The loads that the live state makes of the feeder-head totals and a share of the buses."""
    flow, circuit, now = power_flow(truth), truth.circuit, Now(0.0, 0.0)
    heads = np.unique(flow.feeder[flow.feeder >= 0])
    totals = np.where(circuit.v_source[circuit.from_bus] != 0, flow.from_kva, flow.to_kva)
    real = np.flatnonzero(~truth.internal)
    buses = rng.choice(real, int(measured * len(real)), replace=False)
    message = Telemetry(
        now.epoch_s,
        loads=[(truth.bus_ids[b], truth.load_kva[b].real, truth.load_kva[b].imag) for b in buses],
        heads=[(truth.branch_ids[k], totals[k].real, totals[k].imag) for k in heads],
    )
    controller = Controller(nominal, Settings())
    controller.handle(events.TelemetryReceived("ftu", message.encode()), now)
    return controller.live.picture(now).load_kva


def kept(network: Network, variation: Variation, seed: int, measured: float = 0.2) -> tuple[Kept, Kept]:
    """Judge the advice from the estimate, and that from the nominal loads."""
    rng = np.random.default_rng(seed)
    truth = network.at(load_kva=network.load_kva * variation(network, rng))

    def advised(believed_kva: Complexes) -> Flow:
        return power_flow(truth.at(closed=solve(network.at(load_kva=believed_kva)).safe().closed))

    normal, full = power_flow(truth), advised(truth.load_kva)

    def judged(flow: Flow) -> Kept:
        # A state may lose less than the one of full knowledge by breaking a limit. That earns nothing.
        short_kw = max(flow.loss_kw - full.loss_kw, 0.0)
        share = 1 - short_kw / max(normal.loss_kw - full.loss_kw, short_kw, 1e-9)
        return Kept(share, full.feasible and not flow.feasible)

    return judged(advised(estimate(truth, network, measured, rng))), judged(advised(network.load_kva))


def main() -> None:
    parser = command_line(__doc__, "ieee119")
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--measured", type=float, default=0.2, help="the share of the buses that is measured")
    options = parser.parse_args()
    network, means = BenchmarkGrid.read(options.cases, options.case).network, []
    print(f"{'':36}{'from the estimate':^30}{'from nominal loads':^30}")
    print(f"{'loads':36}" + f"{'mean':>7}{'worst':>7}{'breaks limits':>16}" * 2)
    for name, variation in VARIATIONS.items():
        runs = np.array([kept(network, variation, seed, options.measured) for seed in range(options.seeds)])
        ways = runs.transpose(1, 2, 0)
        print(f"{name:36}" + "".join(f"{s.mean():7.1%}{s.min():7.1%}{bad.mean():16.1%}" for s, bad in ways))
        means.append(ways[0, 0].mean())
    holds = min(means) >= LEAST_KEPT
    print(f"at least {LEAST_KEPT:.0%} on average: {verdict(holds)}")
    raise SystemExit(0 if holds else 1)


if __name__ == "__main__":
    main()
