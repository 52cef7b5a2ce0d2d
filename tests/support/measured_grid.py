"""A true grid that may differ from the model, and a controller that sees it through meters."""

import json

import numpy as np

from benchmarks.estimation import amperes
from sda_daemon.control import events
from sda_daemon.formats.build import build
from sda_daemon.formats.schema import Document
from sda_daemon.grid import power_flow
from tests.simulation.timeline import EPOCH
from tests.support.control_room import ControlRoom


class MeteredRoom(ControlRoom):
    """`currents` and `voltages` name what is measured. `gain` spoils a meter, and `shown` a position."""

    def __init__(self, grid, currents=(), voltages=(), loads=True, truth=None, **options):
        super().__init__(grid, **options)
        self.true_network = build(Document.model_validate(truth or grid))
        self.currents, self.voltages, self.measures_loads = currents, voltages, loads
        self.gain, self.extra = {}, {}

    @property
    def truth(self):
        network = self.true_network
        closed = [
            branch in self.wiring.closed or branch not in self.wiring.ends for branch in network.branch_ids
        ]
        return power_flow(
            network.at(load_kva=[self.loads.get(bus, 0) for bus in network.bus_ids], closed=closed)
        )

    def scale_loads(self, factor):
        self.loads = {bus: kva * factor for bus, kva in self.loads.items()}

    def report(self, loads=True, switches=True, ftu="ftu"):
        super().report(loads and self.measures_loads, switches, ftu)
        return self.report_meters() if loads else self

    def report_meters(self):
        truth, network = self.truth, self.true_network
        i_a = dict(zip(network.branch_ids, amperes(truth), strict=True))
        u_kv = dict(zip(network.bus_ids, np.abs(truth.voltage_pu) * network.base_kv, strict=True))
        message = {
            "ts": EPOCH + self.time,
            "flows": [{"branch": k, "i_a": i_a[k] * self.gain.get(k, 1)} for k in self.currents],
            "voltages": [{"bus": bus, "u_kv": u_kv[bus]} for bus in self.voltages],
        }
        self.tell(events.TelemetryReceived("meters", json.dumps(message | self.extra).encode()))
        return self

    @property
    def kinds(self):
        return {kind for kind, _ in self.alarms}

    @property
    def ever_raised(self):
        return {getattr(effect, "details", {}).get("alarm") for effect in self.effects} - {None}
