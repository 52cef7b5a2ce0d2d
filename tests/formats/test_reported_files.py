"""Files as people in this field save them, each with its right answer from pandapower or power-grid-model."""

import json
from functools import reduce
from operator import getitem
from pathlib import Path

import pytest
from click.testing import CliRunner

from sda_daemon.cli import main

INPUTS = Path(__file__).parent / "inputs"
EXPECTED = json.loads((INPUTS / "expected.json").read_text("utf-8"))


@pytest.mark.parametrize("name", EXPECTED)
def test_a_file_gives_its_right_answer_or_a_question(name):
    expected = EXPECTED[name]
    command = expected["command"].split() + [str(INPUTS / "ring.json")] * (expected["command"] == "replay")
    run = CliRunner().invoke(main, [*command, str(INPUTS / name), "--json"], catch_exceptions=False)
    assert expected.get("says", "") in run.stderr
    assert (run.exit_code == 2) == ("right" not in expected)
    for field, value in expected.get("right", {}).items():
        found = reduce(getitem, field.split("."), json.loads(run.stdout))
        assert found == (pytest.approx(value, rel=1e-3) if isinstance(value, float) else value)
