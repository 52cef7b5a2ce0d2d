"""Where equivalent networks get solved: here, in a pool of processes, on the FTUs or on a Dask cluster.

Each round of a solve is one job. Its loops are handed out in batches, and whatever does not come back
right and in time is solved here. So no worker is ever needed, and none changes the answer.
"""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from sda_daemon.errors import InputError
from sda_daemon.workers.inline import InlineWorkers, Publish, Stats, spare_cores
from sda_daemon.workers.settings import WorkersSettings

__all__ = ["InlineWorkers", "Publish", "Stats", "WorkersSettings", "open_workers"]


@contextmanager
def open_workers(
    settings: WorkersSettings, *, network_name: str = "", publish: Publish | None = None
) -> Iterator[InlineWorkers]:
    """Start the workers without waiting for them, and end them on leaving. FTUs need the two keywords."""
    with closing(_start(settings, network_name, publish)) as workers:
        yield workers


def _start(settings: WorkersSettings, network_name: str, publish: Publish | None) -> InlineWorkers:
    from sda_daemon.workers.dask_cluster import DaskCluster
    from sda_daemon.workers.ftu_offload import FtuOffload
    from sda_daemon.workers.pool import Pool

    processes = settings.processes or spare_cores()
    match settings.kind:
        case "inline":
            return InlineWorkers()
        case "pool":
            return Pool(processes)
        case "dask":
            return DaskCluster(settings.scheduler, processes, settings.deadline_s)
        case "ftu":
            if publish is None:
                raise InputError('workers of kind "ftu" need a broker, so only `sda run` can use them')
            local = InlineWorkers() if settings.offload == "always" else Pool(processes)
            return FtuOffload(settings, network_name, publish, local)
