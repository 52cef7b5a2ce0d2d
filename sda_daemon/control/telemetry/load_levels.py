"""A first guess of unmeasured loads in a grid with generation, for the estimate to start from.

An ampere has no direction, and a bus's net load in the file says little of a night or a calm. But across a
grid, consumption, rooftop generation and power plants each rise and fall together, and feeders mix them
differently. So all the meters together show the three levels, and with them which way each current flows.
"""

from typing import NamedTuple

import numpy as np

from sda_daemon.control.telemetry.estimation.meters import HEAD, VOLTAGE, Meters
from sda_daemon.control.telemetry.plausibility import over_fed_buses
from sda_daemon.grid import Feeders, Network, power_flow
from sda_daemon.grid.generation import gross_load_kva
from sda_daemon.grid.network import BASE_KVA, Bools, Complexes, Floats, Ints

PLANT = 3.0
"""A bus is a plant if it generates this many times its own load, and this many times the usual generator."""
_LEVELS = np.vstack(
    [
        np.ones(3),  # as in the file
        np.stack(
            np.meshgrid(
                np.geomspace(0.05, 1.6, 14),
                [0.0, 0.05, 0.12, 0.22, 0.35, 0.5, 0.7, 0.9],
                [0.03, 0.12, 0.25, 0.45, 0.7, 0.95],
            )
        )
        .reshape(3, -1)
        .T,
    ]
)
"""The candidates: rows of consumption, rooftops and plants, as shares of the file's."""
# How far a feeder's consumption and rooftops, and a single plant, stray from a candidate.
_SPREAD = _LEVELS * [0.15, 0.2, 0.3] + [0.0, 0.02, 0.05]
_SPREAD[0] /= 10
_FOR_THE_FILE = 4.0  # the logarithm of its weight beside any other candidate
_LEAST_VARIANCE, _OUTLIER, _MOST_MISFIT = 25.0, 1e-9, 8.0
_MOST_WITNESSES, _MOST_CANDIDATES = 24, 32


def parts_kva(network: Network) -> Complexes:
    """Each bus's load in the file, in three rows that add up to it: consumption, rooftops and plants."""
    consumed = gross_load_kva(network)
    generated = network.load_kva - consumed
    size_kw = -generated.real
    usual_kw = np.median(size_kw[size_kw > 0]) if (size_kw > 0).any() else 0.0
    is_plant = size_kw > PLANT * np.maximum(consumed.real, usual_kw)
    return np.array([consumed, generated * ~is_plant, generated * is_plant])


class _Zones(NamedTuple):
    """What lies behind each meter that a part of the tree hangs on."""

    rows: Ints  # of the meters
    branch: Ints
    outward: Floats  # -1 where it counts the flow towards the source
    voltage_pu: Floats
    idle_kva: Complexes  # what flows with no load at all
    parts_kva: Complexes  # a row for each part
    squares: Floats  # the same, of which each part's variance is a multiple
    of_bus: Ints  # the nearest meter above a bus that is to be guessed, or -1


class LoadLevels:
    def __init__(self, network: Network) -> None:
        self._parts_kva = parts_kva(network)
        self._generates = self._parts_kva[1:].real.any(axis=0)
        self._key: tuple[object, ...] = ()
        self._zones: _Zones | None = None
        self._guess_kva, self._read = network.load_kva.copy(), np.empty((2, 0), complex)

    def guess(
        self, load_kva: Complexes, free: Bools, meters: Meters, tree: Feeders, model: Network
    ) -> tuple[Complexes, Bools]:
        """The loads, with those that are `free` and metered set by the levels; and which those are.

        A guess stands until its own meter is read again, so that one reading calls for one feeder's fit.
        """
        if not (free & self._generates).any():
            return load_kva, np.zeros_like(free)
        key = (tree.parent_branch.tobytes(), free.tobytes(), meters.kind.tobytes(), meters.element.tobytes())
        read = np.array([meters.value, meters.ts])
        news = np.ones(len(meters.ts), bool) if key != self._key else (read != self._read).any(axis=0)
        if key != self._key or self._zones is None:
            self._key, self._zones = key, self._zones_of(free, meters, tree, model)
        zones, self._read = self._zones, read
        if (buses := np.flatnonzero(np.append(news[zones.rows], False)[zones.of_bus])).size:
            known_kva = np.where(zones.of_bus >= 0, 0, load_kva)
            given_kva = zones.idle_kva + over_fed_buses(tree, known_kva)[zones.branch]
            level, pull = _levels(zones, meters.where(zones.rows), given_kva)
            own, parts = zones.of_bus[buses], self._parts_kva[:, buses]
            sizes_kw = np.vstack([zones.parts_kva.real[:2, own], parts.real[2]])
            self._guess_kva[buses] = ((level[:, own] + pull[:, own] * sizes_kw).clip(0) * parts).sum(axis=0)
        return np.where(zones.of_bus >= 0, self._guess_kva, load_kva), zones.of_bus >= 0

    def _zones_of(self, free: Bools, meters: Meters, tree: Feeders, model: Network) -> _Zones:
        outward = tree.parent_branch[meters.far_bus] == meters.element
        on_tree = (meters.kind != VOLTAGE) & (outward | (tree.parent_branch[meters.bus] == meters.element))
        rows = np.flatnonzero(on_tree)
        rows = rows[np.unique(meters.element[rows], return_index=True)[1]]  # a power before a current
        branch, bus = meters.element[rows], meters.bus[rows]
        zone, own = {-1: -1}, dict(zip(branch.tolist(), range(len(rows)), strict=True))
        family = (each[tree.order].tolist() for each in (tree.parent_bus, tree.parent_branch))
        for child, parent, k in zip(tree.order.tolist(), *family, strict=True):
            zone[child] = own.get(k, zone[parent])
        of_bus = np.where(free, [zone.get(n, -1) for n in range(len(free))], -1)
        parts = self._parts_kva * (of_bus >= 0)
        behind = np.array([over_fed_buses(tree, part)[branch] for part in parts])
        squares = np.vstack([behind.real[:2] ** 2, over_fed_buses(tree, parts.real[2] ** 2)[branch]])
        idle = power_flow(model.at(load_kva=0 * model.load_kva, closed=tree.network.closed))
        sign = np.where(outward[rows], 1.0, -1.0)
        idle_kva = np.where(model.circuit.from_bus[branch] == bus, idle.from_kva[branch], idle.to_kva[branch])
        voltage_pu = np.nan_to_num(np.abs(idle.voltage_pu[bus]), nan=1.0)
        return _Zones(rows, branch, sign, voltage_pu, np.nan_to_num(sign * idle_kva), behind, squares, of_bus)


def _levels(zones: _Zones, meters: Meters, given_kva: Complexes) -> tuple[Floats, Floats]:
    """For each part and meter: the mean level, and what it gains for each kW of the part's size."""
    is_power = meters.kind <= HEAD
    read_kva = BASE_KVA * meters.value * np.where(is_power, zones.outward, zones.voltage_pu)

    def weighed(candidates: Ints | slice, rows: Ints | slice) -> tuple[Floats, Floats, Floats, Floats]:
        """A row for each candidate: how likely each way of the flow is, its misfit, and that of Q."""
        spread, read = _SPREAD[candidates] ** 2, read_kva[rows]
        mean = _LEVELS[candidates] @ zones.parts_kva[:, rows] + given_kva[rows]
        variance = spread @ zones.squares[:, rows] + _LEAST_VARIANCE
        size_kw = np.sqrt((read.real**2 - ~is_power[rows] * mean.imag**2).clip(0))
        misfit = np.array([size_kw, -size_kw]) - mean.real
        possible = ~is_power[rows] | np.array([read.real >= 0, read.real < 0])
        likely = np.exp(-0.5 * misfit**2 / variance) * possible[:, None] + 1e-100 * possible[:, None]
        beyond = ~is_power[rows] * (np.abs(mean.imag) - read.real).clip(0) ** 2
        beyond /= 2 * (spread[:, :1] * zones.squares[0, rows] + _LEAST_VARIANCE)
        return likely, misfit / variance, variance, np.minimum(beyond, _MOST_MISFIT)

    likely, _, variance, beyond = weighed(
        slice(None), np.argsort(-zones.squares.sum(axis=0))[:_MOST_WITNESSES]
    )
    score = (np.log(likely.sum(axis=0) / np.sqrt(variance) + _OUTLIER) - beyond).sum(axis=1)
    score[0] += _FOR_THE_FILE
    best = np.argpartition(-score, _MOST_CANDIDATES)[:_MOST_CANDIDATES]
    likely, pull, _, _ = weighed(best, slice(None))
    weight = np.exp(score[best] - score.max())[:, None] * likely / likely.sum(axis=0)
    inward = weight[1].sum(axis=0) > weight[0].sum(axis=0)
    weight, pull = np.where(inward, weight[1], weight[0]), np.where(inward, pull[1], pull[0])
    weight /= weight.sum(axis=0)
    return _LEVELS[best].T @ weight, _SPREAD[best].T ** 2 @ (weight * pull)
