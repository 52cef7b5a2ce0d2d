"""Solves, restorations and plans on three phases, each judged by OpenDSS."""

import json
import re
from itertools import product

import numpy as np
import pytest
from click.testing import CliRunner

from benchmarks.unbalanced_grids import OpenDss, small_feeder
from sda_daemon import contingencies, load_network, outage, plan, restore, solve
from sda_daemon.cli import main
from sda_daemon.grid import feeders, power_flow
from sda_daemon.solver import TieLimits, check_pair
from sda_daemon.solver.sda.job import priced
from sda_daemon.solver.sda.partition import partition
from sda_daemon.solver.state import exchanges, new_state
from sda_daemon.workers.wire import decode, state_bytes, structure_bytes
from tests.support.scripts import IEEE33_UNBALANCED, IEEE123, RING, network_of, saved, shared_script


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    return network_of(tmp_path_factory.mktemp("ring"), RING)


@pytest.fixture(scope="module")
def ieee123():
    return load_network(shared_script(IEEE123))


def replayed(judge, steps):
    """OpenDSS's loss after each step, and the count of its nodes without supply."""
    for action, branch in steps:
        loss_kw = judge.loss_kw(judge.open - {branch} if action == "close" else judge.open | {branch})
        yield loss_kw, int(np.count_nonzero(judge.voltages_pu < 0.5))


def test_ieee123_goes_from_95_98_to_93_99_kw(ieee123):
    result = solve(ieee123)
    assert (result.initial_loss_kw, result.loss_kw) == pytest.approx((95.98, 93.99), abs=0.005)
    assert (result.steps, result.blocked) == ([("close", "sw7"), ("open", "sw5")], None)
    assert plan(ieee123).loss_kw == pytest.approx(93.99, abs=0.005)


def test_five_states_of_ieee123_are_radial_and_supply_every_phase(ieee123):
    switches, found = np.flatnonzero(ieee123.switchable), 0
    for positions in product([False, True], repeat=len(switches)):
        closed = ieee123.closed.copy()
        closed[switches] = positions
        forest = feeders(ieee123.at(closed=closed))
        found += forest.supplied.all() and not len(forest.links) and power_flow(forest.network).converged
    assert found == 5
    dropping = power_flow(ieee123.at(closed=~np.isin(ieee123.branch_ids, ["sw4", "sw7"])))
    assert "would be without phases 2 and 3" in dropping.confirmed().failure
    index = ieee123.branch_index
    assert "one of its phases" in check_pair(ieee123, index["sw8"], index["sw4"], TieLimits())
    assert solve(ieee123, locked=["Sw7"]).steps == []


def test_the_command_reaches_the_best_unbalanced_state_and_writes_it(tmp_path):
    path, files = shared_script(IEEE33_UNBALANCED), [tmp_path / name for name in ("o.dss", "r.html", "o.csv")]
    options = [text for pair in zip(("--out", "--report", "--order"), files, strict=True) for text in pair]
    answer = json.loads(CliRunner().invoke(main, list(map(str, ["solve", path, "--json", *options]))).stdout)
    assert answer["loss_kw"] == pytest.approx(192.391, abs=0.001)
    assert OpenDss(path.read_text() + files[0].read_text()).loss_kw() == pytest.approx(answer["loss_kw"])
    states = list(replayed(OpenDss(path.read_text()), [(s["action"], s["branch"]) for s in answer["steps"]]))
    assert [loss for loss, _ in states[1::2]] == pytest.approx([pair["loss_kw"] for pair in answer["pairs"]])
    assert "192.39" in files[1].read_text()


@pytest.mark.parametrize("seed", [3])
def test_a_feeder_with_single_phase_ties_matches_enumeration_from_a_radial_and_a_meshed_start(tmp_path, seed):
    network, judge = network_of(tmp_path, script := small_feeder(seed)), OpenDss(script)
    result = solve(network)
    assert not any(dark for _, dark in replayed(judge, result.steps))
    best_kw, _ = judge.best_state()
    assert result.loss_kw == pytest.approx(best_kw)
    assert solve(network.at(closed=np.ones_like(network.closed))).loss_kw == pytest.approx(best_kw)
    assert len(solve(network, max_pairs=1).steps) == 2


def test_prices_are_exact_at_fixed_currents_and_rule_out_a_switch_of_more_phases(ring):
    light = ring.at(load_kva=ring.load_kva / 1e3)  # where the voltages, and so the currents, hardly move
    flow, ties = power_flow(light), np.flatnonzero(~ring.closed)
    rows, price = exchanges(new_state(flow, ring.switchable, ring.closed), ties)
    for (m, k, _), promised in zip(rows, price, strict=True):
        after = flow.at(ring.closed ^ np.isin(np.arange(len(ring.closed)), [ties[m], k]))
        change = after.score.loss - flow.score.loss if after.converged else np.inf
        assert promised == pytest.approx(change, rel=2e-3, abs=1e-11)
    assert np.isinf(price).any()


def test_equivalent_networks_price_whole_states_on_three_phases_also_over_the_wire(tmp_path):
    network = network_of(tmp_path, re.sub(r"model=\d", "model=5", small_feeder(2)))  # of constant current
    flow = power_flow(light := network.at(load_kva=network.load_kva / 5))
    job, answers = solve(light).trace.first_round
    assert decode(structure_bytes(job), state_bytes(job), job.loops).run() == answers
    states = [state for answer in answers for state in priced(answer)]
    for watts, switches in states:
        moved = np.isin(np.arange(len(light.closed)), partition(light).switch_branch[list(switches)])
        assert watts == pytest.approx(1000 * (flow.at(light.closed ^ moved).loss_kw - flow.loss_kw), rel=0.01)
    assert max(len(switches) for _, switches in states) > 2


def test_limits_hold_for_each_phase_and_for_unbalance(tmp_path, ring):
    judge, found = OpenDss(RING), []
    for state in judge.radial_states():
        loss_kw, buses = judge.loss_kw(state), judge.circuit.ActiveBus
        unbalance = max(bus.SeqVoltages[2] / bus.SeqVoltages[1] for bus in buses if bus.NumNodes == 3)
        found.append((loss_kw, judge.voltages_pu.min(), unbalance))
    least = min(found)
    result = solve(ring)
    assert (judge.loss_kw(result.open_branches), max(result.buses["unbalance"])) == pytest.approx(least[::2])
    judge.circuit.SetActiveElement("Line.sa")
    amperes = [result.branches[f"i_a_{phase}"][0] for phase in "123"]
    assert amperes == pytest.approx(judge.circuit.ActiveCktElement.CurrentsMagAng[:6:2])
    assert solve(ring, objective="voltage").v_min_pu == pytest.approx(max(v for _, v, _ in found))
    limit = least[2] * 0.99
    strict = solve(network_of(tmp_path, RING + f"var @max_unbalance={limit}"))
    assert strict.loss_kw == pytest.approx(min(kw for kw, _, unbalance in found if unbalance <= limit))
    assert strict.loss_kw > least[0] + 0.1


def test_a_restoration_uses_a_single_phase_tie_only_for_a_single_phase(ring):
    assert restore(ring, ["be"]).steps == [("open", "be"), ("close", "ed")]
    assert restore(ring, ["cd"], locked=["ds"]).unserved_buses == ["d"]
    result = restore(ring, ["Line.BC"])
    *_, (loss_kw, dark) = replayed(OpenDss(RING), result.steps)
    assert (result.loss_kw, dark) == (pytest.approx(loss_kw), 0)
    assert {case["unserved_kw"] for case in contingencies(ring)} == {0}


def test_an_outage_takes_no_phase_from_anybody(ring, ieee123):
    result = outage(ring, ["ab"])
    assert [dark for _, dark in replayed(OpenDss(RING), result.steps + result.return_steps)] == [0] * 4
    assert outage(ieee123, ["sw5"]).loss_kw == pytest.approx(93.99, abs=0.005)


def test_a_plan_shares_out_the_loads_of_its_profiles(ring, tmp_path):
    profiles = saved(tmp_path, "time,c [kW]\n00:00,300\n12:00,1500\n", "loads.csv")
    result, judges = (
        plan(ring, profiles),
        [OpenDss(RING + f"Load.c.kW={kw} kvar={kw / 3}") for kw in (300, 1500)],
    )
    means = [np.mean([judge.loss_kw(state) for judge in judges]) for state in OpenDss(RING).radial_states()]
    assert result.loss_kw == pytest.approx(min(means))


def test_a_replay_counts_each_strategy_as_opendss_does_with_its_regulator(tmp_path):
    script = RING.replace("Line.sa bus1=s", "Line.sa bus1=r") + (
        "New Transformer.reg buses=[s r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.01\n"
        "New RegControl.reg transformer=reg winding=2 vreg=122 band=1 ptratio=60 r=3 ctprim=200\n"
        "CalcVoltageBases\n"
    )
    profiles = saved(tmp_path, "time,c [kW]\n00:00,300\n12:00,2400\n", "loads.csv")
    arguments = ["replay", str(saved(tmp_path, script)), str(profiles), "--operation-cost", "0", "--json"]
    strategies = json.loads(CliRunner().invoke(main, arguments, catch_exceptions=False).stdout)["strategies"]
    states = [{"ds", "ed"}, *OpenDss(RING).radial_states()]
    scripts = [script + f"Load.c.kW={kw} kvar={kw / 3}" for kw in (300, 2400)]
    kwh = 12 * np.array([[OpenDss(each).loss_kw(state) for state in states] for each in scripts])
    lost_kwh = [strategies[name]["energy_lost_kwh"] for name in ("normal", "best_fixed", "every_step")]
    assert lost_kwh == pytest.approx(
        [kwh[:, 0].sum(), kwh.sum(axis=0).min(), kwh.min(axis=1).sum()], rel=1e-4
    )
