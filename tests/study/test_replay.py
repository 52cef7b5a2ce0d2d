"""The strategies, judged by enumeration on a ring and by published figures on the 33-bus grid."""

import csv
import json
from itertools import product

import numpy as np
import pytest
from click.testing import CliRunner

from sda_daemon.cli import main
from sda_daemon.control import Settings
from sda_daemon.formats import IEEE33, load_network
from sda_daemon.formats.profiles import load_profiles
from sda_daemon.study import replay as replaying
from sda_daemon.study.track import StudyCase

OHM = 1 + 0.5j
KV = 10.0
# Four loads on a ring, hour by hour: the heavy end changes sides.
RING_KW = [[900, 300, 100, 100]] * 2 + [[100, 100, 300, 1500]] * 3 + [[400, 400, 400, 400]]
NO_WAITS = ["--policy", "sustain_s=0", "--policy", "min_interval_s=0", "--policy", "min_saving_kw=0"]


def chain_loss_kw(loads_kw):
    """The loss of a line of equal sections, by a ladder iteration that shares nothing with the product."""
    volts = np.full(len(loads_kw), KV * 1000, complex)
    for _ in range(50):
        amps = np.cumsum(np.conj(np.array(loads_kw) * 1000 / volts)[::-1])[::-1]
        volts = KV * 1000 - np.cumsum(OHM * amps)
    return float((OHM.real * abs(amps) ** 2).sum() / 1000)


# By hour, and by the one branch that is open.
RING_LOSS_KW = np.array(
    [[chain_loss_kw(kw[:k]) + chain_loss_kw(kw[k:][::-1]) for k in range(5)] for kw in RING_KW]
)


def write_ring(folder, name="ring", loads_kw=RING_KW, manual=(), **fields):
    branches = [
        {"id": k, "from": k, "to": (k + 1) % 5, "r_ohm": OHM.real, "x_ohm": OHM.imag, "closed": k < 4}
        | {"remote": k not in manual}
        for k in range(5)
    ]
    buses = [{"id": bus, "p_kw": 300 * bool(bus)} for bus in range(5)]
    grid = {"format": 1, "name": name, "base_kv": KV, "sources": [{"bus": 0}], "buses": buses, **fields}
    (folder / f"{name}.json").write_text(json.dumps(grid | {"branches": branches}))
    rows = (",".join(map(str, [hour, *kw])) for hour, kw in enumerate(loads_kw))
    (folder / "loads.csv").write_text("\n".join(["hour,1 kW,2 kW,3 kW,4 kW", *rows]))
    return [folder / f"{name}.json", folder / "loads.csv"]


@pytest.fixture
def ring(tmp_path):
    return write_ring(tmp_path)


def run(*arguments):
    return CliRunner().invoke(main, ["replay", *map(str, arguments)], catch_exceptions=False)


def replays(*arguments):
    result = run(*arguments, "--json")
    assert result.exit_code == 0, result.output
    return [json.loads(line) for line in result.stdout.splitlines()]


def strategies(*arguments):
    (replay,) = replays(*arguments)
    return replay["strategies"]


def test_each_strategy_loses_what_enumeration_says(ring):
    found = strategies(*ring, *NO_WAITS, "--operation-cost", 0)
    best = RING_LOSS_KW.argmin(axis=1)
    assert found["normal"]["energy_lost_kwh"] == pytest.approx(RING_LOSS_KW[:, 4].sum())
    assert found["best_fixed"]["energy_lost_kwh"] == pytest.approx(RING_LOSS_KW.sum(axis=0).min())
    assert found["best_fixed"]["open_branches"] == [str(RING_LOSS_KW.sum(axis=0).argmin())]
    assert found["every_step"]["energy_lost_kwh"] == pytest.approx(RING_LOSS_KW.min(axis=1).sum())
    assert found["policy"]["energy_lost_kwh"] == pytest.approx(RING_LOSS_KW.min(axis=1).sum(), rel=1e-3)
    operations = 2 * np.count_nonzero(np.diff([4, *best]))
    assert [found[name]["operations"] for name in found] == [0, 2, operations, operations, operations]


def test_the_policy_switches_only_after_its_sustain_time(tmp_path):
    (tmp_path / "flat.csv").write_text("time,factor\n00:00,1\n01:00,1")
    found = strategies(IEEE33, tmp_path / "flat.csv", "--policy", "sustain_s=1800")
    assert found["normal"]["energy_lost_kwh"] == pytest.approx(2 * 202.68, abs=0.02)
    assert found["policy"]["energy_lost_kwh"] == pytest.approx(0.5 * 202.68 + 1.5 * 139.55, abs=0.05)
    assert found["policy"]["open_branches"] == ["7", "9", "14", "32", "37"]
    assert found["policy"]["operations"] == 8


def test_the_policy_of_a_config_and_its_budget_hold(ring, tmp_path):
    (tmp_path / "sda.toml").write_text("network = 'ring.json'\n[policy]\ngrid_budget = 2")
    assert strategies(*ring, "--config", tmp_path / "sda.toml")["policy"]["operations"] == 2


def test_money_counts_energy_and_operations(ring):
    found = strategies(*ring, "--price", "0.2", "--operation-cost", "3")["best_fixed"]
    saved_kwh = RING_LOSS_KW[:, 4].sum() - RING_LOSS_KW.sum(axis=0).min()
    assert found["money_saved"] == pytest.approx(0.2 * saved_kwh - 2 * 3)


def best_schedule_saves(per_operation, loss_kw=RING_LOSS_KW):
    """Try every schedule of the ring's five states."""
    schedules = np.array(list(product(range(5), repeat=len(loss_kw))))
    before = np.column_stack([np.full(len(schedules), 4), schedules[:, :-1]])
    wear = ((per_operation[before] + per_operation[schedules]) * (before != schedules)).sum(axis=1)
    return (
        0.1 * loss_kw[:, 4].sum() - (0.1 * loss_kw[range(len(loss_kw)), schedules].sum(axis=1) + wear).min()
    )


@pytest.mark.parametrize(
    ("cost", "crew_cost", "manual"), [(0.2, 0.2, ()), (1, 1, ()), (20, 20, ()), (0.1, 2, (1, 4))]
)
def test_hindsight_is_the_best_of_all_schedules(tmp_path, cost, crew_cost, manual):
    found = strategies(
        *write_ring(tmp_path, manual=manual), "--operation-cost", cost, "--crew-cost", crew_cost
    )
    best = best_schedule_saves(np.where(np.isin(range(5), manual), crew_cost, cost))
    assert found["hindsight"]["money_saved"] == pytest.approx(best)
    assert all(figures["money_saved"] <= best + 1e-6 for figures in found.values())
    assert found["policy"]["crew_operations"] == found["every_step"]["crew_operations"] == 0


def test_hindsight_by_fixed_currents_finds_the_same_and_keeps_the_limits(tmp_path, monkeypatch):
    arguments = [*write_ring(tmp_path, loads_kw=RING_KW * 3, v_min_pu=0.965), "--operation-cost", 3]
    by_ac = strategies(*arguments)
    monkeypatch.setattr("sda_daemon.study.hindsight._AC_WORK", 0)
    found = strategies(*arguments)["hindsight"]
    assert found["violations"] == by_ac["every_step"]["violations"] < by_ac["normal"]["violations"]
    assert found["money_saved"] == pytest.approx(by_ac["hindsight"]["money_saved"])


def test_the_order_leads_to_the_best_single_state(ring, tmp_path):
    found = strategies(*ring, "--order", tmp_path / "order.csv")["best_fixed"]
    with (tmp_path / "order.csv").open(encoding="utf-8-sig") as file:
        steps = [(row["Action"], row["Device id"]) for row in csv.DictReader(file)]
    assert steps == [("Close", "4"), ("Open", *found["open_branches"])]


def test_a_sweep_over_the_cost_prices_each_replay_by_its_own(ring):
    found = replays(*ring, "--policy", "operation_cost=0.2,1")
    assert [replay["operation_cost"] for replay in found] == [0.2, 1]
    saved = [replay["strategies"]["hindsight"]["money_saved"] for replay in found]
    assert saved == pytest.approx([best_schedule_saves(np.full(5, cost)) for cost in (0.2, 1)])


def test_steps_outside_the_limits_are_counted(tmp_path):
    # In the normal state the far end falls by about 3.5%, 7% and 4% in the three spells.
    found = strategies(*write_ring(tmp_path, v_min_pu=0.95))
    assert (found["normal"]["violations"], found["every_step"]["violations"]) == (3, 0)


def test_a_step_without_a_power_flow_is_left_out_of_every_strategy(tmp_path):
    (replay,) = replays(*write_ring(tmp_path, loads_kw=[*RING_KW, [90_000] * 4]))
    assert replay["steps_left_out"] == 1
    assert replay["strategies"]["normal"]["energy_lost_kwh"] == pytest.approx(RING_LOSS_KW[:, 4].sum())
    assert all(figures["violations"] >= 1 for figures in replay["strategies"].values())


def test_loads_that_no_state_can_carry_end_the_replay_at_once(tmp_path):
    result = run(*write_ring(tmp_path, loads_kw=[[90_000] * 4] * 1000))
    assert (result.exit_code, "check their units" in result.stderr) == (3, True)


def test_a_period_of_several_stretches_adds_up(tmp_path, monkeypatch):
    monkeypatch.setattr("sda_daemon.study.track.STRETCH_STEPS", 25)
    monkeypatch.setattr("sda_daemon.study.period.TYPICAL_STEPS", 8)
    found = strategies(*write_ring(tmp_path, loads_kw=RING_KW * 10))
    best = np.tile(RING_LOSS_KW.argmin(axis=1), 10)
    assert found["every_step"]["energy_lost_kwh"] == pytest.approx(10 * RING_LOSS_KW.min(axis=1).sum())
    assert found["every_step"]["operations"] == 2 * np.count_nonzero(np.diff([4, *best]))
    assert found["best_fixed"]["energy_lost_kwh"] == pytest.approx(10 * RING_LOSS_KW.sum(axis=0).min())


@pytest.mark.parametrize("workers", ["pool", "dask"])
def test_a_sweep_gives_the_same_figures_on_any_workers(ring, tmp_path, monkeypatch, workers):
    monkeypatch.setattr("sda_daemon.study.replay.MAX_PROCESSES", 1)
    other = write_ring(tmp_path, "tight", v_min_pu=0.95)[0]
    sweep = [*ring, "--grid", other, "--policy", "min_saving_kw=1,1000", "--operation-cost", 0]
    found = replays(*sweep, "--workers", workers)
    assert found == replays(*sweep, "--workers", "inline")
    grids_and_savings = [(replay["network"], replay["policy"]["min_saving_kw"]) for replay in found]
    assert grids_and_savings == list(product(["ring", "tight"], [1, 1000]))
    assert (
        found[0]["strategies"]["policy"]["operations"] > found[1]["strategies"]["policy"]["operations"] == 0
    )


def test_the_table_shows_a_name_as_text_and_a_sweep_writes_a_report_each(tmp_path):
    files = write_ring(tmp_path, "[red]ring")
    result = run(*files, "--policy", "sustain_s=0,60", "--report", tmp_path / "out.html")
    assert "[red]ring: 6 hours, in 6 steps" in result.stdout
    assert "sustain_s=60" in result.stdout
    assert sorted(path.name for path in tmp_path.glob("*.html")) == ["out-1.html", "out-2.html"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--policy", "patience=3"], "is not one of min_saving_kw"),
        (["--policy", "sustain_s=long"], "give numbers"),
        (["--policy", "grid_budget=1.5"], "grid_budget=1.5"),
        (["--policy", "sustain_s=-1"], "sustain_s=-1"),
        (["--price", "nan"], "not a finite number"),
        (["--scheduler", "somewhere"], "tcp://HOST"),
        (["--report", "no/such/folder.html"], "a folder that exists"),
    ],
)
def test_a_bad_option_is_named(ring, options, message):
    result = run(*ring, *options)
    assert (result.exit_code, message in result.stderr) == (2, True)


def test_a_network_without_profiles_of_its_own_needs_a_file():
    result = run(IEEE33)
    assert (result.exit_code, "carries no profiles" in result.stderr) == (2, True)


def test_a_period_whose_every_step_is_left_out_is_an_error_and_no_saving_of_zero(tmp_path):
    result = run(*write_ring(tmp_path, loads_kw=[[0, 0, 0, 12_000]] * 3))  # too much at the far end alone
    assert (result.exit_code, "nothing to compare" in result.stderr) == (3, True)


def daily_loads_kw(days):
    """The heavy end of the ring changes sides twice a day."""
    return ([[900, 300, 100, 100]] * 8 + [[100, 100, 300, 1500]] * 6 + [[400, 400, 400, 400]] * 10) * days


@pytest.mark.parametrize("cost", [0.05, 1, 5])
def test_on_loads_that_repeat_daily_the_policy_nearly_matches_hindsight(tmp_path, cost):
    found = strategies(*write_ring(tmp_path, loads_kw=daily_loads_kw(21)), "--operation-cost", cost)
    assert found["policy"]["money_saved"] >= 0.96 * found["hindsight"]["money_saved"] > 0


def test_the_policy_s_decisions_do_not_change_when_the_future_does(tmp_path):
    rng, past = np.random.default_rng(1), 60
    loads_kw = np.array(daily_loads_kw(4)) * rng.uniform(0.5, 1.5, (96, 4))
    losses = []
    for future in (loads_kw[past:], loads_kw[past:, ::-1] * 1.5):
        grid, profiles = write_ring(tmp_path, loads_kw=np.vstack([loads_kw[:past], future]).round(1))
        network = load_network(grid)
        settings = Settings.model_validate({"policy": {"operation_cost": 0.1}})
        policy = replaying.replay(StudyCase(network, load_profiles(profiles, network)), settings).strategies[
            "policy"
        ]
        assert policy.operations > 8
        losses.append(policy.loss_kw)
    assert np.array_equal(losses[0][:past], losses[1][:past]) and (losses[0] != losses[1])[past:].all()
