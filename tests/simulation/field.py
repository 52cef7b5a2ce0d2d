"""Switches, the FTUs that work them, and a wire that loses, delays, doubles and reorders."""

import json
from dataclasses import dataclass, field
from typing import NamedTuple

from tests.simulation.timeline import EPOCH

WILL = b'{"online": false}'


@dataclass
class Switch:
    ftu: "Ftu"
    shown: str
    local: bool = False
    fault: str | None = None  # deaf, refuses, stuck, jams or unlatches
    moving: bool = False
    lockout: bool = False
    passed: bool | None = None  # its fault indicator, if it has one


@dataclass
class Ftu:
    name: str
    skew: float
    answers: bool
    ignores_repeats: bool
    acknowledges: bool
    shows_transit: bool
    switches: list = field(default_factory=list)
    buses: list = field(default_factory=list)
    obeyed: set = field(default_factory=set)
    retained: "Report | None" = None
    cut_off_until: float = 0.0


class Report(NamedTuple):
    ftu: Ftu
    payload: bytes
    ts: float
    measured: float
    states: list
    loads: dict
    indicators: dict


class Field:
    """`answering` is the share of FTUs that answer when asked."""

    def __init__(self, rng, timeline, wiring, referee, *, periodic, answering, noise, spiteful, bounces):
        self.rng, self.timeline, self.wiring, self.referee = rng, timeline, wiring, referee
        self.timeout, self.periodic = referee.timeout, periodic
        self.noise = noise  # the chance of each fault, for each message
        self.spiteful = spiteful  # commands come at their last moment, and switches take their time
        self.bounces = bounces  # the chance, for each move
        self.host, self.dark_meters_read_zero, self.loses = None, False, lambda states: False
        self.amperes = False  # the heads have ammeters, and no load is metered
        self.ftus = [
            Ftu(
                f"f{n}",
                rng.uniform(-0.3, 0.3) * self.timeout,
                rng.random() < answering,
                *(rng.random() < 0.5 for _ in range(3)),
            )
            for n in range(rng.randint(1, 3))
        ]
        self.switches = {
            k: Switch(rng.choice(self.ftus), "closed" if k in wiring.closed else "open")
            for k in wiring.switches
        }
        for k, switch in self.switches.items():
            switch.ftu.switches.append(k)
        metering = self.ftus if rng.random() < 0.25 else self.ftus[:1]
        for bus in wiring.loads:
            rng.choice(metering).buses.append(bus)
        for ftu in self.ftus if periodic else ():
            timeline.after(rng.random(), self._poll, ftu, rng.uniform(0.6, 1.2) * self.timeout)

    def shift_loads(self):
        for bus in self.wiring.loads:
            self.wiring.loads[bus] = self.rng.choice((10.0, 60.0, 200.0, 900.0, -200.0))
        for ftu in self.ftus:
            if ftu.buses or not ftu.retained:
                self.report(ftu, loads=True)

    def report(self, ftu, loads=False):
        if self.timeline.now < ftu.cut_off_until:
            return
        states = [(k, self.switches[k].shown, self.switches[k].local) for k in ftu.switches]
        supplied = self.wiring.supplied() if loads and self.dark_meters_read_zero else self.wiring.loads
        heads = [k for k in self.wiring.heads if k in ftu.switches] if loads and self.amperes else []
        amperes = self.wiring.flow(self.wiring.closed)[1] if heads else {}
        metered = ftu.buses if loads and not self.amperes else ()
        loads = {bus: self.wiring.loads[bus] * (bus in supplied) for bus in metered}
        indicators = {k: passed for k in ftu.switches if (passed := self.switches[k].passed) is not None}
        message = {
            "ts": EPOCH + self.timeline.now + ftu.skew,
            "switches": [
                {"branch": k, "state": state, "local": local}
                | ({"lockout": True} if self.switches[k].lockout else {})
                for k, state, local in states
            ],
            "faults": [{"branch": k, "passed": passed} for k, passed in indicators.items()],
            "loads": [{"bus": bus, "p_kw": kw, "q_kvar": 0.3 * kw} for bus, kw in loads.items()],
            "flows": [{"branch": k, "i_a": amperes.get(k, 0.0)} for k in heads],
            "interrogable": ftu.answers,
        }
        if heads:
            loads = {bus: self.wiring.loads[bus] for k in heads for bus in self.wiring.feeders_at(k)}
        report = Report(
            ftu, json.dumps(message).encode(), message["ts"], self.timeline.now, states, loads, indicators
        )
        delays = [] if self.loses(states) else self._delays()
        ftu.retained = report if delays else ftu.retained
        for delay in delays:
            self.timeline.after(delay, self.host.receive_report, report)

    def interrogate(self, branches):
        for ftu in self.ftus:
            if ftu.answers and (branches is None or not set(branches).isdisjoint(ftu.switches)):
                for delay in self._delays():
                    self.timeline.after(delay, self.report, ftu)

    def cut_off(self, ftu, seconds, will):
        """Its retained report outlives it, and it reports again when it is back."""
        ftu.cut_off_until = max(ftu.cut_off_until, self.timeline.now + seconds)
        if will:
            self.host.receive_will(ftu)
        self.timeline.after(seconds + 1e-6, self.report, ftu, True)

    def publish(self, command):
        delays, rng = self._delays(), self.rng
        if self.spiteful and rng.random() < 0.6:
            left = command["expires"] - (
                EPOCH + self.timeline.now + self.switches[command["branch"]].ftu.skew
            )
            delays = [*delays[: rng.random() < 0.7], left - 0.1 * rng.random() * self.timeout]
        for delay in delays:
            self.timeline.after(delay, self._obey, command)

    def move_by_hand(self, k):
        if not self.switches[k].moving:
            close = k not in self.wiring.closed
            self.timeline.log("by hand:", "close" if close else "open", k)
            self.referee.moved(k, close, None)
            self.show(k, close, moving=False)

    def _poll(self, ftu, period):
        self.report(ftu, loads=self.rng.random() < 0.25)
        self.timeline.after(period, self._poll, ftu, period)

    def _delays(self):
        """When each copy of a message arrives."""
        rng, tally = self.rng, self.referee.tally
        if rng.random() < self.noise:
            tally["messages lost"] += 1
            return []
        delays = [0.01 + rng.random() * (0.05 if rng.random() >= self.noise else 3 * self.timeout)]
        tally["messages delayed"] += delays[0] > 0.06
        if rng.random() < self.noise:
            tally["messages doubled"] += 1
            delays.append(0.01 + rng.random() * 1.5 * self.timeout)
        return delays

    def _obey(self, command):
        k, close = command["branch"], command["action"] == "close"
        switch, now = self.switches[k], self.timeline.now
        ftu = switch.ftu
        if now < ftu.cut_off_until or EPOCH + now + ftu.skew > command["expires"] or switch.fault == "deaf":
            return
        if command["id"] in ftu.obeyed:
            return
        if ftu.ignores_repeats:
            ftu.obeyed.add(command["id"])
        refuses = switch.local or switch.fault == "refuses"
        for delay in self._delays() if ftu.acknowledges else ():
            self.timeline.after(
                delay, self.host.receive_ack, k, command["id"], "refused" if refuses else "accepted"
            )
        if not (refuses or switch.moving or switch.fault == "stuck" or (k in self.wiring.closed) == close):
            self._travel(k, close, command["id"], self._travel_s(switch, command))

    def _travel_s(self, switch, command):
        rng, jams = self.rng, switch.fault == "jams"
        slow = rng.random() < (0.3 if self.spiteful else self.noise)
        return self.timeout * (rng.uniform(1, 7) if jams else 0.95 * rng.random() ** 0.3 if slow else 0.02)

    def _travel(self, k, close, command_id, travel):
        """The contacts move at some moment on the way. A jammed switch shows that it is between positions."""
        rng, switch = self.rng, self.switches[k]
        self.timeline.log("travels:", "close" if close else "open", k, f"for {travel:.2f}")
        switch.moving = True
        if switch.fault == "jams" or switch.ftu.shows_transit:
            switch.shown = "transit"
            self.report(switch.ftu)
        self.timeline.after(travel * rng.random(), self.referee.moved, k, close, command_id)
        self.timeline.after(travel, self._arrive, k, close, command_id)

    def _arrive(self, k, close, command_id):
        switch, after = self.switches[k], self.timeline.after
        if close and switch.fault == "unlatches":
            switch.ftu.obeyed.add(command_id)  # its anti-pumping relay lets no copy close it again
            self.show(k, True, moving=True)
            after(self.rng.uniform(0.02, 0.3), self._drop_open, k)
        elif self.rng.random() < self.bounces:
            self.referee.tally["contacts bounced"] += 1
            self.show(k, close, moving=True)
            after(0.02, self.show, k, not close, True)
            after(0.05, self._come_to_rest, k)
        else:
            self._come_to_rest(k)

    def _come_to_rest(self, k):
        """A breaker that closed onto a fault may have tripped on the way."""
        self.show(k, k in self.wiring.closed, moving=False)

    def _drop_open(self, k):
        self.timeline.log("drops open:", k)
        self.referee.dropped_open(k)
        self.show(k, False, moving=False)

    def show(self, k, closed, moving):
        switch = self.switches[k]
        switch.moving, switch.shown = moving, "closed" if closed else "open"
        switch.lockout &= k not in self.wiring.closed
        self.report(switch.ftu)
