import numpy as np
import pytest

from benchmarks.estimation import amperes
from sda_daemon.control import Controller, Now, Settings, events
from sda_daemon.control.telemetry.estimation.meters import FLOW_CURRENT, Meter
from sda_daemon.formats.build import build
from sda_daemon.formats.schema import Document
from sda_daemon.grid import feeders, power_flow
from sda_daemon.protocol.telemetry import Telemetry
from tests.support.control_room import ieee33

NETWORK = build(Document.model_validate(ieee33()))
BUSES, BRANCHES = NETWORK.bus_ids, NETWORK.branch_ids


def noisy_loads(rng):
    truth = power_flow(NETWORK.at(load_kva=NETWORK.load_kva * rng.uniform(0.7, 1.3, 33)))
    return truth, noisy(truth.network.load_kva, rng)


def noisy(kva, rng):
    return kva + 0.01 * np.abs(kva) * (rng.normal(size=len(kva)) + 1j * rng.normal(size=len(kva)))


def powers(ids, kva, chosen):
    return [(ids[k], kva[k].real, kva[k].imag) for k in chosen]


def is_redundant(truth, branch):
    """An error no larger than one of the loads beyond could as well be that load's meter's."""
    beyond = ~feeders(NETWORK.at(closed=NETWORK.closed & (np.arange(37) != branch))).supplied
    return 0.3 * abs(truth.from_kva[branch]) > np.abs(truth.network.load_kva[beyond]).max()


def live_state(**readings):
    controller = Controller(NETWORK, Settings())
    controller.handle(events.TelemetryReceived("ftu", Telemetry(0.0, **readings).encode()), Now(0, 0))
    controller.live.picture(Now(0, 0))
    return controller.live


@pytest.mark.parametrize("seed", range(3))
def test_the_estimate_is_power_grid_models_on_the_same_noisy_powers(seed):
    pgm = pytest.importorskip("power_grid_model")
    rng, circuit, metered = np.random.default_rng(seed), NETWORK.circuit, np.arange(0, 32, 3)
    truth, load_kva = noisy_loads(rng)
    flow_kva = noisy(truth.from_kva, rng)
    live = live_state(loads=powers(BUSES, load_kva, range(1, 33)), flows=powers(BRANCHES, flow_kva, metered))
    ours = power_flow(NETWORK.at(load_kva=live.picture(Now(0, 0)).load_kva))

    def table(kind, count, first_id, **columns):
        rows = pgm.initialize_array("input", kind, count)
        for name, values in {"id": first_id + np.arange(count), **columns}.items():
            rows[name] = values
        return kind, rows

    volts, read = 1000 * NETWORK.base_kv[0], 1000 * np.concatenate([load_kva[1:], flow_kva[metered]])
    ohm, least = (
        circuit.z[:32] * NETWORK.base_kv[0] ** 2,
        [100] * 32 + [0.1 * np.sqrt(3) * volts] * len(metered),
    )
    ends = {
        "from_node": circuit.from_bus[:32],
        "to_node": circuit.to_bus[:32],
        "from_status": 1,
        "to_status": 1,
    }
    sensors = {
        "measured_object": [*range(200, 232), *(100 + metered)],
        "measured_terminal_type": [pgm.MeasuredTerminalType.load] * 32 + [0] * len(metered),
        "power_sigma": np.sqrt(2) * np.hypot(0.01 * np.abs(read), least),  # of both parts together
    }
    tables = [
        table("node", 33, 0, u_rated=volts),
        table("line", 32, 100, r1=ohm.real, x1=ohm.imag, c1=0, tan1=0, **ends),
        table("sym_load", 32, 200, node=np.arange(1, 33), status=1, type=0),
        table("source", 1, 300, node=0, status=1, u_ref=1),
        table("sym_voltage_sensor", 1, 400, measured_object=0, u_measured=volts, u_sigma=0.01),
        table("sym_power_sensor", len(read), 500, p_measured=read.real, q_measured=read.imag, **sensors),
    ]
    theirs = pgm.PowerGridModel(dict(tables)).calculate_state_estimation(calculation_method="newton_raphson")
    their_kva = (theirs["line"]["p_from"] + 1j * theirs["line"]["q_from"]) / 1000
    assert np.abs(ours.voltage_pu) == pytest.approx(theirs["node"]["u_pu"], abs=5e-6)
    assert ours.from_kva[:32] == pytest.approx(their_kva, abs=0.1)
    assert np.abs(power_flow(NETWORK.at(load_kva=load_kva)).from_kva[:32] - their_kva).max() > 1


def test_an_ammeter_that_is_30_percent_off_is_named_and_a_good_one_never():
    named = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        (truth, load_kva), metered = noisy_loads(rng), np.union1d([0], rng.choice(32, 7, replace=False))
        read_a = amperes(truth) * rng.normal(1, 0.01, 37)
        bad = int(rng.choice([k for k in metered if is_redundant(truth, k)]))
        read_a[bad] *= rng.choice([0.7, 1.3])
        currents = [(BRANCHES[k], read_a[k]) for k in metered]
        live = live_state(loads=powers(BUSES, load_kva, range(1, 33)), flow_currents=currents)
        live.picture(Now(5, 5))
        assert live.metering.estimation.findings.left_out <= {Meter(FLOW_CURRENT, bad)}
        named.append(len(live.metering.estimation.findings.left_out))
    assert sum(named) >= 95
