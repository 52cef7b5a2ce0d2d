"""One seed's grid under short circuits: each is restored round, repaired, and followed by the way back."""

import random

from sda_daemon.control import events
from tests.simulation.episode import assemble, protect, random_config
from tests.simulation.protection import Relays
from tests.simulation.restoration_referee import RestorationReferee
from tests.simulation.wiring import random_grid

FAULTS = 6


def run_fault_episode(seed, trace=None, mishaps=(), wrong=None, fitted=None, settings=None, **conditions):
    """Return the tally of what happened, or raise the first breach of a rule."""
    rng = random.Random(seed)
    grid, config = random_grid(rng), random_config(rng)
    for branch in grid["branches"]:
        branch["switchable"] |= branch["from"].startswith("s")  # the breakers
    protect(grid, seed, settings)
    config["policy"] |= {"grid_budget": 0}  # no plan for loss
    config["restoration"] = {"mode": "auto"}
    mishaps = assemble(rng, grid, config, RestorationReferee, trace, mishaps, conditions)
    mishaps.kinds = [kind for kind in mishaps.kinds if kind != mishaps.shift_loads] or [mishaps.crash]
    timeline, referee, field = mishaps.timeline, mishaps.referee, mishaps.field
    protection, normal = Relays(rng, timeline, referee, field, wrong, fitted), set(field.wiring.closed)
    mishaps.host.start()
    pace = 3 if field.periodic else 1  # each step waits for a report
    for _ in range(FAULTS):
        field.shift_loads()
        timeline.run_for(pace * 6)
        if rng.random() < 0.15:
            field.move_by_hand(rng.choice(field.wiring.switches))  # a crew, on whom nobody may close
        protection.strike()
        if rng.random() < 0.2:
            timeline.after(rng.uniform(0, 8), protection.strike)
        attend(mishaps, seconds=pace * rng.choice((15, 15, 40)))
        protection.repair()
        for fault in faults_of(mishaps):
            mishaps.host.tell(events.Repaired(fault.breaker, "operator"))
        attend(mishaps, seconds=pace * rng.choice((0, 0, 12)))
        if not put_right(mishaps, normal):
            break
    del referee.tally["faults of links and switches"]
    return referee.tally


def faults_of(mishaps):
    return mishaps.host.controller.memory.faults if mishaps.host.controller else ()


def attend(mishaps, seconds):
    """The operator approves whatever is offered, so that the plan alone must be safe."""
    for _ in range(seconds // 3):
        mishaps.timeline.run_for(3)
        mishaps.referee.patrol()
        mishaps.approve()


def put_right(mishaps, normal):
    """Crews put the grid back to normal while the daemon is stopped. Say whether it has seen that."""
    timeline, referee, field, host = mishaps.timeline, mishaps.referee, mishaps.field, mishaps.host
    mishaps.halt()
    for k in sorted(field.wiring.closed ^ normal):
        field.move_by_hand(k)
    for _ in range(6):
        for ftu in field.ftus:
            field.report(ftu, loads=True)
        timeline.run_for(2)
        if (
            host.controller
            and host.controller.idle
            and not faults_of(mishaps)
            and field.wiring.closed == normal
        ):
            referee.cut_off.clear()
            mishaps.clear_alarms()
            mishaps.resume()
            return True
    return False
