"""Two daemons on a real etcd, each behind wires of its own that can be cut."""

import json
import random
import re
import select
import socket
import threading
import time
from contextlib import ExitStack, suppress
from itertools import pairwise

from sda_daemon.formats import IEEE33
from sda_daemon.service.standby.etcd import Etcd, EtcdError, StandbySettings
from sda_simulators.child import SupervisedProcess
from tests.support.daemon import COLD_START_S, INLINE, Daemon, wait
from tests.support.deployed import init
from tests.support.needs import program

EAGER = {
    "sustain_s": 0,
    "min_interval_s": 0,
    "operation_cost": 0,
    "secure": False,
    "switch_budget": 10**5,
    "grid_budget": 10**6,
}
AUTO = {
    "mode": "auto",
    "policy": EAGER,
    "switching": {"settle_s": 0.1, "confirm_timeout_s": 2},
    "workers": INLINE,
}


class Cluster:
    """Three members, on the configs and certificates that `sda init` writes."""

    def __init__(self, folder):
        self.folder, self.ports, self._members = folder, [_two_ports() for _ in range(3)], {}
        assert init(folder, "--etcd", ",".join(f"127.0.0.1:{port}" for port in self.ports)).exit_code == 0
        self.client = Etcd(StandbySettings(**self.settings(self.ports)))

    def settings(self, ports):
        files = {"ca_file": "ca.crt", "cert_file": "client.crt", "key_file": "client.key"}
        tls = {key: str(self.folder / "tls/etcd" / name) for key, name in files.items()}
        return {"etcd": [f"https://127.0.0.1:{port}" for port in ports], **tls}

    def __enter__(self):
        return self.start(1, 2, 3)

    def __exit__(self, *_):
        self.kill(*self._members)

    def start(self, *numbers):
        for n in numbers:
            command = [program("etcd"), "--config-file", str(self.folder / f"etcd/member-{n}.yml")]
            self._members[n] = SupervisedProcess(command, self.folder / f"member-{n}.log")
        wait(self._answers)
        return self

    def kill(self, *numbers):
        for n in numbers:
            self._members.pop(n).stop(grace_s=0)

    def _answers(self):
        with suppress(EtcdError):
            return self.client.read("nothing", 1) == {}


def _two_ports():
    """Below the range of outgoing connections, one of which could take a port while its member is down."""
    while True:
        port = random.SystemRandom().randrange(13_000, 22_000, 2)
        with (
            suppress(OSError),
            socket.create_server(("127.0.0.1", port)),
            socket.create_server(("127.0.0.1", port + 1)),
        ):
            return port


class Wire:
    """A TCP proxy on loopback. `stalled`, it holds all bytes back for later; `broken`, it hangs up."""

    def __init__(self, port, overhear=lambda data: None):
        self.stalled = self.broken = False
        self._to, self._overhear, self._over = ("127.0.0.1", port), overhear, False
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._over = True
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._carry, args=self._listener.accept()[:1], daemon=True).start()

    def _carry(self, client):
        with client, suppress(OSError), socket.create_connection(self._to) as server:
            held, ends = [], {client: server, server: client}
            for end in ends:
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while not (self._over or self.broken):
                for end in select.select(list(ends), [], [], 0.1)[0]:
                    held.append((ends[end], data := end.recv(65536)))
                    if end is client:
                        self._overhear(data)
                    if not data:
                        del ends[end]
                while held and not (self.stalled or self.broken):
                    end, data = held.pop(0)
                    if not data:
                        return
                    end.sendall(data)


class Peer(Daemon):
    """One of a pair. `stamps` has the `ts` of each message that it published, and if that was a claim."""

    def __init__(self, folder, broker, cluster, network, stack, **settings):
        self.stamps = []
        self.to_broker = stack.enter_context(Wire(broker.port, self._overhear))
        self.to_etcd = [stack.enter_context(Wire(port)) for port in cluster.ports]
        standby = cluster.settings([wire.port for wire in self.to_etcd]) | settings.pop("standby", {})
        url = f"mqtt://127.0.0.1:{self.to_broker.port}"
        super().__init__(folder, url, network, standby=standby, **settings)
        stack.callback(self.kill)

    def _overhear(self, data):
        """Statuses, interrogations and commands. An advice bears the time of its solve, as its last field."""
        found = re.findall(rb'("commander_since":null[^}]*?)?(?:\{"ts":|"ts":(?=[\d.]+,))([\d.]+)', data)
        self.stamps += [(float(ts), bool(claim)) for claim, ts in found]

    @property
    def commands(self):
        with suppress(ConnectionError):
            return self.request("GET", "/readyz")[0] == 200
        return False

    @property
    def is_backed(self):
        return self.commands and any(each["fit"] for each in self.status()["standby"]["others"])

    def tags(self):
        return {(tag["branch"], tag["owner"]) for tag in self.status()["tags"]}

    def warns(self, words):
        return any(words in warning["text"] for warning in self.status().get("warnings", ()))


class Pair(ExitStack):
    """`a` and `b`, on the 33-bus grid under a name of its own. Neither is started yet."""

    def __init__(self, folder, broker, cluster, **settings):
        super().__init__()
        folder.mkdir(parents=True, exist_ok=True)
        self.network = folder / "grid.json"
        self.network.write_text(
            json.dumps(json.loads(IEEE33.read_text()) | {"name": f"grid{time.time_ns()}"})
        )
        self.a, self.b = (
            Peer(folder / name, broker, cluster, self.network, self, **settings) for name in "ab"
        )

    def start(self):
        self.a.start(), self.b.start()
        return self.roles(COLD_START_S)

    def roles(self, timeout_s=60):
        """The commander and the standby, once there are both."""
        orders = ((self.a, self.b), (self.b, self.a))
        return wait(
            lambda: next((each for each in orders if each[0].is_backed), None) or time.sleep(0.2), timeout_s
        )

    @property
    def commander(self):
        return wait(lambda: next((each for each in (self.a, self.b) if each.commands), None))

    def act(self, action, **body):
        """As an operator would: at whichever commands, and again if that is not confirmed."""
        wait(lambda: self.commander.post(action, **body)[0] == 200)

    def handovers(self, since=0):
        """For each change of the daemon that publishes, whether the second began with a claim.

        Two commanders would publish in turns, and one that has been replaced makes no new claim.
        """
        peers = enumerate((self.a, self.b))
        timeline = sorted((ts, n, claims) for n, peer in peers for ts, claims in peer.stamps)
        return [claims for (_, last, _), (ts, n, claims) in pairwise(timeline) if n != last and ts > since]
