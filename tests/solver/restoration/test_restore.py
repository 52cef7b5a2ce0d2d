import itertools
import json

import networkx as nx
import numpy as np
import pytest

from sda_daemon import InputError
from sda_daemon.grid import feeders
from sda_daemon.solver import outage, plan_restoration, plan_return, restore
from tests.support.grids import document_of, line, network_of, small_grid
from tests.support.judges import judge, random_grid
from tests.support.needs import case


def ring(rating_a=1000, **changes):
    """s-a-b-c on one feeder and s-d on another, with a tie from c to d. 100 kW draw about 6.5 A."""
    branches = [line(ends, ends, 0.1, 0.1) for ends in ("sa", "ab", "bc")]
    branches += [line("sd", "sd", 0.1, 0.1, rating_a=rating_a), line("cd", "cd", 0.1, 0.1, closed=False)]
    return small_grid(dict.fromkeys("abcd", 100), *(b | changes.get(b["id"], {}) for b in branches))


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


def enumerated(document, fault):
    """The least (unserved load times priority, operations, loss) of all radial states within limits."""
    branches, sources = document["branches"], [source["bus"] for source in document["sources"]]
    others = [b for b in branches if b["id"] != fault]

    def supplied(closed):
        graph = nx.MultiGraph([(b["from"], b["to"]) for b in closed] + [("grid", s) for s in sources])
        live = nx.node_connected_component(graph, "grid")
        return live - {"grid"}, graph.subgraph(live).number_of_edges() == len(live) - 1

    kept, states = supplied([b for b in others if b["closed"]])[0], []
    for moved in itertools.product([False, True], repeat=len(others)):
        closed = [b for b, move in zip(others, moved, strict=True) if b["closed"] != move]
        if len(closed) >= len(kept) - len(sources):
            live, radial = supplied(closed)
            if radial and live >= kept:
                lost = sum(
                    bus["p_kw"] * bus["priority"] for bus in document["buses"] if bus["id"] not in live
                )
                states.append((round(lost, 6), sum(moved), live, [b for b in closed if b["from"] in live]))
    best = (np.inf,)
    for lost, operations, live, closed in sorted(states, key=lambda state: state[:2]):
        if (lost, operations) > best[:2]:
            break
        part = document | {"buses": [b for b in document["buses"] if b["id"] in live], "branches": closed}
        judged = judge(part, np.ones(len(closed), bool)) if closed else None
        if judged is None or judged.feasible[0]:
            best = min(best, (lost, operations, judged.loss_kw[0] if closed else 0.0))
    return best


def tight_grid(seed, buses=(8, 9), loops=(2, 3)):
    """Loads only, with priorities, and with little room to spare on any line."""
    document, rng = random_grid(seed, buses, loops), np.random.default_rng(seed)
    document |= {"v_min_pu": 0.5, "v_max_pu": 1.5}
    for bus in document["buses"]:
        kw = round(rng.uniform(50, 400), 1)
        bus |= {"p_kw": kw, "q_kvar": kw / 3, "priority": int(rng.choice([1, 1, 3]))}
        bus.pop("v_min_pu", None), bus.pop("v_max_pu", None)
    for branch in document["branches"]:
        branch |= {"switchable": True, "closed": branch.get("closed", True)}
        branch |= {"r_ohm": rng.uniform(0.2, 1), "x_ohm": rng.uniform(0.2, 1)}
    normal = judge(document, np.array([branch["closed"] for branch in document["branches"]]))
    for branch, current_a in zip(document["branches"], normal.current_a[0], strict=True):
        branch["rating_a"] = current_a + rng.uniform(10, 50)
    return document | {"v_min_pu": float(normal.voltage_pu.min()) - 0.01}


@pytest.mark.parametrize("seed", range(8))
def test_partial_restorations_match_an_enumeration(seed):
    document, partial = tight_grid(seed), 0
    network = network_of(document)
    for fault in (branch["id"] for branch in document["branches"] if branch["closed"]):
        result = restore(network, [fault])
        lost = (network.priority * network.load_kva.real)[result.dark].sum()
        assert (lost, result.operations, result.loss_kw) == pytest.approx(
            enumerated(document, fault), abs=1e-4
        )
        partial += lost > 0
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
    assert moves_of(normal, result.moves) == [("isolate", "bc"), ("energise", "cd"), ("energise", "sa")]
    back = plan_return(result.after.network, normal.closed)
    assert (moves_of(normal, back.moves), back.blocked) == ([("transfer", "bc", "cd")], None)


def test_a_section_to_keep_dark_is_parted_from_what_is_restored():
    network = network_of(ring())
    result = plan_restoration(network, [0], keep_dark=np.array(network.bus_ids) == "b")
    assert moves_of(network, result.moves) == [("isolate", "sa"), ("isolate", "bc"), ("energise", "cd")]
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
