"""Many episodes, on every core."""

import itertools
import multiprocessing
import sys
from collections import Counter, deque
from concurrent.futures import ProcessPoolExecutor

from tests.simulation.crew_episode import run_crew_episode
from tests.simulation.episode import run_episode
from tests.simulation.fault_episode import run_fault_episode
from tests.simulation.metered_episode import run_metered_episode
from tests.simulation.referee import BreachError
from tests.simulation.sabotage import SABOTAGES, sabotaged

SEEDS_A_TASK = 20


EPISODES = {
    "plans": run_episode,
    "restorations": run_fault_episode,
    "metered-restorations": run_metered_episode,
    "crew-orders": run_crew_episode,
}


def run(seed, trace=None, kind="plans", **conditions):
    return EPISODES[kind](seed, trace, **conditions)


def counted_in(kind):
    return kind.rpartition("-")[2]


def conditions_of(sabotage, kind):
    return SABOTAGES[sabotage].episode if sabotage else {"kind": kind}


def run_seeds(first, sabotage, kind):
    tally, episode = Counter(), conditions_of(sabotage, kind)
    with sabotaged(sabotage):
        for seed in range(first, first + SEEDS_A_TASK):
            try:
                tally.update(run(seed, **episode), episodes=1)
            except BreachError as breach:
                return tally, f"seed {seed} breaks {breach}"
            except Exception as error:
                error.add_note(f"in the episode of seed {seed}")
                raise
    return tally, None


def run_until(count, what, first_seed, jobs, sabotage):
    """Results are taken in the order of their seeds, so the number of jobs changes nothing."""
    total, breach, counted = Counter(), None, counted_in(what)
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        tasks = (
            pool.submit(run_seeds, first, sabotage, what)
            for first in itertools.count(first_seed, SEEDS_A_TASK)
        )
        running = deque(itertools.islice(tasks, jobs))
        while total[counted] < count and not breach:
            running.append(next(tasks))
            tally, breach = running.popleft().result()
            total.update(tally)
            if sys.stderr.isatty():
                print(f"{total[counted]:,} {what}", end="\r", file=sys.stderr)
    return total, breach
