"""Replay a period under four strategies, for one grid and policy or for a sweep over several."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product, tee
from typing import TypeAlias, TypeVar

import numpy as np

from sda_daemon.control import Settings
from sda_daemon.errors import NoSolutionError
from sda_daemon.solver import solve, warm_up
from sda_daemon.study.baselines import SolvedStretch, best_states, held, solve_each_step
from sda_daemon.study.outcome import Replay, Strategy, Tariff
from sda_daemon.study.parallel import Parallel, in_parallel
from sda_daemon.study.policy_run import under_policy
from sda_daemon.study.single_state import best_single_state
from sda_daemon.study.track import StudyCase, joined
from sda_daemon.workers import WorkersSettings

Progress: TypeAlias = Callable[[str, int, int], None]
"""Takes the stage, and how many of its parts are done out of how many."""

MAX_PROCESSES = 16

_Item = TypeVar("_Item")
_INLINE = WorkersSettings(kind="inline")


def replay(case: StudyCase, settings: Settings | None = None, workers: WorkersSettings = _INLINE) -> Replay:
    """Replay one grid under one policy."""
    return sweep({"": case}, {"": settings or Settings()}, Tariff(), workers)[0]


def sweep(
    cases: Mapping[str, StudyCase],
    policies: Mapping[str, Settings],
    tariff: Tariff,
    workers: WorkersSettings = _INLINE,
    progress: Progress = lambda stage, done, total: None,
) -> list[Replay]:
    """Replay each case under each policy. The keys of both become the labels."""
    warm_up()  # compile once, rather than in every worker
    for case in cases.values():
        _refuse_if_hopeless(case)
    pairs = list(product(cases, policies))
    # A lone policy runs here, on the heels of the workers that solve the steps.
    alone = len(pairs) == 1
    with in_parallel(workers, workers.processes or min(os.cpu_count() or 1, MAX_PROCESSES)) as parallel:
        coming = {grid: _solved(case, parallel, progress) for grid, case in cases.items()}
        if alone:
            ((grid, policy),) = pairs
            first, coming[grid] = tee(coming[grid])
            governed = iter([under_policy(cases[grid], policies[policy], first)])
        solved = {grid: list(stretches) for grid, stretches in coming.items()}
        if not alone:
            parts = (partial(under_policy, cases[g], policies[p], solved[g]) for g, p in pairs)
            governed = parallel.run(parts)
        found = list(_counted(governed, "Running policies", len(pairs), progress))
        others = {grid: _baselines(case, solved[grid], parallel, progress) for grid, case in cases.items()}
    replays = []
    for (grid, policy), strategy in zip(pairs, found, strict=True):
        (network, profiles), (normal, best_fixed, every_step) = cases[grid], others[grid]
        strategies = {each.name: each for each in (normal, best_fixed, strategy, every_step)}
        hours, rules = profiles.durations_s / 3600, policies[policy].policy.model_dump()
        replays.append(Replay(network, profiles.times_s, hours, strategies, rules, tariff, grid, policy))
    if not all(each.counted.any() for each in replays):
        raise NoSolutionError(
            "there is no step at which the power flow converges under every strategy, so there is "
            "nothing to compare. The loads may be more than the normal state can carry: check their units"
        )
    return replays


def _refuse_if_hopeless(case: StudyCase) -> None:
    """Raise NoSolutionError now if the grid cannot carry a middling load: failed solves are slow."""
    steps = np.linspace(0, len(case.profiles) - 1, 25).astype(int).tolist()
    by_load = sorted(map(case.at, steps), key=lambda network: np.abs(network.load_kva).sum())
    solve(by_load[len(by_load) // 2])


def _solved(case: StudyCase, parallel: Parallel, progress: Progress) -> Iterator[SolvedStretch]:
    parts = [partial(solve_each_step, stretch) for stretch in case.stretches()]
    return _counted(parallel.run(parts), "Replaying", len(parts), progress)


def _baselines(
    case: StudyCase, solved: Sequence[SolvedStretch], parallel: Parallel, progress: Progress
) -> tuple[Strategy, Strategy, Strategy]:
    start = case.network.closed
    normal = joined([stretch.normal for stretch in solved], start, [])
    every_step = joined([stretch.every_step for stretch in solved], start, best_states(solved))
    stage = "Finding the best single state"
    progress(stage, 0, len(solved))
    closed = best_single_state(case, normal, best_states(solved))
    stretches = parallel.run(partial(held, "best_fixed", closed, stretch) for stretch in case.stretches())
    found = joined(list(_counted(stretches, stage, len(solved), progress)), start, [closed])

    both = np.isfinite(normal.loss_kw + found.loss_kw)

    def standing(strategy: Strategy) -> tuple[int, float]:
        return strategy.violations, float(strategy.loss_kw[both] @ case.profiles.durations_s[both])

    # The search saw only a sample of the steps.
    return normal, replace(min(normal, found, key=standing), name="best_fixed"), every_step


def _counted(items: Iterable[_Item], stage: str, total: int, progress: Progress) -> Iterator[_Item]:
    progress(stage, 0, total)
    for done, item in enumerate(items, 1):
        progress(stage, done, total)
        yield item
