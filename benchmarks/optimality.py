"""The search of the default method against enumeration on small random grids."""

from contextlib import nullcontext
from unittest.mock import patch

from benchmarks.cases import BenchmarkGrid
from benchmarks.settings import BenchmarkOptions, run_sections
from benchmarks.timing import table
from sda_daemon.solver import Solver
from tests.support.judges import enumerate_states, random_grid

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
            found = [(states, states.row_of(Solver().best(network).closed)) for network, states in grids]
        radial = [(states, row) for states, row in found if row is not None]
        possible = [(states, row) for states, row in radial if states.feasible.any()]
        gap = [states.loss_kw[row] / states.best_kw() - 1 for states, row in possible if states.feasible[row]]
        optimal = sum(share <= OPTIMAL for share in gap)
        rows.append([label, len(grids), len(radial), len(possible), len(gap), optimal, f"{max(gap):.3%}"])
    header = ["Solver", "Grids", "Radial", "Can be feasible", "Feasible", "Optimal", "Worst gap"]
    return table("Against enumeration", header, rows)


if __name__ == "__main__":
    run_sections("python -m benchmarks.optimality", __doc__, {"gaps": gaps})
