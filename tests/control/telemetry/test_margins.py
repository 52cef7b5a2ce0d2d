"""The estimate's margins, against the spread of true power flows."""

import numpy as np
import pytest
from pandapower.networks import mv_oberrhein

from benchmarks.estimation import trial
from sda_daemon import from_pandapower
from sda_daemon.control.telemetry.estimation.margins import LIMIT_SIGMAS, StateErrors
from sda_daemon.formats.build import build
from sda_daemon.formats.schema import Document
from sda_daemon.grid import power_flow
from tests.support.control_room import ieee33


@pytest.mark.parametrize("moved", [("35",), ("35", "9")], ids=["looped", "radial"])
def test_the_margin_of_a_change_is_the_spread_of_that_change(moved):
    network = build(Document.model_validate(ieee33()))
    network = network.at(load_kva=network.load_kva / 5)  # where a power flow is nearly linear
    errors_kva = network.load_kva[:, None] * np.random.default_rng(0).normal(0, 0.1, (33, 64))
    start, closed = power_flow(network), network.closed ^ np.isin(network.branch_ids, moved)

    def sizes(flow):
        return np.concatenate([np.abs(flow.solution.current), np.abs(flow.voltage_pu)])

    truths = [power_flow(network.at(load_kva=network.load_kva + errors)) for errors in errors_kva.T]
    changes = np.array([sizes(truth.at(closed)) - sizes(truth) for truth in truths])
    spread = np.sqrt(np.mean((changes - sizes(start.at(closed)) + sizes(start)) ** 2, axis=0))
    margins = StateErrors(start.at(closed), errors_kva).margins_of_change(StateErrors(start, errors_kva))
    for found, expected in zip(margins, np.split(spread, [len(closed)]), strict=True):
        assert found / LIMIT_SIGMAS == pytest.approx(expected, rel=0.1, abs=0.1 * expected.max())


@pytest.mark.parametrize("seed", [213, 967])
def test_an_overloaded_transformer_is_relieved_through_no_loop_that_could_load_it_more(seed):
    """In these seeds the estimate alone has a loop between the substations just below the start."""
    outcome = trial(from_pandapower(mv_oberrhein()), seed)
    assert not outcome.breaks_limits
    assert not outcome.unrelieved


@pytest.mark.parametrize("moved", [("35",), ("35", "9")], ids=["looped", "radial"])
def test_the_error_of_the_loss_is_that_of_true_power_flows(moved):
    network = build(Document.model_validate(ieee33()))
    network = network.at(
        load_kva=network.load_kva / 5, closed=network.closed ^ np.isin(network.branch_ids, moved)
    )
    errors_kva = network.load_kva[:, None] * np.random.default_rng(0).normal(0, 0.01, (33, 8))
    flow = power_flow(network)
    true_kw = [power_flow(network.at(load_kva=network.load_kva + each)).loss_kw for each in errors_kva.T]
    expected_kw = np.array(true_kw) - flow.loss_kw
    assert StateErrors(flow, errors_kva).loss_kw == pytest.approx(expected_kw, abs=0.03 * expected_kw.max())
