"""What a policy is measured against: holding one state, and taking the best state at every step."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sda_daemon.errors import NoSolutionError
from sda_daemon.grid import power_flow
from sda_daemon.grid.network import Bools
from sda_daemon.solver import Solver
from sda_daemon.study.outcome import Strategy
from sda_daemon.study.period import StepFigures
from sda_daemon.study.track import StudyCase


class SolvedStretch(NamedTuple):
    """The best state that the remote switches reach, at each step of a stretch."""

    figures: StepFigures
    packed_states: NDArray[np.uint8]
    branches: int


def solve_each_step(case: StudyCase) -> SolvedStretch:
    """Where no state's power flow converges, the last one stays."""
    network, solver = case.network.at(switchable=case.network.switchable & case.network.remote), Solver()
    rows, states = [], []
    for step in range(len(case.profiles)):
        best = power_flow(network.at(load_kva=case.profiles.load_kva(step))).confirmed()
        with suppress(NoSolutionError):
            best = solver.best_flow(best)
        network = best.network
        rows.append((best.loss_kw, best.v_min_pu, best.violation))
        states.append(np.packbits(network.closed))
    return SolvedStretch(StepFigures(*np.array(rows).T), np.array(states), len(network.closed))


def best_states(stretches: Iterable[SolvedStretch]) -> Iterator[Bools]:
    for stretch in stretches:
        yield from np.unpackbits(stretch.packed_states, axis=1, count=stretch.branches) > 0


def every_step(normal: Bools, stretches: Sequence[SolvedStretch]) -> Strategy:
    figures = StepFigures(*map(np.concatenate, zip(*(stretch.figures for stretch in stretches), strict=True)))
    return through("every_step", normal, best_states(stretches), figures)


def commonest(states: Iterable[Bools], most: int) -> list[Bools]:
    counts = Counter(state.tobytes() for state in states)
    return [np.frombuffer(state, bool) for state, _ in counts.most_common(most)]


def through(name: str, normal: Bools, states: Iterable[Bools], figures: StepFigures) -> Strategy:
    """The strategy that goes from the normal state through these states."""
    operations, closed = np.zeros(len(normal), np.int64), normal
    for state in states:
        operations += state != closed
        closed = state
    return Strategy(name, figures.loss_kw, figures.v_min_pu, figures.violation > 0, operations, closed)
