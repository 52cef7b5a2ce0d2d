"""`sda init`, and the programs that run what it writes."""

import socket
from contextlib import contextmanager

from click.testing import CliRunner

from sda_daemon.cli import main
from sda_simulators.child import SupervisedProcess
from tests.support.crews import until
from tests.support.needs import program


def init(*arguments):
    return CliRunner().invoke(main, ["init", *map(str, arguments)], catch_exceptions=False)


def edit(path, old, new):
    text = path.read_text("utf-8")
    assert old in text
    path.write_text(text.replace(old, new), "utf-8")


@contextmanager
def running(log, *command):
    child = SupervisedProcess(list(map(str, command)), log)
    try:
        yield child
    finally:
        child.stop()
        print(f"--- {log.name}\n{child.last_words(20)}")


def wait_for_port(child, port):
    def listens():
        assert child.running
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    until(listens)


@contextmanager
def mosquitto(folder, port):
    """Mosquitto on a deployment's own config, unchanged."""
    with running(
        folder / "broker.log", program("mosquitto"), "-c", folder / "mosquitto/mosquitto.conf"
    ) as it:
        wait_for_port(it, port)
        yield it
