import numpy as np
import pandapower as pp
import pytest

from sda_daemon import load_network, solve
from sda_daemon.solver import Solver, TieLimits, check_open, check_pair
from tests.support.grids import document_of, line, network_of, two_substations
from tests.support.judges import random_grid, to_pandapower
from tests.support.needs import ROOT


def test_from_outside_the_limits_no_step_makes_the_lowest_voltage_worse():
    document = document_of("ieee119")
    result, net = solve(network_of(document)), to_pandapower(document)
    assert len(result.steps) == 24
    for action, branch in result.steps:
        net.line.loc[result.network.branch_index[branch], "in_service"] = action == "close"
        pp.runpp(net, numba=False)
        assert net.res_bus.vm_pu.min(skipna=False) >= result.initial_v_min_pu - 1e-7


def test_a_loop_that_would_overload_its_tie_is_not_closed():
    # 8% of 10 kV across 5.7 Ω drives 82 A round the loop; bus b alone draws 18 A.
    result = Solver().solve(two_substations(vm_pu=1.08, rating_a=40))
    assert result.open_branches == ["2"] and result.order.safe == 0
    assert 'branch "tie" would carry' in result.blocked
    assert result.safe().steps == [] and result.safe().blocked == result.blocked


def test_the_best_state_that_has_a_safe_order_is_found_by_another_tie():
    network = two_substations(line("other", "bs", 1, 1, closed=False), vm_pu=1.08, rating_a=40)
    result = Solver().solve(network)
    assert result.steps[0] == ("close", "tie")
    assert result.safe().steps == [("close", "other"), ("open", "2")]


@pytest.mark.parametrize(
    ("source", "limits", "reason"),
    [
        ({"vm_pu": 1.05}, TieLimits(max_voltage_pu=0.05), "p.u. stand across"),
        ({"va_deg": 12}, TieLimits(), "° stand across"),
    ],
)
def test_too_much_across_the_tie_blocks_it(source, limits, reason):
    assert reason in Solver(tie_limits=limits).solve(two_substations(**source)).blocked


def test_different_phase_shifts_are_never_paralleled():
    network = two_substations(va_deg=30)
    assert solve(network).steps == []
    assert "phase shifts" in check_pair(network, 2, 1, TieLimits(9, 180))
    assert "phase shifts" in network.notes[0]


def test_no_pair_cuts_off_a_bus_or_lights_a_dark_one():
    network = two_substations()
    assert check_pair(network, 2, 1, TieLimits()) is None
    assert "take supply" in check_open(network, 1)
    assert "dark" in check_pair(network.at(closed=np.array([True, False, False])), 2, 0, TieLimits())
    assert "may move" in check_pair(network.at(switchable=np.array([True, False, True])), 2, 1, TieLimits())


def test_the_compiled_order_and_the_check_before_each_step_agree():
    blocked = 0
    for seed in range(100):
        result = Solver().best(network_of(random_grid(seed)))
        network = result.network
        for n, pair in enumerate(result.order.steps[: result.order.safe + 1]):
            reason = check_pair(network, pair.close, pair.open, TieLimits(), result.before)
            assert (reason is None) == (n < result.order.safe)
            blocked += reason is not None
            closed = network.closed.copy()
            closed[[pair.close, pair.open]] = True, False
            network = network.at(closed=closed)
    assert blocked > 3


def test_a_tie_across_14_degrees_is_closed_only_after_an_open_and_only_on_request():
    network = two_substations(line("other", "bs", 1, 1, closed=False), va_deg=14)
    safe, best = solve(network).to_dict(), solve(network, allow_interruption=True).to_dict()
    assert [step["branch"] for step in safe["steps"]] == ["other", "2"] and not safe["interrupted_buses"]
    assert "° stand across" in safe["blocked"]
    assert [(step["kind"], step["branch"]) for step in best["steps"]] == [
        ("isolate", "2"),
        ("energise", "tie"),
    ]
    assert (best["interrupted_buses"], best["blocked"]) == (["b"], None) and best["loss_kw"] < safe["loss_kw"]


def test_a_step_that_is_not_safe_says_so_itself():
    steps = Solver().best(two_substations(va_deg=14)).to_dict()["steps"]
    assert [step["safe"] for step in steps] == [False, False]


@pytest.mark.parametrize(
    ("name", "best_kw"),
    [
        ("own-normamps.dss", 56.87),
        ("reactor-normamps.dss", 79.659),
        ("fuse.dss", 123.643),
        ("switch-in-ka.json", 79.396),
    ],
)
def test_a_rating_that_a_file_states_holds_while_the_loop_is_closed_too(name, best_kw):
    """Each is a ring whose one tie would be overloaded until the other switch opens."""
    answer = solve(load_network(ROOT / "tests/formats/inputs" / name)).to_dict()
    assert answer["steps"] == [] and "of its rating" in answer["blocked"]
    assert answer["blocked_loss_kw"] == pytest.approx(best_kw, rel=1e-3)
