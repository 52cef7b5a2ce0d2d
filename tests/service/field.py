"""A field that knows only the published topics and payloads, and shares no code with the daemon.

It owns the switches, obeys commands, and checks with networkx what each move does to the supply.
"""

import json
import socket
import threading
import time
from urllib.parse import quote

import networkx as nx
import paho.mqtt.client as mqtt

NORMAL_33 = {"33", "34", "35", "36", "37"}
BEST_33 = {"7", "9", "14", "32", "37"}


class Peer:
    """A plain MQTT client that keeps all it hears, and reconnects by itself."""

    def __init__(self, broker, *filters):
        self.heard = []
        self._filters = filters or ("nothing",)
        self._subscribed = threading.Event()
        self._client = client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        client.reconnect_delay_set(0.1, 0.1)
        client.on_connect = self._on_connect
        client.on_subscribe = lambda *_: self._subscribed.set()
        client.on_message = lambda _client, _data, message: self.hear(message)
        client.connect(broker.host, broker.port)

    def __enter__(self):
        self._client.loop_start()
        assert self._subscribed.wait(60)
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()

    def hear(self, message):
        self.heard.append(message)

    def publish(self, topic, payload, **options):
        return self._client.publish(
            topic, payload if isinstance(payload, bytes) else json.dumps(payload), **options
        )

    def payloads(self, ending):
        return [json.loads(message.payload) for message in self.heard if message.topic.endswith(ending)]

    def last(self, ending):
        return (self.payloads(ending) or [{}])[-1]

    def _on_connect(self, client, *_):
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.subscribe([(name, 1) for name in self._filters])


class Field(Peer):
    """With `every_s` it reports everything at that pace. Without, once, and then only a switch that moves
    or is asked for.

    It sends no acknowledgement. `intercept(command)` may return True to swallow a command.
    """

    def __init__(self, broker, network, every_s=None, per_bus=False, intercept=lambda command: False):
        self.document = document = json.loads(network.read_text())
        self.root = f"sda/{quote(document['name'], safe='')}/"
        self.loads = {
            str(bus["id"]): complex(bus.get("p_kw", 0), bus.get("q_kvar", 0)) for bus in document["buses"]
        }
        self.closed = {str(branch["id"]): branch.get("closed", True) for branch in document["branches"]}
        self.commands, self.moves, self.faults = [], [], []
        self.intercept, self.answers = intercept, every_s is None
        self._ends = {str(b["id"]): (str(b["from"]), str(b["to"])) for b in document["branches"]}
        self._every_s, self._per_bus = every_s, per_bus
        self._lock, self._over = threading.RLock(), threading.Event()
        self._reporter = threading.Thread(target=self._keep_reporting)
        topics = ("command/+", "advice", "status", "interrogation")
        super().__init__(broker, *(self.root + topic for topic in topics))

    def __enter__(self):
        super().__enter__()
        self._reporter.start()
        return self

    def __exit__(self, *_):
        self._over.set()
        self._reporter.join()
        super().__exit__()

    @property
    def open(self):
        return {branch for branch, closed in self.closed.items() if not closed}

    @property
    def loops(self):
        graph = self._graph()
        return graph.number_of_edges() - graph.number_of_nodes() + nx.number_connected_components(graph)

    def present(self):
        """The network file as the grid now is, and its switch state."""
        loads = self.loads
        buses = [
            {**bus, "p_kw": loads[str(bus["id"])].real, "q_kvar": loads[str(bus["id"])].imag}
            for bus in self.document["buses"]
        ]
        return {**self.document, "buses": buses}, list(self.closed.values())

    def report(self):
        self._report(self.loads, self.closed)

    def hear(self, message):
        super().hear(message)
        if self.answers and message.topic.endswith("/interrogation"):
            asked = json.loads(message.payload).get("branches")
            self._report([], self.closed if asked is None else asked)
        if "/command/" not in message.topic:
            return
        command = json.loads(message.payload)
        self.commands.append(command)
        if (
            message.retain
            or message.qos != 1
            or message.topic != f"{self.root}command/{quote(command['branch'], safe='')}"
        ):
            self.faults.append(f"{command} was not published as it should be")
        if not command["ts"] < command["expires"]:
            self.faults.append(f"{command} has no time to live")
        if not self.intercept(command):
            self.obey(command)

    def obey(self, command):
        if time.time() <= command["expires"]:
            self.move(command["branch"], command["action"])

    def move(self, branch, action):
        with self._lock:
            if self.closed[branch] != (action == "close"):
                self.closed[branch] = action == "close"
                self.moves.append((action, branch))
                if not nx.is_connected(self._graph()):
                    self.faults.append(f"{action} {branch} left buses without supply")
                if self.loops > 1:
                    self.faults.append(f"{action} {branch} made a second loop")
            self._report([], [branch])

    def _graph(self):
        graph = nx.MultiGraph([("", str(source["bus"])) for source in self.document["sources"]])
        graph.add_nodes_from(self.loads)
        graph.add_edges_from(ends for branch, ends in self._ends.items() if self.closed[branch])
        return graph

    def _report(self, buses, branches):
        with self._lock:
            messages = {}

            def add(bus, kind, reading):
                ftu = quote(f"ftu {bus}", safe="") if self._per_bus else "all"
                messages.setdefault((ftu, kind), []).append(reading)

            for bus in buses:
                add(bus, "loads", {"bus": bus, "p_kw": self.loads[bus].real, "q_kvar": self.loads[bus].imag})
            for branch in branches:
                state = "closed" if self.closed[branch] else "open"
                add(self._ends[branch][1], "switches", {"branch": branch, "state": state})
            for (ftu, kind), readings in messages.items():
                answers = {"interrogable": True} if kind == "switches" and self.answers else {}
                self.publish(f"{self.root}telemetry/{ftu}", {"ts": time.time(), kind: readings, **answers})

    def _keep_reporting(self):
        self.report()
        while not self._over.wait(self._every_s):
            self.report()
