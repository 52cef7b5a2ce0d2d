"""`sda plan` against enumeration."""

import csv
import json
from copy import deepcopy

import numpy as np
import pytest
from click.testing import CliRunner

from sda_daemon import InputError, load_network, plan
from sda_daemon.cli import main
from tests.support.grids import document_of, line, network_of, small_grid, two_substations
from tests.support.judges import enumerate_states, judge, random_grid
from tests.support.needs import ROOT

REMOTE = ["6", "11", "28", "33", "35", "37"]


def ieee33():
    document = document_of("ieee33")
    for branch in document["branches"]:
        branch["remote"] = branch["id"] in REMOTE
    return document


def write_profiles(path, document, factors):
    """An hour for each row of factors, by bus."""
    header = ["hour", *(f"{bus['id']} [pu]" for bus in document["buses"])]
    with path.open("w") as file:
        csv.writer(file).writerows([header, *([hour, *row] for hour, row in enumerate(factors))])
    return path


def at_step(document, factors):
    document = deepcopy(document)
    for bus, factor in zip(document["buses"], factors, strict=True):
        bus["p_kw"], bus["q_kvar"] = bus["p_kw"] * factor, bus["q_kvar"] * factor
    return document


def broken_limits(document, states):
    ratings_a = [branch.get("rating_a", np.inf) for branch in document["branches"]]
    v = states.voltage_pu
    return np.hstack([v < document["v_min_pu"], v > document["v_max_pu"], states.current_a > ratings_a])


@pytest.mark.parametrize(
    ("days", "money_saved", "opened"),
    [(1, 118.32, "6 11 34 36 37"), (30, 4129.62, "6 11 34 36 37"), (180, 26360.34, "7 9 14 32 37")],
)
def test_the_33_bus_grid_gets_the_plan_that_enumeration_found(days, money_saved, opened):
    found = plan(network_of(ieee33()), horizon_days=days, price=0.1, operation_cost=5, crew_cost=150)
    assert found.open_branches == opened.split()
    assert found.money_saved == pytest.approx(money_saved, abs=0.01)
    assert sum(each.saving - each.cost for each in found.paybacks) == pytest.approx(money_saved, abs=0.01)


@pytest.mark.parametrize(("steps", "seeds", "slack"), [(4, range(60), 1e-6), (48, range(60, 72), 2e-3)])
def test_mixed_costs_and_several_steps_match_enumeration(steps, seeds, slack, tmp_path):
    """With more steps than typical ones, a close call may go either way."""
    within_limits = 0
    for seed in seeds:
        document, rng = random_grid(seed, buses=(8, 14), loops=(2, 4)), np.random.default_rng(seed)
        for branch in document["branches"]:
            branch["remote"] = bool(rng.random() < 0.5)
        factors = rng.uniform(0.2, 1.1, (steps, len(document["buses"]))).round(3)
        closed = enumerate_states(document).closed
        states = [judge(at_step(document, row), closed) for row in factors]
        energy_kwh, outside = 24 / steps * sum(s.loss_kw for s in states), sum(~s.feasible for s in states)
        network = network_of(document)
        costs = np.array([0.001, 0.01]) * np.nanmin(energy_kwh) * rng.uniform(0.1, 1)
        money = 0.1 * 10 * energy_kwh + (closed != network.closed) @ np.where(network.remote, *10 * costs)
        profiles = write_profiles(tmp_path / "loads.csv", document, factors)
        found = plan(
            network,
            profiles,
            horizon_days=10,
            operation_cost=10 * costs[0],
            crew_cost=10 * costs[1],
            secure=False,
            allow_interruption=True,
        )
        row, start = (
            np.flatnonzero((closed == state).all(axis=1))[0] for state in (found.closed, network.closed)
        )
        assert found.money_saved == pytest.approx(money[start] - money[row], abs=1e-6 * money[start]), seed
        assert found.steps_outside == outside[row], seed
        broken = np.any([broken_limits(document, each) for each in states], axis=0)
        allowed = (broken <= broken[start]).all(axis=1)
        assert allowed[row] and outside[row] <= outside[start], seed
        if not outside.min():
            within_limits += 1
            assert found.feasible and money[row] <= money[outside == 0].min() * (1 + slack), seed
    assert within_limits > len(seeds) / 2


def ring(**remote):
    """Four loads on a ring that is open at its last branch."""
    ends = ["sa", "ab", "bc", "cd", "ds"]
    branches = [line(k, k, closed=k != "ds", remote=remote.get(k, False)) for k in ends]
    return small_grid(dict.fromkeys("abcd", 300), *branches)


def test_a_remote_open_point_is_kept_where_that_costs_little():
    document = ring(cd=True)
    kw = judge(document, [[k != n for k in range(5)] for n in (2, 3)]).loss_kw
    dearer = (kw[1] - kw[0]) * 24 * 0.1
    for worth, opened in ((0, "bc"), (0.9 * dearer, "bc"), (1.1 * dearer, "cd")):
        found = plan(network_of(document), horizon_days=1, prefer_remote=worth, operation_cost=0, crew_cost=0)
        assert (found.open_branches, found.cost) == ([opened], 0)


def test_live_switching_and_the_switches_to_make_remote_are_valued(tmp_path):
    factors = [[0, 4, 1, 1, 1]] * 12 + [[0, 1, 1, 1, 1]] * 12
    states = [[k != n for k in range(5)] for n in (1, 2)]
    morning, evening = (judge(at_step(ring(), row), states).loss_kw for row in (factors[0], factors[-1]))
    daily = 0.1 * 12 * (min(morning + evening) - min(morning) - min(evening)) - 4 * 0.05
    profiles = write_profiles(tmp_path / "loads.csv", ring(), factors)
    costs = {"horizon_days": 100, "operation_cost": 0.05, "crew_cost": 5}
    remote = plan(network_of(ring(ab=True, bc=True)), profiles, **costs)
    assert daily > 0 and remote.live_money_saved == pytest.approx(100 * daily)
    manual = plan(network_of(ring()), profiles, **costs).to_dict()
    assert manual["live_money_saved"] == 0
    assert {switch["branch"] for switch in manual["make_remote"][0]["switches"]} == {"ab", "bc"}
    assert manual["make_remote"][0]["money_saved"] == pytest.approx(100 * daily)


def test_a_horizon_that_breaks_off_counts_the_steps_that_it_covers(tmp_path):
    profiles = write_profiles(tmp_path / "loads.csv", ring(), [[1] * 5] * 24 + [[0] * 5] * 24)
    one, three = (plan(network_of(ring()), profiles, horizon_days=days).energy_saved_kwh for days in (1, 3))
    assert (
        three
        == pytest.approx(2 * one)
        == pytest.approx(plan(network_of(ring()), horizon_days=2).energy_saved_kwh)
    )


@pytest.mark.parametrize(
    "options",
    [
        {"horizon_days": 0},
        {"price": -1},
        {"crew_cost": float("nan")},
        {"operation_cost": "5"},
        {"profiles": [1]},
    ],
)
def test_a_bad_argument_is_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        plan(network_of(ring()), **options)


def test_the_command_prints_each_pair_and_writes_its_files(tmp_path):
    grid, out, order, report = (
        tmp_path / name for name in ("grid.json", "out.json", "order.csv", "plan.html")
    )
    grid.write_text(json.dumps(ieee33()))
    arguments = ["plan", str(grid), "--horizon-days", "30", "--operation-cost", "5", "--crew-cost", "150"]
    files = ["--out", str(out), "--order", str(order), "--report", str(report)]
    printed = CliRunner().invoke(main, [*arguments, *files], catch_exceptions=False)
    assert printed.exit_code == 0 and "4,130 EUR" in printed.stdout and "payback" in printed.stdout
    assert load_network(out).open_branches == ["6", "11", "34", "36", "37"]
    assert len(order.read_text().splitlines()) == 5 and "4,130 EUR" in report.read_text()
    told = json.loads(CliRunner().invoke(main, [*arguments, "--json"]).stdout)
    assert (told["cost"], told["money_saved"]) == pytest.approx((20, 4129.62), abs=0.01)
    assert told["energy_saved_kwh"] == pytest.approx(720 * (told["initial_loss_kw"] - told["loss_kw"]))
    assert all(pair["payback_days"] == pytest.approx(10 / (2.4 * pair["gain_kw"])) for pair in told["pairs"])


def test_limits_that_no_state_meets_end_with_status_3(tmp_path):
    (tmp_path / "grid.json").write_text(json.dumps(ring() | {"v_min_pu": 0.999}))
    printed = CliRunner().invoke(main, ["plan", str(tmp_path / "grid.json")])
    assert (printed.exit_code, "No state within limits" in printed.stdout) == (3, True)


def test_by_default_a_remote_operation_costs_1_and_a_crews_100():
    found = plan(network_of(ring(ds=True)))
    kw = judge(ring(), [[k != n for k in range(5)] for n in (4, 2)]).loss_kw
    assert (found.open_branches, found.cost) == (["bc"], 101)
    assert found.to_dict()["pairs"][0]["saving_per_year"] == pytest.approx((kw[0] - kw[1]) * 876)
    assert plan(network_of(ring(ds=True)), horizon_days=1).steps == []


def test_an_overload_that_no_state_cures_does_not_steer_the_plan(tmp_path):
    document = json.loads((ROOT / "tests/solver/inputs/standing-overload.json").read_text())
    factors = np.linspace(0.5, 1, 40)[:, None] * [1, 1, 1, 1, 1, 0] + [0, 0, 0, 0, 0, 1]
    found = plan(
        network_of(document), write_profiles(tmp_path / "loads.csv", document, factors), horizon_days=90
    )
    (violation,) = found.to_dict()["violations"]
    assert (found.open_branches, found.steps_outside, violation["standing"]) == (["L3"], 40, True)
    assert violation["value"] == pytest.approx(judge(document, found.closed).current_a[0, -1] / 9.45)


def test_a_plan_keeps_to_a_safe_order_unless_it_may_interrupt():
    network = two_substations(line("other", "bs", 1, 1, closed=False), va_deg=14)
    assert plan(network).steps == [("close", "other"), ("open", "2")]
    found = plan(network, allow_interruption=True)
    assert (found.steps, found.interrupted_buses) == ([("open", "2"), ("close", "tie")], ["b"])
    assert sum(each.saving - each.cost for each in found.paybacks) == pytest.approx(found.money_saved)
