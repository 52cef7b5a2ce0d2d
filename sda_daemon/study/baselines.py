"""What a policy is measured against: holding one state, and taking the best state at every step."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sda_daemon.errors import NoSolutionError
from sda_daemon.grid.network import Bools
from sda_daemon.solver import Solver
from sda_daemon.study.outcome import Strategy
from sda_daemon.study.track import StudyCase, Track


class SolvedStretch(NamedTuple):
    """A stretch, with the best state of each of its steps."""

    normal: Strategy
    every_step: Strategy
    packed_states: NDArray[np.uint8]


def held(name: str, closed: Bools, case: StudyCase) -> Strategy:
    track = Track(case)
    for step in range(len(case.profiles)):
        track.add(step, track.flow(case.at(step, closed)))
    return track.strategy(name)


def solve_each_step(case: StudyCase) -> SolvedStretch:
    """Where no state's power flow converges, the last one stays."""
    track, solver, states = Track(case), Solver(), []
    for step in range(len(case.profiles)):
        best = track.flow(case.at(step, track.closed))
        with suppress(NoSolutionError):
            best = solver.best_flow(best)
        track.switch(best.network.closed)
        track.add(step, best)
        states.append(np.packbits(track.closed))
    return SolvedStretch(
        held("normal", case.network.closed, case), track.strategy("every_step"), np.array(states)
    )


def best_states(stretches: Iterable[SolvedStretch]) -> Iterator[Bools]:
    for stretch in stretches:
        yield from np.unpackbits(stretch.packed_states, axis=1, count=len(stretch.normal.closed)) > 0
