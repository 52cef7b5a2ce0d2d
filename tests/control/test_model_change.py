"""What carries over into a new model, and what is refused."""

import pytest

from sda_daemon.control import events
from sda_daemon.errors import InputError
from sda_daemon.formats.build import build
from sda_daemon.formats.renames import read_renames
from sda_daemon.formats.schema import Document
from tests.simulation.wiring import Wiring
from tests.support.control_room import ASKED, ControlRoom, rings


def with_ids(**ids):
    grid = rings()
    for branch in grid["branches"]:
        branch["id"] = ids.get(branch["id"], branch["id"])
    return grid


def network(grid):
    return build(Document.model_validate(grid))


def test_budgets_and_failures_follow_a_renamed_switch():
    room = ControlRoom(rings(), policy={"sustain_s": 0}, period_s=None, answers=True).report()
    room.deaf = {"a23"}
    before = room.run(60).view
    room.controller = room.controller.successor(network(with_ids(a23="x", a45="y")), {"a23": "x", "a45": "y"})
    room.wiring = Wiring(with_ids(a23="x", a45="y"))
    after = room.report().run(10).view
    assert (after["failed"], after["open_branches"], after["operations_24h"]) == (["x"], ["y"], 3)
    assert [(each["id"], each["subject"]) for each in after["alarms"]] == [(before["alarms"][0]["id"], "x")]
    assert (after["waiting"]["code"], after["telemetry"]["coverage"]) == ("interval", 1)


def test_no_position_is_carried_into_a_new_model():
    room = ControlRoom(rings(), policy={"sustain_s": 30}, **ASKED).report().run(5)
    room.controller, room.hears_nothing = room.controller.successor(room.network, {}), True
    assert (room.report(switches=False).run(100).commands, room.alarms) == ([], {("position_unknown", None)})


@pytest.mark.parametrize(
    ("grid", "renames", "words"),
    [
        (with_ids(a12="x"), {}, '"a12" is tagged'),
        (with_ids(a12="a34", a34="a12"), {}, "another place"),
        (with_ids(a12="x", a34="a12"), {"a34": "a12"}, "is tagged"),
        (with_ids(a12="x"), {"a12": "y"}, 'new id "y"'),
        (with_ids(a12="x"), {"b12": "x"}, 'old id "b12"'),
        (with_ids(a12="x"), {"a12": "x", "a23": "x"}, "to both"),
        (rings(name="south"), {}, "restart"),
    ],
)
def test_a_model_that_would_lose_a_tag_or_a_map_that_does_not_fit_is_refused(grid, renames, words):
    room = ControlRoom(rings())
    room.tell(events.Tag("a12", "ann", "work"))
    with pytest.raises(InputError, match=words):
        room.controller.successor(network(grid), renames)


def test_after_a_restart_on_swapped_ids_nothing_is_switched_until_a_map_says_where_the_tag_is():
    old, room = ControlRoom(rings()), ControlRoom(with_ids(a12="a01", a01="a12"))
    old.tell(events.Tag("a12", "ann", "work"))
    room.disk = old.disk
    room.restart()
    assert (room.run(30).commands, room.alarms) == ([], {("orphan_tag", "a12")})
    room.controller = room.controller.successor(room.network, {"a12": "a01"})
    assert (room.run(30).open, room.view["tags"][0]["branch"], room.alarms) == ({"a23"}, "a01", set())


@pytest.mark.parametrize(
    "text", ["7,a\n08,b\n", "old,new\n7,a\n08,b", "Renames\n\nNew ID;Old ID;Why\r\na;7;x\r\nb;08;\r\n"]
)
def test_a_rename_map_is_read_with_or_without_a_header(tmp_path, text):
    (path := tmp_path / "map.csv").write_text(text)
    assert read_renames(path) == {"7": "a", "08": "b"}


@pytest.mark.parametrize("text", ["old,new\n7,a\n8\n", "old,new\n7,a\n7,b\n"])
def test_a_faulty_row_of_a_rename_map_is_named(tmp_path, text):
    (path := tmp_path / "map.csv").write_text(text)
    with pytest.raises(InputError, match=r"map\.csv.*3"):
        read_renames(path)
