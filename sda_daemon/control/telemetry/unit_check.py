"""Holds every kind of measurement against the nominal loads, and says which feeders a wrong unit spoils."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from sda_daemon.control.settings import TelemetrySettings
from sda_daemon.control.telemetry.estimation.meters import MeterPoints, per_ampere
from sda_daemon.control.telemetry.plausibility import over_fed_buses
from sda_daemon.control.telemetry.readings import NOBODY, Magnitudes, Powers
from sda_daemon.control.telemetry.units import Expected, UnitWatch, WrongUnit
from sda_daemon.grid import DARK, Feeders
from sda_daemon.grid.network import BASE_KVA, Bools, Complexes, Network

_UNKNOWN_LOAD_A = 5.0  # where the file gives no loads at all
_OF_POWER, _OF_CURRENT = ("MW for kW", "W for kW"), ("kA for A", "mA for A")


class UnitCheck:
    def __init__(self, network: Network, settings: TelemetrySettings, points: MeterPoints) -> None:
        self._points, self._has_loads = points, bool(network.load_kva.any())
        self._leeway = max(settings.plausible_factor / TelemetrySettings().plausible_factor, 1.0)
        self._loads = UnitWatch(points.loads, "loads", *_OF_POWER)
        self._on_branches = (
            UnitWatch(points.flows, "flows", *_OF_POWER),
            UnitWatch(points.heads, "flows", *_OF_POWER),
            UnitWatch(points.flow_currents, "currents", *_OF_CURRENT),
            UnitWatch(points.head_currents, "currents", *_OF_CURRENT),
        )
        self._voltages = UnitWatch(points.voltages, "voltages", "", "V for kV, or kV for per unit")
        kva_per_a = BASE_KVA * per_ampere(network, np.arange(len(network.bus_ids)))
        self._kva_per_a = kva_per_a[network.circuit.from_bus]
        if self._has_loads:  # a generator says nothing: it passes through every small value at dawn
            self._size_kva = np.abs(network.load_kva) * (network.load_kva.real > 0)
        else:
            self._size_kva = _UNKNOWN_LOAD_A * kva_per_a * ~network.internal
        self._generation_kva = np.abs(network.load_kva) * (network.load_kva.real < 0)
        self._loads.usual_kva[:] = network.load_kva if self._has_loads else self._size_kva
        self._tree: Feeders | None = None
        self._at_buses: Expected
        self._behind: Expected | None = None  # worked out when needed, for each switch state
        self._alert: list[tuple[UnitWatch, Expected]] = []  # the watches that suspect something

    def believed_loads(self, tree: Feeders, steady_s: float) -> Complexes:
        """Judge every reading. Returns the loads, with the last believed value in place of a wrong one."""
        if tree is not self._tree:
            group = tree.feeder - DARK
            feeder_kva = np.asarray(np.bincount(group, self._size_kva)[group], np.float64)
            self._at_buses = Expected(
                self._size_kva, np.sign(self._size_kva), tree.feeder, feeder_kva, self._generation_kva
            )
            self._tree, self._behind = tree, None
        loads, at_buses, load_kva = self._loads, self._at_buses, self._points.loads.kva.copy()
        if np.count_nonzero(dead := self._points.voltages.dead):
            at_buses = at_buses._replace(feeder=np.where(dead, DARK, at_buses.feeder))
        loads.review(load_kva, at_buses, self._leeway, steady_s)
        if np.count_nonzero(loads.points.doubted):
            guessed = not self._has_loads and loads.usual_kva == self._size_kva  # fit only to judge by
            np.copyto(load_kva, np.where(guessed, 0, loads.usual_kva), where=loads.small | loads.large)
        watched = [(loads, at_buses), *self._review_meters(tree, load_kva, steady_s)]
        self._alert = [(watch, each) for watch, each in watched if np.count_nonzero(watch.suspected)]
        return load_kva

    @property
    def due_s(self) -> float:
        """When a suspicion will have lasted, or a refused reading be stale."""
        return min((watch.due_s for watch, _ in self._alert), default=np.inf)

    def findings(self) -> list[WrongUnit]:
        """One for each quantity and unit, as of the last picture."""
        ftus: dict[tuple[str, str], frozenset[int]] = {}
        for watch, _ in self._alert:
            for quantity, likely, senders in watch.findings():
                ftus[quantity, likely] = senders | ftus.get((quantity, likely), frozenset())
        return [WrongUnit(*kind, senders) for kind, senders in ftus.items()]

    def spoilt(self, confirmed: bool) -> Bools | None:
        """The buses of the feeders with a suspected reading, or with a confirmed one."""
        heads = {
            head
            for watch, expected in self._alert
            for head in expected.feeder[watch.confirmed if confirmed else watch.suspected].tolist()
            if head >= 0
        }
        return np.isin(self._at_buses.feeder, list(heads)) if heads else None

    def _review_meters(
        self, tree: Feeders, load_kva: Complexes, steady_s: float
    ) -> Iterator[tuple[UnitWatch, Expected]]:
        meters: tuple[Powers | Magnitudes, ...] = self._points[:4]
        in_use = [pair for pair in zip(self._on_branches, meters, strict=True) if pair[1].in_use]
        if in_use:
            known_kva, expected = load_kva if load_kva.any() else self._size_kva, self._of_branches(tree)
            drawn_kva = cache(lambda: np.abs(over_fed_buses(tree, known_kva)))
        for watch, points in in_use:
            kva = points.kva if isinstance(points, Powers) else points.value * self._kva_per_a
            watch.review(kva, expected, self._leeway, steady_s, drawn_kva)
            yield watch, expected
        if (voltages := self._points.voltages).in_use and voltages.refused_ftu.max() > NOBODY:
            unjudged = self._at_buses._replace(size_kva=np.zeros(len(load_kva)))  # only refusals count
            self._voltages.review(voltages.value, unjudged, self._leeway, steady_s)
            yield self._voltages, unjudged

    def _of_branches(self, tree: Feeders) -> Expected:
        if self._behind is None:
            buses, fed = self._at_buses, tree.parent_branch >= 0
            feeder, feeder_kva = np.full(len(self._kva_per_a), DARK), np.zeros(len(self._kva_per_a))
            feeder[tree.parent_branch[fed]] = buses.feeder[fed]
            feeder_kva[tree.parent_branch[fed]] = buses.feeder_kva[fed]
            size_kva, loads = over_fed_buses(tree, buses.size_kva), over_fed_buses(tree, buses.loads)
            self._behind = Expected(size_kva, loads, feeder, feeder_kva)
            for watch in self._on_branches:
                watch.usual_kva[:] = size_kva
        return self._behind
