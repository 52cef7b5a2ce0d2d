"""The loads as best known, and how much of each feeder they really show."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from sda_daemon.control.events import Doubt
from sda_daemon.control.telemetry.estimation.least_squares import FeederFit
from sda_daemon.control.telemetry.estimation.pseudo_measurements import SAMPLES
from sda_daemon.grid import Feeders
from sda_daemon.grid.network import BASE_KVA, Bools, Complexes, Floats, Ints, Network

BALANCED = 0.5
"""What a load counts for when only its zone's total is measured."""


@dataclass(frozen=True, eq=False)
class Picture:
    """All arrays are per bus. Coverage is the share of the load that is seen, by size."""

    load_kva: Complexes
    measured: Bools
    seen: Floats  # 1 if measured or fixed by flows, BALANCED, or 0
    feeder: Ints  # the head branch; negative at sources and dark buses
    nominal_kva: Floats
    min_coverage: float
    fits: Sequence[FeederFit] = ()
    carried_errors_kva: Complexes | None = None  # of the estimate from before the last switching

    @cached_property
    def errors_kva(self) -> Complexes | None:
        """Samples of what the loads may be off by, a row for each bus. None where nothing is estimated."""
        carried = self.carried_errors_kva
        if not self.fits:
            return carried
        errors = np.zeros((len(self.seen), SAMPLES), np.complex128) if carried is None else carried.copy()
        for fit in self.fits:
            errors[fit.buses] = BASE_KVA * fit.errors
        return errors

    @cached_property
    def estimated(self) -> Bools:
        """The buses with a load that is no fresh measurement."""
        return ~self.measured & (self._size_kva > 0)

    @cached_property
    def coverage(self) -> float:
        fed = self.feeder >= 0
        total = self._size_kva[fed].sum()
        return float((self._size_kva * self.seen)[fed].sum() / total) if total else 1.0

    @cached_property
    def feeder_coverage(self) -> dict[int, float]:
        """The coverage behind each head branch."""
        heads = np.unique(self.feeder[self.feeder >= 0])
        return dict(zip(heads.tolist(), self._by_head[heads].tolist(), strict=True))

    @cached_property
    def covered(self) -> Bools:
        """The buses whose feeder is seen well enough to be switched automatically."""
        return (self.feeder < 0) | (self._by_head[np.maximum(self.feeder, 0)] >= self.min_coverage - 1e-9)

    @cached_property
    def _size_kva(self) -> Floats:
        return np.where(self.nominal_kva > 0, self.nominal_kva, np.abs(self.load_kva))

    @cached_property
    def _by_head(self) -> Floats:
        head, size = np.maximum(self.feeder, 0), np.where(self.feeder >= 0, self._size_kva, 0.0)
        total = np.bincount(head, size)
        return np.divide(np.bincount(head, size * self.seen), total, out=np.ones(len(total)), where=total > 0)


@dataclass(frozen=True, eq=False)
class ScannedEstimate(Picture):
    """Loads that a replay has estimated from its readings, in the switch state that those were taken in."""

    find_errors_kva: Callable[[], Complexes | None] | None = None

    @classmethod
    def of(cls, scanned: Picture, doubt: Doubt) -> "ScannedEstimate":
        given = {field.name: getattr(scanned, field.name) for field in fields(scanned)}
        return replace(cls(**given), seen=doubt.seen * scanned.seen, find_errors_kva=doubt.errors_kva)

    @cached_property
    def errors_kva(self) -> Complexes | None:
        return self.find_errors_kva() if self.find_errors_kva else None


def sizes_kva(network: Network) -> Floats:
    """How much each bus counts. Where the file gives no loads at all, those that can bear one count alike."""
    size = np.abs(network.load_kva)
    if not size.any():
        size = np.where(network.internal | (network.circuit.v_source != 0), 0.0, 1.0)
    return size


def seen_through(tree: Feeders, metered: Ints, unmeasured: Bools) -> Floats:
    """Cut the grid into zones at the metered branches, and say what each unmeasured load counts for."""
    circuit, cut = tree.network.circuit, np.zeros(len(tree.network.closed) + 1, np.bool_)
    cut[metered] = cut[-1] = True  # the last stands for no parent
    zone = np.where(cut[tree.parent_branch], np.arange(len(unmeasured)), tree.parent_bus)
    while not np.array_equal(higher := zone[zone], zone):
        zone = higher
    for link in tree.links[~cut[tree.links]]:
        zone[zone == zone[circuit.to_bus[link]]] = zone[circuit.from_bus[link]]
    unmetered = np.zeros_like(unmeasured)  # what a source gives is not measured
    unmetered[zone[circuit.sources]] = True
    free = unmeasured & tree.supplied & ~unmetered[zone]
    return np.asarray(free * np.where(np.bincount(zone, free)[zone] == 1, 1.0, BALANCED))
