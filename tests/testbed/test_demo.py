"""`sda demo` as a newcomer runs it, and the processes that it starts."""

import contextlib
import io
import re
import signal
import subprocess
import sys
import time
import urllib.request

import psutil
import pytest

from sda_daemon.formats import IEEE33, load_network
from sda_simulators.demo.screen import Screen
from sda_simulators.demo.story import Story
from sda_simulators.field import Field

WITHOUT_MOSQUITTO = (
    "import sda_simulators.broker as b; b.find_mosquitto = lambda: None; import sda_daemon.cli as c; c.main()"
)


@contextlib.contextmanager
def demo(tmp_path, monkeypatch, *options, start=("-m", "sda_daemon")):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    command = [sys.executable, *start, "demo", *options]
    with subprocess.Popen(command, cwd=tmp_path, stdout=-1, stderr=subprocess.STDOUT, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def read_until(process, pattern):
    text = ""
    while not re.search(pattern, text):
        line = process.stdout.readline()
        assert line, text
        text += line
    return text


def assert_all_end(processes):
    def alive(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    assert processes
    deadline = time.monotonic() + 60
    while any(map(alive, processes)):
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_without_mosquitto_the_loss_falls_and_then_the_switches_follow_the_day(tmp_path, monkeypatch):
    with demo(tmp_path, monkeypatch, start=("-c", WITHOUT_MOSQUITTO)) as process:
        text = read_until(process, r"\d\d:\d\d +close +\d+, open +\d+")
        with urllib.request.urlopen(re.search(r"(http\S+)/#token=\S+", text)[1] + "/metrics") as answer:
            assert b"sda_loss_watts" in answer.read()
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(signal.SIGINT)
        text += process.stdout.read()
        assert process.wait() == 0, text
    assert "amqtt at mqtt://127.0.0.1" in text
    assert "loss 202.68 kW -> 139.55 kW, 31.1% less, with 7, 9, 14, 32, 37 open" in text
    assert "every bus was supplied throughout" in text
    assert "\x1b" not in text
    assert_all_end(children)
    assert not list(tmp_path.glob("sda-demo-*"))


def test_a_duration_ends_it_with_a_summary(tmp_path, monkeypatch):
    with demo(tmp_path, monkeypatch, "--duration", "0.3") as process:
        text = process.stdout.read()
        assert process.wait() == 0, text
    assert "Summary" in text


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_no_process_outlives_a_demo_that_is_killed_while_it_starts(tmp_path, monkeypatch, number):
    with demo(tmp_path, monkeypatch) as process:
        read_until(process, "Starting")
        while len(children := psutil.Process(process.pid).children(recursive=True)) < 4:
            assert process.poll() is None
            time.sleep(0.02)
        process.send_signal(number)
        process.wait()
    assert_all_end(children)


def test_a_bus_that_lost_supply_is_named_in_the_summary():
    story = Story(load_network(IEEE33))
    story.field = Field(story.network)
    story.field.operate(story.network.branch_index["17"], False, commanded=True)
    with contextlib.redirect_stdout(io.StringIO()) as output:
        Screen().summary(story)
    assert "LOST at bus 18" in output.getvalue()


def test_a_fault_is_isolated_and_all_but_its_section_gets_supply_back(tmp_path, monkeypatch):
    with demo(tmp_path, monkeypatch, "--fault") as process:
        text = read_until(process, r"(?s)supply back.*supply back")
        process.send_signal(signal.SIGINT)
        text += process.stdout.read()
        assert process.wait() == 0, text
    assert "lost by the fault; still dark at bus 28\n" in text
