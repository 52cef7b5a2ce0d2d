"""Stations built on c104, which shares no code with the gateway's library. It puts UTC on the wire."""

import json
import threading
from datetime import datetime, timedelta

import c104
import networkx as nx

from sda_simulators.broker import free_port

POSITION, COMMAND, KW, KVAR = 1000, 2000, 3000, 4000


class C104Grid:
    """One station for a grid whose ids are numbers. networkx judges what each move does to the supply."""

    def __init__(self, network, mode=c104.CommandMode.SELECT_AND_EXECUTE, command_type=c104.Type.C_DC_NA_1):
        self.host, self.port = "127.0.0.1", free_port()
        self.document = document = json.loads(network.read_text())
        self.closed = {int(branch["id"]): branch.get("closed", True) for branch in document["branches"]}
        self.commands, self.faults, self.interrogations = [], [], 0
        self.intercept = lambda branch: None  # or a c104.ResponseState, in place of executing
        self.on_command = lambda command: None
        self.clock_error = timedelta(0)
        self._lock = threading.Lock()
        self.server = c104.Server(ip=self.host, port=self.port, tick_rate_ms=50)
        self.station = self.server.add_station(common_address=7)

        def on_command(
            point: c104.Point, previous_info: c104.Information, message: c104.IncomingMessage
        ) -> c104.ResponseState:
            close = point.value is True or point.value == c104.Double.ON
            return self._command(point.io_address - COMMAND, close)

        def on_raw(server: c104.Server, data: bytes) -> None:
            self.interrogations += len(data) > 6 and data[6] == 100
            if len(data) > 15 and data[6] in (45, 46, 58, 59):  # c104 answers a selection by itself
                stage = "cancel" if data[8] == 8 else "select" if data[15] & 0x80 else "execute"
                on = data[15] & (2 if data[6] in (46, 59) else 1)
                self.commands.append(
                    (stage, "close" if on else "open", int.from_bytes(data[12:15], "little") - COMMAND)
                )
                self.on_command(self.commands[-1])

        self.server.on_receive_raw(callable=on_raw)
        for branch, closed in self.closed.items():
            self.add(POSITION + branch, c104.Type.M_DP_TB_1, c104.Double.ON if closed else c104.Double.OFF)
            point = self.station.add_point(io_address=COMMAND + branch, type=command_type, command_mode=mode)
            point.on_receive(callable=on_command)
        for bus in document["buses"]:  # P as a float in MW, and Q scaled in tenths of a kvar
            self.add(KW + int(bus["id"]), c104.Type.M_ME_NC_1, bus.get("p_kw", 0) / 1000)
            self.add(KVAR + int(bus["id"]), c104.Type.M_ME_NB_1, c104.Int16(round(10 * bus.get("q_kvar", 0))))

    def __enter__(self):
        self.server.start()
        return self

    def __exit__(self, *_):
        self.server.stop()

    @property
    def open(self):
        return {str(branch) for branch, closed in self.closed.items() if not closed}

    @property
    def loops(self):
        graph = self._graph()
        return graph.number_of_edges() - graph.number_of_nodes() + nx.number_connected_components(graph)

    def point_list(self):
        rows = ["station,address,signal,device,scale,offset,deadband,bit"]
        for n in self.closed:
            rows += [f"rtu,{POSITION + n},position,{n}", f"rtu,{COMMAND + n},command,{n}"]
        for n in (int(bus["id"]) for bus in self.document["buses"]):
            rows += [f"rtu,{KW + n},load_kw,{n},1000,,5", f"rtu,{KVAR + n},load_kvar,{n},0.1"]
        return "\n".join(rows) + "\n"

    def add(self, address, kind, value):
        self.station.add_point(io_address=address, type=kind).value = value

    def set(self, address, info, spontaneous=True):
        point = self.station.get_point(address)
        point.info = info
        if spontaneous:
            point.transmit(cause=c104.Cot.SPONTANEOUS)

    def show(self, branch, state, quality=None, spontaneous=True):
        at = datetime.now() + self.clock_error  # c104 takes every datetime for local time
        self.set(POSITION + branch, c104.DoubleInfo(state, quality or c104.Quality(), at), spontaneous)

    def move(self, branch, close):
        with self._lock:
            self.closed[branch] = close
            if not nx.is_connected(self._graph()) or self.loops > 1:
                self.faults.append(f"moving {branch} left buses dark, or made a second loop")
            self.show(branch, c104.Double.ON if close else c104.Double.OFF)

    def _command(self, branch, close):
        if (response := self.intercept(branch)) is not None:
            return response
        threading.Timer(0.05, self.move, (branch, close)).start()
        return c104.ResponseState.SUCCESS

    def _graph(self):
        graph = nx.MultiGraph()
        graph.add_nodes_from(str(bus["id"]) for bus in self.document["buses"])
        ends = (
            (str(b["from"]), str(b["to"])) for b in self.document["branches"] if self.closed[int(b["id"])]
        )
        graph.add_edges_from(ends)
        return graph
