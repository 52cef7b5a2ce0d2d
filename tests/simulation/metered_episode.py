"""Short circuits as on a real feeder: amperes at the heads alone, generation, and indicators that pulse."""

import itertools
import random

from sda_daemon.control import events
from tests.simulation.episode import assemble, random_config
from tests.simulation.fault_episode import attend, faults_of, put_right
from tests.simulation.protection import Relays
from tests.simulation.restoration_referee import RestorationReferee
from tests.simulation.wiring import random_grid

FAULTS = 6
SPREAD = 0.2
"""The standard deviation of a bus's load about its feeder's level, as a share."""


def metered_grid(rng):
    """A bus draws 12 A, and a line is rated for four to twelve of them."""
    grid = random_grid(rng)
    for branch in grid["branches"]:
        branch["switchable"] |= branch["from"].startswith("s")
        branch["rating_a"] = rng.choice((50, 70, 100, 140))
    for bus in grid["buses"]:
        if "p_kw" in bus and rng.random() < 0.15:
            bus |= {"p_kw": 60, "q_kvar": 18, "generation_kw": 140}
    return grid


def run_metered_episode(seed, trace=None, **conditions):
    """Return the tally of what happened, or raise the first breach of a rule."""
    rng = random.Random(seed)
    grid, config = metered_grid(rng), random_config(rng)
    config |= {"mode": "auto", "policy": {"grid_budget": 0}, "restoration": {"mode": "auto"}}
    conditions = {
        "answering": 1,
        "periodic": False,
        "spiteful": False,
        "noise": rng.choice((0, 0, 0.03)),
    } | conditions
    mishaps = assemble(rng, grid, config, RestorationReferee, trace, (), conditions)
    timeline, referee, field, wiring = mishaps.timeline, mishaps.referee, mishaps.field, mishaps.wiring
    mishaps.chance = mishaps.host.crash_chance = 0.0
    relays, normal, nominal = (
        Relays(rng, timeline, referee, field, 0, 1),
        set(wiring.closed),
        dict(wiring.loads),
    )
    field.amperes, relays.pulses, relays.longest_lag_s = True, rng.random() < 0.5, rng.choice((0, 0.3, 4))
    mishaps.host.start()
    for _ in range(FAULTS):
        level = rng.uniform(0.4, 1.1)
        wiring.loads |= {bus: kw * level * max(rng.gauss(1, SPREAD), 0.1) for bus, kw in nominal.items()}
        wiring.generation_off.clear()
        for _ in range(3):
            for ftu in field.ftus:
                field.report(ftu, loads=True)
            timeline.run_for(25)
        relays.strike()
        attend(mishaps, seconds=36)
        if not field.noise:
            _count_supply(referee, normal)
        relays.repair()
        for fault in faults_of(mishaps):
            mishaps.host.tell(events.Repaired(fault.breaker, "operator"))
        if not put_right(mishaps, normal):
            break
    del referee.tally["faults of links and switches"]
    return referee.tally


def _count_supply(referee, normal):
    """What has its supply back, and the most that any radial state could give back under the true loads."""
    wiring, fault = referee.wiring, referee.faults[0]
    with referee.supposing(normal - set(wiring.switches)):
        zone = set(wiring.reach(fault.bus))
    cut, live = referee.cut_off - zone, set(wiring.supplied())

    def kw(buses):
        return sum(wiring.kva(bus).real for bus in buses)

    sets = (set(each) for n in range(len(cut) + 1) for each in itertools.combinations(sorted(cut), n))
    better = sorted((each for each in sets if kw(each) > kw(cut & live) + 1e-6), key=kw, reverse=True)
    best = next((each for each in better if _can_supply(referee, live - cut | each)), cut & live)
    referee.tally.update(
        {"kW restored": round(kw(cut & live)), "kW that the true loads allowed": round(kw(best))}
    )
    referee.tally["kW that never lost supply"] += round(kw(live - cut - {""}))


def _can_supply(referee, buses):
    wiring = referee.wiring
    fixed = wiring.ends.keys() - set(wiring.switches)
    if any(len(buses & set(wiring.ends[k])) == 1 for k in fixed):
        return False
    inside = {k for k, ends in wiring.ends.items() if buses >= set(ends)}
    for opens in itertools.combinations(sorted(inside - fixed), max(len(inside) - len(buses) + 1, 0)):
        with referee.supposing(closed := inside - set(opens)):
            is_tree = wiring.supplied() == buses
        if is_tree and all(a <= b for a, b in zip(wiring.excesses(closed), referee.standing, strict=True)):
            return True
    return False
