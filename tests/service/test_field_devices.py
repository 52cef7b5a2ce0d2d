"""FTUs and brokers as they really are: ieee33 over Mosquitto, one FTU to a switch, reporting on change.

Every safeguard is at its default, but for a timeout that is sat out. The policy's waits are off,
so that a plan starts at once.
"""

import threading
import time

import pytest

from sda_daemon.formats import IEEE33
from tests.service.field import BEST_33, NORMAL_33, Field
from tests.support.broker import Mosquitto
from tests.support.daemon import INLINE, NO_WAITS, Daemon


class Devices(Field):
    """`on_move(branch, action)` may return True to report the move itself, or not at all."""

    def __init__(self, broker, answers=True, retain=False, on_move=lambda *_: False, **options):
        super().__init__(broker, IEEE33, **options)
        self.answers, self.retain, self.on_move = answers, retain, on_move
        self.dead, self.silent = set(), False

    def move(self, branch, action):
        with self._lock:
            self.dead.add(branch)
            super().move(branch, action)
            self.dead.discard(branch)
            if not self.on_move(branch, action):
                self.show(branch)

    def show(self, branch, closed=None):
        state = "closed" if (self.closed[branch] if closed is None else closed) else "open"
        switches = [{"branch": branch, "state": state}]
        message = {"ts": time.time(), "switches": switches, "interrogable": self.answers}
        self.publish(f"{self.root}telemetry/s{branch}", message, qos=1, retain=self.retain)

    def _report(self, buses, branches):
        with self._lock:
            if not self.silent:
                super()._report(buses, [])
                for branch in set(branches) - self.dead:
                    self.show(branch)


def started(tmp_path, broker, mode="auto", **settings):
    return Daemon(tmp_path, broker.url, mode=mode, policy=NO_WAITS, workers=INLINE, **settings)


def positions(daemon):
    ids = [branch["id"] for branch in daemon.get("/api/grid")["branches"]]
    return dict(zip(ids, daemon.get("/api/grid/state")["position"], strict=True))


def reports_heard(daemon):
    messages = daemon.status()["telemetry"]["messages"]
    return messages["accepted"] + messages["duplicate"]


def test_an_open_obeyed_with_no_ack_and_no_report_cuts_nothing_and_an_answer_ends_the_pair(tmp_path, broker):
    def loses_first_open(*_):
        field.answers = len(field.moves) != 2
        return not field.answers

    with (
        started(tmp_path, broker, switching={"confirm_timeout_s": 3}) as daemon,
        Devices(broker, on_move=loses_first_open) as field,
    ):
        daemon.until(lambda: len(field.moves) == 2)
        daemon.until(lambda: "loop_standing" in daemon.alarms())
        assert (len(field.commands), field.faults) == (2, [])
        field.answers = True
        daemon.until(lambda: daemon.status()["phase"] == "idle")
        assert (field.loops, field.faults) == (0, [])


@pytest.mark.parametrize("restarts", ["broker", "daemon"])
def test_a_retained_position_that_has_outlived_its_ftu_stays_unknown(tmp_path, restarts):
    persistence = f"persistence true\npersistence_location {tmp_path}/\nuser root"
    with (
        Mosquitto(tmp_path, persistence) as broker,
        started(tmp_path, broker, "advisory") as daemon,
        Devices(broker, retain=True) as field,
    ):
        daemon.until(lambda: "unknown" not in positions(daemon).values())
        if restarts == "broker":
            broker.stop()
            daemon.until(lambda: not daemon.status()["connected"])
        else:
            field.publish(f"{field.root}telemetry/s21", {"online": False})
            daemon.until(lambda: positions(daemon)["21"] == "unknown")
            daemon.kill()
        field.dead, field.closed["21"] = {"21"}, False
        broker.start() if restarts == "broker" else daemon.start()
        daemon.ready().until(lambda: list(positions(daemon).values()).count("unknown") == 1)
        field.report()
        daemon.until(lambda: reports_heard(daemon) > 2 * 37)
        daemon.post("mode", mode="auto")
        daemon.until(lambda: "position_unknown" in daemon.alarms())
        daemon.until(lambda: daemon.status()["plans_started"])  # it is briefly "restricted" before, too
        daemon.until(lambda: (daemon.status()["waiting"] or {}).get("code") == "restricted")
        assert (positions(daemon)["21"], field.closed["35"]) == ("unknown", False)
        assert field.open - {"21"} != NORMAL_33, "the rest of the grid is switched"
        assert len(field.open) == 6


def test_a_tie_that_drops_open_after_40_ms_is_not_followed_by_the_open(tmp_path, broker):
    def drop(branch):
        field.closed[branch] = False
        field.show(branch)

    def fails_to_latch(branch, _):
        threading.Timer(0.04, drop, [branch]).start()

    with (
        started(tmp_path, broker, switching={"confirm_timeout_s": 3}) as daemon,
        Devices(broker, on_move=fails_to_latch) as field,
    ):
        daemon.until(lambda: "switch_failed" in daemon.alarms())
        assert ([command["action"] for command in field.commands], field.open) == (["close"], NORMAL_33)


def test_contacts_that_bounce_for_50_ms_stop_nothing(tmp_path, broker):
    def bounces(branch, action):
        for closed in (action == "close", action != "close"):
            field.show(branch, closed)
            time.sleep(0.025)

    with started(tmp_path, broker) as daemon, Devices(broker, on_move=bounces) as field:
        daemon.until(lambda: field.open == BEST_33 and daemon.status()["phase"] == "idle")
        assert (len(field.commands), field.faults, daemon.history("alarm")) == (8, [], [])


def test_ftus_that_fall_silent_but_stay_connected_are_missed(tmp_path, broker):
    field = Devices(broker, answers=False, every_s=1)
    field.closed |= {"35": True, "8": False}
    with started(tmp_path, broker, "approve") as daemon, field:
        daemon.until(lambda: daemon.status()["telemetry"]["messages"]["accepted"] > 7 * 38)
        plan, field.silent = daemon.status()["plan"], True
        daemon.until(lambda: "ftu_silent" in daemon.alarms() and daemon.status()["telemetry"]["blind"])
        before = daemon.status()
        assert daemon.post("approve", plan=plan["id"])[0] == 409
        time.sleep(0.5)
        assert daemon.status()["energy_saved_kwh"] == before["energy_saved_kwh"] > 0
        assert (before["telemetry"]["coverage"], field.commands) == (0, [])


def test_a_restart_on_a_switched_grid_raises_no_false_alarm_and_keeps_the_true_one(tmp_path, broker):
    field = Devices(broker)
    field.closed = {branch: branch not in BEST_33 for branch in field.closed}
    with started(tmp_path, broker, "advisory") as daemon, field:
        daemon.post("stop")
        before = daemon.until(lambda: daemon.status()["alarms"])
        daemon.terminate()
        daemon.start().ready()
        for branch in field.closed:
            field.show(branch)
            time.sleep(0.03)
        daemon.until(lambda: "unknown" not in positions(daemon).values())
        assert daemon.status()["alarms"] == before
        assert [entry["details"]["alarm"] for entry in daemon.history("alarm")] == ["stopped"]
