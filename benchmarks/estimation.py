"""Plans made from amperes, judged on the true grid: `python -m benchmarks.estimation`.

The heads of the feeders and a random fifth of the switches report their currents, with 1% of noise, and no
load is measured. Each district's load is off by up to 30%, and each bus's by up to 10% more. A controller in
`auto` runs in virtual time, and every state that it switches through is put to the true loads.
A plan that new readings cut short is followed by another, so the saving is that of the state it settles in.
Before that, a real daemon on a large grid gets the amperes of its feeders' heads, to show what that costs.
"""

import time
from typing import NamedTuple

import numpy as np
import psutil

from benchmarks.cases import BenchmarkGrid
from benchmarks.rig import command_line, connected, packet, running, verdict
from sda_daemon.control import Controller, Now, Settings, effects, events
from sda_daemon.grid import DARK, SOURCE, Flow, Network, feeders, power_flow
from sda_daemon.grid.network import BASE_KVA, Floats, Ints
from sda_daemon.protocol.telemetry import Position, SwitchReading, Telemetry
from sda_daemon.solver import Solver
from sda_daemon.solver.ordering.safety import worse_limit

LEAST_KEPT = 0.9
MOST_CORES = 0.3
DISTRICTS = 12
NOISE = 0.01
_SETTINGS = {
    "mode": "auto",
    "policy": {"sustain_s": 0, "min_interval_s": 0, "operation_cost": 0, "secure": False},
    "switching": {"settle_s": 0},
}
_EPOCH_S = 1.8e9
_WARM_UP_S = _REPEAT_S = 10


class Trial(NamedTuple):
    saved_kw: float
    possible_kw: float  # with full knowledge
    breaks_limits: bool  # a state on the way is outside them, and further than the start
    false_alarm: bool
    unrelieved: bool  # it ends outside its limits, and with full knowledge it would not


def by_district(network: Network, rng: np.random.Generator) -> Floats:
    """Districts begin at each feeder's head and at random buses, and reach down to the next."""
    tree = feeders(network)
    level = rng.uniform(0.7, 1.3, len(network.bus_ids))
    begins = rng.random(len(level)) < DISTRICTS / len(level)
    for bus in tree.order.tolist():
        if not begins[bus] and tree.feeder[bus] >= 0 and tree.feeder[tree.parent_bus[bus]] >= 0:
            level[bus] = level[tree.parent_bus[bus]]
    return level * rng.uniform(0.9, 1.1, len(level))


def amperes(flow: Flow) -> Floats:
    """At the `from` end of each branch."""
    network, bus = flow.network, flow.network.circuit.from_bus
    kv = np.maximum(np.abs(flow.voltage_pu[bus]), 1 / BASE_KVA) * network.base_kv[bus]
    return np.asarray(np.abs(flow.from_kva) / (np.sqrt(3) * kv))


def metered_branches(network: Network, rng: np.random.Generator) -> Ints:
    feeder, switches = feeders(network).feeder, np.flatnonzero(network.switchable)
    return np.union1d(feeder[feeder >= 0], rng.choice(switches, len(switches) // 5, replace=False))


def report(truth: Flow, metered: Ints, ts: float, rng: np.random.Generator, positions: bool = True) -> bytes:
    network, ids = truth.network, truth.network.branch_ids
    read_a = amperes(truth)[metered] * rng.normal(1, NOISE, len(metered))
    switches = [
        SwitchReading(ids[k], Position.CLOSED if network.closed[k] else Position.OPEN)
        for k in np.flatnonzero(network.switchable & positions)
    ]
    currents = [(ids[k], i_a) for k, i_a in zip(metered, read_a, strict=True)]
    return Telemetry(ts, switches=switches, flow_currents=currents, interrogable=True).encode()


def trial(network: Network, seed: int) -> Trial:
    rng = np.random.default_rng(seed)
    start = truth = power_flow(network.at(load_kva=network.load_kva * by_district(network, rng)))
    metered, controller = (
        metered_branches(network, rng),
        Controller(network, Settings.model_validate(_SETTINGS)),
    )
    solver, at_s, breaks, false_alarm = Solver(tie_limits=controller.tie_limits), 0.0, False, False
    waiting: list[events.Event] = [events.TelemetryReceived("ftu", report(truth, metered, _EPOCH_S, rng))]
    while at_s < 60:
        if not waiting:
            at_s, waiting = max(at_s, controller.next_deadline() or 0.0), [events.Tick()]
            at_s = np.inf if controller.next_deadline() is None else at_s
            continue
        for effect in controller.handle(waiting.pop(0), Now(at_s, _EPOCH_S + at_s)):
            match effect:
                case effects.Solve():
                    waiting.append(events.Solved(effect.answer(solver)))
                case effects.Prepare():
                    waiting.append(events.Prepared(effect.command_id))
                case effects.Interrogate():
                    answer = report(truth, metered[:0], _EPOCH_S + (at_s := at_s + 0.01), rng)
                    waiting.append(events.TelemetryReceived("ftu", answer))
                case effects.Record():
                    false_alarm |= effect.details.get("alarm") in ("model_mismatch", "bad_meter")
                case effects.Send(command):
                    closed, at_s = truth.network.closed.copy(), at_s + 0.01
                    closed[network.branch_index[command.branch]] = command.action == "close"
                    truth = truth.at(closed)
                    breaks |= not truth.feasible and (start.feasible or _further_out(truth, start))
                    waiting.append(
                        events.TelemetryReceived("ftu", report(truth, metered, _EPOCH_S + at_s, rng))
                    )
    best = Solver(tie_limits=controller.tie_limits).solve(start.network).safe()
    unrelieved = best.after.feasible and not truth.feasible
    return Trial(start.loss_kw - truth.loss_kw, start.loss_kw - best.loss_kw, breaks, false_alarm, unrelieved)


def _further_out(flow: Flow, start: Flow) -> bool:
    return worse_limit(flow, start) is not None


def advice_s(network: Network, readings: int = 200) -> float:
    """The median CPU time from a report of every meter, under loads that have all moved, to the advice."""
    rng, controller = np.random.default_rng(0), Controller(network, Settings())
    metered, solver, times_s = metered_branches(network, rng), Solver(), []
    for n in range(readings):
        truth = power_flow(network.at(load_kva=network.load_kva * by_district(network, rng)))
        now = Now(float(n), _EPOCH_S + n)
        waiting = [events.TelemetryReceived("ftu", report(truth, metered, now.epoch_s, rng)), events.Tick()]
        began_s = time.thread_time()
        while waiting:
            batch = controller.handle(waiting.pop(0), now)
            waiting += [events.Solved(e.answer(solver)) for e in batch if isinstance(e, effects.Solve)]
        times_s.append(time.thread_time() - began_s)
    return float(np.median(times_s))


def cores(case: BenchmarkGrid, seconds: int) -> tuple[float, int]:
    """The processor time that `sda run` takes each second, and the heads that report to it once a second."""
    network, rng = case.network, np.random.default_rng(0)
    heads, scale = np.setdiff1d(feeders(network).feeder, [SOURCE, DARK]), by_district(network, rng)
    with running(case) as rig, connected(rig.broker) as link:
        daemon, topic = psutil.Process(rig.daemon.process.pid), rig.topics.telemetry("ftu")
        for second in range(-_WARM_UP_S, seconds):
            if second == 0:
                began_s, used_s = time.monotonic(), _cpu_s(daemon)
            next_s, scale = time.monotonic() + 1, scale * rng.normal(1, NOISE, len(scale))
            truth = power_flow(network.at(load_kva=network.load_kva * scale))
            payload = report(truth, heads, time.time(), rng, positions=second % _REPEAT_S == 0)
            link.sendall(packet(topic, payload))
            time.sleep(max(next_s - time.monotonic(), 0))
        return (_cpu_s(daemon) - used_s) / (time.monotonic() - began_s), len(heads)


def _cpu_s(daemon: psutil.Process) -> float:
    """With that of its workers."""
    return float(sum(sum(each.cpu_times()[:2]) for each in (daemon, *daemon.children())))


def main() -> None:
    from pandapower.networks import mv_oberrhein

    from benchmarks.peers.tools import pandapower_loss
    from sda_daemon import from_pandapower

    parser = command_line(__doc__, "ieee119")
    parser.add_argument("--seeds", type=int, default=1000)
    parser.add_argument("--seconds", type=int, default=60, help="for which the daemon's cost is measured")
    options = parser.parse_args()
    used, heads = cores(BenchmarkGrid.read(options.cases, "synthetic10000"), options.seconds)
    print(f"synthetic10000, amperes at {heads} heads each second: the daemon takes {used:.2f} cores")
    print(f"at most {MOST_CORES}: {verdict(used <= MOST_CORES)}", flush=True)
    case, holds = BenchmarkGrid.read(options.cases, options.case), True
    for name, network in ((options.case, case.network), ("mv_oberrhein", from_pandapower(mv_oberrhein()))):
        trials = [trial(network, seed) for seed in range(options.seeds)]
        saved, possible, breaks, alarms, unrelieved = np.array(trials).T
        kept = np.minimum(saved, possible).sum() / possible.sum()
        holds &= kept >= LEAST_KEPT and not breaks.any()
        print(
            f"{name}: {kept:.1%} of the saving kept; of {options.seeds} seeds, "
            f"{breaks.sum():.0f} break a limit {np.flatnonzero(breaks).tolist()}, "
            f"{unrelieved.sum():.0f} stay outside one, {(saved < 0).sum()} add loss, "
            f"and {alarms.sum():.0f} raise a false alarm",
            flush=True,
        )
    loss, peer_s = pandapower_loss(case.document), []
    for _ in range(30):
        began_s = time.thread_time()
        loss(case.network.closed)
        peer_s.append(time.thread_time() - began_s)
    flows = advice_s(case.network) / np.median(peer_s)
    print(f"{options.case}: reading to advice takes {flows:.2f} pandapower power flows")
    print(f"no limit broken, and at least {LEAST_KEPT:.0%} kept: {verdict(holds)}")
    raise SystemExit(0 if holds and used <= MOST_CORES else 1)


if __name__ == "__main__":
    main()
