"""Offload over a real Mosquitto."""

import asyncio
import socket
import sys
import tempfile
from contextlib import asynccontextmanager

import pytest
from click.testing import CliRunner

from sda_daemon.cli import main
from sda_daemon.service.mqtt.broker import BrokerSettings
from sda_daemon.service.mqtt.connection import Connection
from sda_daemon.workers import WorkersSettings, ftu_trials, open_workers
from sda_simulators.child import SupervisedProcess
from sda_simulators.device import FtuSettings
from sda_simulators.scenario import Fault, Scenario
from sda_simulators.testbed import Testbed
from tests.support.crews import solves_as_inline, until


@asynccontextmanager
async def offloading(broker, network, **settings):
    loop = asyncio.get_running_loop()
    with open_workers(
        WorkersSettings(kind="ftu", offload="always", **settings),
        network_name=network.name,
        publish=lambda topic, payload: loop.call_soon_threadsafe(link.send, topic, payload),
    ) as workers:
        access = BrokerSettings(url=broker.url).load()
        async with Connection(access, lambda topic, payload, _: workers.receive(topic, payload)) as link:
            await link.listen(*workers.subscriptions, qos=0)
            yield workers


async def solve_until(condition, network, workers):
    await asyncio.to_thread(until, condition, lambda: solves_as_inline(network, workers))


async def test_a_third_of_the_ftus_dead_slow_or_lying_leave_the_answer_the_same(broker, ieee119, monkeypatch):
    monkeypatch.setitem(ftu_trials.SUSPENSION_S, "late", 0.1)
    scenario = Scenario(
        [
            Fault(kind="job_lost", ftu="ftu-1"),
            Fault(kind="job_late", ftu="ftu-4", delay_s=0.4),
            Fault(kind="job_wrong", ftu="ftu-7"),
        ]
    )
    access = BrokerSettings(url=broker.url).load()
    testbed = Testbed(ieee119, access, FtuSettings(ftus=9, offload=True), scenario=scenario)
    async with testbed.running(), offloading(broker, ieee119, deadline_s=0.3) as workers:
        stats = workers.stats()
        await solve_until(
            lambda: stats.loops["ftu"] > 100 and stats.faults["wrong"] and stats.faults["late"],
            ieee119,
            workers,
        )
        assert stats.ready["ftu"] <= 6


@pytest.fixture
def notify_socket(monkeypatch):
    """Stands for systemd, with a watchdog of 0.3 s."""
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"{folder}/notify")  # tmp_path can be too long for a socket
        manager.settimeout(60)
        monkeypatch.setenv("NOTIFY_SOCKET", f"{folder}/notify")
        monkeypatch.setenv("WATCHDOG_USEC", "300000")
        monkeypatch.delenv("WATCHDOG_PID", raising=False)
        yield manager


@pytest.mark.parametrize("grace_s", [60, 0], ids=["stopped", "killed"])
async def test_sda_worker_solves_and_withdraws_when_it_ends(
    broker, ieee119, tmp_path, notify_socket, grace_s
):
    config = tmp_path / "worker.toml"
    config.write_text(f'grid = "{ieee119.name}"\nftu = "pole 7/é"\n[broker]\nurl = "{broker.url}"\n', "utf-8")
    worker = SupervisedProcess([sys.executable, "-m", "sda_daemon", "worker", str(config)], tmp_path / "log")
    try:
        async with offloading(broker, ieee119, copies=1, deadline_s=60) as workers:
            await solve_until(
                lambda: workers.stats().loops["ftu"] > 30 or not worker.running, ieee119, workers
            )
            assert worker.running, worker.last_words()
            assert [notify_socket.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
            await asyncio.to_thread(worker.stop, grace_s)
            await asyncio.to_thread(until, lambda: workers.stats().ready["ftu"] == 0)
            assert not any(workers.stats().faults.values())
            assert worker.process.returncode == (0 if grace_s else -9)
    finally:
        worker.stop(0)


def test_sda_worker_names_what_is_wrong_with_its_config(tmp_path):
    config = tmp_path / "worker.toml"
    config.write_text('grid = "g"\nftu = "a"\ncapacty = 3\n')
    result = CliRunner().invoke(main, ["worker", str(config)])
    assert result.exit_code == 2
    assert "capacty is not a setting; did you mean capacity?" in result.stderr
