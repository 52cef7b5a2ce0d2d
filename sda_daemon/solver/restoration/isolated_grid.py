"""A network with a zone cut out, and the best state that a safe order leads to from there."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np

from sda_daemon.errors import InputError
from sda_daemon.grid import Flow, Network, feeders, power_flow
from sda_daemon.grid.flow import WITHIN_LIMITS
from sda_daemon.grid.generation import without_generation
from sda_daemon.grid.levels import branch_levels, fed_backwards, least_supply_kv, on_levels
from sda_daemon.grid.limits import widened
from sda_daemon.grid.network import Bools
from sda_daemon.solver.ordering.disconnectors import while_dead
from sda_daemon.solver.ordering.order import Order, Step, state_after
from sda_daemon.solver.ordering.orderer import order_between
from sda_daemon.solver.ordering.safety import TieLimits, worse_limit, worst_of
from sda_daemon.solver.restoration.growth import tidied
from sda_daemon.solver.restoration.isolation import sections_of, zone_of
from sda_daemon.solver.restoration.restored import Restoration
from sda_daemon.solver.restoration.search import RestorationSearch, restoration_objective, worth_of
from sda_daemon.solver.standing import allowance, cures
from sda_daemon.solver.trace import Trace
from sda_daemon.solver.tuning import check_effort


@dataclass(frozen=True, eq=False)
class Terms:
    """What a restoration may do, beside the fault that it is for."""

    keep_dark: Bools | None = None
    tie_limits: TieLimits = field(default_factory=TieLimits)
    cold_load: float = 1.0
    effort: int = 1
    levels_kv: Sequence[float] | None = None  # for all switches but those that isolate
    before_fault: Network | None = None  # whose violations stand; by default those of the present state
    beside: Sequence[Flow] = ()  # other states, whose violations stand too
    confirm: bool = True  # the network's engine solves each state that is offered, and each on the way
    cure: bool = True  # whether to spend operations on what changes nobody's supply, as a standing violation
    most_work: float = math.inf  # of one search
    moved_live: bool = False  # the load is moved before the zone is cut out, so its generation stays on

    def __post_init__(self) -> None:
        if not (isinstance(self.cold_load, int | float | np.number) and 1 <= self.cold_load < math.inf):
            raise InputError(f"cold_load must be a factor of 1 or more, not {self.cold_load!r}")
        check_effort(self.effort)

    def picking_up(self, network: Network, dark: Bools) -> Network:
        """With the cold load of these buses."""
        if self.cold_load == 1:
            return network
        cold = dark & (network.load_kva.real > 0)
        return network.at(load_kva=network.load_kva * np.where(cold, self.cold_load, 1))


class IsolatedGrid:
    def __init__(
        self, network: Network, branches: Sequence[int], terms: Terms, solved: Flow | None = None
    ) -> None:
        """`solved` is the network's own flow, for a caller that has it."""
        self.zone = zone = zone_of(network, branches)
        network = network.at(switchable=network.switchable & (zone.bounds | ~network.isolating))
        self._network, self._terms, circuit = network, terms, network.circuit
        cut = network.closed & ~zone.bounds & ~zone.feeds
        self._least_kv = cache(partial(least_supply_kv, network))
        self._dark = dark = ~feeders(network.at(closed=cut)).supplied
        self._isolated = zone.buses
        if terms.keep_dark is not None:
            self._isolated = zone.buses | sections_of(
                network, np.flatnonzero(terms.keep_dark & dark).tolist()
            )
        at_from, at_to = self._isolated[circuit.from_bus], self._isolated[circuit.to_bus]
        self._usable = self._in_scope() & ~(network.out_of_phase | zone.bounds | at_from | at_to)
        self._parted = cut & (at_from == at_to)
        steps = self._isolating_steps()
        loaded = network if terms.moved_live else without_generation(network, self._dark_during(steps))
        self._generates = loaded is not network
        loaded = terms.picking_up(loaded, dark).at(closed=cut)
        self.before = power_flow(network) if solved is None else solved.of(network)
        own = self.before.of(loaded)
        standing = self._as_before_the_fault(self.before)
        self.start = own
        if terms.confirm and network.engine is not None:
            self.before = self.before.confirmed()
            self.start = self.before.of(loaded)
        self._pre_fault = standing if self.start is own else self._as_before_the_fault(self.before)
        self._objective = restoration_objective(network, dark)
        self._worth = worth_of(network, dark, self._objective)
        self._own, self._standing = own, standing if standing.converged and not standing.feasible else None
        self.search = self._search(self._standing is not None and not terms.cure)
        steps[-1:] = [step.leading_to(self.start) for step in steps[-1:]]  # until then the zone is on
        self.isolation = Order("restore", network.closed, tuple(steps), len(steps))

    def _as_before_the_fault(self, present: Flow) -> Flow:
        before = present if self._terms.before_fault is None else present.of(self._terms.before_fault)
        return worst_of(before, *self._terms.beside) if self._terms.beside and before.converged else before

    def _in_scope(self) -> Bools:
        """By default, a fault above the distribution levels is restored there too."""
        network, circuit, dark = self._network, self._network.circuit, self._dark
        levels = on_levels(network, self._terms.levels_kv)
        if self._terms.levels_kv is None and not (levels | ~self.zone.bounds).all():
            levels = np.ones_like(levels)
        return (
            network.switchable & levels & (network.load_break | dark[circuit.from_bus] & dark[circuit.to_bus])
        )

    def _search(self, forgiving: bool) -> RestorationSearch:
        """One that is `forgiving` lets the standing violations stay."""
        own, terms = self._own, self._terms
        if forgiving and self._standing:
            own = widened(own, allowance(self._network, self._standing.excess))
        start = replace(own, network=own.network.at(closed=self._parted, switchable=self._usable))
        return RestorationSearch(
            start, self._objective, self._worth, self._least_kv, terms.effort, terms.most_work
        )

    def _isolating_steps(self) -> list[Step]:
        network, zone = self._network, self.zone
        opens = np.flatnonzero(zone.bounds & network.closed).tolist()
        opens.sort(key=lambda k: (not network.remote[k], network.branch_ids[k]))
        steps = [Step("isolate", open=k) for k in opens if network.load_break[k]]
        rest = network.at(closed=state_after(network.closed & ~zone.feeds, steps))
        return steps + while_dead(rest, [k for k in opens if not network.load_break[k]])

    def _dark_during(self, steps: list[Step]) -> Bools:
        """What is cut off, and what loses its supply while a disconnector opens."""
        opens = [step for step in steps if step.close < 0]
        if len(opens) == len(steps):
            return self._dark
        closed = state_after(self._network.closed & ~self.zone.feeds, opens)
        return ~feeders(self._network.at(closed=closed)).supplied

    def restoration(self) -> Restoration:
        end, order = self.best(self.isolating_first)
        return Restoration(**self.fields(self.before, end, order or self.isolation))

    def isolating_first(self, end: Flow) -> Order:
        rest = order_between(self.start, end.network.closed, self._terms.tie_limits, "restore", end=end)
        return self.isolation.then(rest)

    def best(self, order_to: Callable[[Flow], Order]) -> tuple[Flow, Order | None]:
        """The best state to which a whole order is found, and that order; None if there is none to any."""
        ways: dict[bytes, tuple[Flow, Order | None]] = {}

        def way_to(closed: Bools) -> tuple[Flow, Order | None]:
            if (key := closed.tobytes()) not in ways:
                end = self.start.at(tidied(self.start.at(closed), self.start.network.closed))
                order = order_to(end) if self.sound(end) else None
                ways[key] = end, None if order and order.blocked else order
            return ways[key]

        def holds(closed: Bools) -> bool:
            end, order = way_to(closed)
            return order is not None and not self._breach_with_generation(end)

        strict = self.search if self._standing and self._terms.cure else None
        if strict:
            closed = strict.run(in_part=False)
            if strict.complete and holds(closed):  # nothing supplies more, or cures more
                return way_to(closed)
            self.search = self._search(forgiving=True)
        end, order = way_to(self.search.run())
        if order is None:  # seldom, so only now is every good state asked for its order
            end, order = way_to(self.search.run(lambda closed: way_to(closed)[1] is not None))
        if order and self._terms.cure and self._breach_with_generation(end):
            again = copy(self.search)  # the first one's rank stays what can be supplied
            closed = again.run(holds, in_part=not again.complete)
            if holds(closed) and self._worth @ way_to(closed)[0].supplied >= self._worth @ end.supplied:
                end, order = way_to(closed)
        if strict and order and not end.feasible:
            cured, way = way_to(
                strict.closed if self.search.complete else strict.relieved(self.search.closed)
            )
            if way and cures(cured, end) and self._worth @ cured.supplied >= self._worth @ end.supplied:
                return cured, way
        return end, order

    def _breach_with_generation(self, end: Flow) -> str | None:
        """The limit that this state breaks once the generators are back, and the cold load is over."""
        if not (self._generates and end.converged):
            return None
        later = end.of(self._network.at(closed=end.network.closed))
        return worse_limit(later, worst_of(end, self._pre_fault))

    def _outside(self, flow: Flow) -> float:
        """The violation, without what stood before the fault."""
        if self._pre_fault.feasible or not (flow.converged and self._pre_fault.converged):
            return flow.violation
        return float((flow.excess - allowance(self._network, self._pre_fault.excess)).clip(0).sum())

    def sound(self, end: Flow) -> bool:
        """Whether the whole grid's flow bears the search out, and no bus is fed through a lower level."""
        network, restored = self._network, end.supplied & ~self.start.supplied
        if self._outside(end) > self._outside(self.start) * (1 + 1e-9) + end.precision - WITHIN_LIMITS:
            return False
        closes = end.network.closed & ~network.closed
        if not restored.any() or network.base_kv[restored].max() <= branch_levels(network)[closes].min():
            return True
        return not self._least_kv()[fed_backwards(end.network)].any()

    def fields(self, before: Flow, end: Flow, order: Order) -> dict[str, Any]:
        return {
            "before": before,
            "after": end,
            "order": order,
            "trace": Trace(),
            "pre_fault": self._pre_fault,
            "zone": self.zone,
            "isolated": self._isolated,
            "usable": self._usable,
            "when_generation_returns": self._breach_with_generation(end) if self._terms.cure else None,
        }
