"""What the power flow leaves behind: voltages, currents, and a score for each feeder."""

from typing import NamedTuple

import numpy as np

from sda_daemon.grid.arithmetic import squared
from sda_daemon.grid.compiled import inner
from sda_daemon.grid.network import Circuit, Complexes, Floats, Ints
from sda_daemon.grid.numba_extensions import by_reference

UNDERVOLTAGE, OVERVOLTAGE, UNBALANCE, OVERLOAD = range(4)
"""The kinds of limit. That of a bus or a branch has the number kind × buses + index."""
FORBIDDEN = 1e6  # the weight of an excess that is not allowed: above any cure, and below a collapse


@by_reference
class Solution(NamedTuple):
    """The power flow of a whole grid, kept up one feeder at a time."""

    voltage: Complexes
    current: Complexes  # through each closed branch's impedance, from → to
    feeder: Ints
    parent_branch: Ints
    scores: Floats  # a Score in the row of each feeder's head
    phases: Complexes  # as `grid.phases.tables` lays them out; none for a balanced grid
    excess: Floats  # by limit: the most that any power flow into this solution has passed it by

    def copy(self) -> "Solution":
        return Solution._make([array.copy() for array in self])


class Score(NamedTuple):
    """How good some feeders are, in per unit. `violation` sums every excess over a limit."""

    loss: float
    violation: float
    under: float  # the worst of each kind
    over: float
    overload: float
    inverse_v: float  # 1 ÷ the lowest voltage, so that 0 stands for no buses
    buses: float  # -inf if the sweep had no room for the loops
    diverged: float


@inner
def passed(into: Solution, allowed: Floats, kind: int, index: int, excess: float) -> float:
    """Note an excess over a limit. Return what is added to the violation if it is more than is `allowed`."""
    limit = kind * len(into.feeder) + index
    into.excess[limit] = max(into.excess[limit], excess)
    return FORBIDDEN * max(excess - allowed[limit], 0.0) if len(allowed) else 0.0


@inner
def nothing() -> Score:
    return Score(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)


@inner
def joined(a: Score, b: Score) -> Score:
    return Score(
        a.loss + b.loss,
        a.violation + b.violation,
        max(a.under, b.under),
        max(a.over, b.over),
        max(a.overload, b.overload),
        max(a.inverse_v, b.inverse_v),
        a.buses + b.buses,
        a.diverged + b.diverged,
    )


@inner
def with_step(period: Score, step: Score, share: float) -> Score:
    """Add a step to a period's score of the same feeders."""
    both = joined(period, step)
    loss = period.loss + share * step.loss
    return Score(
        loss, both.violation, both.under, both.over, both.overload, both.inverse_v, step.buses, both.diverged
    )


@inner
def stored_score(solution: Solution, head: int) -> Score:
    row = solution.scores[head]
    return Score(row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7])


@inner
def store(solution: Solution, head: int, score: Score) -> None:
    for column, value in enumerate(score):
        solution.scores[head, column] = value


@inner
def total_score(circuit: Circuit, solution: Solution) -> Score:
    """Add up the stored feeders, and the sources themselves."""
    total = nothing()
    for source in circuit.sources:
        magnitude = np.sqrt(squared(circuit.v_source[source]))
        excess = max(circuit.v_min[source] - magnitude, magnitude - circuit.v_max[source], 0.0)
        kind = UNDERVOLTAGE if magnitude < circuit.v_min[source] else OVERVOLTAGE
        solution.excess[kind * len(solution.feeder) + source] = excess
        total = joined(total, Score(0.0, excess, 0.0, 0.0, 0.0, 1 / magnitude, 1.0, 0.0))
        for slot in range(circuit.first[source], circuit.first[source + 1]):
            head = circuit.incident[slot]
            if circuit.from_bus[head] == source or circuit.v_source[circuit.from_bus[head]] == 0:
                total = joined(total, stored_score(solution, head))
    return total
