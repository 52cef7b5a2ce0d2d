"""What the estimate's errors mean for a switch state: margins on its limits, and doubt about its loss.

A margin belongs to a state. A metered head is well known now, and no longer once load has moved onto it.
"""

from dataclasses import replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from sda_daemon.control.telemetry.estimation.sensitivity import Subtree, as_balanced
from sda_daemon.grid import Flow, Network, feeders, power_flow
from sda_daemon.grid.network import BASE_KVA, Bools, Complexes, Floats, Ints, frozen

LIMIT_SIGMAS, SAVING_SIGMAS = 3.0, 2.0
CHECKED_SHARE = 0.8
"""Of a margin, in the checks before each move: a plan that has just enough must outlast the next reading."""
_SPARE = 1.1


class Margins(NamedTuple):
    """In per unit."""

    current: Floats
    voltage: Floats

    def times(self, factor: float) -> "Margins":
        return Margins(factor * self.current, factor * self.voltage)

    def widened(self, other: "Margins | None") -> "Margins":
        return self if other is None else Margins(*map(np.maximum, self, other))

    def ruling_out(self, flow: Flow, kept: "Margins | None") -> "Margins":
        """Widen `kept` so that this state, which lacks these margins, is not found again.

        A state that moves less load needs less, so go halfway first.
        """
        circuit, v = flow.network.circuit, np.abs(flow.voltage_pu)
        room = circuit.i_max - _carried(flow), np.minimum(v - circuit.v_min, circuit.v_max - v)
        wider = []
        for needed, left, old in zip(self, room, kept or self.times(0.0), strict=True):
            wanted = np.where(left > old, (left + needed) / 2, _SPARE * needed)
            wider.append(np.maximum(old, np.where(needed > left, wanted, 0.0)))
        return Margins(*wider)

    def applied(self, start: Flow, of_change: "Margins | None" = None) -> Network:
        """The start's network with tighter limits. What is within a margin already may only get no worse.

        With the margins `of_change`, it must get better by those, so that it is no worse in truth.
        """
        network, circuit, v = start.network, start.network.circuit, np.abs(start.voltage_pu)
        if not start.converged:
            return network
        i_max, v_min, v_max = circuit.i_max, circuit.v_min, circuit.v_max
        less_i, less_v = of_change or self.times(0.0)
        no_worse_i = np.maximum(np.minimum(_carried(start), i_max) - less_i, i_max / 100)
        tight = circuit._replace(
            i_max=frozen(np.maximum(i_max - self.current, no_worse_i)),
            v_min=frozen(
                np.minimum(v_min + self.voltage, np.where(v > 0, np.maximum(v, v_min), np.inf) + less_v)
            ),
            v_max=frozen(np.maximum(v_max - self.voltage, np.minimum(v, v_max) - less_v)),
        )
        return replace(network, circuit=tight)


class StateErrors:
    """The linear answer of one state to samples of the loads' errors."""

    def __init__(self, flow: Flow, errors_kva: Complexes) -> None:
        self._flow, tree = flow, feeders(flow.network)
        self._part, self._errors_kva = Subtree(tree, tree.order), errors_kva
        self._voltage = flow.voltage_pu[self._part.buses, None]
        self._series, self._skew = as_balanced(flow)

    @property
    def margins(self) -> Margins:
        current, voltage = self._samples
        # An error across a current hardly changes its size, unless the current is small beside it.
        whole = _size(current) - np.abs(self._flow.solution.current) / LIMIT_SIGMAS
        return Margins(np.maximum(_size(current.real), whole), _size(voltage)).times(LIMIT_SIGMAS)

    def margins_of_change(self, start: "StateErrors") -> Margins:
        """On how much each current and voltage differs from the start's. Errors common to both cancel."""
        changes = (_size((own - old).real) for own, old in zip(self._samples, start._samples, strict=True))
        return Margins(*changes).times(LIMIT_SIGMAS)

    @cached_property
    def _samples(self) -> tuple[Complexes, Floats]:
        """The error of each current, with its real part along that current, and of each voltage."""
        part, network, series = self._part, self._flow.network, self._series
        down, in_links = part.currents(
            self._errors_kva[part.buses].conj() * (1 / BASE_KVA / self._voltage.conj())
        )
        turn, fed = self._skew * np.exp(-1j * np.angle(series)), part.branch >= 0
        current = np.zeros((len(network.branch_ids), down.shape[1]), complex)
        current[part.branch[fed]] = (self._towards * turn[part.branch])[fed, None] * down[fed]
        current[part.links] = turn[part.links, None] * in_links
        voltage = np.zeros((len(network.bus_ids), down.shape[1]))
        drops = part.above(part.z * self._skew[part.branch, None] * down)
        voltage[part.buses] = (drops * (1 / self._voltage)).real
        return current, voltage

    @property
    def _towards(self) -> Ints:
        """For each row, 1 if its branch points at its bus, or else -1."""
        return np.where(self._flow.network.circuit.to_bus[self._part.branch] == self._part.buses, 1, -1)

    @property
    def loss_kw(self) -> Floats:
        """The error of the loss in each sample, from what a current drawn at each bus adds to the loss."""
        part, series = self._part, self._series * self._skew
        per_current = self._flow.network.circuit.z.real * series.conj()
        down = np.where(part.branch >= 0, per_current[part.branch] * self._towards, 0)
        per_kva = np.zeros(len(self._errors_kva), complex)
        per_kva[part.buses] = part.by_bus(down, per_current[part.links]).conj() / self._voltage[:, 0]
        return np.asarray(2 * (per_kva @ self._errors_kva).real)


def margins_of(state: Flow, errors_kva: Complexes) -> Margins | None:
    return StateErrors(state, errors_kva).margins if state.converged else None


def checked_limits(start: Flow, states: list[Bools], errors_kva: Complexes) -> tuple[Network, Flow]:
    """The limits that these states must keep before a move, and the start that they may be no worse than."""
    before = StateErrors(start, errors_kva)
    after = [StateErrors(start.at(closed), errors_kva) for closed in states]
    margins = reduce(Margins.widened, (state.margins for state in after)).times(CHECKED_SHARE)
    of_change = reduce(Margins.widened, (state.margins_of_change(before) for state in after))
    return margins.applied(start, of_change.times(CHECKED_SHARE)), power_flow(margins.applied(start))


def saving_doubt_kw(before: Flow, after: Flow, errors_kva: Complexes) -> float:
    """How much less a change of state saves at the unfavourable end."""
    if not (before.converged and after.converged):
        return 0.0
    errors_kw = StateErrors(before, errors_kva).loss_kw - StateErrors(after, errors_kva).loss_kw
    return SAVING_SIGMAS * float(np.sqrt(np.mean(errors_kw**2)))


def _carried(flow: Flow) -> Floats:
    i_max = flow.network.circuit.i_max
    return np.asarray(flow.loading * np.where(np.isfinite(i_max), i_max, 0))


def _size(samples: Complexes | Floats) -> Floats:
    parts = samples.view(np.float64) if np.iscomplexobj(samples) else samples
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", parts, parts) / samples.shape[1]))
