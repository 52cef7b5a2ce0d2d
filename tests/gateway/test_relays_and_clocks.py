"""What real stations do with time and protection. c104 plays them; a relay edits in what it cannot send."""

import time
from datetime import datetime, timedelta

import c104
import pytest

from sda_daemon.formats import IEEE33
from tests.gateway.stations import KW, C104Grid
from tests.gateway.test_iec104 import OFF, ON, joined
from tests.support.daemon import wait

MINUTES, HOURS, FLAG = -5, -4, 0x80  # a time tag's octets from its end, whose top bits are IV and SU


@pytest.fixture
def grid():
    return C104Grid(IEEE33)


def events(edit):
    """For `Relay.alter_back`: edit each spontaneous ASDU in place."""

    def alter(data):
        frames = b""
        while data:
            frame, data = data[: 2 + data[1]], data[2 + data[1] :]
            if len(asdu := bytearray(frame[6:])) and asdu[2] == 3:
                edit(asdu)
            frames += bytes([0x68, 4 + len(asdu)]) + frame[2:6] + asdu
        return frames

    return alter


def flagging(octet):
    return events(lambda asdu: asdu.__setitem__(octet, asdu[octet] | FLAG))


def passed(master, branch):
    return [entry["passed"] for entry in master.entries("faults", branch=branch)]


@pytest.mark.parametrize("wanted", [True, False])
def test_the_clock_is_set_in_the_stations_zone_on_connecting_and_after_a_restart(
    tmp_path, broker, grid, wanted
):
    ahead_h = []

    def on_clock_sync(server: c104.Server, ip: str, date_time: datetime) -> c104.ResponseState:
        ahead_h.append((date_time.timestamp() - time.time()) / 3600)
        return c104.ResponseState.SUCCESS

    grid.server.on_clock_sync(callable=on_clock_sync)
    with joined(tmp_path, broker, grid, station={"time_zone": "Asia/Tokyo", "clock_sync": wanted}) as master:
        master.ask()
        count = grid.interrogations
        grid.station.signal_initialized(cause=c104.Coi.LOCAL_POWER_ON)
        wait(lambda: grid.interrogations > count)

    assert ahead_h == pytest.approx([9, 9] * wanted, abs=1e-3)


def test_a_tag_is_read_by_its_summer_bit_and_not_believed_if_marked_invalid(tmp_path, broker, grid):
    grid.add(1, c104.Type.M_ME_TF_1, 10.0)
    with joined(tmp_path, broker, grid, "rtu,1,head_a,1\n") as master:
        master.ask()
        master.heard.clear()
        master.relay.alter_back, grid.clock_error = flagging(HOURS), timedelta(hours=1)
        grid.show(7, OFF)
        assert wait(lambda: master.states(7)) == ["open"]

        master.relay.alter_back, grid.clock_error = flagging(MINUTES), timedelta(0)
        master.relay.stalled = True
        grid.set(1, c104.ShortInfo(99.0, recorded_at=datetime.now()))
        grid.show(8, OFF)  # from the buffer: the switch has closed again since
        grid.show(8, ON, spontaneous=False)
        grid.set(1, c104.ShortInfo(10.0), spontaneous=False)
        master.relay.stalled = False
        wait(lambda: "closed" in master.states(8))

        assert (master.states(8)[0], "open" in master.states(8)) == ("unknown", False)
        assert {entry["i_a"] for entry in master.entries("heads")} == {10}


def test_a_double_point_with_a_short_tag_is_read_and_timed(tmp_path, broker, grid):
    def as_type_4(asdu):
        asdu[0], asdu[HOURS:] = 4, b""

    with joined(tmp_path, broker, grid) as master:
        master.ask()
        master.heard.clear()
        master.relay.alter_back = events(as_type_4)
        grid.show(7, OFF)
        grid.clock_error = timedelta(minutes=-2)
        grid.show(8, OFF)
        assert (wait(lambda: master.states(7))[0], wait(lambda: master.states(8))[0]) == ("open", "unknown")


def test_a_pulse_from_a_station_whose_clock_is_off_is_passed_on_out_of_turn(tmp_path, broker, grid):
    grid.add(1, c104.Type.M_SP_TB_1, False)
    with joined(tmp_path, broker, grid, "rtu,1,fault,7\n") as master:
        last_no = master.ask()
        master.relay.stalled = True
        for on in (True, False):
            grid.set(1, c104.SingleInfo(on, recorded_at=datetime.now() - timedelta(seconds=6)))
        master.relay.stalled = False

        (yes,) = wait(lambda: master.entries("faults", passed=True))
        assert yes["branch"] == "7" and yes["ts"] < last_no["ts"]


def test_a_branch_says_yes_if_its_phase_or_its_earth_indicator_does(tmp_path, broker, grid):
    for address in (1, 2):
        grid.add(address, c104.Type.M_SP_NA_1, False)
    with joined(tmp_path, broker, grid, "rtu,1,fault,7\nrtu,2,fault,7\n") as master:
        master.ask()
        for address, on in ((2, True), (1, True), (2, False)):
            grid.set(address, c104.SingleInfo(on))
        assert master.ask()["faults"] == [{"branch": "7", "passed": True}]
        grid.set(1, c104.SingleInfo(False))
        wait(lambda: passed(master, "7")[-1] is False)
        grid.set(2, c104.SingleInfo(False, c104.Quality.Invalid))
        assert "faults" not in master.ask()


def test_bitstrings_packed_points_and_events_of_protection(tmp_path, broker, grid, caplog):
    packed, nothing = c104.PackedSingle, c104.PackedSingle(0)
    grid.add(1, c104.Type.M_BO_NA_1, c104.Byte32(bytes([0, 0, 2, 0])))
    grid.station.add_point(io_address=2, type=c104.Type.M_PS_NA_1)
    grid.add(3, c104.Type.M_BO_NA_1, c104.Byte32(1))
    grid.station.add_point(io_address=4, type=c104.Type.M_EP_TD_1)
    rows = "rtu,1,fault,1,,,,17\nrtu,1,fault,2,,,,0\nrtu,2,fault,3,,,,9\nrtu,2,fault,4,,,,1\n"

    def protection(state):
        grid.set(4, c104.ProtectionEventInfo(state, c104.UInt16(40), recorded_at=datetime.now()))

    def lockouts():
        return [each["branch"] for each in master.ask()["switches"] if each.get("lockout")]

    with joined(tmp_path, broker, grid, rows + "rtu,3,fault,5\nrtu,4,lockout,7\n") as master:
        master.ask()
        grid.set(2, c104.StatusAndChanged(packed.I9, nothing))  # c104 leaves it out of an interrogation
        wait(lambda: passed(master, "4"))
        said = {entry["branch"]: entry["passed"] for entry in master.entries("faults")}
        assert said == {"1": True, "2": False, "3": True, "4": False}
        assert "address 3: its type does not fit" in caplog.text

        grid.set(2, c104.StatusAndChanged(packed.I9, packed.I1))  # on and off again between two reports
        wait(lambda: True in passed(master, "4"))

        grid.show(7, OFF)
        protection(c104.EventState.INDETERMINATE)
        protection(c104.EventState.ON)
        wait(lambda: master.entries("switches", lockout=True))
        assert {"online": False} not in master.payloads("/rtu")
        assert lockouts() == ["7"]
        grid.show(7, ON)
        grid.show(7, OFF)
        assert lockouts() == []


def test_a_silent_common_address_does_not_hold_up_the_others_on_its_link(tmp_path, broker, grid):
    grid.server.add_station(common_address=8)

    def from_nobody(data):
        """Station 8's answers come under an address that nobody has, so that the link's count stays whole."""
        frames = b""
        while data:
            frame, data = bytearray(data[: 2 + data[1]]), data[2 + data[1] :]
            if frame[10:12] == b"\x08\x00":
                frame[10] = 9
            frames += frame
        return frames

    silent = [{"name": "silent", "common_address": 8}]
    with joined(tmp_path, broker, grid, f"silent,{KW},head_a,1\n", before=silent) as master:
        master.relay.alter_back = from_nobody
        began_s = time.monotonic()
        for _ in range(3):
            master.ask()
        assert time.monotonic() - began_s < 8  # of the 15 s that the silent one is given
