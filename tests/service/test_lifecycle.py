"""Starting, stopping and reloading, as a service manager sees them."""

import os
import signal
import socket
import subprocess
import sys
import threading
import uuid

import pytest

from sda_daemon.formats import IEEE33
from tests.service.field import BEST_33, Field
from tests.support.daemon import COLD_START_S, INLINE, Daemon, wait

# Stands in for the first compilation: Python that holds the GIL until a file appears.
COMPILING = """
import os, sda_daemon.solver as solver
warm_up = solver.warm_up
def compile():
    while not os.path.exists({gate!r}):
        sum(n for n in range(1_000_000))
    warm_up()
solver.warm_up = compile
"""
HANGING = """
import time, sda_daemon.service.solver_thread as solver
solver.HUNG_S = 0.5
solver.Solver.solve = lambda *_: time.sleep(1000)
"""
BREAKING = """
from sda_daemon.control import Controller, events
handle = Controller.handle
def fail_on_a_result(self, event, now):
    return 1 / 0 if isinstance(event, events.Solved) else handle(self, event, now)
Controller.handle = fail_on_a_result
"""


class Manager:
    """The far end of a notify socket."""

    def __init__(self, address):
        self.said = []
        self.env = {"NOTIFY_SOCKET": address, "WATCHDOG_USEC": "300000"}
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.bind(address.replace("@", "\0"))
        self._listener = threading.Thread(target=self._listen)
        self._listener.start()

    def close(self):
        self._socket.shutdown(socket.SHUT_RD)
        self._listener.join()
        self._socket.close()

    def _listen(self):
        while datagram := self._socket.recv(4096):
            self.said += datagram.decode().split("\n")


@pytest.fixture
def manager():
    manager = Manager(f"@sda-test-{uuid.uuid4()}")
    yield manager
    manager.close()


def test_readings_sent_during_the_first_compilation_are_used_after_it(tmp_path, broker, manager):
    gate = tmp_path / "compiled"
    with Daemon(tmp_path, broker.url, env=manager.env, workers=INLINE).start(
        COMPILING.format(gate=str(gate))
    ) as daemon:
        daemon.until(lambda: daemon.metric("sda_broker_connected"), COLD_START_S)
        with Field(broker, IEEE33, per_bus=True) as field:
            daemon.until(lambda: daemon.metric("sda_telemetry_readings_total", result="accepted") == 33 + 37)
            daemon.until(lambda: "WATCHDOG=1" in manager.said)
            codes = [daemon.request("GET", path)[0] for path in ("/healthz", "/readyz", "/api/status", "/")]
            assert codes == [200, 503, 503, 200]
            assert "READY=1" not in manager.said

            gate.touch()
            daemon.ready().until(lambda: set(field.last("advice").get("open_branches", ())) == BEST_33)
            daemon.until(lambda: "READY=1" in manager.said)

        assert daemon.terminate() == 0
        wait(lambda: "STOPPING=1" in manager.said)


def test_sigterm_does_not_wait_for_the_compilation_or_for_a_broker(tmp_path, broker):
    broker.stop()
    with Daemon(tmp_path, broker.url).start(COMPILING.format(gate=str(tmp_path / "never"))) as daemon:
        daemon.until(lambda: "Connection refused" in daemon.log, COLD_START_S)
        assert any("Connection refused" in problem for problem in daemon.get("/readyz")["problems"])

        assert daemon.terminate() == 0
        assert "Traceback" not in daemon.log


def test_the_watchdog_starves_when_a_solve_hangs(tmp_path, broker, manager):
    with Daemon(tmp_path, broker.url, env=manager.env, workers=INLINE).start(HANGING) as daemon:
        daemon.ready().until(lambda: manager.said.count("WATCHDOG=1") >= 3)
        with Field(broker, IEEE33):
            daemon.until(lambda: any("a solve has taken" in line for line in manager.said))
        fed, pulses = manager.said.count("WATCHDOG=1"), daemon.metric("sda_event_loop_lag_seconds_count")
        daemon.until(lambda: daemon.metric("sda_event_loop_lag_seconds_count") > pulses + 10)

        assert manager.said.count("WATCHDOG=1") == fed
        assert daemon.request("GET", "/healthz")[0] == 503


def test_sighup_reloads_the_policy_and_keeps_the_old_one_if_the_new_is_bad(tmp_path, broker, manager):
    with Daemon(tmp_path, broker.url, env=manager.env, workers=INLINE, policy={"grid_budget": 20}) as daemon:
        daemon.configure(policy={"grid_budget": -1})
        daemon.process.send_signal(signal.SIGHUP)
        daemon.until(lambda: "policy.grid_budget must be" in daemon.log)
        assert daemon.status()["grid_budget"] == 20
        assert daemon.cli("stop").returncode == 0  # a broken config does not stand in the way

        daemon.configure(policy={"grid_budget": 30}, mode="auto")
        daemon.process.send_signal(signal.SIGHUP)
        daemon.until(lambda: daemon.status()["grid_budget"] == 30)

        assert daemon.status()["mode"] == "advisory"
        assert "a change of mode takes a restart" in daemon.log
        daemon.until(lambda: (manager.said.count("RELOADING=1"), manager.said.count("READY=1")) == (2, 3))


def test_a_controller_that_fails_ends_the_daemon_and_its_status_says_so(tmp_path, broker):
    with Daemon(tmp_path, broker.url, workers=INLINE).start(BREAKING) as daemon:
        daemon.ready()
        with Field(broker, IEEE33) as field:
            assert daemon.process.wait(60) == 1
            wait(lambda: field.last("status").get("online") is False)

    assert "must be restarted" in daemon.log


def test_a_port_in_use_is_bad_input(tmp_path, broker):
    daemon = Daemon(tmp_path, broker.url)
    with socket.create_server(("127.0.0.1", daemon.port)), daemon.start():
        assert daemon.process.wait(COLD_START_S) == 2
        assert (
            daemon.log
            == f"error: http.listen: cannot listen on 127.0.0.1:{daemon.port}: Address already in use\n"
        )


def test_the_daemon_starts_no_threads_for_linear_algebra(tmp_path):
    script = (
        "import psutil; from sda_daemon.cli import main; main(['run', 'absent.toml'], standalone_mode=False);"
        "import numpy; numpy.ones((500, 500)) @ numpy.ones((500, 500)); print(psutil.Process().num_threads())"
    )
    plain = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    assert (
        subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=plain, text=True) == "1\n"
    )
