"""Small networks written in a line or two, and networks from a file's content."""

import json
from copy import deepcopy

import numpy as np

from sda_daemon.formats.build import build
from sda_daemon.formats.schema import Document
from sda_daemon.grid.levels import fed_backwards
from sda_daemon.solver import Solver
from tests.support.judges import judge
from tests.support.needs import case


def network_of(document):
    return build(Document.model_validate(document))


def document_of(name):
    return json.loads(case(name).read_text())


def line(name, ends, r_ohm=1.0, x_ohm=1.0, **more):
    """A branch between two buses of one letter each."""
    return {"id": name, "from": ends[0], "to": ends[1], "r_ohm": r_ohm, "x_ohm": x_ohm, **more}


def small_grid(loads_kw, *branches, sources=({"bus": "s"},), **more):
    """A 10 kV grid whose loads draw half as many kvar as kW."""
    loads_kw = {**{source["bus"]: 0 for source in sources}, **loads_kw}
    buses = [{"id": bus, "p_kw": kw, "q_kvar": kw / 2} for bus, kw in loads_kw.items()]
    head = {"format": 1, "name": "small", "base_kv": 10, "sources": list(sources)}
    return {**head, "buses": buses, "branches": list(branches), **more}


def two_substations(*more, vm_pu=1.0, va_deg=0.0, **tie):
    """Bus b hangs on s by a long line, and would do better on t."""
    branches = (
        line("1", "sa", 0.5, 0.5),
        line("2", "ab", 3, 3),
        line("tie", "bt", 0.5, 0.5, closed=False, **tie),
    )
    sources = [{"bus": "s"}, {"bus": "t", "vm_pu": vm_pu, "va_deg": va_deg}]
    return network_of(small_grid({"a": 100, "b": 300}, *branches, *more, sources=sources))


def two_levels(b_kw, *more, tie_closed=False):
    """Feeder p is short and q long. Each has a transformer, and their 0.4 kV sides a, b and c are tied."""
    transformer = {"transformer": {"rating_kva": 630}, "switchable": False}
    document = small_grid(
        {"p": 0, "q": 2500, "m": 20, "a": 60, "b": b_kw, "c": 60},
        line("sp", "sp", 0.3, 0.15),
        line("sq", "sq", 2.5, 1.2),
        line("qm", "qm", 3, 1.5),
        line("pa", "pa", 0.0025, 0.014, **transformer),
        line("mc", "mc", 0.0025, 0.014, **transformer),
        line("cb", "cb", 0.004, 0.002),
        line("ab", "ab", 0.004, 0.002, closed=tie_closed),
        *more,
    )
    for bus in document["buses"][-3:]:
        bus["base_kv"] = 0.4
    return network_of(document)


def assert_never_fed_backwards(result):
    closed = result.network.closed.copy()
    for action, branch in result.steps:
        closed[result.network.branch_index[branch]] = action == "close"
        assert not fed_backwards(result.network.at(closed=closed)).any()
    assert np.array_equal(closed, result.closed)


def shuffle(document, rng):
    """Reorder the rows, and swap the ends of half the branches."""
    for rows in ("sources", "buses", "branches"):
        rng.shuffle(document[rows])
    for branch in rng.sample(document["branches"], len(document["branches"]) // 2):
        branch["from"], branch["to"] = branch["to"], branch["from"]


def tightened(document, seed):
    """The grid with limits that barely admit one known state, and that state's loss.

    The state is the best for other loads. Each branch that it relieves is rated at what it then carries.
    """
    document, network = deepcopy(document), network_of(document)
    other_loads = network.load_kva * np.random.default_rng(seed).uniform(0.1, 1.9, len(network.bus_ids))
    states = judge(
        document, [Solver().best(each).closed for each in (network.at(load_kva=other_loads), network)]
    )
    document["v_min_pu"] = float(states.voltage_pu[0].min()) - 1e-5
    for branch, known_a, free_a in zip(document["branches"], *states.current_a, strict=True):
        if 0 < known_a < free_a - 1:
            branch["rating_a"] = known_a * 1.001
    return document, states.loss_kw[0]


def with_exporters(document, seed):
    """Each load scaled by 0.2 to 1.6, and up to 30% of the buses exporting 2.5 times their load."""
    document, rng, count = deepcopy(document), np.random.default_rng(seed), len(document["buses"])
    factors = rng.uniform(0.2, 1.6, count) * np.where(rng.random(count) < rng.uniform(0, 0.3), -2.5, 1)
    for bus, factor in zip(document["buses"], factors.tolist(), strict=True):
        bus["p_kw"], bus["q_kvar"] = bus["p_kw"] * factor, bus["q_kvar"] * factor
    return document
