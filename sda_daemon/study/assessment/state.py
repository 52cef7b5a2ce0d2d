"""The assessment of one switch state. Each figure is worked out when it is first asked for."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sda_daemon.grid import Flow, Network, feeders
from sda_daemon.grid.fault_levels import FaultLevels
from sda_daemon.grid.limits import violations
from sda_daemon.grid.violation import Violation
from sda_daemon.solver.ordering.order import finite
from sda_daemon.solver.reliability import SwitchingTimes, indices
from sda_daemon.solver.restoration.contingency import Contingency, branches_at_risk
from sda_daemon.study.assessment.by_feeder import FeederFigures, by_feeder, fault_assumptions
from sda_daemon.study.assessment.hosting import hosting_kw


@dataclass(frozen=True, eq=False, repr=False)
class Assessment:
    """A figure is NaN where it is not known, and infinite where nothing bounds it."""

    normal: Network  # whose violations count as standing
    flow: Flow
    times: SwitchingTimes

    def __repr__(self) -> str:
        return f"<Assessment {self.network.name!r}: {len(self.open_branches)} branches open>"

    @property
    def network(self) -> Network:
        """In the state that is assessed."""
        return self.flow.network

    @property
    def open_branches(self) -> list[str]:
        return self.network.open_branches

    @property
    def saifi(self) -> float:
        """The interruptions of the mean customer in a year."""
        return self._reliability.indices()[0]

    @property
    def saidi_h(self) -> float:
        """The hours for which the mean customer is without supply in a year."""
        return self._reliability.indices()[1]

    @property
    def ens_kwh(self) -> float:
        """The energy not supplied in a year, at these loads."""
        return self._reliability.indices()[2]

    @property
    def unserved_n1_kw(self) -> float:
        """The load that stays dark after restoration, summed over a fault on each live branch."""
        return math.fsum(case["unserved_kw"] for case in self._contingencies.values())

    @property
    def worst_n1_kw(self) -> float:
        """The most that one of those faults leaves dark."""
        return max((case["unserved_kw"] for case in self._contingencies.values()), default=0.0)

    @cached_property
    def buses(self) -> dict[str, list[Any]]:
        """The columns `id`, `name`, `fault_ka_max`, `fault_ka_min` and `hosting_kw`, for the file's buses."""
        network, own = self.network, np.flatnonzero(~self.network.internal).tolist()
        levels, forest = FaultLevels(network), feeders(network)
        return {
            "id": [network.bus_ids[bus] for bus in own],
            "name": [network.bus_names[bus] for bus in own],
            "fault_ka_max": (levels.highest(forest) * levels.base_ka)[own].tolist(),
            "fault_ka_min": (levels.least(forest) * levels.base_ka)[own].tolist(),
            "hosting_kw": hosting_kw(self.flow)[own].tolist(),
        }

    @cached_property
    def by_head(self) -> dict[int, FeederFigures]:
        return by_feeder(self.network, self.flow, self._reliability)

    @property
    def feeders(self) -> dict[str, list[Any]]:
        """The columns `id` and `name` of each feeder's head, and those of `FeederFigures`."""
        rows = self.by_head
        return {
            "id": [self.network.branch_ids[head] for head in rows],
            "name": [self.network.branch_names[head] for head in rows],
            **{name: [row[n] for row in rows.values()] for n, name in enumerate(FeederFigures._fields)},
        }

    @cached_property
    def violations(self) -> list[Violation]:
        return violations(self.network, self.flow.excess, self.flow.at(self.normal.closed).excess)

    @property
    def feasible(self) -> bool:
        return self.flow.converged and not self.violations

    @property
    def assumed(self) -> list[str]:
        """What was taken for the data that the file lacks, and which figures are not known."""
        said = [*fault_assumptions(self.network), *indices.assumptions(self.network, self.times)]
        if self.network.has_phases:
            said.append("the hosting capacity of a three-phase grid is not known")
        elif not self.flow.converged:
            said.append("the hosting capacity is not known, as the power flow has no solution")
        return said

    def to_dict(self) -> dict[str, Any]:
        """The object of `sda assess --json`. What is NaN or infinite becomes null."""
        totals = ("saifi", "saidi_h", "ens_kwh", "unserved_n1_kw", "worst_n1_kw")
        return {
            "open_branches": self.open_branches,
            "loss_kw": finite(self.flow.loss_kw),
            **{name: finite(getattr(self, name)) for name in totals},
            "feasible": self.feasible,
            "violations": self.violations,
            "assumed": self.assumed,
            "feeders": _without_nan(self.feeders),
            "buses": _without_nan(self.buses),
        }

    @cached_property
    def _contingencies(self) -> dict[int, Contingency]:
        return indices.contingencies_of(self.network, branches_at_risk(self.network))[0]

    @cached_property
    def _reliability(self) -> indices.Reliability:
        return indices.reliability(self.network, self.times, self._contingencies)


def _without_nan(columns: dict[str, list[Any]]) -> dict[str, list[Any]]:
    return {
        name: [finite(x) if isinstance(x, float) else x for x in cells] for name, cells in columns.items()
    }
