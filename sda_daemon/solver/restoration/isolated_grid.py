"""A network with a zone cut out, and the best state that a safe order leads to from there."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sda_daemon.errors import InputError
from sda_daemon.grid import Flow, Network, feeders, power_flow
from sda_daemon.grid.flow import WITHIN_LIMITS
from sda_daemon.grid.levels import branch_levels, fed_backwards
from sda_daemon.grid.network import Bools
from sda_daemon.solver.ordering.order import Order, Step
from sda_daemon.solver.ordering.orderer import order_between
from sda_daemon.solver.ordering.safety import TieLimits
from sda_daemon.solver.restoration.beam import RestorationSearch, restoration_objective, worth_of
from sda_daemon.solver.restoration.growth import tidied
from sda_daemon.solver.restoration.isolation import sections_of, zone_of
from sda_daemon.solver.restoration.restored import Restoration
from sda_daemon.solver.trace import Trace
from sda_daemon.solver.tuning import EFFORTS


class IsolatedGrid:
    def __init__(
        self,
        network: Network,
        branches: Sequence[int],
        keep_dark: Bools | None,
        tie_limits: TieLimits,
        cold_load: float,
        effort: int,
        confirm: bool = True,
    ) -> None:
        """With `confirm`, the network's engine solves each state that is offered, and each on the way."""
        if not (isinstance(cold_load, int | float | np.number) and 1 <= cold_load < math.inf):
            raise InputError(f"cold_load must be a factor of 1 or more, not {cold_load!r}")
        if effort not in EFFORTS:
            raise InputError(f"effort must be 1, 2 or 3, not {effort!r}")
        self._network, self._tie_limits, circuit = network, tie_limits, network.circuit
        self.zone = zone = zone_of(network, branches)
        cut = network.closed & ~zone.bounds & ~zone.feeds
        dark = ~feeders(network.at(closed=cut)).supplied
        self._isolated = zone.buses
        if keep_dark is not None:
            self._isolated = zone.buses | sections_of(network, np.flatnonzero(keep_dark & dark).tolist())
        at_from, at_to = self._isolated[circuit.from_bus], self._isolated[circuit.to_bus]
        self._usable = network.switchable & ~(network.out_of_phase | zone.bounds | at_from | at_to)
        cold = dark & (network.load_kva.real > 0)
        loaded = network.at(load_kva=network.load_kva * np.where(cold, cold_load, 1), closed=cut)
        self.before, own = power_flow(network), power_flow(loaded)
        self.start = own
        if confirm and network.engine is not None:
            self.before = self.before.confirmed()
            self.start = self.before.of(loaded)
        parted = cut & (at_from == at_to)
        searched = replace(own, network=loaded.at(closed=parted, switchable=self._usable))
        objective = restoration_objective(network, dark)
        self.search = RestorationSearch(searched, objective, worth_of(network, dark, objective), effort)
        opens = np.flatnonzero(zone.bounds & network.closed).tolist()
        opens.sort(key=lambda k: (not network.remote[k], network.branch_ids[k]))
        steps = [Step("isolate", open=k) for k in opens]
        steps[-1:] = [step.leading_to(self.start) for step in steps[-1:]]  # until then the zone is on
        self.isolation = Order("restore", network.closed, tuple(steps), len(steps))

    def restoration(self) -> Restoration:
        end, order = self.best(self.isolating_first)
        return Restoration(**self.fields(self.before, end, order or self.isolation))

    def isolating_first(self, end: Flow) -> Order:
        rest = order_between(self.start, end.network.closed, self._tie_limits, "restore", end=end)
        return self.isolation.then(rest)

    def best(self, order_to: Callable[[Flow], Order]) -> tuple[Flow, Order | None]:
        """The best state to which a whole order is found, and that order; None if there is none to any."""
        ways: dict[bytes, tuple[Flow, Order | None]] = {}

        def way_to(closed: Bools) -> tuple[Flow, Order | None]:
            if (key := closed.tobytes()) not in ways:
                end = self.start.at(tidied(self.start.at(closed), self.start.network.closed))
                order = order_to(end) if self._sound(end) else None
                ways[key] = end, None if order and order.blocked else order
            return ways[key]

        end, order = way_to(self.search.run())
        if order is None:  # seldom, so only now is every good state asked for its order
            end, order = way_to(self.search.run(lambda closed: way_to(closed)[1] is not None))
        return end, order

    def _sound(self, end: Flow) -> bool:
        """Whether the whole grid's flow bears the search out, and no bus is fed through a lower level."""
        network, restored = self._network, end.supplied & ~self.start.supplied
        if end.violation > self.start.violation * (1 + 1e-9) + end.precision - WITHIN_LIMITS:
            return False
        closes = end.network.closed & ~network.closed
        if not restored.any() or network.base_kv[restored].max() <= branch_levels(network)[closes].min():
            return True
        by_design = fed_backwards(network) | fed_backwards(network.at(closed=~network.out_of_phase))
        return not (fed_backwards(end.network) & ~by_design).any()

    def fields(self, before: Flow, end: Flow, order: Order) -> dict[str, Any]:
        return {
            "before": before,
            "after": end,
            "order": order,
            "trace": Trace(),
            "zone": self.zone,
            "isolated": self._isolated,
            "usable": self._usable,
        }
