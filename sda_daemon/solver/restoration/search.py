"""The best state to restore to: by the `beam`, and where load stays dark, by `annealing` and `growth`."""

from collections.abc import Callable
from itertools import islice, takewhile
from operator import itemgetter

import numpy as np

from sda_daemon.grid import Flow, Network, feeders
from sda_daemon.grid.generation import gross_load_kva
from sda_daemon.grid.levels import branch_levels
from sda_daemon.grid.lines import circuit_of_lines, in_id_order
from sda_daemon.grid.network import MAX_CLOSED_LOOPS, Bools, Floats, Ints
from sda_daemon.grid.sweep import TOLERANCE_PU, new_sweep
from sda_daemon.solver.constrained.linear_flow import new_linear_flow
from sda_daemon.solver.objective import Objective, Rank
from sda_daemon.solver.restoration.annealing import annealed
from sda_daemon.solver.restoration.beam import MANUAL, Beam
from sda_daemon.solver.restoration.growth import edge_switches, grown, tidied
from sda_daemon.solver.restoration.neighbours import (
    JUDGED,
    SOLVED_FEEDER,
    VIOLATION,
    DarkGrid,
    visit,
)
from sda_daemon.solver.tuning import RESTORATION, TUNING

_ALL_LOAD = 1e6  # operations that the dark load is worth. With more, `Rank` would take one for rounding
_NO_LOAD_KW = 1e-9  # what rounding leaves of a generator that is taken off its bus
_LEAST_SHARE = 1e-4  # of the dark load, that a bus counts for if it has customers and draws nothing


def restoration_objective(network: Network, dark: Bools) -> Objective:
    """Load times priority; then operations, remote before manual. Loss is left to break ties."""
    weighted_kw = float((network.priority * gross_load_kva(network).real)[dark].sum())
    return Objective(
        per_unserved_kw=network.priority * _ALL_LOAD / (weighted_kw or 1.0),
        per_operation=1 + MANUAL * ~network.remote,
    )


def worth_of(network: Network, dark: Bools, objective: Objective) -> Floats:
    """What it costs to leave each bus dark. One that feeds in, or has idle customers, counts too."""
    load_kw = gross_load_kva(network).real
    idle = (load_kw < _NO_LOAD_KW) & ((network.load_kva != 0) | (network.customers > 0))
    return np.where(idle, _LEAST_SHARE * _ALL_LOAD, objective.per_unserved_kw * load_kw) * dark


class RestorationSearch:
    """From `start`, in which the zone is cut out. Only its `switchable` branches move."""

    def __init__(
        self,
        start: Flow,
        objective: Objective,
        worth: Floats,
        least_kv: Callable[[], Floats],
        effort: int,
        most_work: float,
    ) -> None:
        network, supplied, solved = start.network, start.supplied, start.network.closed
        reachable = feeders(network.at(closed=network.closed | network.switchable)).supplied
        dark = np.flatnonzero(reachable & ~supplied)
        self._start, self._prices = network.closed, np.array(objective.per_operation)
        foresees = len(supplied) > RESTORATION.few_buses and not network.has_phases
        twin = np.arange(len(solved))
        twin = np.where(foresees & (network.remote == network.remote[network.line_of]), network.line_of, twin)
        at_source = network.circuit.v_source != 0
        self._grid = DarkGrid(
            network.circuit,
            start.loads,
            network.closed,
            self._prices,
            network.switchable,
            branch_levels(network),
            _openers(network, self._prices),
            dark,
            np.where(supplied, np.inf, worth),
            np.flatnonzero(at_source[network.circuit.from_bus] | at_source[network.circuit.to_bus]),
            solved.copy(),
            new_sweep(
                network.circuit,
                min(start.most_loops, MAX_CLOSED_LOOPS) + 1,
                RESTORATION.rough_pu if foresees else TOLERANCE_PU,
            ),
            start.solution.copy(),
            new_linear_flow(circuit_of_lines(network), network.line_of, np.arange(len(supplied))),
            foresees,
            np.zeros(RESTORATION.feeders_kept // (32 if foresees else 1), SOLVED_FEEDER),
        )
        self._twin = twin
        self._first = Rank(*visit(self._grid, solved.copy())[VIOLATION:JUDGED])
        ties = min(int(np.count_nonzero(network.switchable & ~network.closed)), 30)
        room = RESTORATION.beam_work // (len(supplied) << ties)
        room //= TUNING.phase_work if network.has_phases else 1
        self._width = min(max(room, RESTORATION.least_beam), RESTORATION.most_beam)
        self._wider: int = RESTORATION.per_effort ** (effort - 1)
        self._flow, self._worth, self._least_kv = start, worth * reachable, least_kv
        self.rank, self.closed = self._first, self._start
        self.work, self.most_work = 0, most_work  # in buses solved, at most

    @property
    def complete(self) -> bool:
        """Whether the best state so far supplies all that can be reached, within limits."""
        spent = self._prices @ (self.closed != self._start)
        return not self.rank.violation and self.rank.cost - spent < MANUAL / 2

    def run(self, allowed: Callable[[Bools], bool] = lambda _: True, in_part: bool = True) -> Bools:
        """The best state found among those that are allowed, or else the start.

        Without `in_part`, no section is cut off to make room for another.
        """
        self.rank, self.closed = self._first, self._start
        if not self.complete:
            self._descend(self._width * self._wider, False, allowed)
        if in_part and not self.complete:
            self._supply_in_part(allowed)
        return self.closed

    def _supply_in_part(self, allowed: Callable[[Bools], bool]) -> None:
        """Where annealing cannot be relied on or the sections are few, the better of it and of the beam."""
        begin = self.rank, self.closed
        sure = self._grid.foresees and self._anneal(allowed)
        loads = np.count_nonzero(self._worth)
        infeed = self._flow.solution.scores[:, 6].max() + len(self._grid.dark)
        too_dear = self._grid.foresees and loads * infeed > RESTORATION.backing_work
        if not (self.complete or too_dear or (sure and loads > RESTORATION.few_dark)):
            found, (self.rank, self.closed) = (self.rank, self.closed), begin
            width = max(self._width // RESTORATION.narrower_in_part, RESTORATION.least_beam_in_part)
            self._descend(width * self._wider, True, allowed)
            self.rank, self.closed = min((self.rank, self.closed), found, key=itemgetter(0))
        while not self.complete and self.work <= self.most_work and self._grow(allowed):
            pass

    def relieved(self, closed: Bools) -> Bools:
        """The state of least violation that is found, with as much supplied as this one if it can be."""
        if not self._grid.foresees:
            return self.run()
        found = annealed(self._grid, self._flow, self._least_kv(), closed, self._wider, False, False)
        return found.records[-1][1]

    def _anneal(self, allowed: Callable[[Bools], bool]) -> bool:
        """If its best state is not allowed, a wary one follows. Say whether either can be relied on."""
        for wary in (False, True):
            found = annealed(self._grid, self._flow, self._least_kv(), self.closed, self._wider, wary, True)
            self.work += found.work
            for rank, closed in islice(reversed(found.records), RESTORATION.most_orders):
                if rank < self.rank and allowed(closed):
                    self.rank, self.closed = rank, closed
            if not found.records[-1][0] < self.rank:
                return not (found.blind or self.rank.violation)
        return False

    def _grow(self, allowed: Callable[[Bools], bool]) -> bool:
        """Supply any sections that still fit, which either search can miss. Say whether there were any."""
        flow, usable = self._flow.at(self.closed), self._grid.usable
        for switch in edge_switches(flow, usable):
            fitting = takewhile(lambda more: more.violation <= flow.violation, grown(flow, usable, switch))
            for more in reversed(list(fitting)):
                closed = tidied(more, self._start)
                cost = self._worth[~more.supplied].sum() + self._prices @ (closed != self._start)
                rank = Rank(self.rank.violation, cost, more.loss_kw)
                if rank < self.rank and allowed(closed):
                    self.rank, self.closed = rank, closed
                    return True
        return False

    def _descend(self, width: int, in_part: bool, allowed: Callable[[Bools], bool]) -> None:
        thorough = self._width * self._wider >= RESTORATION.thorough_beam
        beam = Beam(self._grid, self._twin, self.rank, self.closed, allowed)
        beam.descend(width, in_part, thorough, self.most_work - self.work)
        self.rank, self.closed, self.work = beam.rank, beam.closed, self.work + beam.work


def _openers(network: Network, prices: Floats) -> Ints:
    switches = in_id_order(network)[network.switchable[in_id_order(network)]]
    switches = switches[np.argsort(prices[switches], kind="stable")][::-1]
    opener = np.full(len(network.closed), -1)
    opener[network.line_of[switches]] = switches
    opener[network.line_of[~network.closed & ~network.switchable]] = -1
    return opener
