"""Hosting capacity: the generation that one bus can add, at a power factor of 1, until a limit is reached.

Each bus's figure is the root of its AC power flow's margin. The buses of one infeed are sought together,
as the rows of loads of a period, by secants on each kind of limit within a bracket.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from sda_daemon.grid import Flow, feeders
from sda_daemon.grid.flow import sweep_for
from sda_daemon.grid.limits import kinds_of, with_wider_limits
from sda_daemon.grid.network import BASE_KVA, Bools, Circuit, Floats, Ints, frozen
from sda_daemon.grid.solution import OVERVOLTAGE, Score
from sda_daemon.grid.sweep import Loads, score_steps
from sda_daemon.solver.standing import allowance

_PRECISION, _LEAST_PU, _MOST_PU = 2e-3, 1e-5, 1e4
_NOISE = 1e-7  # of a voltage that the generation does not move
_MOST_TRIALS = 60
_MOST_CELLS = 2_000_000  # of the rows of loads
_OF_RATING = 1e-6  # the share of its rating that each branch is held against, so that every one is over
_KINDS = [Score._fields.index(name) for name in ("under", "over", "overload")]
_DIVERGED = Score._fields.index("diverged")


def hosting_kw(flow: Flow) -> Floats:
    """By bus: infinite where no limit binds, and NaN where the bus is dark or there is no balanced flow.

    No voltage that is too high may rise. Any other limit that is passed already may stay so.
    """
    network, found = flow.network, np.full(len(flow.network.bus_ids), np.nan)
    if network.has_phases or not flow.converged:
        return found
    found[network.sources] = np.inf
    trials, infeed = _Trials(flow), flow.solution.feeder
    guess, ends = _first_guess(flow, trials.limits), (network.circuit.from_bus, network.circuit.to_bus)
    of_branch = np.maximum(*(infeed[end] for end in ends))
    wanted = np.flatnonzero((infeed >= 0) & ~network.internal)
    for head in np.unique(infeed[wanted]):
        buses, closed = wanted[infeed[wanted] == head], network.closed & (of_branch == head)
        for part in np.array_split(buses, 1 + (len(buses) - 1) // trials.rows):
            found[part] = _roots(partial(trials.margins, closed), part, guess[part]) * BASE_KVA
    return found


class _Trials:
    """A `Score` knows only how far a limit is passed. So each limit is moved to where it always is."""

    def __init__(self, flow: Flow) -> None:
        network = flow.network
        standing = np.where(kinds_of(network) == OVERVOLTAGE, flow.excess, allowance(network, flow.excess))
        self.limits = limits = with_wider_limits(network, standing).circuit
        self._circuit = limits._replace(
            v_min=frozen(limits.v_min + 1),
            v_max=frozen(limits.v_max - 1),
            i_max=frozen(limits.i_max * _OF_RATING),
        )
        self.rows = int(
            np.clip(
                _MOST_CELLS // len(network.bus_ids), 1, np.bincount(flow.solution.feeder.clip(-1) + 1).max()
            )
        )
        self._load = network.load_kva / BASE_KVA
        self._loads, self._sweep = np.tile(self._load, (self.rows, 1)), sweep_for(network)
        self._solution = flow.solution._replace(excess=np.zeros_like(flow.excess))

    def margins(self, closed: Bools, buses: Ints, added: Floats) -> Floats:
        """For each bus with this much added: how far each kind of limit is passed; inf if unsolved."""
        rows, loads = np.arange(len(buses)), self._loads[: len(buses)]
        scores = np.zeros((len(buses), len(Score._fields)))
        loads[rows, buses] -= added
        by_step = self._solution._replace(scores=scores)
        score_steps(self._circuit, Loads(loads, np.ones(len(buses))), closed, self._sweep, by_step)
        loads[rows, buses] = self._load[buses]
        margins = scores[:, _KINDS] * [1, 1, _OF_RATING] - 1 - _NOISE
        return np.where(scores[:, [_DIVERGED]] > 0, np.inf, margins)


def _first_guess(flow: Flow, limits: Circuit) -> Floats:
    """The least room of any branch on the way up, or what raises the bus itself to its limit."""
    forest, voltage = feeders(flow.network), np.abs(flow.voltage_pu)
    via = forest.parent_branch
    feeds_from = limits.from_bus[via] == np.arange(len(via))
    taken = -np.where(feeds_from, flow.from_kva[via], flow.to_kva[via]).real / BASE_KVA
    room = np.where(via >= 0, limits.i_max[via] * np.maximum(voltage, 1e-3) + taken, np.inf).tolist()
    r, above = np.where(via >= 0, limits.z[via].real, 0).tolist(), forest.parent_bus.tolist()
    for bus in forest.order[len(limits.sources) :].tolist():
        room[bus], r[bus] = min(room[bus], room[above[bus]]), r[bus] + r[above[bus]]
    rise = (limits.v_max - voltage) / np.maximum(r, 1e-9)
    return np.asarray(np.clip(np.minimum(room, rise), 10 * _LEAST_PU, _MOST_PU / 10))


def _roots(margins: Callable[[Ints, Floats], Floats], buses: Ints, trial: Floats) -> Floats:
    """Where the first margin passes 0, in per unit."""
    found, left = np.empty(len(buses)), np.arange(len(buses))
    low, high, last = np.zeros(len(buses)), np.full(len(buses), np.inf), np.zeros(len(buses))
    at_last = np.tile(margins(buses[:1], np.zeros(1)), (len(buses), 1))
    for number in range(_MOST_TRIALS):
        here = margins(buses[left], trial)
        fits = (here <= 0).all(axis=1)
        low, high = np.where(fits, trial, low), np.where(fits, high, trial)
        with np.errstate(all="ignore"):
            slope = (here - at_last) / (trial - last)[:, None]
            crossing = np.where(slope > 0, trial[:, None] - here / slope, np.where(here > 0, np.nan, np.inf))
        root, near = crossing.min(axis=1), _PRECISION * trial + _LEAST_PU
        inside = (low <= root) & (root <= high)
        halved = np.where(np.isinf(high), 2 * low, np.where(low > 0, (low + high) / 2, high / 4))
        # A secant from afar may pass a kink, so only one between near points ends the search.
        settled = inside & (np.abs(root - trial) <= near) & (np.abs(trial - last) <= 100 * near)
        found[left] = np.where(settled, root, np.where(low >= _MOST_PU, np.inf, low))
        going = ~settled & (high - low > near) & (low < _MOST_PU)
        step = np.where(np.abs(root - trial) < near / 2, trial + np.where(fits, near, -near) / 2, root)
        following = np.where(inside & (number % 8 < 6), np.minimum(step, 4 * trial), halved)
        left, low, high, last, at_last, trial = (
            each[going] for each in (left, low, high, trial, here, following)
        )
        if not len(left):
            break
    return np.where(found > 2 * _LEAST_PU, found, 0.0)
