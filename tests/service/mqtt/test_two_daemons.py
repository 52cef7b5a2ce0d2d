"""Two daemons on one grid's topics, as processes."""

import json
import shutil

from sda_daemon.formats import IEEE33
from tests.service.field import Field
from tests.support.daemon import INLINE, NO_WAITS, QUICK, Daemon, wait
from tests.support.needs import ROOT

AUTO = {"mode": "auto", "policy": NO_WAITS, "switching": QUICK, "workers": INLINE}


def test_an_adviser_that_connects_while_the_commander_restarts_does_not_take_its_place(tmp_path, broker):
    with Daemon(tmp_path / "commander", broker.url, **AUTO) as commander:
        assert commander.terminate() == 0
        with Daemon(tmp_path / "adviser", broker.url, policy=NO_WAITS, workers=INLINE) as adviser:
            commander.start()
            with Field(broker, IEEE33, every_s=0.2) as field:
                commander.until(lambda: len(field.moves) >= 2, 40)
                adviser.until(lambda: "rival" in adviser.alarms())

                assert adviser.post("mode", mode="auto")[0] == 200
                adviser.until(lambda: adviser.status()["waiting"]["code"] == "rival")
                assert adviser.history("command") == []
                assert commander.get("/readyz")["ok"]

    assert field.faults == []


def test_an_adviser_ends_its_own_loop_and_only_then_makes_way(tmp_path, broker):
    killed = ROOT / "tests" / "released" / "fcb9132" / "killed-in-a-pair"
    shutil.copytree(killed / "state", tmp_path / "adviser" / "state")
    opened = json.loads((killed / "field.json").read_text())["open_branches"]
    field = Field(broker, IEEE33, every_s=0.2, intercept=lambda _: True)
    field.closed = {branch: branch not in opened for branch in field.closed}
    patient = {"switching": {"confirm_timeout_s": 60}, "workers": INLINE}
    with field, Daemon(tmp_path / "adviser", broker.url, **patient) as adviser:
        (opening,) = adviser.until(lambda: field.commands)
        with Daemon(tmp_path / "commander", broker.url, **AUTO).start() as commander:
            commander.until(lambda: "a step of its own" in str(commander.get("/readyz")))
            assert field.commands == [opening]

            field.intercept = lambda _: False
            field.obey(opening)
            commander.until(lambda: commander.get("/readyz")["ok"])
            wait(lambda: field.last("status")["mode"] == "auto")

    assert field.faults == []
