"""Outages on a mostly manual grid. Crews are slow, do the wrong switch, or report what they have not done."""

import json
import random
from collections import Counter

from sda_daemon.control import events
from sda_daemon.control.effects import Record
from sda_daemon.errors import InputError, NoSolutionError
from sda_daemon.service.http.orders import planned_outage
from tests.simulation.crew_referee import CrewReferee
from tests.simulation.timeline import EPOCH
from tests.simulation.wiring import random_grid
from tests.support.control_room import ControlRoom

OUTAGES = 4
PERIOD_S = 20


class CrewedGrid(ControlRoom):
    """The heads have ammeters. The loads are metered too, or not at all."""

    def __init__(self, rng, trace):
        grid = random_grid(rng)
        for branch in grid["branches"]:
            branch["remote"] = rng.random() < (0.8 if branch["from"].startswith("s") else 0.3)
        super().__init__(grid, "approve", {"grid_budget": 0}, PERIOD_S, answers=True)
        self.rng, self.trace, self.meters_loads = rng, trace or (lambda _: None), rng.random() < 0.5
        self.mute = {each["id"] for each in grid["branches"] if each["switchable"] and not each["remote"]}
        self.referee = CrewReferee(self.wiring)
        self.wiring.loads = {bus: 200 * rng.uniform(0.5, 1.5) for bus in self.wiring.loads}
        self.tell(events.ConfirmNormal("ann"))

    def report(self, loads=True, switches=True, ftu="ftu"):
        wiring = self.wiring
        self.loads = {bus: wiring.kva(bus) * (bus in wiring.supplied()) for bus in wiring.loads}
        super().report(loads and self.meters_loads, switches, ftu)
        amperes = wiring.flow(wiring.closed)[1]
        flows = [{"branch": k, "i_a": amperes.get(k, 0) * self.rng.gauss(1, 0.003)} for k in wiring.heads]
        message = {"ts": EPOCH + self.time, "flows": flows}
        self.tell(events.TelemetryReceived("meters", json.dumps(message).encode()))
        return self

    def obey(self, command):
        self.referee.judge(command.branch)
        self.move(command.action, command.branch)

    def _carry_out(self, effect):
        if isinstance(effect, Record):
            self.trace(f"{self.time:9.3f} {effect.kind}: {effect.text}")
        super()._carry_out(effect)

    def order(self, order_id):
        return next(each for each in self.controller.orders(self.now) if each["id"] == order_id)

    def work(self, order_id, step, tally):
        """A crew takes its turn, and the operator enters what it says."""
        k, others = step["branch"], sorted(self.mute - {step["branch"]})
        deed = self.rng.choice(["right"] * 8 + ["slow", "nothing"] + ["wrong"] * bool(others))
        tally[f"crews: {deed}"] += 1
        self.run(self.rng.uniform(200, 400) if deed == "slow" else 1)
        if self.rng.random() < 0.1:
            self.restart()
            self.run(3 * PERIOD_S)
        moved = {"nothing": set(), "wrong": {self.rng.choice(others or [k])}}.get(deed, {k})
        self.trace(f"{self.time:9.3f} the crew for {k} moves {moved}")
        self.wiring.closed ^= moved
        self.referee.untold ^= moved ^ {k}
        self.run(self.rng.choice((1, 30)))
        self.tell(events.StepDone(order_id, step["step"], "ann"))
        self.run(PERIOD_S + 5)

    def enter_the_truth(self, first=()):
        for k in [*first, *sorted(self.referee.untold - set(first))]:
            self.referee.untold.discard(k)
            self.tell(events.SetPosition(k, k in self.wiring.closed, "ann"))

    def carry_out(self, order_id, tally):
        """Return the state that it ends in."""
        if not self.tell(events.Approve(order_id, "ann")).ok:
            return "refused"
        tally["orders"] += 1
        for _ in range(60):
            order = self.run(4).order(order_id)
            step = next((each for each in order["steps"] if each["state"] != "done"), None)
            if order["state"] != "running":
                return order["state"]
            if step and (order["questioned"] or order["recalled"]):
                tally["entries questioned"] += bool(order["questioned"])
                tally["true entries questioned"] += bool(order["questioned"] and not self.referee.untold)
                self.enter_the_truth([step["branch"]])
            elif step and step["state"] == "waiting":
                self.work(order_id, step, tally)
        return "left running"


def run_crew_episode(seed, trace=None):
    """Return the tally of what happened, or raise the first breach of a rule."""
    rng = random.Random(seed)
    room, tally = CrewedGrid(rng, trace), Counter()
    normal = set(room.wiring.closed)
    room.trace(
        f"{room.wiring.ends}, closed {sorted(normal)}, manual {sorted(room.mute)}, {room.meters_loads}"
    )
    room.run(3 * PERIOD_S)
    for _ in range(OUTAGES):
        branch = rng.choice(sorted(normal))
        try:
            planned = planned_outage(room.controller.present(room.now), room.view, branch)
        except (InputError, NoSolutionError):
            continue
        order_id = room.tell(events.ProposeOutage(planned, (branch,), "ann")).order_id
        room.referee.may_be_dark = set(room.order(order_id)["dark_buses"])
        tally[f"outages {(state := room.carry_out(order_id, tally))}"] += 1
        room.enter_the_truth()
        if state == "in_force" and room.run(PERIOD_S + 5).tell(events.Release(order_id, "ann")).ok:
            tally[f"ways back {room.carry_out(order_id, tally)}"] += 1
            room.enter_the_truth()
        if room.run(PERIOD_S + 5).wiring.closed != normal or room.view["tags"]:
            break
    return tally + room.referee.tally
