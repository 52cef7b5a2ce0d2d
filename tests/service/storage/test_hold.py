"""A daemon that cannot prove its state whole switches nothing until a person has looked."""

import json
import os
import resource
import shutil
import time

import pytest

from sda_daemon.formats import IEEE33
from tests.service.field import Field
from tests.support.daemon import INLINE, NO_WAITS, QUICK, Daemon
from tests.support.needs import ROOT

AUTO = {"mode": "auto", "policy": NO_WAITS, "switching": QUICK, "workers": INLINE}


def assert_held(daemon, field):
    daemon.until(lambda: daemon.status()["plan"])
    status = daemon.status()

    assert (bool(status["stopped"]), status["waiting"]["code"], field.commands) == (True, "stopped", [])
    (warning,) = status["warnings"]
    assert (warning["kind"], warning["text"] in daemon.log) == ("journal", True)
    daemon.until(lambda: warning["text"] in [entry["text"] for entry in daemon.history("daemon")])


def cut_to_one_byte(journal):
    os.truncate(journal, 1)


def flip_a_bit(journal):
    journal.write_bytes(journal.read_bytes().replace(b"memory", b"memorx"))


@pytest.mark.parametrize("damage", [cut_to_one_byte, flip_a_bit])
def test_a_damaged_journal_holds_all_switching_until_a_mode_is_set(tmp_path, broker, damage):
    with Daemon(tmp_path, broker.url, **AUTO) as daemon:
        assert daemon.post("tag", branch="7", owner="crew", reason="work")[0] == daemon.post("stop")[0] == 200
        assert daemon.terminate() == 0
        damage(daemon.state_dir / "journal.sqlite")
        daemon.start().ready()
        with Field(broker, IEEE33, every_s=0.2) as field:
            assert_held(daemon, field)

            assert daemon.post("mode", mode="auto")[0] == 200
            daemon.until(lambda: field.moves)
            assert daemon.status()["warnings"] == []


def test_an_action_on_a_full_disk_is_in_force_but_fails_and_a_restart_is_held(tmp_path, broker):
    with Daemon(tmp_path, broker.url, **AUTO) as daemon:
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (0, 0))  # no file takes another byte
        assert daemon.post("tag", branch="7", owner="crew", reason="work")[0] == 503
        stop = daemon.cli("stop")

        assert (stop.returncode, "is in force, but is not on disk" in stop.stderr) == (1, True)
        assert (len(daemon.status()["tags"]), bool(daemon.status()["stopped"])) == (1, True)
        daemon.kill()
        daemon.start().ready()
        with Field(broker, IEEE33, every_s=0.2) as field:
            assert_held(daemon, field)
            daemon.kill()
            assert_held(daemon.start().ready(), field)


def test_not_even_a_pair_is_finished_if_a_tag_may_be_missing(tmp_path, broker):
    killed = ROOT / "tests" / "released" / "fcb9132" / "killed-in-a-pair"
    (shutil.copytree(killed / "state", tmp_path / "state") / "journal.doubt").touch()
    opened = json.loads((killed / "field.json").read_text())["open_branches"]
    field = Field(broker, IEEE33, every_s=0.2)
    field.closed = {branch: branch not in opened for branch in field.closed}
    with field, Daemon(tmp_path, broker.url, **AUTO) as daemon:
        daemon.until(lambda: "foreign_loop" in daemon.alarms() or field.commands)
        time.sleep(0.5)

    assert field.commands == []
