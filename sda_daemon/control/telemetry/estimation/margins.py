"""What the estimate's errors mean for a switch state: margins on its limits, and doubt about its loss.

A margin belongs to a state. A metered head is well known now, and no longer once load has moved onto it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sda_daemon.control.telemetry.estimation.sensitivity import Subtree
from sda_daemon.grid import Flow, Network, feeders
from sda_daemon.grid.network import BASE_KVA, Bools, Complexes, Floats, frozen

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

    def applied(self, start: Flow) -> Network:
        """The start's network with tighter limits. What is within a margin already may only get no worse."""
        network, circuit, v = start.network, start.network.circuit, np.abs(start.voltage_pu)
        if not start.converged:
            return network
        i_max, v_min, v_max, carried = circuit.i_max, circuit.v_min, circuit.v_max, _carried(start)
        tight = circuit._replace(
            i_max=frozen(
                np.minimum(i_max, np.maximum(np.maximum(i_max - self.current, i_max / 100), carried))
            ),
            v_min=frozen(np.maximum(v_min, np.minimum(v_min + self.voltage, v))),
            v_max=frozen(np.minimum(v_max, np.maximum(v_max - self.voltage, v))),
        )
        return replace(network, circuit=tight)


class StateErrors:
    """The linear answer of one state to samples of the loads' errors."""

    def __init__(self, flow: Flow, errors_kva: Complexes) -> None:
        self._flow, tree = flow, feeders(flow.network)
        self._part = part = Subtree(tree, tree.order)
        self._voltage = flow.voltage_pu[part.buses, None]
        self._down, self._in_links = part.currents(
            (errors_kva[part.buses] / (BASE_KVA * self._voltage)).conj()
        )
        self._fed = part.branch >= 0

    @property
    def margins(self) -> Margins:
        part, network = self._part, self._flow.network
        current, voltage = np.zeros(len(network.branch_ids)), np.zeros(len(network.bus_ids))
        series = self._flow.solution.current
        for branches, errors in (
            (part.branch[self._fed], self._down[self._fed]),
            (part.links, self._in_links),
        ):
            # An error across a current hardly changes its size, unless the current is small beside it.
            along = (errors * np.exp(-1j * np.angle(series[branches, None]))).real
            current[branches] = np.maximum(
                _size(along), _size(errors) - np.abs(series[branches]) / LIMIT_SIGMAS
            )
        voltage[part.buses] = _size((part.above(part.z * self._down) / self._voltage).real)
        return Margins(LIMIT_SIGMAS * current, LIMIT_SIGMAS * voltage)

    @property
    def loss_kw(self) -> Floats:
        """The error of the loss in each sample."""
        part, circuit, series = self._part, self._flow.network.circuit, self._flow.solution.current
        down = series[part.branch] * np.where(circuit.to_bus[part.branch] == part.buses, 1, -1)
        change = (part.z.real[:, 0] * down.conj()) @ self._down
        change += (circuit.z.real * series.conj())[part.links] @ self._in_links
        return np.asarray(2 * BASE_KVA * change.real)


def margins_of(start: Flow, states: list[Bools], errors_kva: Complexes) -> Margins | None:
    """The widest that any of these states needs."""
    margins = None
    for flow in map(start.at, states):
        if flow.converged:
            margins = StateErrors(flow, errors_kva).margins.widened(margins)
    return margins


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
    return np.asarray(np.sqrt(np.mean(np.abs(samples) ** 2, axis=1)))
