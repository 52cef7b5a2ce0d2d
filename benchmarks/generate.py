"""Make a street-lattice grid of any size: `python -m benchmarks.generate BUSES OUT.json`.

Buses stand on the corners of a square lattice, and substations on a coarser one. Each bus is fed by
its cheapest route, and a sample of the streets between different feeders are open ties. Sources and
loops grow in step with the buses, so a feeder is of the same size whatever the size of the grid.
"""

import argparse
import heapq
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

BUSES_PER_SOURCE = 1111
LOOPS_PER_BUS = 0.026
BASE_KV = 20.0
CABLE_OHM_PER_KM = 0.32 + 0.20j
STREET_KM = (0.08, 0.28)
LOAD_KW = (2.0, 32.0)
KVAR_PER_KW = 0.4

Street = tuple[int, int]


def lattice(buses: int, seed: int = 0, loops: int | None = None) -> dict[str, Any]:
    """Return a network file's content, the same for the same size and seed."""
    rng = np.random.default_rng(seed)
    width = math.ceil(math.sqrt(buses))
    streets = [(b, b + 1) for b in range(buses - 1) if (b + 1) % width]
    streets += [(b, b + width) for b in range(buses - width)]
    sources = _substations(buses, width)
    lines, feeder = _cheapest_routes(buses, streets, sources, rng.exponential(size=len(streets)).tolist())
    ties = _ties(streets, lines, feeder, loops or round(buses * LOOPS_PER_BUS), rng)

    z_ohm = (CABLE_OHM_PER_KM * rng.uniform(*STREET_KM, len(lines) + len(ties))).round(5).tolist()
    p_kw = (LOAD_KW[0] * (LOAD_KW[1] / LOAD_KW[0]) ** (rng.random(buses) ** 0.85)).round(1)
    p_kw[sources] = 0.0
    return {
        "format": 1,
        "name": f"lattice{buses}" + (f", {loops} loops" if loops else ""),
        "base_kv": BASE_KV,
        "sources": [{"bus": str(b + 1), "vm_pu": 1.0} for b in sources],
        "buses": [
            {"id": str(b + 1), "p_kw": p, "q_kvar": round(p * KVAR_PER_KW, 2)}
            for b, p in enumerate(p_kw.tolist())
        ],
        "branches": [
            {
                "id": str(k + 1),
                "from": str(a + 1),
                "to": str(b + 1),
                "r_ohm": z.real,
                "x_ohm": z.imag,
                "closed": k < len(lines),
            }
            for k, ((a, b), z) in enumerate(zip(lines + ties, z_ohm, strict=True))
        ],
    }


def _substations(buses: int, width: int) -> list[int]:
    """One in the middle of each of as many equal blocks."""
    count = max(1, round(buses / BUSES_PER_SOURCE))
    rows = round(math.sqrt(count))
    height = buses // width
    places = []
    for row in range(rows):
        columns = (count + row) // rows
        y = int((row + 0.5) * height / rows)
        places += [y * width + int((column + 0.5) * width / columns) for column in range(columns)]
    return places


def _cheapest_routes(
    buses: int, streets: list[Street], sources: list[int], costs: list[float]
) -> tuple[list[Street], dict[int, int]]:
    """The lines of the shortest-path forest, and for each bus the first bus of its feeder."""
    neighbours: list[list[tuple[int, float]]] = [[] for _ in range(buses)]
    for (a, b), cost in zip(streets, costs, strict=True):
        neighbours[a].append((b, cost))
        neighbours[b].append((a, cost))
    lines, feeder = [], {}
    frontier = [(0.0, source, source) for source in sources]
    while frontier:
        distance, bus, parent = heapq.heappop(frontier)
        if bus in feeder:
            continue
        feeder[bus] = bus if parent in sources else feeder[parent]
        if bus != parent:
            lines.append((parent, bus))
        for other, cost in neighbours[bus]:
            if other not in feeder:
                heapq.heappush(frontier, (distance + cost, other, bus))
    return lines, feeder


def _ties(
    streets: list[Street], lines: list[Street], feeder: dict[int, int], count: int, rng: np.random.Generator
) -> list[Street]:
    """Streets between feeders; within one only where a small grid has too few of those."""
    used = {(min(line), max(line)) for line in lines}
    unused = [streets[k] for k in rng.permutation(len(streets)) if streets[k] not in used]
    return sorted(unused, key=lambda street: feeder[street[0]] == feeder[street[1]])[:count]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.generate", description=__doc__)
    parser.add_argument("buses", type=int)
    parser.add_argument("out", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if args.buses < 1:
        parser.error("a grid needs at least one bus")
    args.out.write_text(json.dumps(lattice(args.buses, args.seed)))


if __name__ == "__main__":
    main()
