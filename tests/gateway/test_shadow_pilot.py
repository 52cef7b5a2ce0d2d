"""A gateway that only listens, a daemon that is told to switch all the same, and `sda record` beside them."""

import json
import time

import paho.mqtt.publish as publish
import pytest

import sda_daemon as sda
from sda_daemon.formats import IEEE33
from sda_daemon.formats.measurements.recording import Recording
from sda_daemon.protocol.telemetry import Telemetry
from tests.gateway.test_whole_loop import SDA, plant
from tests.support.daemon import wait
from tests.support.deployed import running

INTERROGATION = 100


def asdu_types(stream):
    """Of the I-frames in what a controlling station has sent, by IEC 60870-5-104, section 5."""
    types = set()
    while stream:
        assert stream[0] == 0x68
        types |= set() if stream[2] & 1 else {stream[6]}
        stream = stream[2 + stream[1] :]
    return types


def test_with_listen_only_the_link_carries_nothing_but_interrogations_in_any_mode(tmp_path, broker):
    capture, file = bytearray(), tmp_path / "pilot.csv"
    with (
        plant(tmp_path, broker, tables={"listen_only": True}, capture=capture) as (daemon, grid, gateway),
        running(tmp_path / "record.log", *SDA, "record", daemon.config, file) as recorder,
    ):
        for mode in ("off", "advisory", "auto", "approve"):
            assert daemon.post("mode", mode=mode, by="anna")[0] == 200
            daemon.until(lambda: daemon.status()["ready"])
            if mode in ("auto", "approve"):
                daemon.until(lambda: "listen_only" in daemon.status()["waiting"]["text"])
        status = daemon.until(lambda: (status := daemon.status())["plan"] and status)
        code, answer = daemon.post("approve", plan=status["plan"]["id"], by="anna")
        assert (code, "listen_only" in str(answer), status["alarms"]) == (409, True, [])
        assert daemon.metric("sda_energy_missed_joules") > 0

        wait(lambda: "recording" in recorder.log.read_text())
        command = {
            "id": "x",
            "branch": "33",
            "action": "close",
            "ts": time.time(),
            "expires": time.time() + 60,
        }
        publish.single(
            "sda/ieee33/command/33", json.dumps(command), 1, port=broker.port, hostname=broker.host
        )
        wait(lambda: "close 33: listen_only" in gateway.log.read_text())
        for rounds in (1, 2):
            publish.single("sda/ieee33/interrogation", '{"ts": 0}', 1, port=broker.port, hostname=broker.host)
            wait(lambda: file.read_text().count("bus:7 [kW]") >= rounds)  # noqa: B023
        recorder.process.terminate()
        assert recorder.process.wait(30) == 0

    assert (asdu_types(capture), grid.commands) == ({INTERROGATION}, [])
    replayed = sda.replay(sda.load_network(IEEE33), measurements=file)
    assert replayed.energy_kwh("normal") / replayed.hours.sum() == pytest.approx(202.68, abs=0.01)


def test_a_recording_goes_on_after_a_crash_and_keeps_one_reading_an_interval(tmp_path):
    network, file = sda.load_network(IEEE33), tmp_path / "pilot.csv"
    for start_s in (1.8e9, 1.8e9 + 86_400):
        recording = Recording(file, network, 300)
        for n in range(0, 86_400, 60):
            recording.take("rtu", Telemetry(start_s + n, head_currents=[("1", 210.36), ("stranger", 5)]))
        recording.flush()
        file.write_text(file.read_text() + "2027-01-16T08:00:00.000Z,head:1 [A],2")
    Recording(file, network, 300)
    lines = file.read_text().splitlines()

    assert {line.partition(",")[2] for line in lines} == {"point,value", "head:1 [A],210.3600"}
    assert 2 * 288 < len(lines) < 2 * 288 + 150


def test_another_file_is_never_recorded_over(tmp_path):
    (file := tmp_path / "grid.json").write_text("{}")
    with pytest.raises(sda.InputError, match="is no recording"):
        Recording(file, sda.load_network(IEEE33), 300)

    assert file.read_text() == "{}"
