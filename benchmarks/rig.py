"""A real broker and a real `sda run` on loopback, for the benchmarks that watch the daemon from outside."""

import argparse
import contextlib
import json
import socket
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from prometheus_client.parser import text_string_to_metric_families

from benchmarks.cases import BenchmarkGrid
from sda_daemon.protocol.topics import Topics
from sda_simulators.broker import LoopbackBroker, find_mosquitto, free_port
from sda_simulators.child import SupervisedProcess

START_TIMEOUT_S = 600  # the very first start compiles the solver

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class ScrapedMetrics:
    """One scrape."""

    def __init__(self, text: str) -> None:
        self._samples = [s for family in text_string_to_metric_families(text) for s in family.samples]

    def total(self, name: str, **labels: str) -> float:
        values = [s.value for s in self._samples if s.name == name and labels.items() <= s.labels.items()]
        if not values:
            raise SystemExit(f"error: the daemon exports no {name} {labels or ''}")
        return sum(values)

    def by(self, name: str, label: str) -> dict[str, float]:
        values = {s.labels[label] for s in self._samples if s.name == name}
        return {value: self.total(name, **{label: value}) for value in sorted(values)}


@dataclass(frozen=True)
class Rig:
    broker: LoopbackBroker
    daemon: SupervisedProcess
    topics: Topics
    folder: Path
    url: str

    def get(self, path: str) -> str:
        with _DIRECT.open(self.url + path, timeout=60) as response:
            return response.read().decode()

    def post(self, path: str, body: dict[str, Any]) -> None:
        token = (self.folder / "state" / "token").read_text().strip()
        headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
        request = urllib.request.Request(self.url + path, json.dumps(body).encode(), headers)
        _DIRECT.open(request, timeout=60).close()

    def metrics(self) -> ScrapedMetrics:
        return ScrapedMetrics(self.get("/metrics"))

    def wait_until_ready(self) -> None:
        """Wait until the daemon says that it is ready."""
        deadline = time.monotonic() + START_TIMEOUT_S
        while self.daemon.running and time.monotonic() < deadline:
            with contextlib.suppress(OSError):
                self.get("/readyz")
                return
            time.sleep(0.2)
        raise SystemExit(f"error: the daemon did not start:\n{self.daemon.last_words()}")


@contextlib.contextmanager
def running(case: BenchmarkGrid, config: str = "", broker_config: str = "") -> Iterator[Rig]:
    """Run the daemon on a grid. `config` holds what differs from the defaults."""
    if find_mosquitto() is None:
        raise SystemExit("error: this benchmark needs Mosquitto")
    with (
        tempfile.TemporaryDirectory() as name,
        LoopbackBroker(folder := Path(name), config=broker_config) as broker,
    ):
        listen = f"127.0.0.1:{free_port()}"
        (folder / "grid.json").write_text(json.dumps(case.document))
        (folder / "sda.toml").write_text(
            f'network = "grid.json"\nstate_dir = "state"\n{config}\n'
            f'[broker]\nurl = "{broker.url}"\n[http]\nlisten = "{listen}"\n'
        )
        daemon = SupervisedProcess(
            [sys.executable, "-m", "sda_daemon", "run", str(folder / "sda.toml")], folder / "log"
        )
        try:
            rig = Rig(broker, daemon, Topics(case.network.name), folder, f"http://{listen}")
            rig.wait_until_ready()
            yield rig
        except Exception as error:
            error.add_note(f"The daemon's log ends:\n{daemon.last_words(60)}")
            raise
        finally:
            daemon.stop()


def connected(broker: LoopbackBroker) -> socket.socket:
    """A bare MQTT 3.1.1 connection. No client library publishes fast enough to outrun a subscriber."""
    link = socket.create_connection((broker.host, broker.port))
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    link.sendall(b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00")  # clean session, no keep-alive, no name
    if link.recv(4, socket.MSG_WAITALL) != b"\x20\x02\x00\x00":
        raise SystemExit("error: the broker refused a connection")
    return link


def packet(topic: str, payload: bytes, qos: int = 0, number: int = 0) -> bytes:
    """A PUBLISH packet."""
    name = topic.encode()
    body = len(name).to_bytes(2) + name + ((number % 65535 + 1).to_bytes(2) if qos else b"") + payload
    head, left = bytearray([0x30 | qos << 1]), len(body)
    while left > 127:
        head.append(left & 127 | 128)
        left >>= 7
    return bytes([*head, left]) + body


def command_line(about: str | None, case: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=about, formatter_class=argparse.RawTextHelpFormatter)
    folder = Path(__file__).resolve().parents[2] / "shared" / "cases"
    parser.add_argument("--cases", type=Path, default=folder, help="the folder of the benchmark grids")
    parser.add_argument("--case", default=case, help=f"the grid to run on; default: {case}")
    return parser


def verdict(holds: bool) -> str:
    return "holds" if holds else "DOES NOT HOLD"
