"""Protective devices: which there are, and whether each reaches the buses it protects and can break a fault.

A device protects what hangs on it, up to the next device or the next voltage level.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sda_daemon.grid.compiled import compiled
from sda_daemon.grid.equipment import Equipment, stated_or
from sda_daemon.grid.fault_levels import FaultLevels
from sda_daemon.grid.labels import branch_label, bus_label
from sda_daemon.grid.levels import changes_level
from sda_daemon.grid.network import Bools, Floats, Ints, Network
from sda_daemon.grid.topology import Feeders, feeders
from sda_daemon.grid.violation import Violation

TOLERANCE = 0.01
"""By this share of its limit, a violation that stands may grow."""
_ROUNDING = 1e-9
_NO_DEVICE = -1


def protective(network: Network) -> Bools:
    """The branches that trip: those that say so or have a setting, and by default each feeder's head."""
    circuit, equipment = network.circuit, network.equipment
    heads = network.substation[circuit.from_bus] != network.substation[circuit.to_bus]
    return stated_or(equipment.protective, heads | (equipment.min_fault_a > 0)) > 0


class _Reach(NamedTuple):
    """By device with a setting."""

    share: Floats  # the least fault current that it must clear, as a share of its setting
    bus: Ints  # where that fault is


class Protection:
    """The limits that one grid's devices set, for any of its states.

    They are numbered: first the reach of each of `reaching`, then the duty of each of `breaking`.
    """

    def __init__(self, network: Network) -> None:
        self._network, circuit, equipment = network, network.circuit, network.equipment
        self._levels, self._trips = FaultLevels(network), protective(network)
        self.reaching: Ints = np.flatnonzero(self._trips & (equipment.min_fault_a > 0))
        self.breaking: Ints = np.flatnonzero(equipment.breaking_ka > 0)
        self.count = len(self.reaching) + len(self.breaking)
        base_ka = self._levels.base_ka[circuit.to_bus]
        self._setting = (equipment.min_fault_a / 1000 / base_ka)[self.reaching]
        self._rating = (equipment.breaking_ka / base_ka)[self.breaking]
        # The breaker before a substation's transformer protects the busbar behind it.
        within = network.substation[circuit.from_bus] & network.substation[circuit.to_bus]
        self._ends_zone = changes_level(network) & ~within

    @classmethod
    def of(cls, network: Network) -> "Protection | None":
        """None if no device has a setting."""
        if not network.equipment.has_settings:
            return None
        known: Protection | None = network.derived.get("protection")
        return known or network.derived.setdefault("protection", cls(network))

    def part(self, by_limit: Floats) -> Floats:
        """Its own limits among all those of a `Flow`."""
        return by_limit[len(by_limit) - self.count :]

    def widened(self, by: Floats) -> Equipment:
        """The settings with which each limit is wider by this much."""
        equipment = self._network.equipment
        setting_a, rating_ka = equipment.min_fault_a.copy(), equipment.breaking_ka.copy()
        setting_a[self.reaching] *= (1 - by[: len(self.reaching)]).clip(_ROUNDING)
        rating_ka[self.breaking] *= 1 + by[len(self.reaching) :]
        return replace(equipment, min_fault_a=setting_a, breaking_ka=rating_ka)

    def excess(self, closed: Bools) -> Floats:
        """By limit: how far it is passed in this state, as a share of it. 0 where it is kept or not known."""
        forest = feeders(self._network.at(closed=closed))
        excess = np.concatenate([1 - self._reach(forest).share, self._duty(forest) - 1])
        return np.where(excess > _ROUNDING, excess, 0.0)

    def allowance(self, *starts: Bools) -> Floats:
        """By limit: one that these states keep may not be passed, and no other by much more than in them."""
        standing: Floats = np.max([self.excess(closed) for closed in starts], axis=0)
        return standing + TOLERANCE * (standing > 0)

    def violations(self, excess: Floats, at_the_start: Floats) -> list[Violation]:
        """The limits that are passed, the furthest first."""
        network, found = self._network, []
        passed = np.flatnonzero(excess)
        for n in passed[np.argsort(-excess[passed], kind="stable")].tolist():
            k, is_reach = self._device(n), n < len(self.reaching)
            limit = float((network.equipment.min_fault_a if is_reach else network.equipment.breaking_ka)[k])
            found.append(
                Violation(
                    kind="reach" if is_reach else "breaking",
                    id=network.branch_ids[k],
                    name=network.branch_names[k],
                    value=limit * float(1 - excess[n] if is_reach else 1 + excess[n]),
                    limit=limit,
                    standing=bool(at_the_start[n]),
                )
            )
        return found

    def breach(self, closed: Bools, allowed: Floats) -> str | None:
        """Say which limit a state passes by more than is allowed; the furthest, if there are several."""
        return next(self.breaches(closed, allowed), None)

    def breaches(self, closed: Bools, allowed: Floats | float = 0.0) -> Iterator[str]:
        excess, network = self.excess(closed), self._network
        if not len(passed := np.flatnonzero(excess > allowed + _ROUNDING)):
            return
        weakest = self._reach(feeders(network.at(closed=closed))).bus
        for n in passed[np.argsort((allowed - excess)[passed], kind="stable")].tolist():
            device = branch_label(network, k := self._device(n))
            if n < len(self.reaching):
                setting_a, bus = network.equipment.min_fault_a[k], bus_label(network, int(weakest[n]))
                drawn_a = setting_a * (1 - excess[n])
                needs = f"{device} needs {setting_a:g} A to trip"
                yield f"a fault at {bus} may draw only {drawn_a:.0f} A, and {needs}"
            else:
                rating_ka = network.equipment.breaking_ka[k]
                yield f"{device} may see {rating_ka * (1 + excess[n]):.2f} kA, and can break {rating_ka:g} kA"

    def _device(self, limit: int) -> int:
        return int(np.concatenate([self.reaching, self.breaking])[limit])

    def _reach(self, forest: Feeders) -> _Reach:
        if not len(self.reaching):
            return _Reach(np.empty(0), self.reaching)
        current, bus = _weakest(
            *(forest.order, forest.parent_bus, forest.parent_branch, self._network.line_of),
            *(self._trips, self._ends_zone, self._levels.least(forest)),
        )
        share, circuit = np.ones(len(current)), self._network.circuit
        share[self.reaching] = current[self.reaching] / self._setting
        for link in forest.links.tolist():
            # A pair's loop only raises the currents of the radial states round it, which are judged instead.
            loop = [link, *forest.path(circuit.from_bus[link], circuit.to_bus[link])]
            if self._network.switchable[loop].any():
                share[loop] = 1.0
        return _Reach(share[self.reaching], bus[self.reaching])

    def _duty(self, forest: Feeders) -> Floats:
        """The higher fault level of each closed device's two ends, as a share of its rating."""
        if not len(at := self.breaking):
            return np.empty(0)
        network, current = forest.network, self._levels.highest(forest)
        current[np.isinf(current)] = np.nan
        at_from, at_to = current[network.circuit.from_bus[at]], current[network.circuit.to_bus[at]]
        seen = np.where(network.transformer[at], at_to, np.fmax(at_from, at_to))
        return np.asarray(seen / self._rating * network.closed[at])


@compiled
def _weakest(
    order: Ints,
    parent_bus: Ints,
    parent_branch: Ints,
    line_of: Ints,
    trips: Bools,
    ends_zone: Bools,
    current: Floats,
) -> tuple[Floats, Ints]:
    """By device: the least current among the buses that it protects, and that bus."""
    device, least, where = (
        np.full(len(current), _NO_DEVICE),
        np.full(len(trips), np.inf),
        np.full(len(trips), 0),
    )
    for bus in order:
        k = parent_branch[bus]
        if k < 0:
            continue
        above = device[parent_bus[bus]]
        if trips[k]:
            device[bus] = k
        elif above != _NO_DEVICE and (not ends_zone[k] or line_of[above] == k):
            device[bus] = above
        if device[bus] != _NO_DEVICE and current[bus] < least[device[bus]]:
            least[device[bus]], where[device[bus]] = current[bus], bus
    return least, where
