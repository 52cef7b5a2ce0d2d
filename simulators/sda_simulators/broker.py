"""An MQTT broker on loopback: Mosquitto where it is installed, and amqtt otherwise."""

import importlib.util
import os
import shutil
import socket
import sys
import time
from pathlib import Path
from typing import Self

from sda_daemon.errors import InputError
from sda_simulators.child import SupervisedProcess

HOST = "127.0.0.1"
START_TIMEOUT_S = 60.0


def free_port() -> int:
    """A loopback port for a server that is yet to start.

    A closed connection is left on it, in TIME_WAIT. For that minute the kernel gives the port to no socket
    that asks for any port, while a server that names it, with the usual SO_REUSEADDR, gets it.
    """
    with socket.create_server((HOST, 0)) as server, socket.create_connection(server.getsockname()):
        server.accept()[0].close()  # the side that closes first is the one that waits
        return int(server.getsockname()[1])


def find_mosquitto() -> str | None:
    """Mosquitto's path. Packages put it in an sbin folder, which is often not on a user's PATH."""
    folders = [os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin"]
    return shutil.which("mosquitto", path=os.pathsep.join(folders))


class LoopbackBroker:
    """A broker in a process of its own, with its files in `folder`. It ends with this process.

    `config` holds further lines for Mosquitto. They follow the listener's, so they can give it TLS.
    """

    def __init__(self, folder: Path, *, embedded: bool = False, config: str = "") -> None:
        self.host = HOST
        self.port = free_port()
        self.folder = folder
        self.config = config
        self._mosquitto = None if embedded else find_mosquitto()
        self._child: SupervisedProcess | None = None
        self._port_is_known = False

    @property
    def url(self) -> str:
        return f"mqtt://{self.host}:{self.port}"

    @property
    def kind(self) -> str:
        return "Mosquitto" if self._mosquitto else "amqtt"

    @property
    def log(self) -> Path:
        return self.folder / "broker.log"

    @property
    def running(self) -> bool:
        return self._child is not None and self._child.running

    def start(self) -> Self:
        """Return once the broker listens. After a stop it comes back on the same port."""
        self.folder.mkdir(parents=True, exist_ok=True)
        for _ in range(3):
            self._child = child = SupervisedProcess(self._command(), self.log)
            if self._listens(child):
                self._port_is_known = True
                return self
            self.stop()
            if self._port_is_known:
                time.sleep(0.5)
            else:  # another program may have taken the port since we found it free
                self.port = free_port()
        raise OSError(f"{self.kind} did not start:\n{child.last_words()}")

    def stop(self, grace_s: float = 5.0) -> None:
        if self._child is not None:
            self._child.stop(grace_s)
            self._child = None

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _command(self) -> list[str]:
        if self._mosquitto:
            path = self.folder / "mosquitto.conf"
            path.write_text(self._mosquitto_config())
            return [self._mosquitto, "-c", str(path)]
        if importlib.util.find_spec("amqtt") is None:
            raise InputError("no MQTT broker: install Mosquitto, or the extra sda-daemon[demo]")
        return [sys.executable, "-P", "-m", "sda_simulators.embedded_broker", str(self.port)]

    def _mosquitto_config(self) -> str:
        defaults = {
            "listener": f"{self.port} {self.host}",
            "allow_anonymous": "true",
            "set_tcp_nodelay": "true",
            "max_queued_messages": "100000",
        }
        if os.geteuid() == 0:
            defaults["user"] = "root"  # or it turns into a user who cannot read the folder
        given = {line.split()[0] for line in self.config.splitlines() if line.strip()} - {"listener"}
        lines = [f"{key} {value}" for key, value in defaults.items() if key not in given]
        return "\n".join([*lines, self.config, ""])

    def _listens(self, child: SupervisedProcess) -> bool:
        deadline = time.monotonic() + START_TIMEOUT_S
        while child.running and time.monotonic() < deadline:
            with socket.socket() as probe:
                if probe.connect_ex((self.host, self.port)) == 0:
                    return child.running
            time.sleep(0.01)
        return False
