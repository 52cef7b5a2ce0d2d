"""Restarts, and a journal that cannot be written."""

import pytest

from sda_daemon.control import Mode, events
from sda_daemon.control.effects import Remember, Send
from tests.support.control_room import EPOCH, ControlRoom, rings


def test_the_intent_is_remembered_before_each_command():
    room = ControlRoom(rings()).run(5)
    sends = [n for n, effect in enumerate(room.effects) if isinstance(effect, Send)]
    assert len(sends) == 2
    for n in sends:
        before, command = room.effects[n - 1], room.effects[n].command
        assert isinstance(before, Remember)
        assert (before.memory.intent.tie, before.memory.operations[-1].branch) == ("a45", command.branch)


@pytest.mark.parametrize(("down_s", "within_s"), [(2, 24), (100, 24), (400, 5)])
def test_killed_between_close_and_open_it_ends_its_loop(down_s, within_s):
    room = ControlRoom(rings()).run_to("close a45")
    room.time += down_s
    room.restart()
    assert room.run(within_s).steps == ["close a45", "open a23"]
    assert not room.alarms


def test_it_ends_its_loop_even_if_restarted_in_another_mode():
    room = ControlRoom(rings("ab"))
    room.run(5, until=lambda: room.commands).settings = room.settings.model_copy(update={"mode": Mode.OFF})
    room.restart()
    assert [command.action for command in room.run(60).commands] == ["close", "open"]


def test_a_close_that_is_obeyed_only_after_the_restart_is_still_its_own():
    room = ControlRoom(rings())
    room.deaf = {"a45"}
    room.run_to("close a45").restart()
    room.run(8).obey(room.commands[0])
    assert (room.run(30).open, room.alarms) == ({"a23"}, set())


def test_killed_after_the_open_it_reads_the_field_and_sends_nothing_more():
    room = ControlRoom(rings()).run_to("open a23")
    room.restart()
    assert (len(room.run(60).commands), room.controller.idle, room.alarms) == (2, True, set())


def test_an_old_report_after_a_restart_is_not_taken_for_the_present():
    room = ControlRoom(rings()).run(5)
    room.restart()
    room.time, room.wiring.closed = 0.0, room.wiring.closed ^ {"a23", "a45"}
    room.report()  # as a retained message from before the plan would read
    room.time, room.period_s = 20.0, None
    assert len(room.run(60).commands) == 2


def test_a_switch_known_to_repeat_itself_is_not_trusted_in_silence_after_a_restart():
    room = ControlRoom(rings(), policy={"sustain_s": 5})
    room.deaf = {"a23"}
    room.run_to("open a23").restart()
    room.report().period_s = None
    assert "open a45" not in room.run(600).steps


def test_without_a_journal_no_plan_starts():
    room = ControlRoom(rings())
    room.journal_works = False
    assert (room.run(60).commands, room.waiting, room.alarms) == ([], "journal", {("journal", None)})
    assert room.view["operations_24h"] == 0
    room.journal_works = True
    room.tell(events.JournalHealth(None))
    assert room.run(5).open == {"a23"}


def test_without_a_journal_its_own_loop_is_still_ended_and_a_restart_does_not_open_a_second_branch():
    room = ControlRoom(rings()).run_to("close a45")
    room.journal_works, room.deaf = False, {"a23", "a45"}
    room.tell(events.JournalHealth("the disk is full"))
    room.run_to("open a45").restart()  # the disk knows only of the close
    room.deaf = set()
    room.run(9).obey(room.commands[2])
    assert (room.run(60).open, len(room.commands)) == ({"a45"}, 3)


def test_an_open_that_the_journal_missed_has_expired_before_its_switch_is_closed_again():
    room = ControlRoom(rings()).run_to("close a45")
    room.journal_works = False
    room.run_to("open a23").restart()
    room.journal_works, room.loads = True, {"a1": 10, "a2": 10, "a3": 700, "a4": 1500}
    assert room.run_to("close a23").commands[2].ts > room.commands[1].expires


@pytest.mark.parametrize(("before_s", "after_s"), [(100, 0), (0, -25), (100, -25), (0, 0)])
def test_an_open_that_the_journal_missed_is_waited_for_whatever_the_daemons_clock_does(before_s, after_s):
    room = ControlRoom(rings(), period_s=None, answers=True)
    room.clock_error = before_s
    room.report().run_to("close a45")
    room.journal_works, room.deaf = False, {"a23", "a45"}
    room.run_to("open a45").clock_error = after_s
    room.journal_works, room.deaf = True, set()
    room.restart()
    room.report()
    # The FTU takes it at its last moment, the switch travels for nearly a timeout, and the report is lost.
    room.run(room.commands[2].expires - (EPOCH + room.time) + 9.9).wiring.closed.discard("a45")
    assert len(room.commands) == 3
    assert "open a23" not in room.run(200).steps[3:4]
    assert len(room.open) == 1


def test_a_tag_warns_of_an_open_that_the_journal_missed_though_the_daemons_clock_is_ahead():
    room = ControlRoom(rings())
    room.clock_error = 100
    room.run_to("close a45")
    room.journal_works, room.deaf = False, {"a23"}
    assert "may still be obeyed" in room.run_to("open a23").tell(events.Tag("a23", "ann", "work")).text


def test_no_undo_is_sent_before_the_close_has_expired_by_its_ftus_clock():
    room = ControlRoom(rings())
    room.ftu_clock_error = -3.0
    room.run_to("close a45").tell(events.Tag("a23", "ann", "work"))
    assert room.run_to("open a45").commands[1].ts - 3 > room.commands[0].expires
