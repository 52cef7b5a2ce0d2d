"""Replays of what a historian would hold, judged by the loads that it came from."""

import json
from dataclasses import replace

import numpy as np
import pandapower
import pandas as pd
import pytest
from click.testing import CliRunner

import sda_daemon as sda
from benchmarks.measurements import head_amperes, true_saving
from sda_daemon.cli import main
from sda_daemon.formats.profiles import load_own_profiles
from sda_daemon.study.replay import replay
from sda_daemon.study.track import StudyCase
from tests.support.control_room import rings
from tests.support.grid_files import simbench_net
from tests.support.grids import network_of
from tests.support.judges import to_pandapower

HOURS = 144
TIMES = pd.date_range("2024-01-01", periods=HOURS, freq="h")
LEVEL = 0.6 + 0.3 * np.sin(np.arange(HOURS) * np.pi / 12 + 0.1) + np.arange(HOURS) / 5000
GRID = rings()
GRID["branches"][3]["closed"], GRID["branches"][4]["closed"] = False, True  # three loads, and one
FREE = {"operation_cost": 0.1}


@pytest.fixture(scope="module")
def historian():
    """The amperes at both heads and the loss, by pandapower, with the ring open at one branch."""
    net, levels = to_pandapower(GRID), np.linspace(0.2, 1, 5)

    def under(opened):
        net.line["in_service"], rows = net.line.index != opened, []
        for net.load["scaling"] in levels:
            pandapower.runpp(net, numba=False)
            rows.append([*1000 * net.res_line.i_ka[[0, 4]].fillna(0), 1000 * net.res_line.pl_mw.sum()])
        values = np.polynomial.polynomial.polyval(LEVEL, np.polynomial.polynomial.polyfit(levels, rows, 3))
        return pd.DataFrame(values.T, TIMES, ["a01 [A]", "a45 [A]", "loss"])

    return {name: under(line) for name, line in (("a34", 3), ("a23", 2), ("a45", 4))}


def replayed(table, grid=GRID):
    return sda.replay(network_of(grid), measurements=table.drop(columns="loss"), policy=FREE).to_dict()


def test_amperes_give_the_loss_and_the_saving_that_pandapower_finds(historian):
    found = replayed(historian["a34"])
    normal, policy = found["strategies"]["normal"], found["strategies"]["policy"]
    saved_kwh = (historian["a34"].loss - historian["a23"].loss).sum()

    assert normal["energy_lost_kwh"] == pytest.approx(historian["a34"].loss.sum(), rel=0.01)
    assert (policy["open_branches"], policy["energy_saved_kwh"]) == (
        ["a23"],
        pytest.approx(saved_kwh, rel=0.03),
    )
    assert 0 < found["uncertainty"]["policy"]["energy_saved_kwh"] < saved_kwh
    assert found["add_meters"][0]["branch"] == "a23"  # which says how much load the exchange moves
    assert not any(found["measurements"][key] for key in ("missing", "frozen", "days_switched_otherwise"))


@pytest.mark.parametrize(("opened", "recorded"), [("a23", True), ("a23", False), ("a45", False)])
def test_a_day_switched_otherwise_is_counted_and_spoils_no_figure(historian, opened, recorded):
    table, day = historian["a34"].copy(), TIMES.day == 4
    table[day] = historian[opened][day]
    if recorded:
        table["a34 [position]"], table[opened] = day * 1, np.where(day, "open", "closed")
    found = replayed(table)
    account, true_kwh = found["measurements"], historian["a34"].loss[~day | recorded].sum()

    assert (account["days_switched_otherwise"], account["days_switched_unrecorded"]) == (1, 1 - recorded)
    assert found["strategies"]["normal"]["energy_lost_kwh"] == pytest.approx(true_kwh, rel=0.01)


def test_gaps_and_frozen_values_are_counted_and_follow_the_other_meters(historian):
    table = historian["a34"].copy()
    table.iloc[30:60, 0], table.iloc[71:110, 0] = np.nan, table.iloc[70, 0]
    table = table.drop(TIMES[120:130])
    found = replayed(table)
    account = found["measurements"]

    assert [(each["missing"], each["frozen"]) for each in account["points"]] == [(40, 39), (10, 0)]
    assert (account["steps_without_readings"], found["hours"]) == (10, HOURS - 10)
    assert found["strategies"]["normal"]["energy_lost_kwh"] == pytest.approx(table.loss.sum(), rel=0.01)


def test_a_feeder_without_a_meter_is_not_switched_and_its_head_is_the_first_meter_to_add(historian):
    found = replayed(historian["a34"].drop(columns="a45 [A]")[:48])

    assert found["strategies"]["policy"]["operations"] == 0
    assert (found["add_meters"][0]["branch"], found["add_meters"][0]["feeder_unmetered"]) == ("a45", True)


def test_amperes_in_a_wrong_unit_are_refused_by_name(historian):
    with pytest.raises(sda.InputError, match=r"a01 \[A\].* check the units"):
        replayed(1000 * historian["a34"][:24])


def test_the_terminal_and_the_page_give_the_range_the_account_and_the_switch_to_make_remote(tmp_path):
    grid = rings()
    grid["branches"][1]["remote"] = False
    grid["branches"][2]["closed"], grid["branches"][4]["closed"] = False, True
    (tmp_path / "grid.json").write_text(json.dumps(grid))
    day = np.arange(96) % 24 < 12
    table = pd.DataFrame({"a01 [A]": np.where(day, 200, 40), "a45 [A]": np.where(day, 20, 60)}, TIMES[:96])
    (table + LEVEL[:96, None]).to_csv(tmp_path / "export.csv")
    arguments = "replay {0}/grid.json --measurements {0}/export.csv --operation-cost 0.01 --report {0}/r.html"
    result = CliRunner().invoke(main, arguments.format(tmp_path).split())

    for text in (result.output, (tmp_path / "r.html").read_text()):
        for words in ("the policy saves between", "Readings missing: 0", "meter", "remote would add"):
            assert words in text


def test_simbenchs_amperes_give_its_loss_and_most_of_its_saving_though_generation_turns_them_round(tmp_path):
    pandapower.to_json(simbench_net("comm", every=351), str(path := tmp_path / "grid.json"))
    network = sda.load_network(path)
    truth = load_own_profiles(path, network)
    truth = replace(truth, times_s=truth.times_s[0] + 3600 * np.arange(len(truth)))
    known = replay(StudyCase(network, truth))
    seen = sda.replay(network, measurements=head_amperes(network, truth))
    low, high = seen.money_range("policy")

    assert seen.energy_kwh("normal") == pytest.approx(known.energy_kwh("normal"), rel=0.1)
    assert 0.8 * known.figures("policy")["money_saved"] < true_saving(seen, truth)
    assert low < true_saving(seen, truth) < high


def test_with_profiles_too_the_policy_goes_by_the_meters_and_is_judged_by_the_profiles(historian):
    profiles, amperes = pd.DataFrame({"factor": LEVEL}, TIMES), historian["a34"].drop(columns="loss")[:48]
    found = sda.replay(network_of(GRID), profiles, amperes * [1 / 3, 3], policy=FREE)

    assert found.energy_kwh("normal") == pytest.approx(historian["a34"].loss[:48].sum(), rel=1e-3)
    assert found.figures("best_fixed")["open_branches"] == ["a23"] != found.figures("policy")["open_branches"]
