"""One seed's grid, field and settings, run through many changes of load and then left to come to rest."""

import itertools
import random

from sda_daemon.control import events
from sda_daemon.formats.build import build
from sda_daemon.formats.schema import Document
from tests.simulation.field import Field
from tests.simulation.host import Host
from tests.simulation.mishaps import Mishaps
from tests.simulation.referee import Referee
from tests.simulation.timeline import Timeline
from tests.simulation.wiring import Wiring, give_settings, random_grid

LOAD_CHANGES = 16


def random_config(rng):
    """Every safeguard of switching is at its default. Only the pace of plans and the timeout vary."""
    return {
        "mode": rng.choice(("auto",) * 7 + ("approve",)),
        "policy": {
            "operation_cost": 0,
            "secure": False,
            "min_saving_kw": 0.05,
            "sustain_s": rng.choice((0, 0, 2)),
            "min_interval_s": rng.choice((0, 0, 5)),
            "switch_budget": rng.choice((3, 99, 99, 99)),
            "grid_budget": rng.choice((31, 999, 999, 999, 999)),
        },
        "switching": {"confirm_timeout_s": rng.choice((4, 10))},
    }


def protect(grid, seed, settings):
    """By default every fourth grid has settings. They are drawn apart from the rest of the seed."""
    if seed % 4 == 2 if settings is None else settings:
        give_settings(grid, random.Random(f"settings {seed}"))


def assemble(rng, grid, config, referee_type, trace, only, conditions):
    """Return the mishaps, which hold all the other parts."""
    timeline, wiring, periodic = Timeline(trace), Wiring(grid), rng.random() < 0.35
    conditions = {
        "periodic": periodic,
        "answering": rng.choice((0, 0, 0.5, 1) if periodic else (0.5, 1, 1, 1)),
        "noise": rng.choice((0.0, 0.01, 0.03, 0.1, 0.25)),
        "spiteful": rng.random() < 0.3,
        "bounces": rng.choice((0.0, 0.0, 0.1, 0.5)),
    } | conditions
    referee = referee_type(timeline, wiring, config)
    field = Field(rng, timeline, wiring, referee, **conditions)
    field.host = host = Host(rng, timeline, referee, field, build(Document.model_validate(grid)), config)
    referee.tally["faults of links and switches"] += bool(field.noise or field.spiteful)
    timeline.log(config, conditions, wiring.ends, field.ftus)
    return Mishaps(rng, timeline, referee, field, host, only)


def run_episode(seed, trace=None, mishaps=(), settings=None, **conditions):
    """Return the tally of what happened, or raise the first breach of a rule.

    `mishaps` names the only kinds that strike, and `conditions` fixes what the seed would draw.
    """
    rng = random.Random(seed)
    grid, config = random_grid(rng), random_config(rng)
    config["policy"]["secure"] = seed % 50 == 7  # its studies would take most of the time
    protect(grid, seed, settings)
    mishaps = assemble(rng, grid, config, Referee, trace, mishaps, conditions)
    timeline, referee, field, host = mishaps.timeline, mishaps.referee, mishaps.field, mishaps.host
    host.start()
    attended = rng.random() < 0.8
    for turn in range(LOAD_CHANGES):
        field.shift_loads()
        if rng.random() < mishaps.chance:
            timeline.after(rng.random() * referee.timeout, mishaps.strike)
        _let_it_work(timeline, referee, mishaps, patience=rng.choice((1, 6, 12)))
        if turn < LOAD_CHANGES // 2 or attended:
            mishaps.clear_alarms()
        mishaps.send_crew()
    _come_to_rest(timeline, referee, mishaps)
    del referee.tally["faults of links and switches"]
    return referee.tally


def _let_it_work(timeline, referee, mishaps, patience):
    """Wait for the plan to end, but not always: loads also change in the middle of one."""
    end, commands = timeline.now + patience * referee.timeout, referee.tally["commands"]
    give_up = timeline.now + (3.6 if mishaps.field.periodic else 1.2) * referee.timeout
    while timeline.now < end:
        timeline.run_for(1.0)
        referee.patrol()
        if referee.mode.value == "approve":
            mishaps.approve()
        switched, daemon = referee.tally["commands"] > commands, mishaps.host.controller
        if daemon and daemon.idle and (switched or timeline.now > give_up):
            return


def _come_to_rest(timeline, referee, mishaps):
    """With every fault mended, the daemon must end its loop. A wrong clock's command dies slowly.

    No operator clears anything. Only the FTUs that neither answer nor repeat are made to report.
    """
    host, field = mishaps.host, mishaps.field
    mishaps.calm_down()
    mute = [] if field.periodic else [ftu for ftu in field.ftus if not ftu.answers]
    referee.tally["episodes that end with no help"] += not mute
    for turn in range(200):
        if turn and host.controller and host.controller.idle and not referee.own_loops:
            return
        timeline.run_for(referee.timeout)
        referee.patrol()
        mishaps.send_crew()
        for tag in host.controller.memory.tags if host.controller else ():
            mishaps.untag(tag.branch, tag.owner)
        host.tell(events.Shutdown())
        for ftu, after_s in itertools.product(mute, (0, 1, 2)):
            timeline.after(after_s, field.report, ftu)
    referee.finish()
    referee.require("rule 7", host.controller.idle, "the pair never ends")
