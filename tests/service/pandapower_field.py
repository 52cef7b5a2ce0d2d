"""A field whose truth is a pandapower net. Its remote switches obey, and its heads have ammeters."""

import json
import threading
import time
from urllib.parse import quote

import pandapower as pp
from pandapower.topology import unsupplied_buses

from tests.service.field import Peer


class PandapowerField(Peer):
    def __init__(self, broker, net, every_s=0.25):
        self.net, self.root, self.ever_dark = net, f"sda/{quote(net.name, safe='')}/", set()
        self._heads = net.line.index[net.line[["from_bus", "to_bus"]].isin(set(net.trafo.lv_bus)).any(axis=1)]
        self._every_s, self._lock, self._over = every_s, threading.RLock(), threading.Event()
        self._reporter = threading.Thread(target=self._keep_reporting)
        self._solve()
        super().__init__(broker, self.root + "command/+", self.root + "interrogation")

    def __enter__(self):
        super().__enter__()
        self._reporter.start()
        return self

    def __exit__(self, *_):
        self._over.set()
        self._reporter.join()
        super().__exit__()

    def hear(self, message):
        if "/command/" in message.topic:
            command = json.loads(message.payload)
            assert self.net.switch.remote[int(command["branch"])]
            self.move(command["branch"], command["action"])
        self.report()

    def move(self, switch, action):
        with self._lock:
            self.net.switch.loc[int(switch), "closed"] = action == "close"
            self._solve()

    def report(self):
        with self._lock:
            remote = self.net.switch.closed[self.net.switch.remote].items()
            switches = [{"branch": str(k), "state": "closed" if closed else "open"} for k, closed in remote]
            message = {"ts": time.time(), "switches": switches, "flows": self._flows, "interrogable": True}
            self.publish(f"{self.root}telemetry/all", message)

    def _solve(self):
        pp.runpp(self.net, numba=False)
        self.ever_dark |= set(map(str, unsupplied_buses(self.net)))
        amperes = 1000 * self.net.res_line.i_from_ka[self._heads].fillna(0)
        self._flows = [{"branch": f"line {k}", "i_a": i_a} for k, i_a in amperes.items()]

    def _keep_reporting(self):
        while not self._over.wait(self._every_s):
            self.report()
