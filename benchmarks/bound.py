"""The lower bound: against enumeration, and its gap within a minute beside SCIP's."""

import math
import time

import numpy as np

from benchmarks.cases import BenchmarkGrid
from benchmarks.peers.conic import proved_kw
from benchmarks.settings import BenchmarkOptions, run_sections
from benchmarks.timing import table, verdict
from sda_daemon import solve
from tests.support.awkward_grids import awkward_grid
from tests.support.bounds import SAME, audit

FIRST_SEED = 20_000  # clear of the tests'
TARGETS = {
    "civanlar16": None,
    "ieee33": 1e-4,
    "ieee69": 1e-4,
    "taiwan84": 1e-4,
    "zhang118": None,
    "ieee119": 0.01,
    "mantovani136": 0.01,
    "rosado417": 0.05,
    "kraftringen533": None,
    "synthetic10000": 0.025,
}


def validity(settings: BenchmarkOptions) -> str:
    """Each grid is proved twice: as a user would, and by `audit`, from a worse state."""
    tally: dict[str, list[bool]] = {}
    for seed in range(FIRST_SEED, FIRST_SEED + (20 if settings.quick else 1000)):
        document, states = awkward_grid(seed, buses=(7, 14) if seed % 10 else (16, 24))
        network, best_kw = BenchmarkGrid.of(document).network, states.best_kw
        result, audited = (
            solve(network, prove_s=60, allow_interruption=True),
            audit(network, states, np.random.default_rng(seed)),
        )
        circuit, possible = network.circuit, best_kw < math.inf
        found = {
            "Grids with exporters": [(network.load_kva.real < 0).any()],
            "with several sources": [len(network.sources) > 1],
            "with cables": [circuit.y_half[~network.transformer].any()],
            "with transformers": [network.transformer.any()],
            "with limits that rule out the least loss": [np.nanmin(states.loss_kw) < best_kw < math.inf],
            "with no state within limits": [not possible],
            "`solve` gives a bound above the optimum": [result.lower_bound_kw > best_kw] * possible,
            "`solve` proves the optimum": [abs(result.lower_bound_kw / best_kw - 1) < 4 * SAME] * possible,
            "`solve` proves that no state is within limits": [result.lower_bound.none_feasible]
            * (not possible),
            "From a worse state, a bound on the way is above the optimum": [
                kw * (1 - SAME) > best_kw for kw in audited.bounds_kw
            ],
            "From a worse state, the search ends at the optimum": [
                math.isclose(audited.found_kw, best_kw, rel_tol=2 * SAME)
            ],
            "A set of choices has a bound above the loss of a state in it": [
                s > 1 + SAME for s in audited.shares
            ],
        }
        for label, cases in found.items():
            tally.setdefault(label, []).extend(cases)
    rows = [[label, f"{sum(cases):,}", f"{len(cases):,}"] for label, cases in tally.items()]
    return table("The lower bound against enumeration", ["", "Cases", "Of"], rows)


def gaps(settings: BenchmarkOptions) -> str:
    seconds, rows = 2 if settings.quick else 60, []
    for name, target in TARGETS.items():
        network = BenchmarkGrid.read(settings.cases, name).network
        solve(network, prove_s=1e-3)  # loads the kernels and the libraries
        wall_s, processor_s = time.perf_counter(), time.process_time()
        result = solve(network, prove_s=seconds)
        wall_s, processor_s = time.perf_counter() - wall_s, time.process_time() - processor_s
        gap = 1 - result.lower_bound_kw / result.loss_kw
        aim, peer = "–", ["–", "–"]
        if target is not None:
            scip_kw, scip_s = proved_kw(network, result.loss_kw, seconds)
            aim = f"{target:.2%} {verdict(gap <= target)}"
            peer = [f"{1 - scip_kw / result.loss_kw:.4%}", f"{scip_s:.1f}"]
        ours = [f"{result.loss_kw:.2f}", f"{gap:.4%}", aim, f"{wall_s:.1f}", f"{processor_s:.1f}"]
        rows.append([name, *ours, *peer])
    header = [
        "Grid",
        "Loss, kW",
        "Gap",
        "Target",
        "Clock, s",
        "Processor, s",
        "SCIP's gap",
        "Its processor, s",
    ]
    note = f"Ours has {seconds} s by the clock. SCIP has {seconds} s of processor time, and is told our loss."
    return table("The proved gap", header, rows, note)


if __name__ == "__main__":
    run_sections("python -m benchmarks.bound", __doc__, {"bound-validity": validity, "bound-gaps": gaps})
