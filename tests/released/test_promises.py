"""What each release offered still works, and what it stored still opens. All is judged from outside."""

import inspect
import json
import re
import shutil
import sqlite3
import subprocess
import sys
import time
import tomllib
from contextlib import closing
from pathlib import Path

import pytest
from click.testing import CliRunner

import sda_daemon
from sda_daemon.cli import main
from sda_daemon.formats import IEEE33
from tests.service.field import BEST_33, Field, Peer
from tests.support.broker import Mosquitto
from tests.support.daemon import INLINE, NO_WAITS, QUICK, Daemon, wait

RELEASES = Path(__file__).parent
LAST = RELEASES / "fcb9132"
KEEP_HISTORY = {"retention_days": 1e6}  # the folders grow older than the default

each_release = pytest.mark.parametrize("release", [RELEASES / "bcaf4e4", LAST], ids=lambda path: path.name)


def named(pattern):
    """The groups of each line of names.txt that matches."""
    found = re.findall(f"(?m)^{pattern}$", (LAST / "names.txt").read_text())
    assert found
    return found


def fields(value):
    """Every dotted path into a JSON value. A list stands for its entries."""
    if isinstance(value, list):
        return {path for entry in value for path in fields(entry)}
    if isinstance(value, dict):
        return {*value, *(f"{key}.{path}" for key in value for path in fields(value[key]))}
    return set()


def copy_of(state, folder):
    shutil.copytree(state, folder / "state", copy_function=shutil.copyfile)
    (folder / "state").chmod(0o700)


def test_each_line_of_the_list_is_of_a_kind_that_is_checked_here():
    kinds = ("GET /", "metric ", "python ", "sda ", "solve --json: ")
    assert [n for n in (LAST / "names.txt").read_text().splitlines() if not n.startswith(kinds)] == []


def test_the_python_names_and_their_arguments():
    for name, argument in named(r"python (\w+)(?:\((\w+)\))?"):
        offered = getattr(sda_daemon, name)
        assert not argument or argument in inspect.signature(offered).parameters


def test_the_commands_and_their_options():
    for command, option in named(r"sda (\S+) ?(\S*)"):
        shown = CliRunner().invoke(main, [command, "--help"])
        assert shown.exit_code == 0, command
        assert not option or re.search(rf"(?m)^  (-\w, )?{option}\b(?!-)", shown.stdout), (command, option)


def test_the_fields_of_a_solve():
    printed = CliRunner().invoke(main, ["solve", str(IEEE33), "--json"]).stdout

    assert set(named("solve --json: (.+)")) - fields(json.loads(printed)) == set()


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    """The daemon on every released key, with only the addresses changed, and a field beside it."""
    folder = tmp_path_factory.mktemp("released")
    shutil.copy(IEEE33, folder / "ieee33.json")
    settings = tomllib.loads((LAST / "every-key.toml").read_text())
    del settings["broker"]["url"], settings["http"]["listen"]
    with (
        Mosquitto(folder) as broker,
        Daemon(folder, broker.url, **settings) as daemon,
        Field(broker, IEEE33, every_s=0.2) as field,
    ):
        daemon.until(lambda: daemon.status()["plan"] and daemon.get("/api/losses")["ts"])
        yield daemon, field


def test_the_fields_of_each_route_and_the_metrics(running):
    daemon, _ = running
    assert daemon.post("tag", branch="1", owner="a", reason="b")[0] == 200
    promised = named(r"GET (\S+): (.+)")
    served = {route: fields(daemon.get(route)) for route in {route for route, _ in promised}}

    assert [(route, field) for route, field in promised if field not in served[route]] == []
    assert set(named("metric (.+)")) - set(re.findall(r"# TYPE (\S+)", daemon.metrics())) == set()
    assert daemon.get("/api/history?limit=1")["entries"][0].keys() >= {"id", "ts", "kind", "text", "details"}


def test_the_actions_take_the_released_bodies(running):
    daemon, _ = running

    def act(action, **body):
        status, answer = daemon.post(action, **body)
        assert (status, answer.get("ok"), bool(answer.get("text"))) == (200, True, True), answer
        return daemon.status()

    assert "2" in [tag["branch"] for tag in act("tag", branch="2", owner="crew", reason="work")["tags"]]
    assert "2" not in [tag["branch"] for tag in act("untag", branch="2", owner="crew")["tags"]]
    assert act("stop", by="Ann")["stopped"]
    assert not act("mode", mode="advisory", by="Ann")["stopped"]
    assert daemon.post("clear", branch="7", by="Ann")[0] in (200, 409)  # understood, with nothing to clear
    assert daemon.post("clear")[0] in (200, 409)


def test_ftus_and_an_operator_of_the_release_take_the_grid_to_its_optimum(tmp_path, broker):
    """The field knows the released topics alone, and answers no interrogation."""
    settings = {"mode": "approve", "policy": NO_WAITS, "switching": QUICK, "workers": INLINE}
    with Daemon(tmp_path, broker.url, **settings) as daemon, Field(broker, IEEE33, every_s=0.2) as field:

        def approve():
            plan = daemon.status()["plan"]
            return plan and daemon.post("approve", plan=plan["id"], by="Ann")[0] == 200

        def refuse(command):
            field.intercept = lambda _: False
            refusal = {"id": command["id"], "result": "refused", "reason": "interlocked"}
            return field.publish(f"sda/ieee33/ack/{command['branch']}", refusal)

        advice = daemon.until(lambda: field.last("advice"))
        assert advice.keys() >= {"open_branches", "loss_kw", "initial_loss_kw", "feasible", "steps"}
        assert (set(advice["open_branches"]), round(advice["loss_kw"], 2)) == (BEST_33, 139.55)

        field.intercept = refuse
        daemon.until(approve)
        daemon.until(
            lambda: daemon.metric("sda_commands_total", result="refused") and daemon.status()["failed"]
        )
        assert daemon.post("clear", by="Ann")[0] == 200
        daemon.until(lambda: field.open == BEST_33 or (approve() and False))
        assert field.faults == []
        assert field.commands[0].keys() >= {"id", "branch", "action", "ts", "expires"}

        with Peer(broker, "sda/ieee33/status", "sda/ieee33/advice") as latecomer:
            daemon.until(lambda: latecomer.last("advice") and latecomer.last("status").get("commander_since"))
            assert daemon.terminate() == 0
            wait(lambda: latecomer.last("status")["online"] is False)


def test_the_released_telemetry_is_accepted_and_so_is_a_will(running):
    daemon, field = running
    before = daemon.status()["telemetry"]["readings"]
    report = {
        "ts": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()),
        "flows": [{"branch": "7", "p_kw": 893.7, "q_kvar": 421.2}],
        "heads": [{"branch": 1, "p_kw": 3917.7, "q_kvar": 2435.1}],
        "voltages": [{"bus": "7", "vm_pu": 0.946}],
    }
    field.publish("sda/ieee33/telemetry/meter%201", report)
    field.publish("sda/ieee33/telemetry/meter%201", {"online": False})
    daemon.until(lambda: daemon.status()["telemetry"]["stale_ftus"] == ["meter 1"])

    after = daemon.status()["telemetry"]["readings"]
    assert {**after, "accepted": 0} == {**before, "accepted": 0}


def test_a_worker_offers_itself_on_the_released_topic(tmp_path, broker):
    config = tmp_path / "worker.toml"
    config.write_text(f'grid = "ieee33"\nftu = "a b"\ncapacity = 3\n[broker]\nurl = "{broker.url}"\n')
    with Peer(broker, "sda/ieee33/capacity/a%20b") as peer:
        with subprocess.Popen([sys.executable, "-m", "sda_daemon", "worker", config]) as worker:
            try:
                assert wait(lambda: peer.last("b"))["loops"] == 3
            finally:
                worker.terminate()
        wait(lambda: peer.heard[-1].payload == b"")
    assert worker.returncode == 0


@each_release
def test_a_stopped_state_folder_opens_whole(release, tmp_path, broker):
    copy_of(release / "stopped" / "state", tmp_path)
    with closing(sqlite3.connect(tmp_path / "state" / "journal.sqlite")) as db:
        stored = json.loads(dict(db.execute("SELECT * FROM facts"))["memory"])
    with Daemon(tmp_path, broker.url, mode="auto", workers=INLINE, journal=KEEP_HISTORY) as daemon:
        status = daemon.status()
        (tag,) = status["tags"]

        assert (status["mode"], bool(status["stopped"])) == ("approve", True)
        assert (tag["branch"], tag["owner"]) == ("14", "crew 2")
        assert tag["reason"] == "Kabelarbeiten Süd, <b>nicht</b> schalten"
        assert status["energy_saved_kwh"] == stored["energy_saved_kwh"] > 0
        moved = [entry["details"]["branch"] for entry in daemon.history("command")]
        assert moved == ["35", "9", "33", "7", "34", "14", "36", "32"]


@each_release
def test_a_state_folder_from_the_middle_of_a_pair_ends_its_loop(release, tmp_path, broker):
    copy_of(release / "killed-in-a-pair" / "state", tmp_path)
    opened = json.loads((release / "killed-in-a-pair" / "field.json").read_text())["open_branches"]
    field = Field(broker, IEEE33, every_s=0.2)
    field.closed = {branch: branch not in opened for branch in field.closed}
    assert field.loops == 1
    settings = {"mode": "auto", "switching": {"confirm_timeout_s": 2}, "workers": INLINE}
    with field, Daemon(tmp_path, broker.url, **settings) as daemon:
        daemon.until(lambda: field.loops == 0)

    assert field.faults == []
