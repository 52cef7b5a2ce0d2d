"""docs/tutorial.md, done as written but on free ports. What it says will be printed must be printed."""

import re
import shlex
import subprocess
import sys
import time
from contextlib import ExitStack
from functools import cache
from pathlib import Path

from click.testing import CliRunner

from sda_daemon.cli import main
from sda_simulators.broker import free_port
from sda_simulators.child import SupervisedProcess
from tests.support.needs import ROOT, program

BLOCK = re.compile(r"(?:Save this as `(\S+)`[^`]*)?```(\w+)\n(.*?)```", re.DOTALL)
PATIENCE_S = 200


def run(words):
    if words[0] == "python":
        return subprocess.run([sys.executable, *words[1:]], check=True, stdout=-1, text=True).stdout
    assert words[0] == "sda"
    result = CliRunner().invoke(main, words[1:], catch_exceptions=False)
    assert result.exit_code == 0 or words[1] == "status", result.output
    return result.output


def start(words, stack):
    command = [sys.executable, "-m", "sda_daemon"] if words[0] == "sda" else [program(words[0])]
    child = SupervisedProcess(command + words[1:], Path(f"{words[1]}.log"))
    stack.callback(child.stop, grace_s=0)
    return child


def shows(output, excerpt):
    return all(" ".join(part.split()) in " ".join(output.split()) for part in excerpt.split("...\n"))


def test_the_tutorial_goes_from_a_pandapower_file_to_a_live_testbed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs" / "tutorial.md").read_text()
    port_for = cache(lambda _: str(free_port()))  # each when first named, as it is kept for a minute only
    children, words, output = [], [], ""
    with ExitStack() as stack:
        for name, language, written in BLOCK.findall(text):
            body = re.sub("1883|9464", lambda port: port_for(port[0]), written)
            if name:
                Path(name).write_text(body)
            elif language == "sh":
                for words in map(shlex.split, body.splitlines()):
                    if words[-1] == "&":
                        children.append(start(words[:-1], stack))
                    else:
                        output = run(words)
            else:
                deadline = time.monotonic() + PATIENCE_S
                while words[1] == "status" and not shows(output, body) and time.monotonic() < deadline:
                    assert all(child.running for child in children), [c.last_words() for c in children]
                    time.sleep(0.2)
                    output = run(words)
                assert shows(output, body), output
        children[-1].stop(grace_s=PATIENCE_S)
        assert shows(children[-1].last_words(), "Operations 10...\nSupply never lost")
    assert all("<svg" in Path(name).read_text() for name in ("solve.html", "day.html"))
