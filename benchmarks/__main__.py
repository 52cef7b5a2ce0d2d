"""Our solver against its targets and its peers. It needs the packages in benchmarks/requirements.txt."""

from importlib.util import find_spec

from benchmarks import bound, loads, methods, stages, targets, unbalanced, workers
from benchmarks.settings import run_sections

SECTIONS = {
    **targets.SECTIONS,
    "methods": methods.run,
    "loads": loads.run,
    "workers": workers.run,
    "stages": stages.run,
    "bound-validity": bound.validity,
    "bound-gaps": bound.gaps,
    "phases-optimality": unbalanced.optimality,
    "phases-exchange": unbalanced.against_branch_exchange,
    "phases-large": unbalanced.large,
}

if __name__ == "__main__":
    if missing := [name for name in ("matplotlib", "niapy", "pyscipopt") if find_spec(name) is None]:
        raise SystemExit(f"error: {missing[0]} is missing: pip install -r benchmarks/requirements.txt")
    run_sections("python -m benchmarks", __doc__, SECTIONS)
