"""A small grid, and FTUs that speak to its live state in plain JSON.

S -a- 1 -b- 2 -c- 3         two feeders; the tie t joins 3 and 5; branch d is drawn towards the source;
S -d- 4 -e- 5 -f- 6         f has no switch, and bus 6 no nominal load
"""

import json

import numpy as np

from sda_daemon.control import Memory, Settings
from sda_daemon.control.belief import Belief
from sda_daemon.control.clock import Now, Timer
from sda_daemon.control.telemetry import LiveState
from sda_daemon.control.telemetry.intake import Intake
from sda_daemon.formats.build import build
from sda_daemon.formats.schema import Document

EPOCH_S = 1_800_000_000
NOMINAL_KW = {"S": 0, "1": 100, "2": 200, "3": 100, "4": 300, "5": 100, "6": 0}
BRANCHES = {"a": "S1", "b": "12", "c": "23", "d": "4S", "e": "45", "f": "56", "t": "35"}
REGIONS = np.array([0, 1, 1, 1, 2, 2, 2])


def small_grid(r_ohm=0.0, nominal_kw=NOMINAL_KW, owners=()):
    """Without resistance it has no losses, so that its flows can be added up by hand."""
    owners = dict(owners)
    buses = [{"id": i, "p_kw": p, "q_kvar": p / 2, "ftu": owners.get(i)} for i, p in nominal_kw.items()]
    branches = [
        {"id": i, "from": a, "to": b, "r_ohm": r_ohm, "x_ohm": r_ohm, "ftu": owners.get(i)}
        | {"closed": i != "t", "switchable": i != "f"}
        for i, (a, b) in BRANCHES.items()
    ]
    grid = {"format": 1, "name": "small", "base_kv": 10, "sources": [{"bus": "S"}]}
    return build(Document.model_validate(grid | {"buses": buses, "branches": branches}))


def load(bus, p_kw, q_kvar=None):
    return {"bus": bus, "p_kw": p_kw, "q_kvar": p_kw / 2 if q_kvar is None else q_kvar}


def flow(branch, p_kw, q_kvar=None):
    return {"branch": branch, "p_kw": p_kw, "q_kvar": p_kw / 2 if q_kvar is None else q_kvar}


def switch(branch, state, **more):
    return {"branch": branch, "state": state, **more}


class Field:
    """A live state with a clock. Each message takes a second, unless it brings its own time."""

    def __init__(self, network=None, **settings):
        self.network = network or small_grid()
        settings = Settings.model_validate({"telemetry": settings, "switching": {"settle_s": 0}})
        self.live = LiveState(self.network, settings, REGIONS, Timer(), Memory())
        self.belief = Belief(self.network, self.live.positions, settings.switching, Timer(), ())
        self.intake = Intake(self.live)
        self.now = Now(0.0, EPOCH_S)

    def wait(self, seconds):
        self.now = Now(self.now.steady_s + seconds, self.now.epoch_s + seconds)
        self.live.review(self.now)
        self.belief.review(self.now)

    def send(self, ftu="ftu", retained=False, **fields):
        if "ts" not in fields:
            self.wait(1)
        payload = json.dumps({"ts": self.now.epoch_s} | fields).encode()
        update = self.intake.receive(ftu, payload, self.now, retained)
        self.wait(0)
        return update

    def drifted(self):
        return self.live.drift.calls_for_solve(self.picture.load_kva)

    def take_loads(self):
        return self.live.drift.rebase(self.picture.load_kva)

    def quality(self, name):
        return self.belief.grades()[self.branch(name)]

    @property
    def picture(self):
        return self.live.picture(self.now)

    @property
    def view(self):
        return json.loads(json.dumps(self.live.view(self.now), allow_nan=False))

    def kw(self, buses):
        return [self.picture.load_kva[self.network.bus_index[bus]].real for bus in buses]

    def branch(self, name):
        return self.network.branch_index[name]

    def position(self, name):
        return self.live.positions.state[self.branch(name)]
