import threading

import pytest

from sda_daemon.errors import InputError
from sda_daemon.solver import warm_up
from sda_daemon.workers import WorkersSettings, dask_cluster, open_workers, wire
from sda_simulators.broker import free_port
from tests.support.crews import solves_as_inline, until

distributed = pytest.importorskip("distributed")


@pytest.fixture
def scheduler():
    """A cluster in this process, reached over TCP like any other."""
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as local:
        yield local


def test_a_cluster_of_its_own_gives_the_inline_answer(ieee119):
    warm_up()
    with open_workers(WorkersSettings(kind="dask", processes=1, deadline_s=100)) as workers:
        workers.wait_ready(250)
        solves_as_inline(ieee119, workers)
        assert workers.stats().loops["dask"] >= 15
        assert workers.stats().loops["inline"] == 0


def test_a_cluster_at_an_address_gives_the_inline_answer_even_as_it_goes_away(ieee119, scheduler):
    with open_workers(WorkersSettings(kind="dask", scheduler=scheduler.scheduler_address)) as workers:
        workers.wait_ready(250)
        until(lambda: workers.stats().loops["dask"] >= 15, lambda: solves_as_inline(ieee119, workers))
        scheduler.close()
        solves_as_inline(ieee119, workers)
        assert workers.stats().loops["inline"] >= 15


def test_rounds_are_solved_here_while_the_cluster_hangs(job, scheduler, monkeypatch):
    released, decode = threading.Event(), wire.decode
    monkeypatch.setattr(wire, "decode", lambda *parts: released.wait() and decode(*parts))
    settings = WorkersSettings(kind="dask", scheduler=scheduler.scheduler_address, deadline_s=0.1)
    with open_workers(settings) as workers:
        try:
            workers.wait_ready(250)
            assert workers.solve(job) == workers.solve(job) == job.run()
        finally:
            released.set()
        assert workers.stats().faults["late"] == 1
        assert workers.stats().loops["inline"] == 2 * len(job.loops)


def test_a_scheduler_that_is_not_there_is_named(job, monkeypatch):
    monkeypatch.setattr(dask_cluster, "CONNECT_S", 0.2)
    address = f"tcp://127.0.0.1:{free_port()}"
    with open_workers(WorkersSettings(kind="dask", scheduler=address)) as workers:
        assert workers.solve(job) == job.run()
        with pytest.raises(InputError, match=f"cannot use the Dask cluster at {address}"):
            workers.wait_ready()
