"""All contingencies of a grid, spread over the workers."""

import os
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Literal

from sda_daemon.errors import InputError
from sda_daemon.grid import Network
from sda_daemon.grid.labels import with_locked
from sda_daemon.solver.restoration.contingency import (
    Contingency,
    ContingencyStudy,
    branches_at_risk,
    worst_first,
)
from sda_daemon.solver.restoration.isolated_grid import Terms
from sda_daemon.study.parallel import in_parallel
from sda_daemon.workers import WorkersSettings

MOST_PARTS = 64  # each carries the grid to a worker, and moves the progress bar
LEAST_INLINE_PART = 200
MOST_PROCESSES = 8


def contingencies(
    network: Network,
    *,
    cold_load: float = 1.0,
    effort: int = 1,
    locked: Iterable[str] = (),
    levels_kv: Sequence[float] | None = None,
    workers: Literal["inline", "pool", "dask"] = "inline",
    scheduler: str | None = None,
    progress: Callable[[int, int], object] = lambda done, total: None,
) -> list[Contingency]:
    """Restore after a fault on each live branch in turn, and list the outcomes, worst first.

    Each is a dict, so `pandas.DataFrame` takes the list. The workers change nothing but the time.
    """
    if workers not in ("inline", "pool", "dask"):
        raise InputError(f'workers must be "inline", "pool" or "dask", not {workers!r}')
    if scheduler and workers != "dask":
        raise InputError("a scheduler goes with the workers of dask")
    network = with_locked(network, locked)
    branches = branches_at_risk(network)
    study = partial(_part, network, Terms(cold_load=cold_load, effort=effort, levels_kv=levels_kv))
    found, rest = study(branches[:1]), branches[1:]  # here, so that bad arguments stop it at once
    size = max(1 + len(rest) // MOST_PARTS, LEAST_INLINE_PART * (workers == "inline"))
    where = WorkersSettings.model_construct(kind=workers, scheduler=scheduler)
    with in_parallel(where, min(os.cpu_count() or 1, MOST_PROCESSES)) as parallel:
        for part in parallel.run(partial(study, rest[n : n + size]) for n in range(0, len(rest), size)):
            found += part
            progress(len(found), len(branches))
    return worst_first(found)


def _part(network: Network, terms: Terms, branches: list[int]) -> list[Contingency]:
    return list(ContingencyStudy(network, terms).cases(branches, explain=True))
