"""The estimator on three phases. The meters read what OpenDSS finds under other loads than the script's."""

import json

import numpy as np
import pytest

from benchmarks.unbalanced_grids import OpenDss
from sda_daemon.control import Controller, Now, Settings, events
from sda_daemon.control.telemetry.estimation.margins import StateErrors
from sda_daemon.grid import power_flow
from tests.support.scripts import RING, network_of

TRUTH = RING + "Set LoadMult=1.3\nLoad.e.kW=400 kvar=80"


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    return network_of(tmp_path_factory.mktemp("ring"), RING)


def reading(judge, line, kind):
    judge.circuit.SetActiveElement(f"Line.{line}")
    element = judge.circuit.ActiveCktElement
    kva = element.Powers.view(complex)[: element.NumPhases].sum()
    worst_a = np.abs(element.Currents.view(complex)).max()
    return {"branch": line} | (
        {"i_a": worst_a} if kind == "currents" else {"p_kw": kva.real, "q_kvar": kva.imag}
    )


@pytest.mark.parametrize("kind", ["powers", "currents"])
def test_meters_on_the_head_and_a_lateral_give_the_loss_that_opendss_has(ring, kind):
    judge, controller, now = OpenDss(TRUTH), Controller(ring, Settings()), Now(1.0, 1.8e9)
    expected_kw = judge.loss_kw()
    states = zip(ring.branch_ids, np.where(ring.closed, "closed", "open").tolist(), strict=True)
    message = {"ts": now.epoch_s, "switches": [{"branch": id_, "state": state} for id_, state in states]}
    message["flows"] = [reading(judge, line, kind) for line in ("sa", "be")]
    controller.handle(events.TelemetryReceived("ftu", json.dumps(message).encode()), now)
    estimate = controller.present(now).network
    assert power_flow(ring).loss_kw < 0.6 * expected_kw
    assert power_flow(estimate).loss_kw == pytest.approx(expected_kw, rel=0.05)
    assert estimate.load_kva[ring.bus_index["e"]].real == pytest.approx(1.3 * 400, rel=0.05)


def test_an_error_in_a_load_of_one_phase_moves_that_phase_as_in_opendss(ring):
    errors_kva = np.zeros((len(ring.bus_ids), 1), complex)
    errors_kva[ring.bus_index["e"]] = 10 + 2j
    before, after = OpenDss(RING), OpenDss(RING + "Load.e.kW=260 kvar=52")
    assert before.loss_kw() < after.loss_kw()
    more_a = reading(after, "be", "currents")["i_a"] - reading(before, "be", "currents")["i_a"]
    margin_pu = StateErrors(power_flow(ring), errors_kva).margins.current[ring.branch_index["be"]]
    assert margin_pu * 1000 / np.sqrt(3) / 12.47 == pytest.approx(3 * more_a, rel=0.05)
