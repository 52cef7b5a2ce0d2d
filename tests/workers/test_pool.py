import os
import signal
import subprocess
import sys

import psutil
import pytest

from sda_daemon.errors import InputError
from sda_daemon.solver import solve, warm_up
from sda_daemon.workers import WorkersSettings, open_workers, pool
from tests.support.crews import solves_as_inline, until


@pytest.fixture(scope="module")
def workers():
    warm_up()
    with open_workers(WorkersSettings(kind="pool", processes=2)) as workers:
        yield workers


@pytest.fixture
def warm(workers, monkeypatch):
    monkeypatch.setattr(pool, "WORTH_SHARING_S", 0)
    workers.wait_ready(250)
    return workers


def works(workers, job):
    before = workers.stats().loops["pool"]

    def one_round():
        assert workers.solve(job) == job.run()

    until(lambda: workers.stats().loops["pool"] > before, one_round)


def gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_the_pool_gives_the_inline_answer(warm, ieee119):
    before = warm.stats().loops["pool"]
    until(lambda: warm.stats().loops["pool"] > before + 100, lambda: solves_as_inline(ieee119, warm))


def test_a_round_is_shared_only_if_it_takes_longer_than_handing_it_over(warm, job, monkeypatch):
    works(warm, job)
    monkeypatch.setattr(pool, "WORTH_SHARING_S", 60)
    before = dict(warm.stats().loops)
    assert all(warm.solve(job) == job.run() for _ in range(20))
    assert warm.stats().loops == before | {"inline": before["inline"] + 20 * len(job.loops)}


def test_one_pool_serves_one_grid_after_another(warm, ieee33, ieee119):
    for _ in range(5):
        assert solve(ieee33, workers=warm).open_branches == ["7", "9", "14", "32", "37"]
        solves_as_inline(ieee119, warm)


@pytest.mark.parametrize(("blow", "fault"), [(signal.SIGKILL, "dead"), (signal.SIGSTOP, "hung")])
def test_a_dead_or_hung_process_changes_no_answer_and_is_replaced(warm, job, monkeypatch, blow, fault):
    works(warm, job)
    victim, before = warm.pids[0], warm.stats().faults[fault]
    with monkeypatch.context() as patch:
        patch.setattr(pool, "HUNG_S", 0.5)
        os.kill(victim, blow)

        def one_round():
            assert warm.solve(job) == job.run()

        until(lambda: victim not in warm.pids, one_round)
    assert warm.stats().faults[fault] > before
    until(lambda: gone(victim))
    warm.wait_ready()
    assert len(warm.pids) == 2
    works(warm, job)


def test_a_cold_pool_solves_here_and_leaves_no_process(job):
    with open_workers(WorkersSettings(kind="pool", processes=1)) as workers:
        pids = workers.pids
        assert workers.solve(job) == job.run()
    assert len(pids) == 1
    assert gone(pids[0])


def test_processes_that_cannot_start_give_an_error_and_no_wrong_answer(job, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "path", [str(tmp_path)])  # which a child takes over, and finds nothing in
    with open_workers(WorkersSettings(kind="pool", processes=1)) as workers:
        assert workers.solve(job) == job.run()
        with pytest.raises(InputError, match="do not start"):
            workers.wait_ready()


def test_a_script_without_a_main_guard_is_run_once(tmp_path):
    (script := tmp_path / "script.py").write_text(
        "from sda_daemon.workers.pool import Pool\nprint('run')\npool = Pool(1)\npool.wait_ready(250)\n"
    )
    ended = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=280)

    assert (ended.returncode, ended.stdout, ended.stderr) == (0, "run\n", "")


def test_the_processes_end_when_their_parent_is_killed():
    program = (
        "import sys; from sda_daemon.workers.pool import Pool;"
        "print(Pool(1).pids[0], flush=True); sys.stdin.read()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", program], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as parent:
        child = int(parent.stdout.readline())
        assert not gone(child)
        parent.kill()
    until(lambda: gone(child))
