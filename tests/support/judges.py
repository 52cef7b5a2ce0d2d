"""Judges that share no code with the product: pandapower, and enumeration over a power flow of its own.

All of them take the content of a network file as a dict.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

TOLERANCE = 1e-9  # by which a state may pass a limit; `random_grid` keeps its limits well clear of this


def to_pandapower(document):
    """The same grid in pandapower, for files of one voltage level with plain lines.

    Bus and branch k of the file are bus k and line k; a branch of no impedance is bus-bus switch k.
    """
    import pandapower as pp

    buses, branches = document["buses"], document["branches"]
    assert not any(b.get("transformer") or b.get("switches") for b in branches), "plain lines only"
    index = {str(bus["id"]): k for k, bus in enumerate(buses)}
    net = pp.create_empty_network(f_hz=50)
    every = pp.create_buses(net, len(buses), document["base_kv"], name=list(index))
    pp.create_loads(net, every, _column(buses, "p_kw") / 1000, _column(buses, "q_kvar") / 1000)
    for k, bus in enumerate(buses):
        if bus.get("shunt_kw") or bus.get("shunt_kvar"):
            pp.create_shunt(net, k, bus.get("shunt_kvar", 0) / 1000, bus.get("shunt_kw", 0) / 1000)
    for source in document["sources"]:
        pp.create_ext_grid(net, index[str(source["bus"])], source.get("vm_pu", 1.0), source.get("va_deg", 0))
    lines = {k: b for k, b in enumerate(branches) if b["r_ohm"] or b["x_ohm"]}
    for k, b in enumerate(branches):
        if k not in lines:
            ends = index[str(b["from"])], index[str(b["to"])]
            pp.create_switch(net, *ends, "b", closed=b.get("closed", True), name=str(b["id"]), index=k)
    if lines:
        pp.create_lines_from_parameters(
            net,
            [index[str(b["from"])] for b in lines.values()],
            [index[str(b["to"])] for b in lines.values()],
            length_km=1.0,
            r_ohm_per_km=_column(lines.values(), "r_ohm"),
            x_ohm_per_km=_column(lines.values(), "x_ohm"),
            c_nf_per_km=_column(lines.values(), "b_us") * 1000 / (2 * math.pi * 50),
            g_us_per_km=_column(lines.values(), "g_us"),
            max_i_ka=_column(lines.values(), "rating_a", 1e9) / 1000,
            in_service=_column(lines.values(), "closed", True),
            name=[str(b["id"]) for b in lines.values()],
            index=list(lines),
        )
    return net


class States(NamedTuple):
    """Radial states of one grid, a row each. Figures are NaN where the power flow has no solution."""

    closed: np.ndarray  # (states, branches)
    loss_kw: np.ndarray
    feasible: np.ndarray
    voltage_pu: np.ndarray  # (states, buses), magnitudes
    current_a: np.ndarray  # (states, branches)
    pairs: np.ndarray  # close-and-open pairs from the file's state

    def best_kw(self, max_pairs=math.inf):
        """The least loss within limits, or None when no state is within them."""
        allowed = self.feasible & (self.pairs <= max_pairs)
        return float(self.loss_kw[allowed].min()) if allowed.any() else None

    def row_of(self, closed):
        """The row of a state, or None when it is not radial or moves a fixed branch."""
        rows = np.flatnonzero((self.closed == closed).all(axis=1))
        return int(rows[0]) if len(rows) else None


def enumerate_states(document):
    """Every radial state that leaves the unswitchable branches as they are."""
    branches = document["branches"]
    normal, free = (_column(branches, key, True).astype(bool) for key in ("closed", "switchable"))
    incidence = _incidence(document)[_loads_only(document)]
    opens = int((normal | free).sum()) - len(incidence)
    choices = np.array(list(itertools.combinations(np.flatnonzero(free), opens)), dtype=int)
    radial = []
    for chunk in np.array_split(choices, 1 + len(choices) // 5000):
        closed = np.tile(normal | free, (len(chunk), 1))
        np.put_along_axis(closed, chunk, False, axis=1)
        # Kirchhoff: the determinant is ±1 for a spanning forest and 0 for anything else.
        radial.append(closed[np.abs(np.linalg.det(_square(incidence, closed))) > 0.5])
    states = np.concatenate(radial)
    judged = [judge(document, chunk) for chunk in np.array_split(states, 1 + len(states) // 2000)]
    return States(*map(np.concatenate, zip(*judged, strict=True)))


def judge(document, closed):
    """Solve radial states, a row of `closed` each, by the contract's fields and the buses' own limits."""
    buses, branches, kv = document["buses"], document["branches"], document["base_kv"]
    closed = np.atleast_2d(closed)
    incidence, loaded = _incidence(document), _loads_only(document)
    lines = np.nonzero(closed)[1].reshape(len(closed), loaded.sum())
    z = ((_column(branches, "r_ohm") + 1j * _column(branches, "x_ohm")) / kv**2)[lines]  # on 1 MVA
    power = (_column(buses, "p_kw") + 1j * _column(buses, "q_kvar"))[loaded] / 1000
    voltage = np.tile(_source_voltages(document), (len(closed), 1))
    paths = np.linalg.inv(_square(incidence[loaded], closed)).round().astype(complex)  # (line, bus)
    no_load = np.matvec(paths.mT, -(voltage[0] @ incidence)[lines])

    v, current, moving = no_load.copy(), np.zeros_like(z), np.arange(len(closed))
    with np.errstate(all="ignore"):
        for _ in range(300):
            current[moving] = np.matvec(paths, np.conj(power / v[moving]))
            new = no_load[moving] - np.matvec(paths.mT, z[moving] * current[moving])
            unsettled = ~(np.abs(new - v[moving]).max(axis=1, initial=0) < 1e-12)
            v[moving] = new
            moving, paths = moving[unsettled], paths[unsettled]
            if not len(moving):
                break
    v[moving] = current[moving] = np.nan

    voltage[:, loaded] = v
    current_a = np.zeros(closed.shape)
    np.put_along_axis(current_a, lines, np.abs(current) * 1000 / (math.sqrt(3) * kv), axis=1)
    feasible = (
        (np.abs(voltage) >= _column(buses, "v_min_pu", document.get("v_min_pu", 0.9)) - TOLERANCE).all(axis=1)
        & (np.abs(voltage) <= _column(buses, "v_max_pu", document.get("v_max_pu", 1.1)) + TOLERANCE).all(1)
        & (current_a <= _column(branches, "rating_a", math.inf) * (1 + TOLERANCE)).all(axis=1)
    )
    loss_kw = 1000 * (z.real * np.abs(current) ** 2).sum(axis=1)
    pairs = (closed & (_column(branches, "closed", True) == 0)).sum(axis=1)
    return States(closed, loss_kw, feasible, np.abs(voltage), current_a, pairs)


def random_grid(seed, buses=(8, 18), loops=(3, 5), limits=True):
    """A grid small enough to enumerate, with a random choice of everything that is awkward.

    It starts radial. About half have limits that rule out the state of least loss while another state
    meets them, and one in ten has limits that no state meets. Ranges include both ends.
    """
    rng = np.random.default_rng(seed)
    count = int(rng.integers(buses[0], buses[1] + 1))
    sources = int(rng.choice([1, 1, 2, 3]))
    ends = [(_parent(rng, bus, sources), bus) for bus in range(sources, count)]
    lines = len(ends)
    for _ in range(rng.integers(loops[0], loops[1] + 1)):
        parallel = rng.random() < 0.15
        ends.append(ends[rng.integers(len(ends))] if parallel else tuple(rng.choice(count, 2, replace=False)))
    exporting, fixed, ideal = rng.choice([0, 0.3], 3) * [1, 0.7, 0.5]
    document = {
        "format": 1,
        "name": f"random{seed}",
        "base_kv": 11.0,
        "v_min_pu": 0.5,
        "v_max_pu": 1.5,
        "sources": [{"bus": f"b{b}", "vm_pu": round(rng.uniform(0.99, 1.04), 3)} for b in range(sources)],
        "buses": [_bus(rng, b, exporting) for b in rng.permutation(count)],
        "branches": [_branch(rng, k, ends[k], k < lines, fixed, ideal) for k in rng.permutation(len(ends))],
    }
    if limits:
        _set_limits(rng, document)
    return document


def _parent(rng, bus, sources):
    """Mostly the bus before, which makes chains. Each source gets a feeder."""
    if bus < 2 * sources:
        return bus - sources
    return bus - 1 if rng.random() < 0.6 else int(rng.integers(bus))


def _bus(rng, number, exporting):
    p_kw = 0.0 if rng.random() < 0.1 else rng.uniform(20, 500) * (-2 if rng.random() < exporting else 1)
    return {"id": f"b{number}", "p_kw": round(p_kw, 1), "q_kvar": round(p_kw * rng.uniform(-0.2, 0.7), 1)}


def _branch(rng, number, ends, closed, fixed, ideal):
    a, b = rng.permutation(ends)
    r_ohm = 0.0 if rng.random() < ideal else rng.uniform(0.1, 1.2)
    return {
        "id": f"k{number}",
        "from": f"b{a}",
        "to": f"b{b}",
        "r_ohm": round(r_ohm, 4),
        "x_ohm": round(r_ohm * rng.uniform(0.3, 2.0), 4),
        "closed": bool(closed),
        "switchable": bool(rng.random() >= fixed),
    }


def _set_limits(rng, document):
    kind = rng.choice(["loose", "binding", "impossible"], p=[0.3, 0.6, 0.1])
    if kind == "loose":
        return
    states = enumerate_states(document)
    solved = np.flatnonzero(np.isfinite(states.loss_kw))
    ranked = solved[np.argsort(states.loss_kw[solved])]
    low, high = states.voltage_pu.min(axis=1), states.voltage_pu.max(axis=1)
    if kind == "impossible":
        document["v_min_pu"] = float(low[solved].max() + 0.002)
        return
    # Each limit lies between the state of least loss and one other, which therefore stays feasible.
    best = ranked[0]
    better_voltage = ranked[(low[ranked] > low[best] + 1e-4) | (high[ranked] < high[best] - 1e-4)]
    among = better_voltage if len(better_voltage) and rng.random() < 0.7 else ranked[: 1 + len(ranked) // 2]
    witness = rng.choice(among)
    if low[witness] > low[best] + 1e-4:
        document["v_min_pu"] = float(low[best] + rng.uniform(0.1, 0.9) * (low[witness] - low[best]))
    if high[witness] < high[best] - 1e-4:
        document["v_max_pu"] = float(high[best] + rng.uniform(0.1, 0.9) * (high[witness] - high[best]))
    relieved = np.flatnonzero(states.current_a[witness] < states.current_a[best] - 1)
    for k in rng.permutation(relieved)[: rng.integers(0 if witness in better_voltage else 1, 3)]:
        less, more = states.current_a[[witness, best], k]
        document["branches"][k]["rating_a"] = float(less + rng.uniform(0.1, 0.9) * (more - less))


def _column(rows, key, default=0.0):
    return np.array([default if row.get(key) is None else row[key] for row in rows])


def _source_voltages(document):
    given = {
        str(s["bus"]): s.get("vm_pu", 1.0) * np.exp(1j * math.radians(s.get("va_deg", 0)))
        for s in document["sources"]
    }
    return np.array([given.get(str(bus["id"]), 0j) for bus in document["buses"]])


def _loads_only(document):
    return _source_voltages(document) == 0


def _incidence(document):
    """Buses by branches: −1 where a branch leaves and +1 where it arrives."""
    index = {str(bus["id"]): k for k, bus in enumerate(document["buses"])}
    incidence = np.zeros((len(index), len(document["branches"])))
    for k, branch in enumerate(document["branches"]):
        incidence[index[str(branch["from"])], k] -= 1
        incidence[index[str(branch["to"])], k] += 1
    return incidence


def _square(incidence, closed):
    """For each state, the columns of its closed branches."""
    return incidence.T[np.nonzero(closed)[1].reshape(len(closed), len(incidence))].mT
