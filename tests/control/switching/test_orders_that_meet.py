"""Outages, faults and crews at one time, and orders that are called off or outlive their model."""

import pytest

from sda_daemon.control import events
from sda_daemon.errors import InputError
from sda_daemon.formats.build import build
from sda_daemon.formats.schema import Document
from tests.control.switching.test_crews import CrewRoom
from tests.support.control_room import rings

EAGER = {"min_saving_kw": 1, "sustain_s": 0, "operation_cost": 0, "min_interval_s": 0}
BRIEF = {"switching": {"crew_loop_s": 100}}
UNATTENDED = {"mode": "auto", "restoration": {"mode": "auto"}}


class Room(CrewRoom):
    def trip(self, bus):
        found, path = self.wiring.reach(""), []
        while found.get(bus):
            branch, bus = found[bus]
            path.append(branch)
        self.indicators = {k: k in path for k in self.wiring.switches if k not in self.mute}
        self.lockouts.add(path[-1])
        return self.move("open", path[-1])

    def obey(self, command):
        self.lockouts.discard(command.branch)
        super().obey(command)

    def restore(self):
        self.id = self.view["restoration"]["plan"]["id"]
        return self.start()

    def release(self):
        assert self.tell(events.Release(self.id, "ann")).ok
        return self


def fixed(*ids, grid=None):
    grid = grid or rings()
    for branch in grid["branches"]:
        branch["switchable"] = branch["id"] not in ids
    return grid


def in_force():
    return Room(("a12", "a34"), grid=fixed("a23")).propose("a23").start().finish()


def located(bus, branch):
    room = Room(()).trip(bus).run(10)
    room.tell(events.Locate("a01", branch, "ann"))
    room.run(5).restore().tell(events.Clear(None, "ann"))
    assert (room.run(5).open, room.dark) == ({branch}, set())
    return room


def test_no_plan_for_loss_closes_onto_a_located_fault():
    room = located("a4", "a34")
    room.tell(events.Reload(room.settings.policy.model_copy(update=EAGER)))
    room.tell(events.SetMode("auto", "ann"))
    assert (room.run(120).open, room.view["plan"]) == ({"a34"}, None)


def test_no_outage_is_fed_over_a_located_fault():
    room = located("a3", "a23").propose("a12")
    assert (room.order["dark_buses"], room.start().open) == (["a2"], {"a12", "a23"})


def test_supply_is_restored_while_an_order_waits_for_anothers_loop():
    room = Room(("a23", "b23"), "abc", **UNATTENDED).propose("a23").start().propose("b23").start()
    assert room.trip("c2").run(60).dark == {"c2"}


def test_a_second_fault_is_restored_while_a_crew_is_on_its_way_to_the_first():
    room = Room(("a45",), "ab", **UNATTENDED).trip("a2").run(30).restore()
    assert room.run(100).trip("b2").run(60).dark == {"a2", "a3", "a4", "b2"}
    assert (room.finish().dark, room.order["state"]) == ({"a2", "b2"}, "done")


@pytest.mark.parametrize("has_moved", [False, True])
def test_after_a_cancel_a_crews_switch_is_trusted_only_if_the_meters_show_no_move(has_moved):
    room = in_force().release().start()
    if has_moved:
        room.move(room.turn["action"], room.turn["branch"]).run(5)
    room.tell(events.Cancel(room.id, "ann"))
    assert room.run(30).order["state"] == "in_force"
    assert {"not_isolated", "position_unknown"} <= room.kinds if has_moved else room.kinds == set()


@pytest.mark.parametrize("first", [0, 1])
def test_two_outages_that_share_a_bound_are_led_back_in_either_order(first):
    room = Room((), grid=fixed("a12", "a34"))
    ids = [room.propose(branch).start().id for branch in ("a12", "a34")]
    room.id = ids.pop(first)
    assert len(room.release().start().dark) == 2
    room.id = ids.pop()
    assert (room.release().start().dark, room.view["tags"]) == (set(), [])


def test_an_outage_whose_bound_is_closed_raises_an_alarm():
    room = in_force().move("close", "a12")
    room.tell(events.SetPosition("a12", True, "ann"))
    assert ("not_isolated", "a12") in room.run(5).alarms


def test_a_bus_that_an_outage_only_interrupted_is_missed_when_it_goes_dark():
    grid = rings()
    grid["branches"][2]["load_break"] = False
    room = Room(("a23",), grid=grid).propose("a23").start().finish().run(60)
    assert (room.order["dark_buses"], room.move("open", "a12").run(5).view["outage"]["buses"]) == ([], 1)


def test_a_new_model_must_keep_an_outages_buses_and_a_new_way_in_is_tagged():
    room, grid = in_force(), fixed("a23")
    grid["branches"].append({"id": "new", "from": "s", "to": "a2", "r_ohm": 1, "x_ohm": 1, "closed": False})
    successor = room.controller.successor(build(Document.model_validate(grid)), {})
    assert {tag.branch for tag in successor.memory.tags} == {"a12", "a34", "new"}
    renamed = Document.model_validate_json(
        Document.model_validate(grid).model_dump_json(by_alias=True).replace('"a3"', '"z3"')
    )
    with pytest.raises(InputError, match='bus "a3" is in the outage'):
        room.controller.successor(build(renamed), {})


def test_an_outage_whose_switch_is_gone_after_a_restart_is_aborted():
    room, grid = Room(("a23",)).propose("a23").start(), rings()
    grid["branches"][2] |= {"id": "other", "remote": False}
    room.network = build(Document.model_validate(grid))
    room.restart()
    assert [each["state"] for each in room.run(30).view["orders"] if each["id"] == room.id] == ["aborted"]
    room.tell(events.Cancel(room.id, "ann"))
    assert room.order["state"] == "cancelled"


def test_a_restart_gives_a_crews_loop_no_more_time():
    room = Room(**BRIEF).propose("a23").start().run(60)
    room.restart()
    assert room.run(40).alarms == {("loop_standing", "a45")}


def test_a_loop_that_a_crew_has_made_and_not_reported_is_timed():
    room = Room(("a45",), **BRIEF).propose("a23").start()
    assert room.run(120).alarms == set()
    assert room.move("close", "a45").run(110).alarms == {("loop_standing", "a45")}


def test_a_lost_broker_recalls_no_crew():
    room = Room().propose("a23").start()
    room.tell(events.BrokerConnection(False))
    room.tell(events.Tick())
    room.tell(events.BrokerConnection(True))
    assert (room.run(10).finish().order["state"], "recall_crew" in room.ever_raised) == ("in_force", False)


def test_an_outage_that_was_planned_on_another_cannot_start_once_that_is_over():
    room = Room((), grid=fixed("a23"))
    first, second = room.propose("a23").start().id, room.propose("a23").id
    room.id = first
    room.release().start()
    assert "have moved" in room.tell(events.Approve(second, "ann")).text


def test_a_crews_way_back_out_of_a_loop_outlives_a_restart():
    room = Room(("a23", "a45")).propose("a23").start().crew()
    room.tell(events.SetPosition("a23", True, "ann"))
    room.run(5).restart()
    assert (room.run(30).turn["branch"], room.alarms) == ("a45", set())
    room.tell(events.SetPosition("a45", True, "ann"))
    assert (room.run(5).turn["branch"], room.crew().open) == ("a23", {"a23"})
