"""From a lockout to restored supply, and back. The rig's breakers trip whenever the fault has supply."""

import pytest

from sda_daemon.control import events
from sda_daemon.control.effects import AdviseRestoration, Record
from tests.support.control_room import ASKED, IEEE33_NORMAL, ControlRoom, ieee33, rings
from tests.support.measured_grid import MeteredRoom

NO_LOSS_PLANS = {"grid_budget": 0}


class FaultRoom(ControlRoom):
    def __init__(self, grid=None, restoration="auto", **options):
        self.fault, self.closed_onto = None, 0
        super().__init__(grid or rings(), policy=NO_LOSS_PLANS, restoration={"mode": restoration}, **options)
        self.report().run(2)

    @property
    def dark(self):
        return self.loads.keys() - self.wiring.supplied() - {"s", "1"}

    @property
    def advice(self):
        return self.of(AdviseRestoration)[-1].fields

    def short_circuit(self, bus, indicators=None, lockout=True):
        self.fault, path = bus, self.path(bus)
        self.indicators = {k: k in path for k in self.wiring.switches} if indicators is None else indicators
        self.lockouts |= {path[-1]} if lockout else set()
        before = self.loads
        self.wiring.closed.discard(path[-1])
        self.loads = {bus: 0 * kva if bus in self.dark else kva for bus, kva in before.items()}
        self.report().loads = before if self.period_s is None else self.loads
        return self

    def path(self, bus):
        found, path = self.wiring.reach(""), []
        while found.get(bus):
            branch, bus = found[bus]
            path.append(branch)
        return path

    def obey(self, command):
        supplied = set(self.wiring.supplied())
        self.lockouts.discard(command.branch)
        self.move(command.action, command.branch)
        assert supplied <= self.wiring.supplied(), f"{command} took supply"
        if self.fault in self.wiring.supplied():
            self.closed_onto += 1
            self.short_circuit(self.fault, self.indicators)

    def approve(self):
        return self.tell(events.Approve(self.view["restoration"]["plan"]["id"], "ann"))


def test_a_fault_behind_switch_9_of_ieee33_leaves_only_its_own_section_dark():
    room = FaultRoom(ieee33()).short_circuit("10").run(30)
    assert (room.dark, room.closed_onto, room.steps[:2]) == ({"10"}, 0, ["open 9", "open 10"])
    assert (room.advice["unserved_buses"], room.advice["unserved_kw"], room.advice["steps"]) == (
        ["10"],
        60,
        [],
    )
    assert room.view["outage"]["unserved_kw"] == 60


@pytest.mark.parametrize(("gain", "waits"), [({}, False), ({"a01": 1.4, "a23": 0.5}, True)])
def test_where_the_model_was_in_doubt_at_the_trip_a_restoration_waits_for_an_approval(gain, waits):
    class MeteredFaultRoom(MeteredRoom, FaultRoom):
        measures_loads, true_network = True, None  # the first reports come before the meters are there

        def report_meters(self):
            return super().report_meters() if self.true_network else self

    room = MeteredFaultRoom(rings(), currents=["a01", "a12", "a23"])
    room.gain = gain
    room.run(10).short_circuit("a2").run(30)
    assert bool(room.commands) != waits
    assert not waits or room.approve().ok
    assert room.run(30).dark == {"a2"}


def test_after_the_repair_the_way_back_is_offered_and_waits_for_an_approval():
    room = FaultRoom(ieee33()).short_circuit("10").run(30)
    room.fault, sent = None, len(room.commands)
    assert room.tell(events.Repaired("1", "ann")).ok
    assert (len(room.run(60).commands), room.advice["kind"]) == (sent, "return")
    assert room.approve().ok
    assert (room.run(60).open, room.dark, room.advice) == (IEEE33_NORMAL, set(), {})
    assert room.alarms == {("uncommanded", "1")}


@pytest.mark.parametrize(("mode", "restoration"), [("auto", "advisory"), ("advisory", "auto")])
def test_it_is_only_advice_unless_both_modes_command(mode, restoration):
    room = FaultRoom(mode=mode, restoration=restoration).short_circuit("a2").run(30)
    steps = [f"{step['action']} {step['branch']}" for step in room.advice["steps"]]
    assert (room.commands, steps[:2], set(steps[2:])) == (
        [],
        ["open a12", "open a23"],
        {"close a01", "close a45"},
    )
    assert not room.approve().ok


@pytest.mark.parametrize(("mode", "restoration"), [("auto", "approve"), ("approve", "auto")])
def test_in_approve_mode_it_waits_for_its_approval(mode, restoration):
    room = FaultRoom(mode=mode, restoration=restoration).short_circuit("a2").run(30)
    assert (room.commands, room.view["plan"]["kind"], room.waiting) == ([], "restore", "approval")
    assert room.approve().ok
    assert room.run(30).dark == {"a2"}


def test_an_open_without_a_lockout_is_never_restored_and_a_reclosing_cycle_is_waited_out():
    room = FaultRoom().short_circuit("a2", lockout=False).run(60)
    assert (room.commands, room.advice) == ([], {})
    room.lockouts.add("a01")
    assert room.run(30).dark == {"a2"}


@pytest.mark.parametrize("indicators", [None, {"a12": True, "a23": False}])
def test_a_lockout_that_is_reported_just_before_a_reload_is_still_restored(indicators):
    room = FaultRoom(**ASKED).short_circuit("a2", indicators)
    room.controller = room.controller.successor(room.network, {})
    assert room.run(30).approve().ok, "as after a restart"
    assert room.run(30).dark == {"a2"}


def test_what_a_crew_has_opened_stays_dark_beside_a_fault():
    room = FaultRoom(rings("ab")).move("open", "b34").run(5).short_circuit("a2").run(30)
    assert room.dark == {"a2", "b4"}


@pytest.mark.parametrize(
    ("indicators", "dark"),
    [
        ({"a12": True, "a34": False}, {"a2", "a3"}),
        ({"a23": False}, {"a1", "a2"}),
        ({"a12": True}, {"a2", "a3", "a4"}),
        ({}, {"a1", "a2", "a3", "a4"}),
        ({"a12": False, "a23": True, "a34": False}, {"a1", "a2", "a3"}),
        ({"a01": False, "a12": False}, {"a1", "a2", "a3", "a4"}),
    ],
)
def test_missing_and_contradictory_indicators_widen_the_section(indicators, dark):
    room = FaultRoom().short_circuit("a2", indicators).run(30)
    assert (room.dark, room.closed_onto) == (dark, 0)


def test_what_a_crew_has_opened_stays_dark_even_if_the_lockout_is_reported_first():
    room = FaultRoom(restoration="approve").short_circuit("a1").run(1)
    room.move("open", "a34").run(10)
    assert room.advice["steps"] == []


def test_an_open_long_after_the_lockout_is_taken_as_part_of_the_restoration():
    room = FaultRoom(restoration="approve").short_circuit("a1").run(600)
    room.move("open", "a34").run(10).approve()
    assert room.run(60).dark == {"a1", "a2", "a3"}


def test_indicators_locate_nothing_where_a_loop_stood_at_the_trip():
    room = FaultRoom(restoration="approve")
    room.move("close", "a45").run(400)
    room.indicators = dict.fromkeys(room.wiring.switches, True)  # the fault was fed from both sides
    room.fault, room.lockouts = "a1", {"a01"}
    room.wiring.closed -= {"a01", "a45"}
    room.report().run(10)
    assert set(room.controller.memory.faults[0].zone_buses) == {"a1", "a2", "a3", "a4"}


def test_a_no_from_before_the_fault_and_a_yes_from_an_earlier_one_say_nothing():
    room = FaultRoom(period_s=None)
    room.indicators = {"a12": False, "a34": True}
    room.report().run(600).short_circuit("a2", {"a34": True}).run(30)
    assert (room.commands, room.advice["unserved_kw"]) == ([], 1600)


@pytest.mark.parametrize("wrong", [{"a12": False}, {"a12": True, "a23": True, "a34": False}])
def test_a_wrong_indicator_leads_onto_the_fault_once_and_never_again(wrong):
    room = FaultRoom().short_circuit("a2", wrong).run(30)
    sent = len(room.commands)
    assert (room.closed_onto, len(room.run(100).commands)) == (1, sent)
    for _ in range(3):
        if room.view["restoration"]["plan"]:
            room.approve()
        room.run(30)
    assert room.closed_onto == 1


def test_indicators_that_all_say_no_after_a_trip_that_nobody_saw_locate_nothing():
    room = FaultRoom().short_circuit("a3", {"a12": False, "a23": False, "a34": False})
    room.restart()
    assert room.run(30).view["restoration"]["faults"][0]["buses"] == ["a1", "a2", "a3", "a4"]


def test_a_switch_that_will_not_open_is_passed_over_for_the_next():
    room = FaultRoom()
    room.refusing = {"a23"}
    assert (room.short_circuit("a2").run(60).dark, room.closed_onto) == ({"a2", "a3"}, 0)


def test_nothing_is_opened_in_a_section_that_an_unconfirmed_close_may_have_made_live():
    room = FaultRoom(**ASKED).short_circuit("a1")
    room.deaf = {"a45"}
    room.run_to("close a45").wiring.closed.add("a45")
    room.hears_nothing = True
    sent = len(room.run(60).commands)
    plan = room.view["restoration"]["plan"]
    assert not (plan and room.approve().ok)
    assert (len(room.run(60).commands), room.dark) == (sent, {"a1"})


def test_a_section_that_is_tagged_after_the_trip_is_not_energised():
    room = FaultRoom().short_circuit("a1")
    room.tell(events.Tag("a23", "crew", "patrol"))
    assert room.run(30).dark == {"a1", "a2", "a3"}


def test_the_limits_are_kept_on_the_loads_from_before_the_trip():
    grid = rings()
    grid["branches"][4]["rating_a"] = 55  # two buses draw 48 A, and three 72 A
    assert FaultRoom(grid).short_circuit("a1").run(30).dark == {"a1", "a2"}


@pytest.mark.parametrize(("before_kw", "kept_kw"), [(400, 400), (-400, 0)])
def test_a_meter_that_reads_nothing_before_the_trip_is_known_hides_no_load(before_kw, kept_kw):
    room = FaultRoom(restoration="advisory", period_s=None)
    for kw in (before_kw, 0):
        room.loads["a4"] = complex(kw)
        room.report().run(1)
    assert room.short_circuit("a1").run(5).controller.memory.faults[0].p_kw[-1] == kept_kw


@pytest.mark.parametrize("event", ["stop", "restart"])
def test_after_a_stop_or_a_restart_it_goes_no_further_by_itself(event):
    room = FaultRoom().short_circuit("a2").run_to("open a12")
    room.tell(events.Stop("ann")) if event == "stop" else room.restart()
    assert room.run(60).steps == ["open a12"]
    if event == "restart":
        assert room.approve().ok
        assert (room.run(30).dark, room.view["outage"]["unserved_kw"]) == ({"a2"}, 400)


def test_the_daemon_isolates_by_remote_switches_and_then_advises_the_crews():
    grid = rings()
    grid["branches"][2]["remote"] = False
    room = FaultRoom(grid).short_circuit("a2").run(30)
    assert (room.dark, [step["branch"] for step in room.advice["steps"]]) == ({"a2", "a3"}, ["a23", "a34"])
    assert room.approve().ok
    assert [step["state"] for step in room.run(5).view["plan"]["steps"]] == ["waiting", "pending"]


def test_the_history_gives_the_customer_minutes():
    grid = rings()
    grid["buses"][4]["customers"] = 30
    room = FaultRoom(grid).move("open", "a34").run(120)
    assert "400 kW, 30 customers" in room.view["alarms"][-1]["text"] + room.view["alarms"][0]["text"]
    ended = next(each for each in room.move("close", "a34").run(2).of(Record) if each.kind == "alarm_ended")
    assert ended.details["customer_minutes"] == pytest.approx(60, abs=0.5)


@pytest.mark.parametrize(("after_s", "by_a_crew"), [(15, False), (25, True)])
def test_an_open_after_the_death_of_its_command_is_a_crews(after_s, by_a_crew):
    room = FaultRoom()
    room.deaf = {"a23"}
    room.short_circuit("a2").run_to("open a23").run(after_s).move("open", "a23").run(1)
    assert (("uncommanded", "a23") in room.alarms) == by_a_crew


@pytest.mark.parametrize("restarts", [False, True])
def test_what_was_restored_and_then_opened_by_a_crew_stays_dark(restarts):
    room = FaultRoom().short_circuit("a2").run(700)
    assert room.dark == {"a2"}
    room.move("open", "a34").run(5).tell(events.Clear(None, "ann"))
    if restarts:
        room.restart()
    assert (room.run(30).dark, room.advice["steps"]) == ({"a2", "a3"}, [])


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize(("now_at", "dark"), [("a3", {"a3"}), ("a1", {"a1", "a3"})])
def test_a_breaker_that_was_out_of_sight_may_have_locked_out_on_another_fault(restarts, now_at, dark):
    room = FaultRoom(restoration="approve").short_circuit("a3").run(400)
    room.restart() if restarts else room.tell(events.BrokerConnection(False))
    room.tell(events.Tick())
    room.fault, room.indicators = (
        now_at,
        {k: k <= f"a{int(now_at[1]) - 1}{now_at[1]}" for k in room.indicators},
    )
    room.time += 100
    room.tell(events.BrokerConnection(True))
    assert room.run(30).approve().ok
    assert (room.run(30).dark - {"a2"}, room.closed_onto) == (dark, 0)


def test_indicators_that_have_reset_by_a_restart_put_no_fault_where_there_is_supply():
    room = FaultRoom().short_circuit("a1").run(700)
    room.indicators = dict.fromkeys(room.indicators, False)
    room.restart()
    assert (room.run(30).advice["steps"], room.advice["unserved_buses"]) == ([], ["a1"])


def test_a_load_that_was_measured_while_its_bus_seemed_dark_counts_as_that_before_the_trip():
    room = FaultRoom(restoration="advisory").move("open", "a01").run(5)
    room.wiring.closed.add("a01")
    room.shown["a01"], room.loads["a2"] = "open", 700  # the report of the close is lost
    assert room.run(5).short_circuit("a2").run(10).advice["unserved_kw"] == 700


@pytest.mark.parametrize(("opened", "dark"), [("a01", {"a1", "a2", "a3", "a4"}), ("a34", {"a4"})])
def test_where_someone_has_worked_while_no_daemon_ran_what_is_dark_stays_so(opened, dark):
    room = FaultRoom(restoration="approve").short_circuit("a2").run(30)
    room.fault, room.lockouts, room.indicators = None, set(), {}
    room.wiring.closed = {"a01", "a12", "a23", "a34"} - {opened}
    room.restart()
    room.run(30).tell(events.Repaired("a01", "ann"))
    assert room.run(5).advice["kind"] == "return"
    assert not room.approve().ok
    assert room.run(30).dark == dark


@pytest.mark.parametrize("switch", ["a01", "a45"])
def test_nothing_is_opened_in_a_section_that_a_switch_in_transit_may_have_made_live(switch):
    room = FaultRoom(restoration="approve").short_circuit("a2").run(10)
    room.shown[switch] = "transit"
    assert not room.run(10).approve().ok
    room.shown = {}
    assert room.run(10).approve().ok
    assert room.run(30).dark == {"a2"}
