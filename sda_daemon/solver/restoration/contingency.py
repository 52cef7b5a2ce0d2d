"""N-1: the restoration after a fault on each branch in turn."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TypedDict

import numpy as np

from sda_daemon.grid import Network, feeders
from sda_daemon.grid.limits import Violation
from sda_daemon.solver.restoration.isolated_grid import IsolatedGrid, Terms
from sda_daemon.solver.restoration.isolation import with_isolating_switches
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


def studied(
    network: Network,
    branches: Iterable[int],
    terms: Terms,
    most_work: float = math.inf,
    explain: bool = False,
) -> Iterator[tuple[Contingency, int]]:
    """Each branch's contingency, and the work that it took. The branches of one zone share theirs."""
    dark, known = ~feeders(network).supplied, dict[int, Contingency]()
    terms = replace(terms, keep_dark=dark if dark.any() else None, confirm=False)
    network = with_isolating_switches(network)
    for k in branches:
        work, id_, name = 0, network.branch_ids[k], network.branch_names[k]
        if k not in known:
            grid = IsolatedGrid(network, [k], terms)
            grid.search.most_work = most_work
            result, work = grid.restoration(), RESTORATION.case_work + grid.search.work
            known[k] = Contingency(
                branch=id_,
                name=name,
                unserved_kw=result.unserved_kw,
                unserved_customers=result.unserved_customers,
                operations=result.operations,
                feasible=result.feasible,
                violations=[] if result.feasible else result.violations,
                binding_limit=result.binding_limit if explain else None,
            )
            same_zone = grid.zone.branches & network.closed & ~network.switchable
            known |= dict.fromkeys(np.flatnonzero(same_zone).tolist(), known[k])
        yield {**known[k], "branch": id_, "name": name}, work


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
        branches, total_kw = branches_at_risk(network), 0.0
        branches.sort(key=lambda k: -self._worst.get(network.branch_ids[k], 0.0))
        for case, work in studied(network, branches, Terms(cure=False), most_work=self._most_work):
            self._worst[case["branch"]] = case["unserved_kw"]
            self.work, total_kw = self.work + work, total_kw + case["unserved_kw"]
            if self.work > self._most_work:
                return math.nan
            if total_kw > most_kw:
                break
        return total_kw


def allowed_kw(reference_kw: float) -> float:
    """The most that is no more than this, but for rounding."""
    return reference_kw * (1 + 1e-9) + 1e-9
