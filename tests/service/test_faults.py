"""Through each failure the grid ends radial, no bus loses supply and no stale command arrives."""

import sqlite3
import time
from contextlib import closing

import psutil

from sda_daemon.formats import IEEE33
from sda_daemon.service.storage.journal import read_history
from tests.service.field import BEST_33, NORMAL_33, Field, Peer
from tests.support.daemon import INLINE, NO_WAITS, QUICK, Daemon, wait
from tests.support.relay import Relay

AUTO = {"mode": "auto", "policy": NO_WAITS, "switching": QUICK | {"confirm_timeout_s": 30}, "workers": INLINE}
IMPATIENT = {**AUTO, "switching": QUICK | {"confirm_timeout_s": 3}}  # where a timeout is sat out


def never(command):
    return False


def at_rest(daemon, field):
    status = daemon.status()
    return field.loops == 0 and status["phase"] == "idle" and set(status["open_branches"]) == field.open


def test_a_daemon_killed_between_close_and_open_ends_its_loop_when_it_returns(tmp_path, broker):
    with Daemon(tmp_path, broker.url, **IMPATIENT) as daemon:
        journalled = []

        def kill_as_the_tie_closes(command):
            entries = read_history(daemon.state_dir / "journal.sqlite", kinds=["command"])
            journalled.append(command["id"] in [entry["details"]["id"] for entry in entries])
            if len(journalled) == 1:
                daemon.process.kill()

        with Field(broker, IEEE33, every_s=0.2, intercept=kill_as_the_tie_closes) as field:
            wait(lambda: field.loops == 1 and field.last("status").get("online") is False)
            daemon.kill()
            # A broker that restarts from its store shows the status as it was before the will.
            field.publish(
                "sda/ieee33/status", field.payloads("status")[0], retain=True, qos=1
            ).wait_for_publish()

            daemon.start().ready()
            daemon.until(lambda: field.open == BEST_33 and at_rest(daemon, field))

        assert field.faults == []
        assert all(journalled)
        assert "another daemon" not in daemon.log


def alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_broker_restart_in_mid_plan_ends_radial_and_resends_nothing(tmp_path, broker):
    with Daemon(tmp_path, broker.url, **IMPATIENT) as daemon:

        def kill_broker_as_the_tie_closes(command):
            field.intercept = never
            broker.kill()

        field = Field(broker, IEEE33, every_s=0.2, intercept=kill_broker_as_the_tie_closes)
        with field:
            daemon.until(lambda: field.loops == 1 and daemon.request("GET", "/readyz")[0] == 503)
            assert daemon.request("GET", "/healthz")[0] == 200
            assert daemon.metric("sda_broker_connected") == 0
            wait(lambda: time.time() > field.commands[0]["expires"])

            restarted = time.time()
            broker.start()
            daemon.until(lambda: field.open == BEST_33 and at_rest(daemon, field))

        assert field.faults == []
        assert all(command["ts"] > restarted for command in field.commands[1:])
        assert daemon.metric("sda_broker_connections_total") == 2
        with Peer(broker, "sda/ieee33/status") as latecomer:
            daemon.until(lambda: latecomer.last("status").get("online"))


def test_no_command_goes_out_while_the_reports_are_stuck_on_their_way(tmp_path, broker):
    """The branch opens, and its report is late. To the daemon that looks like a switch that stayed."""
    settings = {**AUTO, "switching": {"confirm_timeout_s": 2}}
    with Relay(broker) as relay, Daemon(tmp_path, relay.url, **settings) as daemon:

        def stall_as_the_branch_opens(command):
            if command["action"] == "open":
                field.intercept, relay.stalled = never, True

        with Field(broker, IEEE33, intercept=stall_as_the_branch_opens) as field:
            daemon.until(lambda: daemon.metric("sda_commands_total", action="open", result="timeout"))
            wait(lambda: time.time() > field.commands[1]["expires"] + 4)  # the open has long been dead
            assert len(field.commands) == 2
            relay.stalled = False
            daemon.until(lambda: at_rest(daemon, field))

        assert field.faults == []


def test_a_worker_killed_in_mid_plan_is_replaced_and_the_plan_goes_on(tmp_path, broker):
    with Daemon(tmp_path, broker.url, **{**AUTO, "workers": {"kind": "pool", "processes": 1}}) as daemon:
        daemon.until(lambda: daemon.metric("sda_workers", kind="pool") == 1)

        def workers():
            children = psutil.Process(daemon.process.pid).children()
            return [child for child in children if "spawn_main" in str(child.cmdline())]

        (worker,) = workers()

        def kill_worker_as_the_tie_closes(command):
            field.intercept = never
            worker.kill()

        with Field(broker, IEEE33, every_s=0.2, intercept=kill_worker_as_the_tie_closes) as field:
            daemon.until(lambda: field.open == BEST_33 and at_rest(daemon, field))
            daemon.until(lambda: field.last("advice")["steps"] == [])
            field.loads = {bus: 1.1 * kva for bus, kva in field.loads.items()}  # so that there is a round
            daemon.until(lambda: daemon.metric("sda_worker_faults_total", cause="dead") == 1)
            (successor,) = daemon.until(workers)

            daemon.process.kill()  # no worker may outlive it, or hold its connection open
            wait(lambda: field.last("status")["online"] is False and not alive(successor))

        assert field.faults == []


def test_a_switch_that_will_not_open_is_left_out_until_it_is_cleared(tmp_path, broker):
    def stuck(command):
        return command["branch"] == "7"

    with (
        Daemon(tmp_path, broker.url, **IMPATIENT) as daemon,
        Field(broker, IEEE33, 0.2, intercept=stuck) as field,
    ):
        daemon.until(lambda: daemon.status()["failed"] == ["7"] and at_rest(daemon, field))

        assert "switch_failed" in daemon.alarms()
        assert daemon.metric("sda_commands_total", action="open", result="timeout") == 1
        daemon.until(lambda: "7" not in field.last("advice")["open_branches"])
        assert [command["branch"] for command in field.commands].count("7") == 1

        field.intercept = never
        assert daemon.cli("clear", "7").returncode == 0
        assert daemon.status()["failed"] == []
        daemon.until(lambda: set(field.last("advice")["open_branches"]) == BEST_33)
        assert field.faults == []


def test_no_plan_starts_while_the_journal_cannot_be_written(tmp_path, broker):
    with Daemon(tmp_path, broker.url, **AUTO) as daemon:
        with closing(sqlite3.connect(daemon.state_dir / "journal.sqlite", timeout=60)) as blocker:
            blocker.execute("BEGIN IMMEDIATE")
            with Field(broker, IEEE33) as field:
                daemon.until(lambda: "journal" in daemon.alarms() and daemon.status()["phase"] == "idle")
                daemon.until(lambda: field.last("advice"))
                assert "journal" in daemon.get("/readyz")["problems"][0]
                assert daemon.post("tag", branch="1", owner="a", reason="b")[0] == 503
                assert field.commands == []

                blocker.rollback()
                daemon.until(lambda: len(field.moves) >= 2)

        assert field.faults == []
        assert len(daemon.history("operator")) == 1  # nothing was lost meanwhile
        daemon.kill()
        assert not daemon.start().ready().status()["stopped"]  # so nothing is in doubt


def test_sigterm_in_mid_pair_finishes_that_pair_and_starts_no_other(tmp_path, broker):
    with (
        Daemon(tmp_path, broker.url, **AUTO) as daemon,
        Field(broker, IEEE33, intercept=lambda _: True) as field,
    ):
        daemon.until(lambda: field.commands)
        daemon.process.terminate()
        daemon.until(lambda: "the daemon is stopping" in daemon.get("/readyz")["problems"])
        field.intercept = never
        field.obey(field.commands[0])

        assert daemon.process.wait(60) == 0
        assert [action for action, _ in field.moves] == ["close", "open"]
        assert (field.loops, field.faults) == (0, [])


def test_a_second_daemon_sends_no_command_and_says_why(tmp_path, broker):
    with Daemon(tmp_path / "first", broker.url, mode="approve", workers=INLINE) as first:
        with Daemon(tmp_path / "twin", broker.url, state_dir=str(first.state_dir), **AUTO).start() as twin:
            assert twin.process.wait(120) == 2
            assert f"another daemon (process {first.process.pid}) is running" in twin.log

        with Daemon(tmp_path / "second", broker.url, **AUTO).start() as second:
            second.until(lambda: "rival" in second.alarms(), 280)
            with Field(broker, IEEE33) as field:
                second.until(lambda: second.status()["plan"])
                assert second.status()["waiting"]["code"] == "rival"
                assert "another daemon" in second.log
                assert "another daemon" in second.get("/readyz")["problems"][0]

                second.kill()  # its will is published, and must not stand
                wait(lambda: any(not status["online"] for status in field.payloads("status")))
                first.until(lambda: field.last("status")["online"])

        assert (field.commands, field.open) == ([], NORMAL_33)
        assert first.get("/readyz")["ok"]
