"""A controller in virtual time, with a disk and one FTU that does as told unless a test says otherwise."""

import json
from importlib.resources import files

from sda_daemon.control import Controller, Memory, Now, Settings, effects, events
from sda_daemon.formats.build import build
from sda_daemon.formats.schema import Document
from sda_daemon.protocol.messages import Ack
from sda_daemon.solver import Solver
from tests.simulation.timeline import EPOCH
from tests.simulation.wiring import Wiring

NO_WAITS = {"sustain_s": 0, "min_interval_s": 0, "secure": False}  # nor for a study of N-1
IEEE33_NORMAL = {"33", "34", "35", "36", "37"}
IEEE33_BEST = {"7", "9", "14", "32", "37"}


ASKED = {"period_s": None, "answers": True}


def ieee33(**changes):
    return json.loads(files("sda_daemon").joinpath("data/ieee33.json").read_text()) | changes


def rings(names="a", **changes):
    """For each name a ring s-x1-x2-x3-x4-s of equal lines x01 to x45, open at x45 and best open at x23."""
    buses, branches = [{"id": "s"}], []
    for x in names:
        buses += [{"id": f"{x}{n}", "p_kw": 400, "q_kvar": 100} for n in range(1, 5)]
        way = ["s", *(f"{x}{n}" for n in range(1, 5)), "s"]
        branches += [
            {
                "id": f"{x}{n}{n + 1}",
                "from": way[n],
                "to": way[n + 1],
                "r_ohm": 1,
                "x_ohm": 1,
                "closed": n < 4,
            }
            for n in range(5)
        ]
    grid = {"format": 1, "name": "rings", "base_kv": 10, "sources": [{"bus": "s"}]}
    return grid | {"buses": buses, "branches": branches} | changes


class ControlRoom:
    """`period_s` is how often the FTU repeats itself; with None it reports only on change.

    With `answers`, it reports its positions when it is asked to, unless it `hears_nothing`.
    """

    def __init__(self, grid, mode="auto", policy=NO_WAITS, period_s=1.0, answers=False, **sections):
        self.network = build(Document.model_validate(grid))
        self.settings = Settings.model_validate({"mode": mode, "policy": policy, **sections})
        self.wiring = Wiring(grid)
        self.loads = {bus["id"]: complex(bus.get("p_kw", 0), bus.get("q_kvar", 0)) for bus in grid["buses"]}
        self.time, self.clock_error, self.period_s = 0.0, 0.0, period_s
        self.ftu_clock_error = 0.0
        self.lockouts, self.indicators, self.hears_nothing = set(), {}, False
        self.deaf, self.refusing, self.mute, self.local, self.shown = set(), set(), set(), set(), {}
        self.journal_works, self.solves_at_once, self.answers = True, True, answers
        self.slow_disk, self.preparing = False, []  # with a slow disk, each command waits for `written`
        self.commands, self.effects, self.asked, self.disk = [], [], [], None
        self._supplied, self._poll_at = set(self.wiring.supplied()), 0.0
        self.restart()

    @property
    def now(self):
        return Now(self.time, EPOCH + self.time + self.clock_error)

    @property
    def steps(self):
        return [f"{command.action} {command.branch}" for command in self.commands]

    @property
    def open(self):
        return self.wiring.ends.keys() - self.wiring.closed

    @property
    def view(self):
        return json.loads(json.dumps(self.controller.view(self.now), allow_nan=False))

    @property
    def alarms(self):
        return {(alarm["kind"], alarm["subject"]) for alarm in self.view["alarms"]}

    @property
    def waiting(self):
        return self.view["waiting"]["code"]

    def of(self, kind):
        return [effect for effect in self.effects if isinstance(effect, kind)]

    def restart(self):
        self.controller = Controller(self.network, self.settings, self.disk and Memory.decode(self.disk))
        self._solver = Solver(tie_limits=self.controller.tie_limits)

    def run(self, seconds, until=lambda: False):
        end = self.time + seconds
        while not until():
            deadline = self.controller.next_deadline()
            moments = [end, end if deadline is None else deadline, self._poll_at if self.period_s else end]
            self.time = max(self.time, min(moments))
            if self.time >= end:
                break
            if self.period_s and self.time >= self._poll_at:
                self._poll_at = self.time + self.period_s
                self.report()
            else:
                self.tell(events.Tick())
        return self

    def run_to(self, step):
        """Run until this command has just been sent."""
        count = self.steps.count(step)
        self.run(3600, until=lambda: self.steps.count(step) > count)
        assert self.steps[-1] == step
        return self

    def report(self, loads=True, switches=True, ftu="ftu"):
        self.time += 1e-3
        buses = self.loads if loads is True else loads or ()
        message = {
            "ts": EPOCH + self.time + self.ftu_clock_error,
            "loads": [{"bus": b, "p_kw": self.loads[b].real, "q_kvar": self.loads[b].imag} for b in buses],
            "switches": [self.position(k) for k in self.wiring.switches if switches and k not in self.mute],
            "interrogable": self.answers,
            "faults": [{"branch": k, "passed": passed} for k, passed in self.indicators.items()],
        }
        self.tell(events.TelemetryReceived(ftu, json.dumps(message).encode()))
        return self

    def move(self, action, branch):
        (self.wiring.closed.add if action == "close" else self.wiring.closed.discard)(branch)
        self._supplied = set(self.wiring.supplied())
        return self.report(loads=False)

    def obey(self, command):
        supplied = self._supplied
        self.move(command.action, command.branch)
        assert self._supplied == supplied, f"{command} changed the supply"

    def written(self):
        self.tell(events.Prepared(self.preparing.pop().command_id))
        return self

    def answer(self):
        self.tell(events.Solved(self.asked.pop(0).answer(self._solver)))

    def tell(self, event):
        """Return the reply, if the event gets one."""
        batch = self.controller.handle(event, self.now)
        self.effects += batch
        for effect in batch:
            self._carry_out(effect)
        return next((effect for effect in batch if isinstance(effect, effects.Reply)), None)

    def _carry_out(self, effect):
        match effect:
            case effects.Remember() if self.journal_works:
                self.disk = effect.memory.encode()
            case effects.Record():
                json.dumps(effect.details, allow_nan=False)
            case effects.Solve():
                self.asked.append(effect)
                if self.solves_at_once:
                    self.answer()
            case effects.PlanRestoration(job):
                self.tell(job())
            case effects.Interrogate() if self.answers and not self.hears_nothing:
                self.report(loads=False)
            case effects.Prepare() if self.slow_disk:
                self.preparing.append(effect)
            case effects.Prepare(command_id):
                if not self.journal_works:
                    self.tell(events.JournalHealth("the disk is full"))
                self.tell(events.Prepared(command_id, self.journal_works))
            case effects.Send(command):
                self.commands.append(command)
                if command.branch in self.refusing:
                    ack = Ack(id=command.id, result="refused", reason="interlock")
                    self.tell(events.Acknowledged(command.branch, ack))
                elif command.branch not in self.deaf:
                    self.obey(command)

    def position(self, k):
        state = self.shown.get(k, "closed" if k in self.wiring.closed else "open")
        return {"branch": k, "state": state, "local": k in self.local, "lockout": k in self.lockouts}
