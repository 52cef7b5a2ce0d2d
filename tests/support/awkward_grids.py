"""Small grids with everything that a network file can hold, and a judge of their states.

Like `judges`, this shares no code with the product. Its power flow solves for the branch currents beside
the voltages, so that taps, charging, couplers and loops that stay closed need no special case.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from tests.support.judges import TOLERANCE, random_grid


class Enumerated(NamedTuple):
    """Every radial state that supplies the buses which the file's state does, a row each."""

    opened: list[frozenset[str]]
    loss_kw: np.ndarray  # NaN where the power flow has no solution
    feasible: np.ndarray
    voltage_pu: np.ndarray  # (states, the file's buses)
    current_a: np.ndarray  # (states, the file's branches), the larger of the two ends
    power_kva: np.ndarray

    @property
    def best_kw(self):
        """inf where no state is within limits."""
        return float(self.loss_kw[self.feasible].min(initial=math.inf))


def awkward_grid(seed, buses=(7, 14), loops=(2, 4)):
    """A grid of `random_grid`, with a random choice of more to go wrong, and its states.

    About half have limits that rule out the state of least loss, and one in twenty limits that none meets.
    """
    rng = np.random.default_rng([seed, 1])
    document = random_grid(seed, buses, loops, limits=False)
    cables, taps, shunts, end_switches = rng.choice([0, 1], 4) * [0.7, 0.25, 0.25, 0.3]
    document["v_min_pu"], document["v_max_pu"] = rng.choice([(0.5, 1.5), (0.85, 1.15)]).tolist()
    scale = rng.choice([0.2, 1, 2.5])
    for bus in document["buses"]:
        bus["p_kw"], bus["q_kvar"] = scale * bus["p_kw"], scale * bus["q_kvar"]
        if rng.random() < shunts:
            bus |= {"shunt_kw": rng.uniform(-20, 100), "shunt_kvar": rng.uniform(-600, 200)}
    next(branch for branch in document["branches"] if not branch["closed"])["switchable"] = True
    lines = [branch for branch in document["branches"] if branch["r_ohm"]]
    for branch in lines:
        if rng.random() < cables:
            branch |= {"b_us": rng.uniform(50, 2000), "g_us": rng.choice([0, 5.0])}
        if rng.random() < taps:
            branch["transformer"] = _transformer(rng)
            branch["x_ohm"] *= rng.choice([3, 3, -0.3])
            branch["r_ohm"] *= rng.choice([1, 1, 0])
        if branch["switchable"] and rng.random() < end_switches:
            ends = rng.permutation(["from", "to"])[: rng.integers(1, 3)].tolist()
            branch["switches"] = [{"id": f"{branch['id']}{end}", "end": end} for end in ends]
            branch["switches"][0]["closed"], branch["closed"] = branch["closed"], True
    closed = [branch for branch in lines if branch["closed"] and "switches" not in branch]
    if closed and rng.random() < 0.25:  # a loop that stays closed
        first = closed[rng.integers(len(closed))]
        first["switchable"] = False
        twin = {"id": "twin", "r_ohm": rng.uniform(0.2, 1), "x_ohm": rng.uniform(1, 3)}
        document["branches"].append(first | twin | ({"transformer": _transformer(rng)} if taps else {}))
    if rng.random() < 0.15:
        document["buses"].append({"id": "dark", "p_kw": -300.0, "q_kvar": 0.0, "dark": True})
        tie = {"id": "to dark", "from": "b3", "to": "dark", "r_ohm": 0.3, "x_ohm": 0.3, "b_us": 900.0}
        document["branches"].append(tie | {"switches": [{"id": "at dark", "end": "to", "closed": False}]})
    while np.isnan((states := all_states(document)).loss_kw).all():
        for bus in document["buses"]:
            bus["p_kw"], bus["q_kvar"] = bus["p_kw"] / 2, bus["q_kvar"] / 2
    _set_limits(rng, document, states)
    return document, all_states(document)


def _transformer(rng):
    figures = rng.uniform([0.97, -1, 0, 0], [1.03, 1, 3, 20]).tolist()
    return dict(zip(("ratio", "shift_deg", "iron_loss_kw", "magnetising_kvar"), figures, strict=True))


def _set_limits(rng, document, states):
    """Limits that one state barely meets, and that are tighter than the state of least loss needs."""
    kind, rows = (
        rng.choice(["loose", "binding", "tighter"], p=[0.2, 0.7, 0.1]),
        np.flatnonzero(states.feasible),
    )
    if kind == "loose" or not len(rows):
        return
    best, witness = rows[states.loss_kw[rows].argmin()], rng.choice(rows)
    room = rng.choice([1e-6, 1e-3]) if kind == "binding" else -1e-3
    (v_best, v), buses = states.voltage_pu[[best, witness]], document["buses"]
    for n in rng.permutation(np.flatnonzero(np.abs(v - v_best) > 1e-4))[: rng.integers(4)]:
        buses[n] |= {"v_min_pu": v[n] - room} if v[n] > v_best[n] else {"v_max_pu": v[n] + room}
    if rng.random() < 0.5:
        document["v_min_pu"] = v[v > 0].min() - abs(room)
        document["v_max_pu"] = v.max() + abs(room)
        for bus in buses:
            if bus.get("v_min_pu", document["v_min_pu"]) > bus.get("v_max_pu", document["v_max_pu"]):
                bus |= {"v_min_pu": document["v_min_pu"], "v_max_pu": document["v_max_pu"]}
    now, otherwise = states.current_a[[witness, best]]
    for k in rng.permutation(np.flatnonzero((now > 0.1) & (now < otherwise - 0.1)))[: rng.integers(4)]:
        by_power = bool(rng.random() < 0.3)
        amperes = states.power_kva[witness, k] / (math.sqrt(3) * document["base_kv"]) if by_power else now[k]
        document["branches"][k] |= {"rating_a": amperes * (1 + room), "rated_by_power": by_power}


def _expanded(document):
    """The branches, and after them each switch as a branch to a bus of its own."""
    index = {bus["id"]: n for n, bus in enumerate(document["buses"])}
    lines, switches = [], []
    for branch in document["branches"]:
        line = branch | {"from": index[branch["from"]], "to": index[branch["to"]]}
        for switch in branch.get("switches", ()):
            inner = len(index) + len(switches)
            switches.append(switch | {"from": line[switch["end"]], "to": inner, "r_ohm": 0, "x_ohm": 0})
            line |= {switch["end"]: inner, "switchable": False}
        lines.append(line)
    return lines + switches, len(index) + len(switches)


def _reached(branches, closed, sources):
    reached, size = set(sources), 0
    while size < len(reached):
        size = len(reached)
        for branch in itertools.compress(branches, closed):
            if branch["from"] in reached or branch["to"] in reached:
                reached |= {branch["from"], branch["to"]}
    return reached


def all_states(document, locked=()):
    """For files of one base voltage, in which every closed loop is without a switch."""
    buses, kv, (branches, size) = document["buses"], document["base_kv"], _expanded(document)
    held = {[b["id"] for b in buses].index(s["bus"]): s.get("vm_pu", 1.0) for s in document["sources"]}
    normal = np.array([branch.get("closed", True) for branch in branches])
    live = _reached(branches, normal, held)
    free = [
        k
        for k, branch in enumerate(branches)
        if branch.get("switchable", True)
        and {branch["from"], branch["to"]} <= live
        and branch["id"] not in locked
    ]
    states = []
    for opened in itertools.combinations(free, np.count_nonzero(~normal[free])):
        closed = normal.copy()
        closed[free], closed[list(opened)] = True, False
        if _reached(branches, closed, held) == live:
            states.append(closed)
    closed = np.array(states)

    def column(rows, key, default=0.0):
        return np.array([row.get(key, default) for row in rows])

    units = [branch.get("transformer", {}) for branch in branches]
    start, end, k = column(branches, "from"), column(branches, "to"), np.arange(len(branches))
    z = (column(branches, "r_ohm") + 1j * column(branches, "x_ohm")) / kv**2  # on 1 MVA
    tap = column(units, "ratio", 1.0) * np.exp(1j * np.radians(column(units, "shift_deg")))
    y = (column(branches, "g_us") + 1j * column(branches, "b_us")) * 1e-6 * kv**2 / 2
    y += (column(units, "iron_loss_kw") - 1j * column(units, "magnetising_kvar")) / 2000
    # The voltages are the first unknowns. These matrices give each branch's currents at its two ends.
    v_start, v_end, series = np.eye(size + len(k))[[start, end, size + k]]
    at_start = (series + (y / tap)[:, None] * v_start) / tap.conj()[:, None]
    at_end = y[:, None] * v_end - series
    matrix = (v_start.T * closed[:, None]) @ at_start + (v_end.T * closed[:, None]) @ at_end
    matrix[:, size:] = np.where(
        closed[:, :, None], v_start / tap[:, None] - v_end - z[:, None] * series, series
    )
    real = np.arange(len(buses))
    matrix[:, real, real] += (column(buses, "shunt_kw") - 1j * column(buses, "shunt_kvar")) / 1000
    given = [*held, *(set(range(size)) - live)]
    matrix[:, given] = np.eye(size + len(k))[given]
    inverse, loaded = np.linalg.inv(matrix), np.setdiff1d(real, given)
    power = (column(buses, "p_kw") + 1j * column(buses, "q_kvar"))[loaded] / 1000
    x = no_load = inverse[:, :, list(held)] @ list(held.values())
    by_load = np.ascontiguousarray(inverse[:, :, loaded])
    with np.errstate(all="ignore"):
        for _ in range(200):
            before, x = x, no_load - np.matvec(by_load, np.conj(power / x[:, loaded]))
            if (settled := np.abs(x - before).max(axis=1) < 1e-11).all():
                break
    x[~settled] = np.nan

    currents = np.stack([x @ at_start.T, x @ at_end.T]) * closed
    powers = np.stack([x[:, start], x[:, end]]) * currents.conj() * 1000
    base_a, v = 1000 / (math.sqrt(3) * kv), np.abs(x[:, real])
    current_a, power_kva = np.abs(currents).max(axis=0) * base_a, np.abs(powers).max(axis=0)
    rated = np.where(column(branches, "rated_by_power", False), power_kva * base_a / 1000, current_a)
    low, high = (column(buses, key, document[key]) for key in ("v_min_pu", "v_max_pu"))
    feasible = ((low - TOLERANCE <= v) & (v <= high + TOLERANCE) | column(buses, "dark", False)).all(axis=1)
    feasible &= (rated <= column(branches, "rating_a", math.inf) * (1 + TOLERANCE)).all(axis=1)
    ids, lines = column(branches, "id"), len(document["branches"])
    opened = [frozenset(ids[~row].tolist()) for row in closed]
    return Enumerated(
        opened, powers.real.sum(axis=(0, 2)), feasible, v, current_a[:, :lines], power_kva[:, :lines]
    )
