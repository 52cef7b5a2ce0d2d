"""SAIFI, SAIDI and energy not supplied, against an enumeration of the faults and a published example."""

import itertools

import networkx as nx
import numpy as np
import pytest

from sda_daemon.solver.reliability import ReliabilityModel, SwitchingTimes
from sda_daemon.solver.reliability.indices import assumptions, reliability
from tests.support.grids import line, network_of, small_grid
from tests.support.judges import judge
from tests.support.outages import enumerated, faulty_grid, indices
from tests.support.restorations import plain_grid

TIMES = SwitchingTimes()


def indices_of(document, **options):
    return reliability(network_of(document), TIMES, **options).indices()


def test_the_indices_are_those_of_an_enumeration_of_the_faults():
    for seed in range(200):
        document = faulty_grid(seed)
        expected, network = indices(document, *enumerated(document)), network_of(document)
        assert reliability(network, TIMES).indices() == pytest.approx(expected), seed
        assert ReliabilityModel(network).ens_kwh(network.closed) == pytest.approx(expected[2]), seed


def best_supplied(document, fault):
    """Of all radial states within limits that cut nobody else off, the buses of the one with most load."""
    sources, others = (
        [s["bus"] for s in document["sources"]],
        [b for b in document["branches"] if b["id"] != fault],
    )

    def supplied(closed):
        graph = nx.MultiGraph([(b["from"], b["to"]) for b in closed] + [("grid", s) for s in sources])
        live = nx.node_connected_component(graph, "grid")
        return live if graph.number_of_edges() == len(live) - 1 == len(graph) - 1 else set()

    normal = nx.Graph([(b["from"], b["to"]) for b in others if b["closed"]] + [("grid", s) for s in sources])
    kept, states = nx.node_connected_component(normal, "grid"), []
    for count in range(len(kept) - len(sources) - 1, len(document["buses"]) - len(sources) + 1):
        states += [(live, c) for c in itertools.combinations(others, count) if (live := supplied(c)) >= kept]
    load_kw = {bus["id"]: bus["p_kw"] for bus in document["buses"]} | {"grid": 0}
    for live, closed in sorted(states, key=lambda state: -sum(map(load_kw.get, state[0]))):
        part = document | {"buses": [b for b in document["buses"] if b["id"] in live], "branches": closed}
        if not closed or judge(part, np.ones(len(closed), bool)).feasible[0]:
            return live
    return kept


def test_a_tie_takes_no_more_than_its_limits_allow():
    bound = 0
    for seed in range(12):
        document = plain_grid(seed)
        for each in document["branches"]:
            each |= {"faults_per_year": 0.1, "repair_h": 4, "remote": False}
        for bus in document["buses"]:
            bus["customers"] = 1
        every = {bus["id"] for bus in document["buses"]}
        outages = enumerated(document, lambda fault: every - best_supplied(document, fault))  # noqa: B023
        assert indices_of(document) == pytest.approx(indices(document, *outages)), seed
        bound += indices_of(document)[2] > indices_of(document, within_limits=False)[2] * 1.01
    assert bound >= 4


def rbts_bus_2(transformer_h):
    """From Allan, Billinton, Sjarief, Goel and So, IEEE Transactions on Power Systems 6(2), 1991."""
    km = dict.fromkeys((2, 6, 10, 14, 17, 21, 25, 28, 30, 34), 0.6)
    km |= dict.fromkeys((1, 4, 7, 9, 12, 16, 19, 22, 24, 27, 29, 32, 35), 0.75)
    km |= dict.fromkeys((3, 5, 8, 11, 13, 15, 18, 20, 23, 26, 31, 33, 36), 0.8)
    loads = dict.fromkeys((1, 2, 3, 10, 11), (535, 210)) | dict.fromkeys((12, 17, 18, 19), (450, 200))
    loads |= dict.fromkeys((4, 5, 13, 14, 20, 21), (566, 1)) | dict.fromkeys((6, 7, 15, 16, 22), (454, 10))
    loads |= {8: (1000, 1), 9: (1150, 1)}
    mains = (1, 4, 7, 10), (12, 14), (16, 18, 21, 24), (26, 29, 32, 34)
    above = {n: f"n{before}" for main in mains for before, n in zip((0, *main), main, strict=False)}
    buses, branches, points = [{"id": "n0"}], [], itertools.count(1)
    for n in range(1, 37):
        buses.append({"id": f"n{n}"})
        section = {"length_km": km[n], "remote": False, "switchable": False}
        if n in above:
            main, switches = f"n{n}", [{"id": f"switch {n}", "end": "from"}]
            branches.append(line(str(n), (above[n], main), 0.01, 0.01, switches=switches, **section))
            continue
        branches.append(line(str(n), (main, f"n{n}"), 0.01, 0.01, protective=True, **section))
        if (point := next(points)) not in (8, 9):
            buses.append({"id": f"LP{point}", "base_kv": 0.415})
            unit = {
                "transformer": {},
                "faults_per_year": 0.015,
                "repair_h": transformer_h,
                "switchable": False,
            }
            branches.append(line(f"T{point}", (f"n{n}", f"LP{point}"), 0, 0.001, **unit))
        buses[-1] |= dict(zip(("p_kw", "customers"), loads[point], strict=True))
    for ends in (("n10", "n14"), ("n24", "n34")):
        branches.append(line("-".join(ends), ends, 0, 0, closed=False, remote=False))
    return small_grid({}, *branches, sources=[{"bus": "n0"}], base_kv=11) | {"buses": buses}


def test_the_published_figures_of_rbts_bus_2_case_e():
    saifi, saidi_h, ens_kwh = indices_of(rbts_bus_2(transformer_h=10))
    assert (round(saifi, 3), round(saidi_h, 2), round(ens_kwh)) == (0.248, 0.77, 8844)


def test_a_fault_on_a_closed_ring_trips_both_its_breakers_and_no_others():
    rate = {"faults_per_year": 0.1, "repair_h": 3}
    ring = (line(ends, ends, **rate) for ends in ("sa", "ab", "bs"))
    document = small_grid({"a": 10, "b": 10, "c": 10}, *ring, line("sc", "sc"))
    assert indices_of(document) == pytest.approx((0.3 * 2 / 3, 0.03 * 2 / 3, 0.03 * 20))


def test_with_loops_closed_and_room_to_spare_the_restoration_agrees_with_the_topology():
    for seed in (*range(20), 202, 219, 282, 561):
        document, rng = faulty_grid(seed), np.random.default_rng(seed)
        for each in document["branches"]:
            each["closed"] |= rng.random() < 0.5
        for source in document["sources"]:
            source["vm_pu"] = 1.0
        assert indices_of(document) == pytest.approx(indices_of(document, within_limits=False)), seed


def test_a_manual_line_beside_a_remote_one_keeps_its_bus_dark_until_the_crew_comes():
    manual = line("1", "sa", remote=False, faults_per_year=1)
    lines = manual, line("2", "sa"), line("3", "ab"), line("4", "sb", closed=False)
    assert indices_of(small_grid({"a": 10, "b": 10}, *lines)) == pytest.approx((1, 1.1 / 2, 11))


def test_a_fault_at_low_voltage_does_not_trip_the_feeder():
    unit = line("ab", "ab", 0.002, 0.01, transformer={}, switchable=False)
    lines = line("sa", "sa"), line("ad", "ad"), line("bc", "bc", 0.01, 0, length_km=2)
    document = small_grid({"a": 10, "d": 0, "b": 10, "c": 10}, *lines, unit)
    for bus in document["buses"][3:]:
        bus["base_kv"] = 0.4
    assert indices_of(document) == pytest.approx((0.13 * 2 / 3, 0.13 * 5.1 / 3, 0.13 * 51))


def test_what_a_file_lacks_is_named():
    bare = network_of(small_grid({"a": 10}, line("sa", "sa")))
    said = " ".join(assumptions(bare, TIMES))
    assert all(words in said for words in ("0.065 faults a year", "5 h", "counts as one", "0.1 h by remote"))
    assert list(assumptions(network_of(faulty_grid(1)), TIMES))[:-1] == []
