"""Telemetry in and confirmed commands out, over a real Mosquitto."""

import json
from datetime import UTC, datetime

import numpy as np
import pytest

from sda_daemon.formats import IEEE33
from tests.service.field import BEST_33, Field, Peer
from tests.support.daemon import INLINE, NO_WAITS, QUICK, Daemon, wait
from tests.support.judges import judge
from tests.support.needs import case


def loss_kw(field):
    document, closed = field.present()
    return judge(document, np.array([closed])).loss_kw[0]


def settled(daemon, field):
    """Whether the daemon has seen the field as it is, and has nothing left to do."""
    status = daemon.status()
    seen = set(status["open_branches"]) == field.open == set(field.last("advice").get("open_branches", ()))
    return seen and status["plan"] is None and status["loss_kw"]["present"] == pytest.approx(loss_kw(field))


def test_the_33_bus_grid_reaches_its_optimum_in_eight_commands_and_follows_the_loads(tmp_path, broker):
    with (
        Daemon(
            tmp_path, broker.url, mode="auto", policy=NO_WAITS, switching={"confirm_timeout_s": 3}
        ) as daemon,
        Field(broker, IEEE33) as field,
    ):
        daemon.until(lambda: field.open == BEST_33 and settled(daemon, field))

        assert [command["action"] for command in field.commands] == ["close", "open"] * 4
        first = field.payloads("advice")[0]
        assert first["initial_loss_kw"] == pytest.approx(202.68, abs=0.01)
        assert loss_kw(field) == pytest.approx(139.55, abs=0.01)
        assert daemon.metric("sda_loss_watts", configuration="present") == pytest.approx(139_550, abs=10)
        assert daemon.metric("sda_loss_watts", configuration="best") == pytest.approx(139_550, abs=10)
        assert daemon.metric("sda_loss_watts", configuration="normal") == pytest.approx(202_680, abs=10)
        assert daemon.metric("sda_commands_total", result="confirmed") == 8
        assert daemon.metric("sda_command_confirmation_seconds_count") == 8
        assert daemon.metric("sda_decision_latency_seconds_count") >= 2

        for bus in ("19", "20", "21", "22"):
            field.loads[bus] *= 4
        unswitched_kw = loss_kw(field)
        field.report()
        daemon.until(lambda: field.open != BEST_33 and settled(daemon, field))

        assert loss_kw(field) < unswitched_kw - 10
        assert (field.loops, field.faults) == (0, [])


def test_the_119_bus_grid_is_led_from_below_its_voltage_limit_to_the_published_loss(tmp_path, broker):
    network = case("ieee119")
    with (
        Daemon(tmp_path, broker.url, network, mode="auto", policy=NO_WAITS, switching=QUICK) as daemon,
        Field(broker, network, per_bus=True) as field,
    ):
        daemon.until(lambda: field.moves and settled(daemon, field))

        normally_open = {str(branch["id"]) for branch in field.document["branches"] if not branch["closed"]}
        before = [advice for advice in field.payloads("advice") if not advice["initial_feasible"]]
        assert before[0]["initial_loss_kw"] == pytest.approx(1296.57, abs=0.01)
        assert before[0]["initial_v_min_pu"] < 0.9 <= daemon.status()["v_min_pu"]
        assert loss_kw(field) == pytest.approx(853.58, abs=0.01)
        assert len(field.commands) == 2 * len(field.open - normally_open)
        assert (field.loops, field.faults) == (0, [])


def test_the_default_mode_advises_and_never_commands(tmp_path, broker):
    with (
        Daemon(tmp_path, broker.url) as daemon,
        Field(broker, IEEE33, every_s=0.05) as field,
    ):
        daemon.until(lambda: daemon.metric("sda_telemetry_messages_total", result="accepted") > 60)
        daemon.until(lambda: field.payloads("advice"))
        assert daemon.metric("sda_solves_total") <= 4  # steady loads call for no further solve
        with Peer(broker, "sda/ieee33/#") as latecomer:
            daemon.until(lambda: all(map(latecomer.payloads, ("advice", "restoration", "status"))))

        assert set(latecomer.last("advice")["open_branches"]) == BEST_33
        assert latecomer.last("status")["online"] is True
        assert {message.topic for message in latecomer.heard if message.retain} == {
            "sda/ieee33/advice",
            "sda/ieee33/restoration",
            "sda/ieee33/status",
        }

        assert daemon.terminate() == 0
        assert "Traceback" not in daemon.log
        wait(lambda: field.last("status")["online"] is False)
        assert field.commands == []


def test_one_retained_report_gives_advice_live_answers_commands_and_awkward_ids_reach_their_switches(
    tmp_path, broker
):
    document = json.loads(IEEE33.read_text())
    document["name"] = "Nord/Süd #1"
    for branch in document["branches"]:
        branch["id"] = f"é/{branch['id']} +#%"
    network = tmp_path / "awkward.json"
    network.write_text(json.dumps(document))
    field = Field(broker, network)
    field.report, field.answers = lambda: None, False
    loads = [{"bus": bus, "p_kw": kva.real, "q_kvar": kva.imag} for bus, kva in field.loads.items()]
    switches = [{"branch": id_, "state": "open" if id_ in field.open else "closed"} for id_ in field.closed]
    report = {"ts": datetime.now(UTC).isoformat(), "loads": loads, "switches": switches}

    with field:
        field.publish(field.root + "telemetry/gateway", report, qos=1, retain=True).wait_for_publish()
        with Daemon(tmp_path, broker.url, network, mode="auto", policy=NO_WAITS, workers=INLINE) as daemon:
            daemon.until(lambda: daemon.status()["plan"])
            assert not field.commands
            field.answers = True
            daemon.until(lambda: field.open == {f"é/{branch} +#%" for branch in BEST_33})

    assert field.faults == []


def test_malformed_messages_are_counted_and_few_are_logged(tmp_path, broker):
    junk = [b"", b"\xff\xfe", b"[]", b"[" * 100_000, b'{"ts": "soon"}', b'{"ts": 1, "loads": 7}']
    with Daemon(tmp_path, broker.url, workers=INLINE) as daemon, Peer(broker) as peer:
        for payload in junk * 50:
            peer.publish("sda/ieee33/telemetry/bad%0Aforged line", payload)
        for payload in junk:
            peer.publish("sda/ieee33/ack/7", payload)
        peer.publish("sda/ieee33/status", b"{")
        daemon.until(lambda: daemon.metric("sda_malformed_messages_total", kind="status") == 1)

        assert daemon.metric("sda_telemetry_messages_total") == 300
        assert daemon.metric("sda_telemetry_messages_total", result="accepted") == 0
        assert daemon.metric("sda_malformed_messages_total", kind="ack") == 6
        assert 1 <= daemon.log.count("telemetry from") <= 10
        assert "\nforged" not in daemon.log
        with Field(broker, IEEE33) as field:
            daemon.until(lambda: set(field.last("advice").get("open_branches", ())) == BEST_33)
