import copy
import json
import random
import subprocess
import sys

import numpy as np
import pytest

from sda_daemon import InputError
from sda_daemon.grid import feeders
from sda_daemon.solver import outage, plan_restoration, plan_return, restore
from sda_daemon.solver.restoration import search
from tests.support.grids import document_of, line, network_of, shuffle, small_grid
from tests.support.needs import case
from tests.support.restorations import enumerated, outcome, ring, tight_grid


def moves_of(network, moves):
    return [(move.kind, *(network.branch_ids[k] for k in move.switches)) for move in moves]


def test_every_fault_of_ieee33_gets_the_enumerated_operations_and_loss():
    network = network_of(document_of("ieee33"))
    for branch, answer in json.loads(case("ieee33-answers").read_text())["restoration"].items():
        result = restore(network, [branch])
        assert result.feasible and result.steps[0] == ("open", branch)
        if answer is None:
            assert result.unserved_kw > 0
            continue
        assert (result.unserved_buses, result.operations) == ([], answer["operations"])
        assert result.loss_kw == pytest.approx(answer["loss_kw"], abs=1e-3)
        assert result.open_branches == answer["open_branches"]


@pytest.mark.parametrize("seed", range(5))
def test_partial_restorations_match_an_enumeration(seed):
    document, partial = tight_grid(seed), 0
    network = network_of(document)
    for fault in (branch["id"] for branch in document["branches"] if branch["closed"]):
        result = restore(network, [fault])
        assert outcome(result) == pytest.approx(enumerated(document, fault), abs=1e-4)
        partial += result.unserved_kw > 0
    assert partial


def test_a_section_stays_dark_and_the_limit_is_named():
    result = restore(network_of(ring(rating_a=15)), ["sa"])
    assert result.steps == [("open", "sa"), ("open", "bc"), ("close", "cd")]
    assert (result.unserved_buses, result.unserved_kw, result.feasible) == (["a", "b"], 200, True)
    assert 'branch "sd" would carry 129% of its rating' in result.binding_limit


def test_cold_load_pickup_takes_room_but_is_not_counted_as_unserved():
    network = network_of(ring(rating_a=27))
    assert restore(network, ["sa"]).unserved_kw == 0
    assert restore(network, ["sa"], cold_load=1.5).unserved_kw == 100


def test_a_branch_with_no_switch_takes_its_section_with_it():
    result = restore(network_of(ring(ab={"switchable": False})), ["ab"])
    assert result.steps == [("open", "bc"), ("open", "sa"), ("close", "cd")]
    assert (result.unserved_buses, result.operations, result.binding_limit) == (["a", "b"], 1, None)


def test_a_source_with_no_switch_before_the_fault_is_lost_and_refuses_an_outage():
    network = network_of(ring(sa={"switchable": False}))
    result = restore(network, ["sa"])
    assert (result.to_dict()["lost_sources"], result.unserved_kw) == (["s"], 400)
    with pytest.raises(InputError, match="no switch that may move lies between"):
        outage(network, ["sa"])


def test_a_tripped_breaker_is_reclosed_and_the_way_back_ends_in_the_normal_state():
    normal = network_of(ring())
    tripped = normal.at(closed=normal.closed & (np.arange(5) != 0))
    result = plan_restoration(tripped, [normal.branch_index["bc"]])
    assert moves_of(normal, result.order.steps) == [("isolate", "bc"), ("energise", "cd"), ("energise", "sa")]
    back = plan_return(result.after.network, normal.closed)
    assert (moves_of(normal, back.steps), back.blocked) == ([("transfer", "bc", "cd")], None)


def test_a_section_to_keep_dark_is_parted_from_what_is_restored():
    network = network_of(ring())
    result = plan_restoration(network, [0], keep_dark=np.array(network.bus_ids) == "b")
    assert moves_of(network, result.order.steps) == [("isolate", "sa"), ("isolate", "bc"), ("energise", "cd")]
    assert not (feeders(result.after.network).supplied & result.isolated).any()


def test_what_was_dark_for_another_reason_stays_dark():
    network = network_of(ring())
    result = restore(network.at(closed=network.closed & (np.arange(5) != 2)), ["ab"])
    assert (result.steps, result.unserved_buses) == ([("open", "ab")], ["b", "c"])


def test_remote_switches_are_preferred_and_go_first():
    ties = [line(ends, ends, closed=False, remote=ends != "sb") for ends in ("sb", "sc")]
    lines = [line("sa", "sa"), line("ab", "ab"), line("ac", "ac")]
    loads = {"a": 10, "b": 300, "c": 100}
    assert restore(network_of(small_grid(loads, *lines, *ties)), ["sa"]).steps[1:] == [("close", "sc")]
    both = restore(network_of(small_grid(loads, *lines, *ties)), ["ab", "ac"])
    assert both.steps[2:] == [("close", "sc"), ("close", "sb")]


def test_no_bus_is_restored_backwards_through_a_lower_level():
    down = [line(ends, ends, 0.001, 0.004, transformer={}) for ends in ("ax", "by")]
    tie = line("xy", "xy", 0.001, 0.001, closed=False)
    document = small_grid(dict.fromkeys("abxy", 10), line("sa", "sa"), line("sb", "sb"), *down, tie)
    for bus in document["buses"][-2:]:
        bus["base_kv"] = 0.4
    assert "a" in restore(network_of(document), ["sa"]).unserved_buses


@pytest.mark.parametrize(
    ("faults", "more", "message"),
    [([], {}, "at least one"), (["zz"], {}, "zz"), (["sa"], {"cold_load": float("nan")}, "cold_load")],
)
def test_bad_arguments_are_named(faults, more, message):
    with pytest.raises(InputError, match=message):
        restore(network_of(ring()), faults, **more)


@pytest.mark.parametrize("seed", range(5, 9))
def test_moves_foreseen_by_the_linear_flow_reach_the_enumerated_load_and_operations(seed, monkeypatch):
    monkeypatch.setattr(search, "RESTORATION", search.RESTORATION._replace(few_buses=0))
    document = tight_grid(seed)
    network = network_of(document)
    for fault in (branch["id"] for branch in document["branches"] if branch["closed"]):
        assert outcome(restore(network, [fault]))[:2] == pytest.approx(enumerated(document, fault)[:2])


@pytest.mark.parametrize("seed", range(9, 13))
def test_a_line_with_switches_at_its_ends_is_annealed_as_one_branch(seed, monkeypatch):
    monkeypatch.setattr(search, "RESTORATION", search.RESTORATION._replace(few_buses=0))
    document = tight_grid(seed)
    switched = copy.deepcopy(document)
    for branch in switched["branches"]:
        ends = {"to": branch.pop("closed"), "from": True}
        branch["switches"] = [{"id": branch["id"] + end, "end": end, "closed": ends[end]} for end in ends]
    for fault in (branch["id"] for branch in document["branches"] if branch["closed"]):
        found = outcome(restore(network_of(switched), [fault]))
        assert found[:2] == pytest.approx(enumerated(document, fault)[:2])


def test_an_annealed_restoration_does_not_depend_on_the_order_of_the_file():
    document = document_of("ieee119")
    first = [restore(network_of(document), [fault]) for fault in ("1", "3", "62")]
    shuffle(document, random.Random(1))
    assert all(each.unserved_kw > 0 for each in first)
    again = [restore(network_of(document), [fault]) for fault in ("1", "3", "62")]
    assert [each.steps for each in again] == [each.steps for each in first]


def test_one_large_section_is_supplied_in_place_of_several_small_ones():
    """Forty idle buses at the source make the grid one that is annealed."""
    small = [line(ends, ends, closed=True) for ends in ("sa", "ab", "ac", "ad", "ae")]
    document = small_grid(
        {"a": 10, "b": 120, "c": 120, "d": 120, "e": 400},
        *small,
        line("tie", "sa", closed=False, rating_a=28),
    )
    for bus in document["buses"]:
        bus |= {"p_kw": bus.get("p_kw", 0), "priority": 1}
    expected = enumerated(document, "sa")
    for n in range(40):
        document["buses"].append({"id": f"idle {n}"})
        document["branches"].append(line(f"spur {n}", ("s", f"idle {n}")))
    assert expected[0] == 360
    assert outcome(restore(network_of(document), ["sa"]))[:2] == pytest.approx(expected[:2])


def test_a_daemon_that_has_warmed_up_compiles_nothing_for_a_restoration():
    script = f"""
import sys, numba, sda_daemon
from sda_daemon.solver import warm_up
def kernels():
    modules = [module for name, module in sys.modules.items() if name.startswith("sda_daemon.")]
    found = (each for module in modules for each in vars(module).values() if numba.extending.is_jitted(each))
    return {{(each.__name__, len(each.overloads)) for each in found if each.overloads}}
network, restore = sda_daemon.load_network({str(case("ieee119"))!r}), sda_daemon.restore
warm_up()
before = kernels()
for fault in ("3", "40", "100"):
    restore(network, [fault])
print(sorted(kernels() - before))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
