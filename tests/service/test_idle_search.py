"""The deeper search between solves."""

import asyncio
import json
import threading

import pytest

from sda_daemon import solve
from sda_daemon.service.idle_search import IdleSearch
from sda_daemon.solver import Solver, jobs
from tests.service.field import Field
from tests.support.daemon import INLINE, Daemon
from tests.support.grids import document_of, network_of, with_exporters
from tests.support.judges import judge


@pytest.fixture(scope="module")
def misleading():
    """Loads under which a re-solve, which is brief, stays above the best state."""
    plain = document_of("taiwan84")
    document, solver = with_exporters(plain, 49), Solver()
    network = network_of(plain)
    solver.solve(network)
    return document, solver, network.at(load_kva=network_of(document).load_kva)


def test_the_next_solve_begins_at_what_the_idle_search_found(misleading):
    document, solver, network = misleading
    solver = solver.deeper(1)
    first = solver.solve(network)

    async def search():
        gained, idle = asyncio.Event(), IdleSearch()
        idle.start(solver, first, 2, gained.set)
        await asyncio.wait_for(gained.wait(), 200)
        idle.close()

    asyncio.run(search())
    loss_kw = judge(document, [first.closed, solver.solve(network).closed]).loss_kw
    assert loss_kw[1] < 0.99 * loss_kw[0]


def test_a_solve_does_not_wait_for_the_idle_search_which_then_ends_unheard(misleading, monkeypatch):
    network = misleading[2]
    inside, go_on, batches, gains = threading.Event(), threading.Event(), [], []
    solver, only = Solver(), jobs.Job.only
    solver.take_over(misleading[1])
    first = solver.solve(network)

    def held(job, loops):
        batches.append(loops)
        inside.set()
        go_on.wait(200)
        return only(job, loops)

    monkeypatch.setattr(jobs.Job, "only", held)

    async def search():
        idle = IdleSearch()
        idle.start(solver, first, 3, lambda: gains.append(1))
        assert inside.wait(200)
        idle.abandon()
        assert solver.solve(network).loss_kw == pytest.approx(first.loss_kw)
        go_on.set()
        await asyncio.wrap_future(idle._thread.submit(int))
        idle.close()

    asyncio.run(search())
    assert len(batches) == 1 and not gains


def test_a_daemon_with_effort_goes_on_to_advise_the_deeper_state(tmp_path, broker):
    document = with_exporters(document_of("taiwan84"), 49)
    (path := tmp_path / "grid.json").write_text(json.dumps(document))
    # So that the daemon's own solves miss that state.
    prelude = "from sda_daemon.solver.tuning import EFFORTS; EFFORTS[1] = EFFORTS[1]._replace(exporting=None)"
    daemon = Daemon(tmp_path, broker.url, path, effort=2, workers=INLINE, policy={"secure": False})
    with Field(broker, path, every_s=0.2) as field:
        try:
            daemon.start(prelude).ready()
            daemon.until(lambda: len({advice["loss_kw"] for advice in field.payloads("advice")}) > 1)
        finally:
            daemon.kill()
        first, *_, last = field.payloads("advice")
    assert (
        last["loss_kw"] == pytest.approx(solve(network_of(document)).loss_kw)
        and last["loss_kw"] < first["loss_kw"]
    )
