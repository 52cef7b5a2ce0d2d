"""One takeover, judged by the field, by the daemons' wires and by what their operator was told."""

import random
import signal
import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from tests.service.field import Field
from tests.support.daemon import wait

LOOP_S = 60
"""The longest wait for a dead daemon's command is 25 s, two timeouts and 1 s."""


class RestlessField(Field):
    """Its switches take their time, and its loads keep moving so that there is always a better state."""

    def __init__(self, broker, network, rng):
        super().__init__(broker, network, every_s=0.5, intercept=self._later)
        self.answers, self._rng, self._nominal = True, rng, dict(self.loads)

    def shuffle(self):
        self.loads = {bus: load * self._rng.choice((0.1, 0.1, 1.5)) for bus, load in self._nominal.items()}
        self.report()

    def _later(self, command):
        if time.time() <= command["expires"]:
            threading.Timer(
                self._rng.uniform(0, 0.3), self.move, (command["branch"], command["action"])
            ).start()
        return True


@contextmanager
def kill(daemon):
    daemon.kill()
    yield
    daemon.start()


@contextmanager
def freeze(daemon):
    daemon.process.send_signal(signal.SIGSTOP)
    yield
    daemon.process.send_signal(signal.SIGCONT)


@contextmanager
def _cut(wires):
    how = random.choice(("stalled", "broken"))
    for wire in wires:
        setattr(wire, how, True)
    yield
    for wire in wires:
        setattr(wire, how, False)


MISHAPS = {
    "kill": kill,
    "freeze": freeze,
    "cut from etcd": lambda daemon: _cut(daemon.to_etcd),
    "cut from the broker": lambda daemon: _cut([daemon.to_broker]),
}


@dataclass
class Outcome:
    mishap: str
    takeover_s: float = 0.0
    loop_s: float = 0.0  # from the mishap until the grid was radial; 0 if the standby found it so
    tags: dict = field(default_factory=dict)  # when each was confirmed
    stopped_at: float | None = None
    unplanned: int = 0  # further takeovers, as when a busy machine lets a lease end
    faults: list = field(default_factory=list)


def takeover(pair, grid, mishap, rng, in_a_pair):
    pair.roles()
    outcome, sent, since = Outcome(mishap), len(grid.commands), time.time()
    while in_a_pair and not any(each["action"] == "close" for each in grid.commands[sent:]):
        assert time.time() < since + 5 * LOOP_S, "nothing is being switched"
        grid.shuffle()
        with suppress(AssertionError):
            wait(lambda: any(each["action"] == "close" for each in grid.commands[sent:]), 3)
    old, lead_s = pair.commander, rng.uniform(0, 0.8)
    new, task = pair.b if old is pair.a else pair.a, rng.choice((_tag, _tag, _stop, lambda *_: None))
    operator = threading.Timer(lead_s * rng.uniform(0.5, 1), task, (old, outcome, rng))
    operator.start()
    time.sleep(lead_s)

    began_s = time.monotonic()
    with MISHAPS[mishap](old):
        wait(lambda: new.commands or time.sleep(0.07))
        outcome.takeover_s, looped = time.monotonic() - began_s, grid.loops > 0
        time.sleep(rng.uniform(0, 1))
    with suppress(ConnectionError):  # the moment it wakes, before etcd can have told it anything
        if old.post("tag", branch="1", owner="late", reason="test")[0] == 200:
            outcome.tags["1", "late"] = time.time()
    operator.join()

    _judge_entries(pair.commander, grid.commands[sent:], outcome)
    pair.act("stop")  # so that the next loop is not taken for this one
    while tags := pair.commander.tags():
        for branch, owner in tags:
            pair.commander.post("untag", branch=branch, owner=owner)
    try:
        wait(
            lambda: (grid.loops == 0 and pair.commander.status()["phase"] == "idle") or time.sleep(0.2),
            LOOP_S,
        )
        outcome.loop_s = looped * (time.monotonic() - began_s)
    except AssertionError:
        outcome.faults.append("a loop was left standing")
    commander, handovers = pair.roles()[0], pair.handovers(since)
    outcome.unplanned = len(handovers) - 1
    if not (handovers and all(handovers)):
        outcome.faults.append("both daemons published")
    outcome.faults += [f"the alarm {kind}" for kind in commander.alarms() & {"uncommanded", "foreign_loop"}]
    outcome.faults += [grid.faults.pop() for _ in grid.faults[:]]
    commander.post("clear")  # a switch whose command was held up in a cut wire has failed
    pair.act("mode", mode="auto")
    return outcome


def _tag(daemon, outcome, rng):
    """Tag after tag, into the mishap."""
    with suppress(OSError):
        for n in range(20):
            branch, owner = str(rng.randint(1, 37)), f"crew {n}"
            if daemon.post("tag", branch=branch, owner=owner, reason="test")[0] != 200:
                return
            outcome.tags[branch, owner] = time.time()
            time.sleep(rng.uniform(0, 0.05))


def _stop(daemon, outcome, _):
    with suppress(OSError):
        if daemon.post("stop")[0] == 200:
            outcome.stopped_at = time.time()


def _judge_entries(commander, commands, outcome):
    outcome.faults += [f"the tag {tag} was lost" for tag in outcome.tags.keys() - commander.tags()]
    if outcome.stopped_at and not commander.status()["stopped"]:
        outcome.faults.append("the stop was lost")
    for command in commands:
        if any(
            branch == command["branch"] and at < command["ts"] for (branch, _), at in outcome.tags.items()
        ):
            outcome.faults.append(f"{command} went to a tagged switch")
        if command["action"] == "close" and command["ts"] > (outcome.stopped_at or float("inf")):
            outcome.faults.append(f"{command} went under a stop")
