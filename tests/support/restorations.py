"""Grids to restore, and two judges of the answers: an enumeration, and a replay in pandapower."""

import itertools
from copy import deepcopy

import networkx as nx
import numpy as np
import pytest

from tests.support.grids import line, small_grid
from tests.support.judges import judge, random_grid

TOLERANCE = 1e-4


def ring(rating_a=1000, **changes):
    """s-a-b-c on one feeder and s-d on another, with a tie from c to d. 100 kW draw about 6.5 A."""
    branches = [line(ends, ends, 0.1, 0.1) for ends in ("sa", "ab", "bc")]
    branches += [line("sd", "sd", 0.1, 0.1, rating_a=rating_a), line("cd", "cd", 0.1, 0.1, closed=False)]
    return small_grid(dict.fromkeys("abcd", 100), *(b | changes.get(b["id"], {}) for b in branches))


def insecure_optimum():
    """A small grid whose state of least loss leaves more load dark after faults than its own."""
    return plain_grid(7)


def plain_grid(seed):
    document = tight_grid(seed, (6, 7), (2, 2))
    return document | {"buses": [bus | {"priority": 1} for bus in document["buses"]]}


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


def outcome(result):
    """As `enumerated` has it."""
    network = result.network
    return (network.priority * network.load_kva.real)[result.dark].sum(), result.operations, result.loss_kw


def replay_in_pandapower(net, element, result):
    """Assert that each state is within limits and cuts nobody unannounced. Return how many there were.

    `element` is the line or transformer, as in "line 3". A generator is off once its bus has been dark.
    A limit that the net breaks to begin with may stay broken, by the tolerance of docs/solver.md.
    """
    import pandapower as pp

    net, answer, states = deepcopy(net), result.to_dict(), 0
    table, index = element.split()
    normal, generators, planned = (
        net.switch.closed.copy(),
        net.sgen.in_service.copy(),
        "return_steps" in answer,
    )
    unserved, interrupted = (
        {*map(int, answer.get(key, []))} for key in ("unserved_buses", "interrupted_buses")
    )
    pp.runpp(net)
    pre_fault = _excess(net)
    allowed = [np.where(each > 0, each + more, 0) for each, more in zip(pre_fault, (1e-3, 0.01), strict=True)]
    on_the_way = list(allowed)
    net.ext_grid["in_service"] &= ~net.ext_grid.bus.astype(str).isin(answer["lost_sources"])

    def move(step):
        assert net.switch.closed[int(step["branch"])] == (step["action"] == "open")
        net.switch.loc[int(step["branch"]), "closed"] = step["action"] == "close"

    def judged(isolated=False):
        """The dark buses, and whether the element is live. A breach by the isolation alone may not grow."""
        nonlocal states
        states += 1
        pp.runpp(net)
        dark = set(net.bus.index[net.res_bus.vm_pu.isna()])
        net.sgen["in_service"] &= ~net.sgen.bus.isin(dark)
        if isolated and not _within(net, allowed):
            on_the_way[:] = (np.maximum(a, b.max()) for a, b in zip(allowed, _excess(net), strict=True))
        assert _within(net, on_the_way)
        return dark, (net[f"res_{table}"].loc[int(index)].filter(like="vm_") > 0).any()

    isolation = 0 if planned else len(answer["steps"]) - answer["operations"]
    for step in answer["steps"][:isolation]:
        assert step["action"] == "open"
        move(step)
    dark, live = judged(isolated=not planned)
    cut_off, needs_relief = dark, not _within(net, (0, 0))
    for step in answer["steps"][isolation:]:
        assert planned or not live
        move(step)
        was_dark, was_live, (dark, live) = dark, live, judged()
        assert dark <= (unserved | interrupted if planned else was_dark) and live <= was_live
    assert (dark, live) == (unserved, False)
    assert _within(net, allowed) or not answer["feasible"]
    assert planned or dark < cut_off or needs_relief or not answer["operations"]
    loss_kw = 1000 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum())
    assert loss_kw == pytest.approx(answer["loss_kw"], rel=1e-3)
    dark_kw = 1000 * (net.load.p_mw * net.load.scaling)[net.load.bus.isin(dark)].sum()
    assert dark_kw == pytest.approx(answer["unserved_kw"])
    if not answer["when_generation_returns"]:
        net.sgen["in_service"] = generators & ~net.sgen.bus.isin(dark)
        judged()
    if answer.get("return_blocked"):
        return states
    if planned:  # until their generation is back, the normal state itself may be outside the limits
        back = deepcopy(net)
        back.switch["closed"] = normal
        back.sgen["in_service"] &= ~back.sgen.bus.isin(interrupted)
        pp.runpp(back)
        on_the_way[:] = map(np.maximum, allowed, _excess(back))
    for step in answer.get("return_steps", []):
        move(step)
        assert judged()[0] <= unserved | interrupted
    assert not planned or net.switch.closed.equals(normal)
    return states


def _within(net, allowed):
    return all((excess <= most + TOLERANCE).all() for excess, most in zip(_excess(net), allowed, strict=True))


def _excess(net):
    """How far each voltage is outside its band, and each loading above its rating."""
    v_pu, low, high = net.res_bus.vm_pu, net.bus.get("min_vm_pu", 0.9), net.bus.get("max_vm_pu", 1.1)
    loading = np.concatenate([net.res_line.loading_percent, net.res_trafo.loading_percent]) / 100
    return np.nan_to_num(np.maximum(low - v_pu, v_pu - high)), np.nan_to_num(loading - 1)
