"""Two daemons as processes, on three members of etcd."""

import json
import random
import time

import pytest

from tests.service.field import Field
from tests.support.broker import Mosquitto
from tests.support.daemon import COLD_START_S, Daemon, wait
from tests.support.pair import AUTO, Pair
from tests.takeovers.trial import MISHAPS, RestlessField, takeover


@pytest.fixture(scope="module")
def running(tmp_path_factory, cluster):
    folder = tmp_path_factory.mktemp("pair")
    with (
        Mosquitto(folder) as broker,
        Pair(folder, broker, cluster, **AUTO) as pair,
        RestlessField(broker, pair.network, random.Random(1)) as grid,
    ):
        pair.start()
        yield pair, grid


def test_the_standby_shows_the_shared_state_and_takes_no_action_but_a_stop(running):
    commander, standby = running[0].roles()
    token = commander.post("users", name="ann", role="operator")[1]["token"]
    standby.until(lambda: [user["name"] for user in users_of(standby)] == ["ann"])

    code, answer, _ = standby.request(
        "POST", "/api/mode", '{"mode": "off"}', {"Authorization": f"Bearer {token}"}
    )
    assert (code, f":{commander.port}) commands" in answer.decode()) == (409, True)
    assert [standby.request("GET", path)[0] for path in ("/healthz", "/readyz")] == [200, 503]
    assert [each.status()["standby"]["role"] for each in (commander, standby)] == ["commander", "standby"]
    assert [each.metric("sda_commander") for each in (commander, standby)] == [1, 0]
    assert "sda_alarms" not in standby.metrics()

    assert standby.post("stop")[0] == 200
    assert commander.status()["stopped"]
    assert commander.post("mode", mode="auto")[0] == 200
    standby.until(lambda: not standby.status()["stopped"])


def users_of(daemon):
    answer = daemon.request("GET", "/api/users", headers={"Authorization": f"Bearer {daemon.token}"})[1]
    return json.loads(answer)["users"]


@pytest.mark.parametrize("mishap", MISHAPS)
def test_a_takeover_in_a_pair_loses_nothing_and_leaves_no_loop(running, mishap):
    assert takeover(*running, mishap, random.Random(mishap), in_a_pair=True).faults == []


def test_without_a_majority_nobody_commands_but_the_grid_is_watched_and_a_stop_is_kept(running, cluster):
    (pair, grid), later = running, running[1].intercept
    commander, standby = pair.roles()

    def lose_the_majority(command):
        if command["action"] == "close":
            grid.intercept = later
            cluster.kill(2, 3)
        return later(command)

    grid.intercept = lose_the_majority
    try:
        commander.until(lambda: grid.shuffle() or time.sleep(1) or not commander.commands)
        commander.until(lambda: "rival" in commander.alarms())
        published = len(commander.stamps), len(standby.stamps)
        assert commander.post("tag", branch="7", owner="ann", reason="test")[0] == 409
        assert commander.post("stop")[0] == 503
        assert commander.status()["telemetry_age_s"] < 2
        assert (len(commander.stamps), len(standby.stamps)) == published
    finally:
        cluster.start(2, 3)

    commander = pair.roles()[0]
    commander.until(lambda: commander.status()["stopped"] and grid.loops == 0)
    assert grid.faults == []


def test_a_daemon_that_ran_alone_becomes_a_pair_and_runs_alone_again(tmp_path, broker, cluster):
    with Pair(tmp_path, broker, cluster, **AUTO) as pair:
        old, new = pair.a, pair.b
        with Daemon(tmp_path / "a", broker.url, pair.network, **AUTO | {"mode": "advisory"}) as alone:
            assert alone.post("tag", branch="7", owner="ann", reason="work")[0] == 200
            assert alone.terminate() == 0
        new.start().ready()  # the wrong one first

        old.configure(mode="advisory")
        old.start().until(lambda: old.warns("holds what etcd does not: the tag of ann on 7"), COLD_START_S)
        new.until(lambda: new.status()["stopped"] and new.warns("other settings of mode"))
        assert new.terminate() == 0
        assert old.ready().tags() == {("7", "ann")}

        # The second daemon's config says auto, and at first it lacks the new model.
        new.configure(network=str(copy := tmp_path / "copy.json"))
        copy.write_text(pair.network.read_text())
        new.start("import sda_daemon.service.paired_daemon as p; p.REREAD_S = 0")
        assert pair.roles(COLD_START_S) == (old, new)
        grid = json.loads(copy.read_text())
        grid["branches"][3]["r_ohm"] *= 2
        pair.network.write_text(json.dumps(grid))
        assert old.post("reload")[0] == 200
        old.until(lambda: old.warns("no other daemon could") and new.warns("is not the commander's"))
        copy.write_text(json.dumps(grid, indent=2))
        with Field(broker, pair.network, per_bus=True) as field:  # reports its loads once
            wait(lambda: field.last("advice"))
            pair.roles()
            assert old.terminate() == 0
            status = new.ready().until(lambda: new.status()["telemetry"]["coverage"] == 1 and new.status())
        assert (status["mode"], status["stopped"], new.tags()) == ("advisory", False, {("7", "ann")})

        with Daemon(tmp_path / "a", broker.url, pair.network, **AUTO).start() as alone:
            alone.until(lambda: alone.status().get("stopped"), COLD_START_S)
            assert [tag["owner"] for tag in alone.status()["tags"]] == ["ann"]
            assert "one of a pair's" in alone.status()["warnings"][0]["text"]
