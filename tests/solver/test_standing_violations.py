"""Which state is better, on grids that are outside their limits before any switch moves."""

import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from sda_daemon import contingencies, load_network, restore, solve
from sda_daemon.cli import main
from sda_daemon.solver import plan_restoration
from tests.support.grids import line, network_of, small_grid
from tests.support.judges import judge, random_grid
from tests.support.utility_grids import enumerate_utility_grid, utility_grid

INPUTS = Path(__file__).parent / "inputs"


def test_an_overload_that_no_switching_cures_does_not_steer_the_answer():
    run = CliRunner().invoke(main, ["solve", str(INPUTS / "standing-overload.json"), "--json"])
    answer = json.loads(run.stdout)
    assert (answer["initial_loss_kw"], answer["loss_kw"]) == pytest.approx((226.466, 57.414), abs=1e-3)
    spur = {"kind": "overload", "id": "L6", "name": None, "limit": 1, "standing": True}
    assert answer["violations"] == [spur | {"value": pytest.approx(1.022, abs=5e-4)}] and run.exit_code == 3
    assert (
        "stood before" in CliRunner().invoke(main, ["solve", str(INPUTS / "standing-overload.json")]).stdout
    )


def test_nor_does_it_leave_load_dark_after_a_fault():
    network = load_network(INPUTS / "standing-overload-restore.json")
    result = restore(network, ["L3"])
    assert result.unserved_kw == 0 and [each["standing"] for each in result.violations] == [True]
    (case,) = [case for case in contingencies(network) if case["branch"] == "L3"]
    assert (case["unserved_kw"], case["violations"]) == (0, result.violations)


def test_what_stood_before_the_breaker_tripped_still_stands():
    normal = load_network(INPUTS / "standing-overload.json")
    tripped = normal.at(closed=normal.closed & (np.array(normal.branch_ids) != "L1"))
    fault = [normal.branch_index["L3"]]
    assert plan_restoration(tripped, fault, before_fault=normal).unserved_kw == 0
    assert plan_restoration(tripped, fault).unserved_kw > 0


def test_a_restoration_cures_a_violation_if_that_leaves_nobody_dark():
    ties = line("near", "sb", 0.2, 0.2, closed=False, remote=False), line("far", "sb", 2, 2, closed=False)
    document = small_grid({"a": 100, "b": 100}, line("sa", "sa"), line("ab", "ab"), *ties)
    document["buses"][2]["v_min_pu"] = 0.999
    assert not solve(network_of(document), max_pairs=0).feasible
    result = restore(network_of(document), ["ab"])
    assert result.feasible and result.steps[-1] == ("close", "near")


def test_a_great_violation_is_not_traded_for_a_small_new_one():
    branches = line("old", "sa", rating_a=4), line("new", "sa", 0.5, 0.5, closed=False, rating_a=6.4)
    document = small_grid({"a": 100}, *branches)
    assert 1 < judge(document, [False, True]).current_a[0, 1] / 6.4 < 1.02
    assert solve(network_of(document), allow_interruption=True).steps == []


def test_on_300_grids_like_a_utilitys_the_answer_is_that_of_an_enumeration():
    standing = unsafe = trifles = 0
    for document in map(utility_grid, range(300)):
        network, states = network_of(document), enumerate_utility_grid(document)
        result, best = solve(network), states.best(states.reachable)
        assert states.row_of(result.closed) == best, network.name
        assert result.loss_kw == pytest.approx(states.loss_kw[best], rel=1e-6)
        passed = states.excess[best] > 0
        assert sorted(each["standing"] for each in result.violations) == sorted(states.excess[0, passed] > 0)
        of_all = states.best(np.ones_like(states.reachable))
        if of_all != best:
            assert states.row_of(solve(network, allow_interruption=True).closed) == of_all, network.name
        standing, unsafe = standing + passed.any(), unsafe + (of_all != best)
        trifles += states.excess[of_all].sum() > states.excess.sum(axis=1).min() + 1e-9
    assert standing > 150 and unsafe > 10 and trifles > 30


@pytest.mark.parametrize("options", [{}, {"max_pairs": 1}], ids=str)
def test_no_answer_costs_more_than_the_files_state_unless_it_cures_a_violation(options):
    dearer = 0
    for seed in range(300):
        document, rng = random_grid(seed, limits=False), np.random.default_rng(seed)
        start = judge(document, [branch["closed"] for branch in document["branches"]])
        ratings_a = (start.current_a[0] + 3) * rng.choice(
            [0.8, 0.97, 99], len(start.current_a[0]), p=[0.1, 0.1, 0.8]
        )
        for branch, rating_a in zip(document["branches"], ratings_a, strict=True):
            branch["rating_a"] = rating_a
        end = judge(document, solve(network_of(document), **options).closed)
        before, after = ((state.current_a[0] / ratings_a - 1).clip(0) for state in (start, end))
        assert (after <= before + 0.01 * (before > 0) + 1e-9).all(), seed
        if end.loss_kw[0] > start.loss_kw[0] * (1 + 1e-9):
            dearer += 1
            assert ((before > 0) & (after <= (before - 0.01).clip(0))).any(), seed
    assert dearer > 5


def test_three_phases_follow_the_same_rules(tmp_path):
    document = json.loads((INPUTS / "standing-overload.json").read_text())
    script = ["New Circuit.ring basekv=12.66 pu=1 bus1=A MVAsc3=1e7 MVAsc1=1e7"]
    for b in document["branches"]:
        ohms = f"r1={b['r_ohm']} x1={b['x_ohm']} r0={b['r_ohm']} x0={b['x_ohm']} c1=0 c0=0 length=1"
        script += [
            f"New Line.{b['id']} bus1={b['from']} bus2={b['to']} {ohms} normamps={b.get('rating_a', 900)}"
        ]
    for bus in document["buses"][1:]:
        power = f"kW={bus['p_kw']} kvar={bus['q_kvar']}"
        script += [f"New Load.{bus['id']} bus1={bus['id']} kV=12.66 {power} vminpu=0.8"]
    script += ["Open Line.L5 1", "Set VoltageBases=[12.66]", "CalcVoltageBases"]
    (tmp_path / "ring.dss").write_text("\n".join(script))
    result = solve(load_network(tmp_path / "ring.dss"))
    assert result.loss_kw == pytest.approx(57.414, rel=1e-3)
    assert [(each["id"], each["standing"]) for each in result.violations] == [("l6", True)]
