"""The search for the one state that serves a whole period best."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np

from sda_daemon.errors import NoSolutionError
from sda_daemon.grid import Network, loop_of
from sda_daemon.grid.network import Bools, Floats, Ints
from sda_daemon.solver import solve
from sda_daemon.study.outcome import Strategy
from sda_daemon.study.track import StudyCase, Track

SAMPLE_STEPS = 192
CANDIDATES = 24
_REACH = 2  # switches by which an open point may move in one exchange
_SEARCH_BUS_FLOWS = 20_000_000  # buses times power flows: a few seconds


def best_single_state(case: StudyCase, normal: Strategy, visited: Iterable[Bools]) -> Bools:
    """Take the best of the likely states, then move its open points while that helps.

    States are judged on a sample of the steps: by the time outside the limits first, then by energy.
    """
    steps, weights_s = _sample(case, normal)
    snapshots, track = [case.at(step) for step in steps.tolist()], Track(case)
    standings: dict[bytes, tuple[float, float]] = {}

    def standing(closed: Bools) -> tuple[float, float]:
        if (key := closed.tobytes()) not in standings:
            flows = [track.flow(snapshot.at(closed=closed)) for snapshot in snapshots]
            outside = np.array([(not flow.feasible) + (not flow.converged) for flow in flows])
            loss_kw = np.nan_to_num([flow.loss_kw for flow in flows])
            standings[key] = float(outside @ weights_s), float(loss_kw @ weights_s)
        return standings[key]

    candidates = [case.network.closed, *_commonest(visited)]
    with suppress(NoSolutionError):
        mean_kva = np.average([snapshot.load_kva for snapshot in snapshots], axis=0, weights=weights_s)
        candidates.append(solve(case.network.at(load_kva=mean_kva)).closed)
    best, before = min(candidates, key=standing), None
    allowance = _SEARCH_BUS_FLOWS // (len(steps) * len(case.network.bus_ids))
    while best is not before:
        before = best
        for tie in np.flatnonzero(~before & case.network.switchable & ~case.network.out_of_phase).tolist():
            if len(standings) < allowance:
                best = min([best, *_exchanges(case.network.at(closed=best), tie)], key=standing)
    return best


def _commonest(states: Iterable[Bools]) -> list[Bools]:
    counts = Counter(state.tobytes() for state in states)
    return [np.frombuffer(state, np.bool_) for state, _ in counts.most_common(CANDIDATES)]


def _exchanges(network: Network, tie: int) -> Iterator[Bools]:
    """The states in which the open point at `tie` has moved a little, either way round its loop."""
    switches = [branch for branch in loop_of(network, tie) if network.switchable[branch]]
    for branch in dict.fromkeys(switches[:_REACH] + switches[-_REACH:]):
        closed = network.closed.copy()
        closed[[tie, branch]] = True, False
        yield closed


def _sample(case: StudyCase, normal: Strategy) -> tuple[Ints, Floats]:
    """Steps from the lightest load to the heaviest, each with the time that it stands for."""
    by_loss = np.argsort(normal.loss_kw, kind="stable")
    if len(by_loss) <= SAMPLE_STEPS:
        return by_loss, case.profiles.durations_s[by_loss]
    # Limits bind in the few heaviest steps, so those stand for themselves.
    heaviest = SAMPLE_STEPS // 8
    strata = [*np.array_split(by_loss[:-heaviest], SAMPLE_STEPS - heaviest), *by_loss[-heaviest:, None]]
    middles = np.array([stratum[len(stratum) // 2] for stratum in strata])
    return middles, np.array([case.profiles.durations_s[stratum].sum() for stratum in strata])
