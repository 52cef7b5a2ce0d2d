"""`--prove` and `prove_s`, as a user meets them. The times are ceilings that no test nears."""

import json
import math
import subprocess
import sys

import numpy as np
import pytest

from sda_daemon import InputError, load_network, solve
from sda_daemon.formats import IEEE33
from sda_daemon.solver import method
from sda_daemon.solver.bound import conic, proof
from sda_daemon.solver.bound.branching import BranchAndBound
from tests.solver.test_solve_command import saved, sda_solve
from tests.support.grids import (
    assert_never_fed_backwards,
    document_of,
    line,
    network_of,
    small_grid,
    two_levels,
)
from tests.support.needs import case, expected

IEEE33_KW = 139.5513  # by enumeration, as are the other figures of this grid


def ring(*more, **fields):
    branches = line("sa", "sa"), line("ab", "ab", 3), line("sb", "sb", closed=False)
    return small_grid({"a": 500, "b": 300}, *branches, *more, **fields)


@pytest.fixture
def root_only(monkeypatch):
    monkeypatch.setattr(BranchAndBound, "done", True)


@pytest.mark.parametrize("name", ["civanlar16", "ieee33", "ieee69", "taiwan84", "ieee119"])
def test_the_published_optimum_is_proved(name):
    result = solve(load_network(case(name)), prove_s=100)
    assert result.lower_bound_kw == pytest.approx(expected(name)["best_kw"], abs=0.01)
    assert result.lower_bound_kw < result.loss_kw and result.lower_bound_note is None


@pytest.mark.parametrize(
    ("change", "locked", "best_kw"),
    [
        ({"v_min_pu": 0.94}, [], 139.978),
        ({}, ["7", "9"], 143.711),
        ({"v_min_pu": 0, "v_max_pu": 1e200}, [], IEEE33_KW),
    ],
)
def test_the_bound_follows_limits_and_locks(change, locked, best_kw):
    result = solve(network_of(document_of("ieee33") | change), locked=locked, prove_s=100)
    assert result.lower_bound_kw == pytest.approx(best_kw, abs=1e-3)


def test_a_better_state_that_the_proof_meets_is_returned_with_its_steps(monkeypatch):
    monkeypatch.setattr(method, "best_state", lambda problem, _: problem.start)
    network = load_network(IEEE33)
    assert solve(network).steps == []
    result = solve(network, prove_s=100)
    assert result.open_branches == ["7", "9", "14", "32", "37"] and len(result.steps) == 8


def test_a_better_state_is_not_taken_beyond_the_pairs_allowed():
    result = solve(load_network(IEEE33), max_pairs=1, prove_s=100)
    assert (result.loss_kw, result.lower_bound_kw) == pytest.approx((153.493, IEEE33_KW), abs=1e-3)
    assert "One loses 139.55 kW" in result.lower_bound_note


def test_a_better_state_is_not_taken_if_it_feeds_a_bus_backwards():
    result = solve(two_levels(60), prove_s=100)
    assert result.lower_bound_kw < 0.999 * result.loss_kw and "voltage levels" in result.lower_bound_note
    assert_never_fed_backwards(result)


def test_with_no_time_the_bound_is_still_valid():
    result = solve(load_network(IEEE33), prove_s=1e-9)
    assert result.lower_bound_kw == 0 and "too short" in result.lower_bound_note


@pytest.mark.usefixtures("root_only")
@pytest.mark.parametrize("noise", [1e-4, 1e-2, 1, math.nan])
def test_wrong_multipliers_only_lower_the_bound(monkeypatch, noise):
    network, exact = load_network(IEEE33), conic._clarabel
    root_kw = solve(network, prove_s=100).lower_bound_kw

    def wrong(*arguments):
        x, y = exact(*arguments)
        y[0] *= 1 + noise  # claims a higher bound
        return x, y * np.random.default_rng(0).normal(1, np.nan_to_num(noise), len(y))

    monkeypatch.setattr(conic, "_clarabel", wrong)
    assert 0 <= solve(network, prove_s=100).lower_bound_kw < root_kw < IEEE33_KW


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        (ring(line("t", "sa", -0.1, closed=False, transformer={})), 'branch "t" has a negative resistance'),
        (
            ring(line("c", "ab", 0, 0, switchable=False), line("d", "ab", 0, 0, switchable=False)),
            'branch "d" is on a loop of no impedance',
        ),
        (ring(line("t", "sa", 0, closed=False), v_min_pu=0), 'bus "a" needs a v_min_pu above 0'),
        (ring(line("t", "sa", 0, closed=False), v_max_pu=1e200), 'bus "a" needs a v_max_pu below 100'),
    ],
)
def test_where_an_assumption_fails_there_is_a_note_and_no_bound(tmp_path, document, cause):
    run = sda_solve(saved(tmp_path, document), "--prove", 100, "--json")
    answer = json.loads(run.stdout)
    assert run.exit_code == 0 and answer["lower_bound_kw"] is None
    assert cause in answer["lower_bound_note"] and cause in run.stderr


def test_a_three_phase_network_gets_no_bound():
    result = solve(load_network(case("ieee69").with_name("ieee33-unbalanced.dss")), prove_s=100)
    assert math.isnan(result.lower_bound_kw) and "three phases" in result.lower_bound_note


def test_another_objective_gets_no_bound():
    result = solve(network_of(ring()), objective="voltage", prove_s=100)
    assert math.isnan(result.lower_bound_kw) and "objective" in result.lower_bound_note


@pytest.mark.parametrize("loads_kw", [{"a": 500, "b": 300}, {"a": 0, "b": 0}])
@pytest.mark.parametrize("tie", [[], [line("sb", "sb", closed=False)]])
def test_a_grid_without_loops_or_without_load_is_proved(loads_kw, tie):
    result = solve(network_of(small_grid(loads_kw, line("sa", "sa"), line("ab", "ab"), *tie)), prove_s=100)
    assert result.lower_bound_kw <= result.loss_kw and result.lower_bound.is_met_by(result.after)


def test_limits_that_no_state_meets_are_proved_so(tmp_path):
    run = sda_solve(saved(tmp_path, document_of("ieee33") | {"v_min_pu": 0.95}), "--prove", 100)
    assert run.exit_code == 3 and "It is proved that no radial state is within limits." in run.stdout
    assert "--effort" not in run.stdout


def test_a_source_outside_its_limits_leaves_no_state_within_them():
    result = solve(network_of(ring(sources=[{"bus": "s", "vm_pu": 1.101}])), prove_s=100)
    assert result.lower_bound.none_feasible


def test_the_optimum_is_shown_in_json_on_the_terminal_and_in_the_report(tmp_path):
    answer = json.loads(sda_solve(IEEE33, "--prove", 100, "--json").stdout)
    assert answer["lower_bound_kw"] == pytest.approx(IEEE33_KW, abs=1e-3)
    text, page = (
        sda_solve(IEEE33, "--prove", 100, "--report", tmp_path / "r.html").stdout,
        tmp_path / "r.html",
    )
    for shown in (text, page.read_text()):
        assert "It is proved that no radial state within limits loses less than 139.55 kW" in shown
        assert "is the optimum" in shown and "not proved" not in shown


def test_a_gap_is_rounded_to_the_safe_side():
    flow = solve(load_network(IEEE33)).after
    words = proof.LowerBound(138.159).in_words(flow)  # a gap of 0.99773%
    assert "less than 138.15 kW" in words and "at most 0.998%" in words


@pytest.mark.parametrize("seconds", [0, -1, math.nan, math.inf, "5", True])
def test_a_bad_time_is_refused(seconds):
    with pytest.raises(InputError, match="number of seconds above 0"):
        solve(network_of(ring()), prove_s=seconds)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "clarabel", None)
    run = sda_solve(IEEE33, "--prove", 1)
    assert run.exit_code == 2 and "sda-daemon[prove]" in run.stderr


def test_a_plain_solve_neither_loads_nor_mentions_the_proof():
    code = f"import sys, sda_daemon as s; r = s.solve(s.load_network({str(IEEE33)!r})); "
    code += "print(*r.to_dict(), *sys.modules)"
    words = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "loss_kw" in words
    assert not {"lower_bound_kw", "clarabel", "sda_daemon.solver.bound.choices"} & set(words)
