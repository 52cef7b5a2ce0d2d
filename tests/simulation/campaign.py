"""Many episodes, on every core."""

import itertools
import multiprocessing
import sys
from collections import Counter, deque
from concurrent.futures import ProcessPoolExecutor

from tests.simulation.episode import run_episode
from tests.simulation.fault_episode import run_fault_episode
from tests.simulation.referee import BreachError
from tests.simulation.sabotage import SABOTAGES, sabotaged

SEEDS_A_TASK = 20


def run(seed, trace=None, faults=False, **conditions):
    return (run_fault_episode if faults else run_episode)(seed, trace, **conditions)


def conditions_of(sabotage, faults):
    return SABOTAGES[sabotage].episode if sabotage else {"faults": faults}


def run_seeds(first, sabotage, faults):
    tally, episode = Counter(), conditions_of(sabotage, faults)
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
    total, breach = Counter(), None
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        tasks = (
            pool.submit(run_seeds, first, sabotage, what == "restorations")
            for first in itertools.count(first_seed, SEEDS_A_TASK)
        )
        running = deque(itertools.islice(tasks, jobs))
        while total[what] < count and not breach:
            running.append(next(tasks))
            tally, breach = running.popleft().result()
            total.update(tally)
            if sys.stderr.isatty():
                print(f"{total[what]:,} {what}", end="\r", file=sys.stderr)
    return total, breach
