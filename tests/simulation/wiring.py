"""Small random grids, and what is connected to what in them, worked out without the daemon's code."""

import numpy as np

BASE_KV = 10.0


def random_grid(rng):
    """A network file: two to four feeders from one or two sources, with ties between and within them."""
    sources = ["s1", "s2"][: rng.choice((1, 1, 2))]
    buses, ends, feeders = [], [], [[] for _ in range(rng.randint(2, 4))]
    for number, feeder in enumerate(feeders):
        for _ in range(rng.randint(3, 4)):
            parent = rng.choice(feeder[-2:]) if feeder else sources[number % len(sources)]
            feeder.append(f"n{len(buses)}")
            buses.append(feeder[-1])
            ends.append((parent, feeder[-1], True))
    for number in range(rng.choice((2, 3, 3, 4))):
        here, there = (feeders[number % len(feeders)], feeders[(number + 1) % len(feeders)])
        ends.append((*(rng.sample(buses, 2) if number > 2 else (here[-1], rng.choice(there[1:]))), False))
    rated = rng.choice((0, 0, 0, 0.3))
    return {
        "format": 1,
        "name": "simulated",
        "base_kv": BASE_KV,
        "v_min_pu": rng.choice((0.9, 0.9, 0.9, 0.97)),
        "sources": [{"bus": bus} for bus in sources],
        "buses": [{"id": bus} for bus in sources] + [{"id": bus, "p_kw": 200, "q_kvar": 60} for bus in buses],
        "branches": [
            {
                "id": f"k{number}",
                "from": a,
                "to": b,
                "r_ohm": rng.uniform(0.3, 0.9),
                "x_ohm": rng.uniform(0.2, 0.6),
                "closed": closed,
                "switchable": not closed or rng.random() < 0.85,
            }
            | ({"rating_a": rng.uniform(40, 160)} if rng.random() < rated else {})
            for number, (a, b, closed) in enumerate(ends)
        ],
    }


def give_settings(grid, rng):
    """Weak sources, and devices whose reach and breaking capacity leave little to spare, or none."""
    for source in grid["sources"]:
        source |= {"fault_mva": rng.uniform(60, 200), "fault_mva_min": rng.uniform(30, 60)}
    wiring = Wiring(grid)
    highest_ka, least_ka = wiring.fault_ka(wiring.closed)
    for branch in grid["branches"]:
        if branch["id"] in wiring.heads and rng.random() < 0.7:
            weakest_ka = min(least_ka[bus] for bus in wiring.feeders_at(branch["id"]))
            branch["min_fault_a"] = 1000 * weakest_ka * rng.uniform(0.7, 1.03)
        if rng.random() < 0.15:
            spare = rng.uniform(0.98, 1.1) if branch["id"] in wiring.heads else rng.uniform(1.1, 1.8)
            branch["breaking_ka"] = max(highest_ka[branch["from"]], highest_ka[branch["to"]]) * spare


class Wiring:
    """All sources count as one bus, so that a path between two of them is a loop."""

    def __init__(self, grid):
        sources = {source["bus"] for source in grid["sources"]}
        self.ends = {
            branch["id"]: tuple("" if bus in sources else bus for bus in (branch["from"], branch["to"]))
            for branch in grid["branches"]
        }
        self.closed = {branch["id"] for branch in grid["branches"] if branch.get("closed", True)}
        self.switches = [branch["id"] for branch in grid["branches"] if branch.get("switchable", True)]
        self.loads = {bus["id"]: bus.get("p_kw", 0) for bus in grid["buses"] if bus["id"] not in sources}
        self.branches, self.v_min_pu = {each["id"]: each for each in grid["branches"]}, grid.get("v_min_pu")
        self.generation = {bus["id"]: bus.get("generation_kw", 0) for bus in grid["buses"]}
        self.heads = [k for k, ends in self.ends.items() if "" in ends]
        self.sources = {source["bus"]: source for source in grid["sources"]}
        self.generation_off, self.at = set(), {}
        for branch, (a, b) in self.ends.items():
            self.at.setdefault(a, []).append((branch, b))
            self.at.setdefault(b, []).append((branch, a))

    def reach(self, start, without=None, through_source=True):
        """Every bus that closed branches join to `start`, with the branch and the bus it was reached by."""
        found, front = {start: None}, [start]
        for bus in front:
            if bus or through_source:
                for branch, other in self.at[bus]:
                    if other not in found and branch in self.closed and branch != without:
                        found[other] = branch, bus
                        front.append(other)
        return found

    def supplied(self):
        return self.reach("").keys()

    def loop(self, branch):
        """The other branches of a loop through this one, were it closed; None if there is no such loop."""
        a, b = self.ends[branch]
        found, path = self.reach(a, without=branch), []
        if b not in found:
            return None
        while found[b]:
            step, b = found[b]
            path.append(step)
        return path

    def looped(self, branch):
        return branch in self.closed and self.loop(branch) is not None

    def feeders_at(self, branch):
        """The buses of the supplied feeders at the ends of a branch."""
        buses = {bus for end in self.ends[branch] for bus in self.reach(end, through_source=False)}
        return (buses & self.supplied()) - {""}

    def flow(self, closed):
        """The voltage of each supplied bus in p.u., and the current of each live branch."""
        actual, self.closed = self.closed, closed
        place = {bus: n for n, bus in enumerate(self.supplied())}  # the source comes first
        self.closed = actual
        live = {k: tuple(map(place.get, self.ends[k])) for k in sorted(closed) if self.ends[k][0] in place}
        y = {k: 1 / complex(self.branches[k]["r_ohm"], self.branches[k]["x_ohm"]) for k in live}
        siemens = np.zeros((len(place), len(place)), complex)
        for k, (a, b) in live.items():
            siemens[a, a] += y[k]
            siemens[b, b] += y[k]
            siemens[a, b] -= y[k]
            siemens[b, a] -= y[k]
        ohm = np.linalg.inv(siemens[1:, 1:])
        mva, kv = np.array([self.kva(bus) for bus in place if bus]) / 1000, BASE_KV
        for _ in range(8):
            kv = BASE_KV - ohm @ np.conj(mva / kv)
        kv = [BASE_KV, *kv.tolist()]
        amperes = {k: abs((kv[a] - kv[b]) * y[k]) * 1000 / 3**0.5 for k, (a, b) in live.items()}
        return {bus: abs(kv[n]) / BASE_KV for bus, n in place.items()}, amperes

    def kva(self, bus):
        return self.loads[bus] * (1 + 0.3j) + (self.generation[bus] if bus in self.generation_off else 0)

    def excesses(self, closed):
        """The worst shortfall of voltage and the worst overload in this state."""
        voltages, amperes = self.flow(closed)
        loading = (i / self.branches[k].get("rating_a", np.inf) for k, i in amperes.items())
        return max(self.v_min_pu - min(voltages.values()), 0), max(max(loading, default=0) - 1, 0)

    def fault_ka(self, closed):
        """By live bus, as IEC 60909 has them: the highest current in three phases, and the least in two."""
        actual, self.closed = self.closed, closed
        place = {bus: n for n, bus in enumerate([*self.sources, *(bus for bus in self.supplied() if bus)])}
        self.closed, siemens = actual, np.zeros((len(place), len(place)), complex)
        for branch in (self.branches[k] for k in closed if self.branches[k]["from"] in place):
            ends, y = (
                [place[branch["from"]], place[branch["to"]]],
                1 / complex(branch["r_ohm"], branch["x_ohm"]),
            )
            siemens[np.ix_(ends, ends)] += [[y, -y], [-y, y]]
        for power, c, share in (("fault_mva", 1.1, 3**-0.5), ("fault_mva_min", 1.0, 0.5)):
            whole = siemens.copy()
            for n, source in enumerate(self.sources.values()):
                whole[n, n] += source[power] / (c * BASE_KV**2) * abs(0.1 + 1j) / (0.1 + 1j)
            yield dict(zip(place, c * BASE_KV * share / abs(np.linalg.inv(whole).diagonal()), strict=True))

    def protection_excesses(self, closed):
        """By rule and device: the share by which it is past its limit. None for the reach round a loop."""
        if not all("fault_mva" in source for source in self.sources.values()):
            return {}
        (highest_ka, least_ka), found = self.fault_ka(closed), {}
        actual, self.closed = self.closed, closed
        for k, branch in self.branches.items():
            live = k in closed and branch["from"] in highest_ka
            if "breaking_ka" in branch:
                seen_ka = max(highest_ka[branch[end]] for end in ("from", "to")) if live else 0
                found["breaking", k] = max(seen_ka / branch["breaking_ka"] - 1, 0)
            if "min_fault_a" in branch:
                least_a = 1000 * min(map(least_ka.get, self.feeders_at(k))) if live else np.inf
                found["reach", k] = None if self.looped(k) else max(1 - least_a / branch["min_fault_a"], 0)
        self.closed = actual
        return found
