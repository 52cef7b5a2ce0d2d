"""What faults do to the choice of a state: N-1, the energy not supplied, and its price."""

import json

import numpy as np
import pandapower as pp
import pytest
from click.testing import CliRunner

from sda_daemon import InputError, load_network, plan, solve
from sda_daemon.cli import main
from sda_daemon.formats.profiles import load_profiles
from sda_daemon.grid.generation import gross_load_kva
from sda_daemon.study.front import front
from sda_daemon.study.period import Period
from tests.support.grid_files import simbench_net
from tests.support.grids import line, network_of, small_grid
from tests.support.judges import enumerate_states, random_grid
from tests.support.outages import enumerated, indices
from tests.support.restorations import insecure_optimum


def fallible_grid(seed):
    document, rng = random_grid(seed, (7, 10), (2, 2), limits=False), np.random.default_rng(seed)
    for bus in document["buses"]:
        bus |= {"p_kw": abs(bus["p_kw"]) / 4, "q_kvar": bus["q_kvar"] / 8, "customers": 1}
    for branch in document["branches"]:
        branch |= {"r_ohm": branch["r_ohm"] + 0.05, "x_ohm": branch["x_ohm"] + 0.05}
        branch |= {"faults_per_year": rng.uniform(0, 0.5), "repair_h": 5, "remote": bool(rng.random() < 0.3)}
    return document


def judged(document):
    """Each radial state, and its energy not supplied by an enumeration of the faults."""
    states, ens_kwh = enumerate_states(document), []
    for closed in states.closed.tolist():
        state = document | {
            "branches": [b | {"closed": c} for b, c in zip(document["branches"], closed, strict=True)]
        }
        ens_kwh.append(indices(state, *enumerated(state))[2])
    return states, np.array(ens_kwh)


def test_the_most_reliable_state_and_the_best_plan_for_a_price_are_those_of_an_enumeration():
    traded = 0
    for seed in range(8):
        network, (states, ens_kwh) = network_of(document := fallible_grid(seed)), judged(document)
        found = solve(network, objective="reliability")
        assert ens_kwh[states.row_of(found.closed)] == pytest.approx(ens_kwh.min()), seed
        spent = (states.closed != network.closed) @ np.where(network.remote, 1, 100)
        cost = states.loss_kw * 876 + ens_kwh * 8 + spent
        result = plan(network, lost_load_cost=8, secure=False)
        assert result.money_saved == pytest.approx(cost[states.row_of(network.closed)] - cost.min(), abs=1e-3)
        assert result.to_dict()["ens_kwh"] == pytest.approx(ens_kwh[cost.argmin()])
        traded += result.open_branches != plan(network, secure=False).open_branches
    assert traded > 2


def test_the_front_runs_from_the_least_loss_to_the_most_reliable_state():
    network, (states, ens_kwh) = network_of(document := fallible_grid(3)), judged(document)
    options = {"secure": False, "operation_cost": 0, "crew_cost": 0}
    found = front(plan(network, **options), lambda price: plan(network, lost_load_cost=price, **options))
    for state in found:
        row = states.row_of(state.order.end)
        assert (state.loss_kw, state.ens_kwh) == pytest.approx((states.loss_kw[row], ens_kwh[row]))
        beaten = (states.loss_kw < state.loss_kw - 1e-6) & (ens_kwh < state.ens_kwh - 1e-6)
        assert not (state.order.steps and beaten.any())
    assert found[0].is_chosen and found[0].loss_kw == pytest.approx(states.loss_kw.min())
    assert min(state.ens_kwh for state in found) == pytest.approx(ens_kwh.min()) and len(found) > 2


def test_a_plan_keeps_the_contingencies_unless_it_is_told_not_to(tmp_path):
    (path := tmp_path / "grid.json").write_text(json.dumps(insecure_optimum()))
    network, report = network_of(insecure_optimum()), tmp_path / "plan.html"
    kept = CliRunner().invoke(main, ["plan", str(path), "--json", "--report", str(report)])
    assert json.loads(kept.stdout)["open_branches"] == solve(network, secure=True).open_branches
    assert "--no-secure" in kept.stderr and "Loss against reliability" in report.read_text()
    free = CliRunner().invoke(main, ["plan", str(path), "--json", "--no-secure"])
    assert json.loads(free.stdout)["open_branches"] == solve(network).open_branches
    assert "this state makes the contingencies worse" in free.stderr


def test_a_price_must_be_a_number():
    with pytest.raises(InputError, match="lost_load_cost"):
        plan(network_of(insecure_optimum()), lost_load_cost=-1)


def test_faults_are_studied_with_the_generation_that_runs_at_that_step(tmp_path):
    pp.to_json(net := simbench_net("rural", every=700), str(path := tmp_path / "rural.json"))
    network, shapes = load_network(path), net.profiles["load"]
    load_kw = sum(
        shapes[f"{row.profile}_pload"].to_numpy() * row.p_mw * 1000 for row in net.load.itertuples()
    )
    period = Period.repeating(network, load_profiles(path, network, path), 87_600)
    assert gross_load_kva(period.at_its_peak(network)).real.sum() == pytest.approx(load_kw.max(), rel=0.1)
    assert gross_load_kva(period.on_average(network)).real.sum() == pytest.approx(load_kw.mean(), rel=0.1)


def test_a_start_without_a_power_flow_is_left_and_the_answer_says_what_was_not_compared():
    lines = line("long", "sa", 60, 60), line("short", "sa", 0.5, 0.5, closed=False)
    network = network_of(small_grid({"a": 2000}, *lines))
    for result in (solve(network, secure=True), plan(network)):
        assert result.open_branches == ["long"] and "has no power flow" in result.security_note
