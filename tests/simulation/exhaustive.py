"""Every way in which up to two faults can befall one order on a ring of four switches.

The real controller runs against the simulation's field and referee. Where those draw by chance, this takes
each choice in turn. A run is named by its faults: at which choice each strikes, and which option it takes.
Run `python -m tests.simulation.exhaustive`, or `--show 12:1,30:2` to see one run step by step.
"""

import argparse
import functools
import multiprocessing
import os
import random
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from sda_daemon.control import effects, events
from sda_daemon.formats.build import build
from sda_daemon.formats.schema import Document
from tests.simulation.field import Field, Ftu, Switch
from tests.simulation.host import Host
from tests.simulation.referee import SETTLE_S, BreachError, Referee
from tests.simulation.timeline import Timeline
from tests.simulation.wiring import Wiring

T, QUICK = 4, 0.01
CONFIG = {
    "mode": "approve",
    "policy": {
        "min_saving_kw": 0.05,
        "operation_cost": 0,
        "secure": False,
        "switch_budget": 9,
        "grid_budget": 9,
    },
    "switching": {"confirm_timeout_s": T},
}
WAY = ["s", "a", "b", "c", "s"]
RING = {
    "format": 1,
    "name": "ring",
    "base_kv": 10,
    "v_min_pu": 0.9,
    "sources": [{"bus": "s"}],
    "buses": [{"id": "s"}] + [{"id": bus, "p_kw": 400, "q_kvar": 120} for bus in "abc"],
    "branches": [
        {"id": f"k{n}", "from": WAY[n], "to": WAY[n + 1], "r_ohm": 1 + 0.1 * n, "x_ohm": 1, "closed": n < 3}
        for n in range(4)
    ],
}
# The daemon tells moments apart only by the settle time, a command's expiry and its death.
LATE = (SETTLE_S + 0.1, T - 0.1, 2 * T + 2)
FATES = {"on time": [QUICK], "lost": []}
FATES |= {f"late by {s:g} s": [s] for s in LATE} | {f"doubled after {s:g} s": [QUICK, s] for s in LATE}


class Choices:
    """The first option, but for the faults. Nothing goes wrong before the order is approved."""

    def __init__(self, faults, log):
        self.faults, self.log, self.begun, self.options, self.taken = dict(faults), log, False, [], []

    def among(self, what, options):
        if not self.begun:
            return options[0]
        self.options.append(len(options))
        if choice := self.faults.get(len(self.options) - 1, 0):
            self.log("FAULT", what, options[choice])
            self.taken.append(what)
        return options[choice]


class RingField(Field):
    """One FTU has the tie, and the other the switch that is to open."""

    def __init__(self, choices, timeline, wiring, referee):
        conditions = {"periodic": False, "answering": 1, "noise": 0, "spiteful": False, "bounces": 0}
        super().__init__(random.Random(0), timeline, wiring, referee, **conditions)
        self.choices, self.busy_until = choices, 0.0  # with a message, or the move that it leads to
        self.ftus = [
            Ftu(name, skew, True, False, False, False, switches, buses)
            for name, skew, switches, buses in (
                ("f0", 0.05, ["k0", "k3"], [*"abc"]),
                ("f1", -1, ["k1", "k2"], []),
            )
        ]
        self.switches = {k: Switch(ftu, self.switches[k].shown) for ftu in self.ftus for k in ftu.switches}

    def _delays(self):
        delays = FATES[self.choices.among("a message", list(FATES))]
        self.busy_until = max(self.busy_until, self.timeline.now + max(delays, default=0) + 0.1)
        return delays

    def tempt_a_hand(self):
        if k := self.choices.among("a hand", [None, *self.wiring.switches]):
            self.move_by_hand(k)

    def interrogate(self, branches):
        self.tempt_a_hand()
        super().interrogate(branches)

    def publish(self, command):
        self.tempt_a_hand()
        super().publish(command)

    def _travel_s(self, switch, command):
        """A command that comes late also finds its switch as slow as it may be."""
        self.tempt_a_hand()
        if command["action"] == "close":
            switch.fault = self.choices.among("a latch", [None, "unlatches"])
        late = self.timeline.now > self.referee.sent[command["id"]].when + SETTLE_S
        self.busy_until = max(self.busy_until, self.timeline.now + (T if late else 0.5))
        return 0.95 * T if late else 0.08


class RingHost(Host):
    def dies_before(self, effect, batch):
        """Between any two things that it writes or sends."""
        if not isinstance(effect, effects.Remember | effects.Send | effects.Interrogate):
            return False
        if down_s := self.field.choices.among("a kill", [None, 0.05, 3 * T]):
            self.kill()
            self.timeline.after(down_s, self.start)
        return bool(down_s)


@functools.cache
def network():
    return build(Document.model_validate(RING))


def run(faults=(), trace=None):
    """Return the choices that it met, and the referee; or raise the breach."""
    timeline, wiring = Timeline(trace), Wiring(RING)
    referee, choices = Referee(timeline, wiring, CONFIG), Choices(faults, timeline.log)
    referee.tally["faults of links and switches"] += len(faults)
    field = RingField(choices, timeline, wiring, referee)
    field.host = host = RingHost(random.Random(0), timeline, referee, field, network(), CONFIG)
    host.start()
    timeline.after(0.002, field.report, field.ftus[0], True)
    timeline.run_for(1.5)
    assert host.tell(events.Approve(host.controller.view(host.now())["plan"]["id"], "operator")).ok
    choices.begun = True
    for _ in range(100):
        timeline.run_for(1.0)
        referee.patrol()
        daemon = host.controller
        if daemon and daemon.idle and not referee.plan and field.busy_until < timeline.now:
            break
    referee.finish()
    referee.require("rule 7", host.controller.idle, "the pair never ends")
    return choices, referee


def explore(faults, most):
    """Run these faults, and every way to add later ones. Return the tally, and the first breach or None."""
    try:
        choices, referee = run(faults)
    except BreachError as breach:
        return Counter(), f"--show {','.join(f'{at}:{option}' for at, option in faults)} breaks {breach}"
    tally = Counter({"runs": 1, " and ".join(sorted(choices.taken)) or "no fault": 1})
    tally.update({name: referee.tally[name] for name in ("plans done", "moves raced by another hand")})
    for more in further(faults, choices) if len(faults) < most else ():
        below, breach = explore(more, most)
        tally += below
        if breach:
            return tally, breach
    return tally, None


def further(faults, choices):
    first = faults[-1][0] + 1 if faults else 0
    options = choices.options
    return [(*faults, (at, option)) for at in range(first, len(options)) for option in range(1, options[at])]


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation.exhaustive", description=__doc__)
    parser.add_argument("--faults", type=int, default=2)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--show")
    options, began = parser.parse_args(), time.monotonic()
    if options.show is not None:
        run([tuple(map(int, each.split(":"))) for each in options.show.split(",") if each], print)
        return 0
    tally, _ = explore((), 0)
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        found = list(pool.map(functools.partial(explore, most=options.faults), further((), run()[0])))
    for name, times in sorted((tally := sum((each for each, _ in found), tally)).items()):
        print(f"{times:>10,}  {name}")
    breaches = [breach for _, breach in found if breach]
    print(
        *breaches or [f"No rule was broken in {tally['runs']:,} runs ({time.monotonic() - began:.0f} s)."],
        sep="\n",
    )
    return 1 if breaches else 0


if __name__ == "__main__":
    sys.exit(main())
