import json
import re

from sda_daemon.control.settings import TelemetrySettings
from sda_daemon.protocol.messages import Ack, Advice, Command, Interrogation, Status
from sda_daemon.protocol.payload import Cause
from sda_daemon.protocol.telemetry import Telemetry
from tests.support.needs import ROOT


def test_every_example_message_in_the_docs_is_read_in_full():
    sections = dict(s.split("\n", 1) for s in (ROOT / "docs" / "mqtt.md").read_text().split("\n## ")[1:])
    for model in (Telemetry, Command, Ack, Interrogation, Advice, Status):
        examples = re.findall(r"```json\n(.*?)```", sections[model.__name__], re.DOTALL)
        assert examples
        for example in examples:
            again = model.decode(example.encode()).encode()
            assert json.loads(again).keys() == json.loads(example).keys()


def test_the_docs_name_every_cause_and_give_every_default():
    page = (ROOT / "docs" / "telemetry.md").read_text()
    assert [cause for cause in Cause if f"`{cause}`" not in page] == []
    defaults = {key: json.dumps(value).removesuffix(".0") for key, value in TelemetrySettings()}
    assert [key for key, value in defaults.items() if f"| `{key}` | {value} |" not in page] == []
