"""Run the parts of a study here, in a pool of processes or on a Dask cluster."""

import importlib.util
import multiprocessing
import os
import pickle
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from sda_daemon.errors import InputError
from sda_daemon.workers import WorkersSettings

STRETCH_STEPS = 512
"""Work is handed out in stretches of this length, so no result depends on the number of workers."""

_Result = TypeVar("_Result")


class Parallel:
    def __init__(self, executor: Executor | None) -> None:
        self._executor = executor

    def run(self, parts: Iterable[Callable[[], _Result]]) -> Iterator[_Result]:
        """The results, in order. Workers start at once; without any, a part runs when it is asked for."""
        if self._executor is None:
            return (part() for part in parts)
        # Protocol 5 keeps frozen arrays frozen. Kernels would be compiled anew for writable ones.
        futures = [self._executor.submit(_do, pickle.dumps(part, protocol=5)) for part in parts]
        return (future.result() for future in futures)


@contextmanager
def in_parallel(workers: WorkersSettings, processes: int) -> Iterator[Parallel]:
    with nullcontext() if workers.kind == "inline" else _executor(workers, processes) as executor:
        yield Parallel(executor)


def _do(pickled: bytes) -> Any:
    return pickle.loads(pickled)()


@contextmanager
def _executor(workers: WorkersSettings, processes: int) -> Iterator[Executor]:
    if workers.kind == "dask":
        with _cluster(workers.scheduler, processes) as client:
            yield client.get_executor(pure=False)
        return
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    with ProcessPoolExecutor(processes, context, initializer=_end_with, initargs=(lifeline,)) as pool:
        try:
            yield pool
        except BrokenExecutor:
            raise InputError("a worker process died, perhaps short of memory; try --workers inline") from None
        except BaseException:
            held.close()  # or leaving would wait for every replay
            raise


@contextmanager
def _cluster(scheduler: str | None, processes: int) -> Iterator[Any]:
    from sda_daemon.workers.dask_cluster import dask_client

    if importlib.util.find_spec("distributed") is None:
        raise InputError("a sweep on Dask needs the extra sda-daemon[dask]")
    with ExitStack() as stack:
        try:
            client = stack.enter_context(dask_client(scheduler, processes))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot use the Dask cluster at {scheduler}: {error}") from None
        yield client


def _end_with(lifeline: Connection) -> None:
    """End this worker when the parent closes the pipe, as it does by dying."""

    def watch() -> None:
        lifeline.poll(None)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
