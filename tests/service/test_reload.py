"""A model that changes under a running daemon."""

import json

from click.testing import CliRunner

from sda_daemon.cli import main
from tests.service.field import Field
from tests.support.control_room import ieee33
from tests.support.daemon import NO_WAITS, Daemon


def rebuilt():
    """ieee33 with switch 7 renamed, and a cable to a new station."""
    grid = ieee33()
    next(branch for branch in grid["branches"] if str(branch["id"]) == "7")["id"] = "LS 7"
    grid["buses"].append({"id": "34"})
    grid["branches"].append(
        {"id": "38", "from": "2", "to": "34", "r_ohm": 1, "x_ohm": 1, "switchable": False}
    )
    return grid


def test_a_cable_is_added_and_a_tagged_switch_renamed_and_the_tag_follows(tmp_path, broker):
    network, renames = tmp_path / "grid.json", tmp_path / "renames.csv"
    network.write_text(json.dumps(ieee33()))
    renames.write_text("old;new\n7;LS 7\n")
    with Daemon(tmp_path, broker.url, network, policy=NO_WAITS) as daemon:
        with Field(broker, network):
            daemon.until(lambda: daemon.status()["plan"])
        for switch in ("7", "9"):
            daemon.post("tag", branch=switch, owner="ann", reason="trees")

        network.write_text("{")
        assert "the old model stays" in daemon.post("reload")[1]["error"]
        network.write_text(json.dumps(rebuilt()))
        status, answer = daemon.post("reload")
        assert (status, '"7" is tagged by ann' in answer["error"]) == (409, True)
        assert len(daemon.get("/api/grid")["branches"]) == 37

        assert "34 buses" in daemon.cli("reload", "--rename", str(renames)).stdout
        assert [tag["branch"] for tag in daemon.status()["tags"]] == ["LS 7", "9"]
        assert len(daemon.get("/api/grid")["branches"]) == 38
        with Field(broker, network) as field:
            daemon.post("mode", mode="auto")
            daemon.until(
                lambda: field.open == {"11", "28", "32", "33", "34"}
            )  # by enumeration, without 7 and 9
        assert (field.faults, daemon.alarms()) == ([], set())
        daemon.kill()
        assert [tag["branch"] for tag in daemon.start().ready().status()["tags"]] == ["LS 7", "9"]


def test_diff_names_what_was_added_changed_and_renamed(tmp_path):
    old, new, grid = tmp_path / "old.json", tmp_path / "new.json", rebuilt()
    grid["buses"][1]["p_kw"] = 150
    old.write_text(json.dumps(ieee33()))
    new.write_text(json.dumps(grid))
    assert CliRunner().invoke(main, ["diff", str(old), str(new)]).output.splitlines()[:4] == [
        'changed  bus "2": p_kw 100 -> 150',
        'renamed  branch "7": id "7" -> "LS 7"',
        'added    bus "34"',
        'added    branch "38"',
    ]
    CliRunner().invoke(main, ["convert", str(old), str(tmp_path / "ieee33.xlsx")])
    same = CliRunner().invoke(main, ["diff", str(old), str(tmp_path / "ieee33.xlsx"), "--json"])
    assert json.loads(same.output) == {"changes": []}
