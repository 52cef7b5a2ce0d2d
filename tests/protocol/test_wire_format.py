import json

import numpy as np
import pytest

from sda_daemon.protocol.messages import Ack, Advice, Command, Interrogation, Status
from sda_daemon.protocol.payload import MAX_NESTING, MAX_PAYLOAD_BYTES, PayloadError
from sda_daemon.protocol.telemetry import MAX_ENTRIES, WILL, Position, SwitchReading, Telemetry
from sda_daemon.protocol.topics import Topics


def test_the_name_and_the_ids_are_percent_encoded():
    assert Topics("Nord/Süd").command("L 7/+#%") == "sda/Nord%2FS%C3%BCd/command/L%207%2F%2B%23%25"
    assert Topics("ieee33").every("ack") == "sda/ieee33/ack/+"


@pytest.mark.parametrize("ftu", ["7", "a/b", "+", "#", "100%", "%2F", "é ü", "$SYS", "nul\0"])
def test_an_id_comes_back_from_its_topic(ftu):
    topics = Topics("my grid")
    assert topics.telemetry(ftu).count("/") == 3
    assert topics.parse(topics.telemetry(ftu)) == ("telemetry", ftu)


def test_another_networks_topic_is_of_no_kind():
    assert Topics("grid").parse("sda/grid2/telemetry/1") == ("", "")
    assert Topics("grid").parse("sda/grid/status") == ("status", "")


def test_telemetry_reads_integer_ids_and_ignores_unknown_fields():
    message = Telemetry.decode(
        b'{"ts": 5, "vendor": {"a": [1]}, "loads": [{"bus": 2, "p_kw": 1, "q_kvar": -2.5, "phase": "A"}],'
        b' "switches": [{"branch": 7, "state": "transit"}], "flows": null}'
    )
    assert message == Telemetry(5.0, [("2", 1.0, -2.5)], [SwitchReading("7", Position.TRANSIT)])


def test_telemetry_goes_out_with_only_the_lists_it_has():
    message = Telemetry(5.0, [("2", np.float32(1.5), np.float64(2))], [SwitchReading("7", Position.OPEN)])
    assert json.loads(message.encode()) == {
        "ts": 5.0,
        "loads": [{"bus": "2", "p_kw": 1.5, "q_kvar": 2.0}],
        "switches": [{"branch": "7", "state": "open"}],
    }


def test_the_optional_readings_survive_the_wire():
    message = Telemetry(
        5.0,
        switches=[SwitchReading("7", Position.CLOSED, local=True)],
        flows=[("7", -3.0, 1.0)],
        heads=[("1", 30.0, 10.0)],
        voltages=[("2", 0.98)],
        interrogable=True,
        flow_currents=[("8", 41.5)],
        head_currents=[("2", 120.0)],
        voltages_kv=[("1", 12.4)],
        taps=[("T1", 1.025)],
        faults=[("7", True), ("8", False)],
        lockouts=["7"],
    )
    assert Telemetry.decode(message.encode()) == message
    assert not Telemetry.decode(WILL).online


@pytest.mark.parametrize(
    "ts", ["2001-09-09T01:46:40Z", "2001-09-09t03:46:40.000000000+02:00", "2001-09-09 01:46:40z", 10**9, 1e9]
)
def test_a_time_is_seconds_or_rfc_3339(ts):
    assert Telemetry.decode(json.dumps({"ts": ts}).encode()).ts == 1e9


@pytest.mark.parametrize(
    "entry",
    [
        None,
        7,
        "2",
        [],
        {"bus": "2"},
        {"bus": True, "p_kw": 1, "q_kvar": 1},
        {"bus": 2.5, "p_kw": 1, "q_kvar": 1},
        {"bus": "2", "p_kw": "1,5", "q_kvar": 1},
        {"bus": "2", "p_kw": None, "q_kvar": 1},
        {"bus": "2", "p_kw": True, "q_kvar": 1},
        {"branch": "2", "state": ["open"]},
        {"branch": "2", "state": "ajar"},
    ],
)
def test_an_unreadable_entry_costs_no_other(entry):
    fields = {"ts": 5, "loads": [entry, {"bus": "3", "p_kw": 1, "q_kvar": 2}], "switches": [entry]}
    message = Telemetry.decode(json.dumps(fields).encode())
    assert (message.loads, message.switches, len(message.unreadable)) == ([("3", 1, 2)], [], 2)


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"", "malformed"),
        (b"\xff\xfe", "malformed"),
        (b"[]", "malformed"),
        (b"{}", "malformed"),
        (b'{"ts": NaN}', "malformed"),
        (b'{"ts": true}', "malformed"),
        (b'{"ts": "2001-09-09T01:46:40"}', "malformed"),
        (b'{"ts": "2001-19-09T01:46:40Z"}', "malformed"),
        pytest.param(b'{"ts": ' + b"9" * 400 + b"}", "malformed", id="long number"),
        pytest.param(b'{"ts": 1, "loads": [' + b"0," * MAX_ENTRIES + b"0]}", "too_large", id="many"),
        pytest.param(b"[" * 100_000, "too_deep", id="deep"),
        pytest.param(b'{"ts": 1}' + b" " * MAX_PAYLOAD_BYTES, "too_large", id="large"),
    ],
)
def test_a_bad_payload_is_refused_with_its_cause(payload, cause):
    with pytest.raises(PayloadError) as refusal:
        Telemetry.decode(payload)
    assert refusal.value.cause == cause


def test_an_unreadable_entry_is_told_with_its_cause():
    message = Telemetry.decode(
        b'\xef\xbb\xbf{"ts": 5, "switches": [{"branch": "7", "state": "OPEN"}],'
        b' "loads": [{"bus": "2", "p_kw": 1}, {"bus": "2", "p_kw": "1", "q_kvar": 1}]}'
    )
    assert list(message.unreadable) == [
        'switches: a value is not "open", "closed", "transit" or "unknown"',
        "loads: an entry lacks 'q_kvar'",
        "loads: a value is not a number",
    ]


def test_the_stated_nesting_limit_is_the_real_one():
    def nested(depth):
        return b'{"ts": 1, "x": ' + b"[" * (depth - 1) + b"1" + b"]" * (depth - 1) + b"}"

    assert Telemetry.decode(nested(MAX_NESTING)).ts == 1
    with pytest.raises(PayloadError):
        Telemetry.decode(nested(MAX_NESTING + 1))


def test_a_command_has_the_promised_fields_and_its_times_go_out_as_seconds():
    fields = {"id": "c1", "branch": 7, "action": "open", "ts": "2001-09-09T01:46:40Z", "expires": 1e9 + 10}
    assert json.loads(Command.decode(json.dumps(fields).encode()).encode()) == fields | {
        "branch": "7",
        "ts": 1e9,
    }


def test_an_interrogation_names_its_switches_or_means_all():
    some, every = Interrogation.decode(b'{"ts": 5, "branches": [7, "a"]}'), Interrogation(ts=5)
    assert [some.concerns(own) for own in ({"7", "8"}, {"8"})] == [True, False]
    assert every.concerns({"8"})
    assert json.loads(every.encode()) == {"ts": 5}


def test_amperes_and_kilovolts_count_where_the_usual_quantities_are_missing():
    message = Telemetry.decode(
        b'{"ts": 5, "flows": [{"branch": 7, "i_a": 40}, {"branch": 8, "p_kw": 1, "q_kvar": 2, "i_a": 3},'
        b' {"branch": 9, "p_kw": null, "q_kvar": null, "i_a": 4}, {"branch": 10, "i_a": "4"}],'
        b' "voltages": [{"bus": 1, "u_kv": 12}, {"bus": 2, "vm_pu": 1, "u_kv": 12}]}'
    )
    assert (message.flows, message.flow_currents) == ([("8", 1, 2)], [("7", 40), ("9", 4)])
    assert (message.voltages, message.voltages_kv) == ([("2", 1)], [("1", 12)])
    assert message.unreadable == ("flows: a value is not a number",)


def test_text_is_not_taken_for_a_lockout_or_a_fault_passage():
    message = Telemetry.decode(
        b'{"ts": 5, "faults": [{"branch": 1, "passed": "false"}, {"branch": 2, "passed": 0}], "switches": ['
        b'{"branch": 1, "state": "open", "lockout": "no"}, {"branch": 2, "state": "open", "lockout": false},'
        b' {"branch": 3, "state": "open", "lockout": true}]}'
    )
    assert (message.faults, message.lockouts, len(message.switches)) == ([("2", False)], ["3"], 3)
    assert len(message.unreadable) == 2


def test_a_refusal_gets_through_whatever_its_reason():
    assert Ack.decode(b'{"id": 1, "result": "refused", "reason": 17}').reason == "17"
    assert json.loads(Ack(id="1", result="accepted").encode()) == {"id": "1", "result": "accepted"}
    with pytest.raises(PayloadError, match="result"):
        Ack.decode(b'{"id": 1, "result": "done"}')


def test_advice_and_status_keep_their_further_fields():
    advice = {"open_branches": ["7"], "loss_kw": 1.0, "initial_loss_kw": None, "feasible": True, "steps": []}
    for model, fields in ((Advice, advice), (Status, {"online": True})):
        fields |= {"more": 1}
        assert json.loads(model.decode(json.dumps(fields).encode()).encode()) == fields
