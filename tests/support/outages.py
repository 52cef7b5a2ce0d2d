"""Grids with faults, and their reliability by going through each fault with networkx."""

from itertools import pairwise

import networkx as nx
import numpy as np

from tests.support.judges import random_grid

REMOTE_H, MANUAL_H = 0.1, 1.0


def faulty_grid(seed):
    """With fuses and reclosers, manual and fixed branches, and lines that have switches at their ends."""
    document, rng = random_grid(seed, (8, 25), (0, 4), limits=False), np.random.default_rng([seed, 1])
    manual, devices, sited = rng.choice([0, 0.4, 1], p=[0.3, 0.6, 0.1]), *rng.choice([0, 0.3], 2)
    for bus in document["buses"]:
        kw = abs(bus["p_kw"]) / 10
        bus |= {"p_kw": kw, "q_kvar": kw / 3, "customers": int(rng.integers(1, 200))}
    for branch in document["branches"]:
        branch |= {"faults_per_year": rng.uniform(0, 0.3), "repair_h": rng.uniform(0.5, 9)}
        branch |= {"r_ohm": 0.3, "x_ohm": 0.2, "remote": bool(rng.random() >= manual)}
        if rng.random() < devices:
            branch["protective"] = bool(rng.random() < 0.8)
        elif rng.random() < sited:
            ends = ["from", "to"][:: rng.choice([1, -1])][: rng.integers(1, 3)]
            branch["switches"] = [{"id": f"{branch['id']}{end}", "end": end} for end in ends]
            branch["switches"][0]["closed"], branch["closed"] = branch["closed"], True
    return document


def enumerated(document, left_dark=None):
    """By bus: the interruptions and the hours of a year. `left_dark(id)` may say whom no switching helps."""
    graph, lines = _graph(document)
    closed = graph.edge_subgraph(e for e in graph.edges if graph.edges[e]["closed"])
    tree = nx.bfs_tree(closed, "grid")
    count, hours = (dict.fromkeys((bus["id"] for bus in document["buses"]), 0.0) for _ in range(2))
    for line in lines:
        if (middle := ("middle", line["id"])) not in tree:
            continue
        way = nx.shortest_path(tree, "grid", middle)
        tripped = [edge for edge in pairwise(way) if graph.edges[edge]["trips"]][-1]
        interrupted = nx.descendants(tree, tripped[1]) | {tripped[1]}
        after_remote = _dark(graph, middle, tripped, by_crew=False)
        after_crew = left_dark(line["id"]) if left_dark else _dark(graph, middle, tripped, by_crew=True)
        for bus in interrupted & count.keys():
            back_h = np.inf if bus in after_crew else MANUAL_H if bus in after_remote else REMOTE_H
            count[bus] += line["faults_per_year"]
            hours[bus] += line["faults_per_year"] * min(back_h, line["repair_h"])
    return count, hours


def indices(document, count, hours, among=None):
    buses = [bus for bus in document["buses"] if among is None or bus["id"] in among]
    saifi, saidi_h = (
        np.average([each[b["id"]] for b in buses], weights=[b["customers"] for b in buses])
        for each in (count, hours)
    )
    return saifi, saidi_h, sum(hours[bus["id"]] * bus["p_kw"] for bus in buses)


def _graph(document):
    """Each line is a node, with an edge to each of its buses. The grid above trips if nothing else does."""
    graph, sources = nx.Graph(), [source["bus"] for source in document["sources"]]
    for bus in sources:
        graph.add_edge("grid", bus, closed=True, moves=False, remote=True, trips=True)
    for line in document["branches"]:
        switches = {switch["end"]: switch for switch in line.get("switches", ())}
        is_head = (line["from"] in sources) != (line["to"] in sources)
        for end in ("from", "to"):
            switch = switches.get(end, {"switchable": False}) if switches else line
            graph.add_edge(
                ("middle", line["id"]),
                line[end],
                closed=switch.get("closed", True),
                moves=switch.get("switchable", True),
                remote=line.get("remote", True),
                trips=line.get("protective", (is_head or end in switches) and line[end] in sources),
            )
    tree = nx.bfs_tree(graph.edge_subgraph(e for e in graph.edges if graph.edges[e]["closed"]), "grid")
    for above, below in tree.edges:  # a device stands where its line is fed
        graph.edges[above, below]["trips"] &= isinstance(above, str)
    return graph, document["branches"]


def _dark(graph, fault, tripped, by_crew):
    def moves(edge):
        return graph.edges[edge]["moves"] and (by_crew or graph.edges[edge]["remote"])

    solid = nx.Graph(e for e in graph.edges if graph.edges[e]["closed"] and not moves(e) and "grid" not in e)
    solid.remove_edges_from([tripped])
    zone = nx.node_connected_component(solid, fault) if fault in solid else {fault}
    rest = nx.Graph(e for e in graph.edges if graph.edges[e]["closed"] or moves(e))
    rest.remove_nodes_from(zone)
    if not (by_crew or graph.edges[tripped]["remote"]):
        rest.remove_edges_from([tripped])
    return set(graph) - nx.node_connected_component(rest, "grid")
