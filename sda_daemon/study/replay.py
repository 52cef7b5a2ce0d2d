"""Replay a period under several strategies, for one grid and policy or for a sweep over several."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from itertools import product, tee
from typing import TypeAlias, TypeVar

import numpy as np

from sda_daemon.control import Settings
from sda_daemon.errors import InputError, NoSolutionError
from sda_daemon.formats.profiles import Profiles
from sda_daemon.grid.levels import pair_scope
from sda_daemon.grid.limits import violations
from sda_daemon.solver import Rank, Security, Solver, warm_up
from sda_daemon.solver.standing import RELIEF, as_good_as, standing_in
from sda_daemon.study.baselines import SolvedStretch, every_step, solve_each_step, through
from sda_daemon.study.hindsight import hindsight
from sda_daemon.study.live_value import live_money_saved, upgrades
from sda_daemon.study.measured.estimate import Estimate, Screened
from sda_daemon.study.measured.uncertainty import uncertainty
from sda_daemon.study.outcome import Measured, Replay, Strategy
from sda_daemon.study.parallel import Parallel, in_parallel
from sda_daemon.study.period import Period
from sda_daemon.study.policy_run import under_policy
from sda_daemon.study.single_state import best_single_state
from sda_daemon.study.tariff import CREW_COST, Tariff
from sda_daemon.study.track import StudyCase
from sda_daemon.workers import WorkersSettings

Progress: TypeAlias = Callable[[str, int, int], None]
"""Takes the stage, and how many of its parts are done out of how many."""

MAX_PROCESSES = 16

_Item = TypeVar("_Item")
_INLINE = WorkersSettings(kind="inline")


def replay(case: StudyCase, settings: Settings | None = None, workers: WorkersSettings = _INLINE) -> Replay:
    """Replay one grid under one policy."""
    return sweep({"": case}, {"": settings or Settings()}, workers)[0]


def measured_case(
    screened: Screened,
    truth: Profiles | None = None,
    workers: WorkersSettings = _INLINE,
    progress: Progress = lambda stage, done, total: None,
) -> StudyCase:
    """Estimate the loads. With the `truth`, the policy goes by the estimate and is judged by that."""
    parts = screened.parts()
    with _in_parallel(workers) as parallel:
        estimate = screened.estimate(
            _counted(parallel.run(parts), "Estimating the loads", len(parts), progress)
        )
    seen = estimate.profiles
    if truth is None:
        return StudyCase(screened.network, seen, estimate)
    rows = np.searchsorted(truth.times_s, seen.times_s - 1e-3).clip(max=len(truth) - 1)
    if not np.allclose(truth.times_s[rows], seen.times_s, rtol=0, atol=1e-3):
        raise InputError("to judge by the profiles, they need a row at each time of the measurements")
    truth = replace(truth, times_s=seen.times_s, shapes=truth.shapes[rows], step_s=seen.step_s)
    return StudyCase(screened.network, truth, estimate)


def sweep(
    cases: Mapping[str, StudyCase],
    policies: Mapping[str, Settings],
    workers: WorkersSettings = _INLINE,
    progress: Progress = lambda stage, done, total: None,
    crew_cost: float = CREW_COST,
    currency: str = "EUR",
) -> list[Replay]:
    """Replay each case under each policy. The keys of both become the labels.

    Prices are each policy's own, but for that of a crew's operation. The levels are the first's.
    """
    warm_up()  # compile once, rather than in every worker
    levels_kv = next(iter(policies.values())).policy.levels_kv
    cases = {label: _on_levels(case, levels_kv) for label, case in cases.items()}
    for case in cases.values():
        _refuse_if_hopeless(case)
    pairs = list(product(cases, policies))
    # A lone policy runs here, on the heels of the workers that solve the steps.
    alone = len(pairs) == 1
    with _in_parallel(workers) as parallel:
        coming = {grid: _solved(case.as_seen, parallel, progress) for grid, case in cases.items()}
        if alone:
            ((grid, policy),) = pairs
            first, coming[grid] = tee(coming[grid])
            governed = iter([under_policy(cases[grid], policies[policy], first)])
        solved = {grid: list(stretches) for grid, stretches in coming.items()}
        if not alone:
            parts = (partial(under_policy, cases[g], policies[p], solved[g]) for g, p in pairs)
            governed = parallel.run(parts)
        found = dict(zip(pairs, _counted(governed, "Running policies", len(pairs), progress), strict=True))
        for grid, case in cases.items():
            if case.as_seen is not case:
                solved[grid] = list(_solved(case, parallel, progress))
        by_tariff: dict[tuple[Tariff, bool], list[str]] = {}  # and by whether they keep N-1
        for label, settings in policies.items():
            price, cost = settings.policy.price_per_kwh, settings.policy.operation_cost
            by_tariff.setdefault(
                (Tariff(price, cost, crew_cost, currency), settings.policy.secure), []
            ).append(label)
        replays, groups = [], list(product(cases, by_tariff))
        for grid, (tariff, secure) in _counted(
            groups, "Finding the best single state and schedule", len(groups), progress
        ):
            runs = {label: found[grid, label] for label in by_tariff[tariff, secure]}
            for each in _compared(cases[grid], tariff, runs, solved[grid], parallel, secure):
                replays.append(
                    replace(
                        each,
                        grid_label=grid,
                        policy=policies[each.policy_label].policy.model_dump(mode="json"),
                    )
                )
    place = {pair: n for n, pair in enumerate(pairs)}
    replays.sort(key=lambda each: place[each.grid_label, each.policy_label])
    if not all(each.counted.any() for each in replays):
        raise NoSolutionError(
            "there is no step at which the power flow converges under every strategy, so there is "
            "nothing to compare. The loads may be more than the normal state can carry: check their units"
        )
    return replays


def _in_parallel(workers: WorkersSettings) -> AbstractContextManager[Parallel]:
    return in_parallel(workers, workers.processes or min(os.cpu_count() or 1, MAX_PROCESSES))


def _on_levels(case: StudyCase, levels_kv: tuple[float, ...]) -> StudyCase:
    return case._replace(network=case.network.at(switchable=pair_scope(case.network, levels_kv)))


def _refuse_if_hopeless(case: StudyCase) -> None:
    """Raise NoSolutionError now if the grid cannot carry a middling load: failed solves are slow."""
    steps = np.linspace(0, len(case.profiles) - 1, 25).astype(int).tolist()
    by_load = sorted(map(case.at, steps), key=lambda network: np.abs(network.load_kva).sum())
    Solver().best(by_load[len(by_load) // 2])


def _solved(case: StudyCase, parallel: Parallel, progress: Progress) -> Iterator[SolvedStretch]:
    parts = [partial(solve_each_step, stretch) for stretch in case.stretches()]
    return _counted(parallel.run(parts), "Replaying", len(parts), progress)


def _compared(
    case: StudyCase,
    tariff: Tariff,
    runs: Mapping[str, Strategy],
    solved: Sequence[SolvedStretch],
    parallel: Parallel,
    secure: bool,
) -> Iterator[Replay]:
    """Set the runs of the policies that share a tariff beside the other strategies."""
    (network, profiles, estimate), start = case, case.network.closed
    period = Period(network, profiles, profiles.durations_s / 3600)
    security = Security(period.at_its_peak(network)) if secure else None
    single = best_single_state(period, tariff.price_per_kwh, tariff.per_operation(network), security=security)
    normal, each_step = through("normal", start, [], period.start), every_step(start, solved)
    fixed, way = through("best_fixed", start, [single.order.end], single.figures), single.order
    standing, left = period.summary(start, period.start, period.hours), single.summary
    passed = violations(network, left.excess, standing.excess)
    schedule = each_step
    if tariff.per_operation(network).any() or not network.remote[network.switchable].all():
        forgiven = as_good_as(network, left.excess, standing_in(standing))
        schedule = hindsight(
            case, period, tariff, [fixed, each_step, *runs.values()], solved, parallel, forgiven
        )
    for label, run in runs.items():
        strategies = {each.name: each for each in (normal, fixed, run, each_step)} | {"hindsight": schedule}
        replay = Replay(
            network, profiles.times_s, period.hours, strategies, {}, tariff, way, passed, policy_label=label
        )
        # The others are schedules too, and may have found one that the search has not weighed.
        fewest = min(each.violations for each in strategies.values())
        alike = [name for name, each in reversed(strategies.items()) if not fewest < RELIEF * each.violations]
        best = min(alike, key=lambda name: Rank(0.0, replay.cost(name)))
        strategies["hindsight"] = replace(strategies[best], name="hindsight")
        yield replace(replay, measured=_measured(replay, estimate, period)) if estimate else replay


def _measured(replay: Replay, estimate: Estimate, period: Period) -> Measured:
    network, fixed, tariff = replay.network, replay.strategies["best_fixed"].closed, replay.tariff
    is_judged, worth_most = estimate.profiles is not period.profiles, []
    if not network.remote[network.switchable].all():
        worth_most = upgrades(period, fixed, tariff, live_money_saved(period, fixed, network.remote, tariff))
    seen = replace(period, profiles=estimate.profiles) if is_judged else period
    return Measured(
        estimate.account,
        uncertainty(estimate, {"policy": replay.strategies["policy"].schedule, "best_fixed": {0: fixed}}),
        worth_most,
        float(np.nansum(seen.start.loss_kw * period.hours * replay.counted)),
        is_judged,
    )


def _counted(items: Iterable[_Item], stage: str, total: int, progress: Progress) -> Iterator[_Item]:
    progress(stage, 0, total)
    for done, item in enumerate(items, 1):
        yield item
        progress(stage, done, total)
