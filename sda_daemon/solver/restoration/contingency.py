"""N-1: the restoration after a fault on each branch in turn."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TypedDict

import numpy as np

from sda_daemon.grid import Network, feeders, power_flow
from sda_daemon.grid.generation import without_generation
from sda_daemon.grid.levels import on_levels
from sda_daemon.grid.limits import Violation, widened
from sda_daemon.grid.network import Floats
from sda_daemon.solver.restoration.back_feeding import OPERATIONS, UNSERVED_KW, back_fed
from sda_daemon.solver.restoration.isolated_grid import IsolatedGrid, Terms
from sda_daemon.solver.restoration.isolation import with_isolating_switches
from sda_daemon.solver.restoration.restored import Restoration
from sda_daemon.solver.standing import allowance
from sda_daemon.solver.tuning import RESTORATION


class Contingency(TypedDict):
    branch: str
    name: str | None
    unserved_kw: float
    unserved_customers: int
    operations: int
    feasible: bool
    violations: list[Violation]
    binding_limit: str | None  # what keeps more from being supplied


def branches_at_risk(network: Network) -> list[int]:
    """The lines and transformers that are closed and live."""
    live = network.closed & feeders(network).supplied[network.circuit.from_bus]
    branches: list[int] = np.flatnonzero(live & (network.line_of == np.arange(len(live)))).tolist()
    return branches


class ContingencyStudy:
    """The contingencies of one state. Most need no search, and those of one zone share theirs."""

    def __init__(self, network: Network, terms: Terms) -> None:
        self._flow = flow = power_flow(with_isolating_switches(network))
        self._terms = replace(terms, keep_dark=None if flow.supplied.all() else ~flow.supplied, confirm=False)
        self._known: dict[int, Restoration] = {}
        self.work, self.most_work = 0, math.inf

    def back_fed(self, branches: Sequence[int]) -> Floats:
        """As `back_feeding.back_fed`. The cure of a standing violation takes a search."""
        flow, terms, network = self._flow, self._terms, self._flow.network
        everywhere = np.ones(len(network.bus_ids), bool)
        off = without_generation(network, everywhere)
        scope = on_levels(network, terms.levels_kv)
        if not flow.converged or (terms.cure and not flow.feasible) or off.circuit is not network.circuit:
            return np.tile([0.0, 0.0, -1.0], (len(branches), 1))
        if not flow.feasible:
            flow = widened(flow, allowance(network, flow.excess))
        self.work += len(branches) * RESTORATION.back_feed_work
        picked_up_kva, generates = terms.picking_up(off, everywhere).load_kva, off is not network
        return back_fed(flow, np.array(branches, np.int64), scope, picked_up_kva, generates and terms.cure)

    def restoration(self, branch: int) -> Restoration:
        if branch not in self._known:
            network = self._flow.network
            grid = IsolatedGrid(network, [branch], self._terms, self._flow)
            grid.search.most_work = self.most_work
            same_zone = np.flatnonzero(grid.zone.branches & network.closed & ~network.switchable)
            self._known = dict.fromkeys([branch, *same_zone.tolist()], grid.restoration())
            self.work += RESTORATION.case_work + grid.search.work
        return self._known[branch]

    def cases(self, branches: Sequence[int]) -> Iterator[Contingency]:
        network = self._flow.network
        for k, (kw, customers, operations) in zip(branches, self.back_fed(branches).tolist(), strict=True):
            found = self.restoration(k) if operations < 0 else None
            yield Contingency(
                branch=network.branch_ids[k],
                name=network.branch_names[k],
                unserved_kw=found.unserved_kw if found else kw,
                unserved_customers=found.unserved_customers if found else int(customers),
                operations=found.operations if found else int(operations),
                feasible=not found or found.feasible,
                violations=found.violations if found and not found.feasible else [],
                binding_limit=found.binding_limit if found else None,
            )


def worst_first(found: Iterable[Contingency]) -> list[Contingency]:
    """By the load left dark; among equals, those that end outside the limits, then the most operations."""
    return sorted(
        found, key=lambda c: (-round(c["unserved_kw"], 6), c["feasible"], -c["operations"], c["branch"])
    )


class Exposure:
    """The load that a state's contingencies leave dark, in sum. It counts the work of finding out."""

    def __init__(self, most_work: float = math.inf) -> None:
        self.work, self._most_work = 0, most_work
        self._worst: dict[str, float] = {}

    def of(self, network: Network, most_kw: float = math.inf) -> float:
        """In kW. It stops once the sum is past `most_kw`, and gives NaN once the work is past its most."""
        study, branches = ContingencyStudy(network, Terms(cure=False)), branches_at_risk(network)
        study.work, study.most_work = self.work, self._most_work
        least = study.back_fed(branches)
        total_kw, ids = float(least[:, UNSERVED_KW].sum()), network.branch_ids
        searched = np.flatnonzero(least[:, OPERATIONS] < 0).tolist()
        for n in sorted(searched, key=lambda n: -self._worst.get(ids[branches[n]], 0.0)):
            if total_kw > most_kw or study.work > self._most_work:
                break
            self._worst[ids[branches[n]]] = more_kw = (
                study.restoration(branches[n]).unserved_kw - least[n, UNSERVED_KW]
            )
            total_kw += more_kw
        self.work = study.work
        return math.nan if self.work > self._most_work else total_kw


def allowed_kw(reference_kw: float) -> float:
    """The most that is no more than this, but for rounding."""
    return reference_kw * (1 + 1e-9) + 1e-9
