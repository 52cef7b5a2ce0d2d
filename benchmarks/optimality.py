"""The default method against enumeration on small random grids, and under tight limits on larger ones."""

from contextlib import nullcontext
from unittest.mock import patch

import numpy as np

from benchmarks.cases import BenchmarkGrid
from benchmarks.settings import BenchmarkOptions, run_sections
from benchmarks.timing import table
from sda_daemon import solve
from tests.support.grids import tightened
from tests.support.judges import enumerate_states, judge, random_grid

OPTIMAL = 1e-6  # the judge's power flow and ours differ by less


def gaps(settings: BenchmarkOptions) -> str:
    small, larger = (50, 5) if settings.quick else (900, 100)
    documents = [random_grid(seed) for seed in range(small)]
    documents += [random_grid(small + seed, buses=(16, 22), loops=(4, 5)) for seed in range(larger)]
    grids = [(BenchmarkGrid.of(document).network, enumerate_states(document)) for document in documents]
    rows = []
    for label, enumerating in (("default", True), ("without its own enumeration, as on a large grid", False)):
        with (
            nullcontext()
            if enumerating
            else patch("sda_daemon.solver.search.enumerate_all", return_value=False)
        ):
            found = [(states, states.row_of(solve(network).closed)) for network, states in grids]
        radial = [(states, row) for states, row in found if row is not None]
        possible = [(states, row) for states, row in radial if states.feasible.any()]
        gap = [states.loss_kw[row] / states.best_kw() - 1 for states, row in possible if states.feasible[row]]
        optimal = sum(share <= OPTIMAL for share in gap)
        rows.append([label, len(grids), len(radial), len(possible), len(gap), optimal, f"{max(gap):.3%}"])
    header = ["Solver", "Grids", "Radial", "Can be feasible", "Feasible", "Optimal", "Worst gap"]
    return table("Against enumeration", header, rows)


def tight(settings: BenchmarkOptions) -> str:
    """Too large to enumerate, so the gap is to the better of the known state and what effort 2 finds."""
    rows = []
    for name in ("taiwan84", "ieee119", "mantovani136", "rosado417"):
        plain, seeds, gap = BenchmarkGrid.read(settings.cases, name).document, 2 if settings.quick else 50, []
        for document, known_kw in (tightened(plain, seed) for seed in range(seeds)):
            network = BenchmarkGrid.of(document).network
            states = judge(document, [solve(network, effort=effort).closed for effort in (1, 2)])
            if states.feasible[0]:
                gap.append(states.loss_kw[0] / min(known_kw, states.loss_kw[1]) - 1)
        close = sum(share <= 1e-3 for share in gap)
        rows.append([name, seeds, len(gap), close, f"{np.mean(gap):.3%}", f"{max(gap, default=np.nan):.3%}"])
    header = ["Grid", "Sets of limits", "Feasible", "Within 0.1%", "Mean gap", "Worst gap"]
    return table("Under tight limits", header, rows)


if __name__ == "__main__":
    run_sections("python -m benchmarks.optimality", __doc__, {"gaps": gaps, "tight": tight})
