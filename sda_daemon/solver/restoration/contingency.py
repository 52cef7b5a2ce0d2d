"""N-1: the restoration after a fault on each branch in turn."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TypedDict

import numpy as np

from sda_daemon.grid import Network, feeders, power_flow
from sda_daemon.grid.generation import without_generation
from sda_daemon.grid.levels import on_levels
from sda_daemon.grid.limits import widened
from sda_daemon.grid.network import Floats, Ints
from sda_daemon.grid.violation import Violation
from sda_daemon.solver.restoration.back_feeding import back_fed
from sda_daemon.solver.restoration.isolated_grid import IsolatedGrid, Terms
from sda_daemon.solver.restoration.isolation import with_isolating_switches
from sda_daemon.solver.restoration.zones import OPERATIONS, unserved_by_bus, zones_of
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
        self.flow = flow = power_flow(with_isolating_switches(network))
        self._terms = replace(terms, keep_dark=None if flow.supplied.all() else ~flow.supplied, confirm=False)
        self._known: dict[int, Contingency] = {}
        self.work, self.most_work = 0, terms.most_work

    def without_search(self, branches: Sequence[int]) -> Floats:
        """An outcome for each, as `back_fed` gives it. Without `cure`, only what stays dark is asked for."""
        network, lines = self.flow.network, np.array(branches, np.int64)
        zones, found = zones_of(network, lines), np.zeros((len(lines), 3))
        spur = zones.is_spur & (not self._terms.cure)
        _, first, same = np.unique(zones.number[~spur], return_index=True, return_inverse=True)
        found[spur, :OPERATIONS], found[~spur] = zones.below[spur], self._back_fed(lines[~spur][first])[same]
        found[:, :OPERATIONS] += unserved_by_bus(network)[~self.flow.supplied].sum(axis=0)
        return found

    def _back_fed(self, lines: Ints) -> Floats:
        """The cure of a standing violation takes a search."""
        flow, terms, network = self.flow, self._terms, self.flow.network
        everywhere, sizes = np.ones(len(network.bus_ids), bool), flow.solution.scores[:, 6]
        off = without_generation(network, everywhere)
        self.work += len(lines) * RESTORATION.back_feed_flows * int(sizes @ sizes / len(everywhere))
        unfit = not flow.converged or (terms.cure and not flow.feasible) or off.circuit is not network.circuit
        if unfit or self.work > self.most_work:
            return np.tile([0.0, 0.0, -1.0], (len(lines), 1))
        flow = flow if flow.feasible else widened(flow, allowance(network, flow.excess))
        picked_up_kva, generates = terms.picking_up(off, everywhere).load_kva, off is not network
        return back_fed(
            flow, lines, on_levels(network, terms.levels_kv), picked_up_kva, generates and terms.cure
        )

    def restored(self, branch: int, explain: bool = False) -> Contingency:
        """By a search. It has the id and the name of the first branch of its zone that was asked for."""
        if branch not in self._known:
            network = self.flow.network
            grid = IsolatedGrid(network, [branch], self._terms, self.flow)
            found = grid.restoration()
            case = Contingency(
                branch=network.branch_ids[branch],
                name=network.branch_names[branch],
                unserved_kw=found.unserved_kw,
                unserved_customers=found.unserved_customers,
                operations=found.operations,
                feasible=found.feasible,
                violations=found.violations if explain and not found.feasible else [],
                binding_limit=found.binding_limit if explain else None,
            )
            same_zone = np.flatnonzero(grid.zone.branches & network.closed & ~network.switchable)
            self._known |= dict.fromkeys([branch, *same_zone.tolist()], case)
            self.work += (
                RESTORATION.case_work + len(network.closed) * RESTORATION.case_flows + grid.search.work
            )
        return self._known[branch]

    def cases(self, branches: Sequence[int], explain: bool = False) -> Iterator[Contingency]:
        """Only with `explain` do they name violations and the binding limit."""
        ids, names = self.flow.network.branch_ids, self.flow.network.branch_names
        for k, (kw, customers, operations) in zip(
            branches, self.without_search(branches).tolist(), strict=True
        ):
            if operations < 0:
                yield {**self.restored(k, explain), "branch": ids[k], "name": names[k]}
                continue
            yield Contingency(
                branch=ids[k],
                name=names[k],
                unserved_kw=kw,
                unserved_customers=int(customers),
                operations=int(operations),
                feasible=True,
                violations=[],
                binding_limit=None,
            )


def worst_first(found: Iterable[Contingency]) -> list[Contingency]:
    """By the load left dark; among equals, those that end outside the limits, then the most operations."""
    return sorted(
        found, key=lambda c: (-round(c["unserved_kw"], 6), c["feasible"], -c["operations"], c["branch"])
    )
