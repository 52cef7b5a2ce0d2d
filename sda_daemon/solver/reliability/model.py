"""One grid's faults and switching times, for any of its states."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from sda_daemon.errors import InputError
from sda_daemon.grid import Network, feeders
from sda_daemon.grid.generation import gross_load_kva
from sda_daemon.grid.levels import changes_level, highest_fed_kv
from sda_daemon.grid.network import Bools, Ints
from sda_daemon.grid.protection import protective
from sda_daemon.solver.ordering.disconnectors import operable
from sda_daemon.solver.reliability import rates
from sda_daemon.solver.reliability.outages import STAGES, Tally, Tree, Wiring, tally_outages


@dataclass(frozen=True)
class SwitchingTimes:
    """From the fault until supply is back by switching."""

    remote_h: float = 0.1
    manual_h: float = 1.0

    def __post_init__(self) -> None:
        for name, hours in vars(self).items():
            if not (isinstance(hours, Real) and 0 <= float(hours) < math.inf):
                raise InputError(f"{name} must be a time of 0 hours or more, not {hours!r}")
        if self.remote_h > self.manual_h:
            raise InputError(f"remote_h ({self.remote_h:g}) must not be above manual_h ({self.manual_h:g})")


class ReliabilityModel:
    """By topology alone. That is exact unless a limit keeps a tie from taking all that it could reach."""

    def __init__(self, network: Network, times: SwitchingTimes = SwitchingTimes()) -> None:
        self.network, self.load_kw, circuit = network, gross_load_kva(network).real, network.circuit
        by_crew = network.at(switchable=network.switchable | network.isolating)
        by_remote = by_crew.at(switchable=by_crew.switchable & network.remote)
        isolates = np.stack([operable(by_remote), operable(by_crew)])
        rate, repair_h = rates.faults_per_year(network), rates.repair_h(network)
        remote_h, manual_h = np.minimum(times.remote_h, repair_h), np.minimum(times.manual_h, repair_h)
        if network.remote.all():  # the crew finds nothing left to switch
            manual_h = remote_h
        self.wiring = Wiring(
            *(circuit.from_bus, circuit.to_bus, circuit.first, circuit.incident),
            trips=protective(network),
            screens=changes_level(network),
            lower_end=_lower_ends(network),
            substation=network.substation,
            isolates=isolates,
            restores=isolates & network.switchable & network.load_break & ~network.out_of_phase,
            recloses=np.stack([network.remote, np.ones_like(network.remote)]),
            feeds_kv=highest_fed_kv(network),
            base_kv=network.base_kv,
            rate=rate,
            first_h=rate * remote_h,
            dark_h=rate * np.stack([manual_h - remote_h, repair_h - manual_h]),
        )

    def ens_kwh(self, closed: Bools) -> float:
        """The energy that a state is expected not to supply in a year."""
        return float(self.tally(closed).hours @ self.load_kw)

    def tally(self, closed: Bools, with_ties: bool = True, only: int | None = None) -> Tally:
        """As `tally_outages`. With `only`, of the faults that trip what one on this branch does."""
        state, wiring = self.network.at(closed=closed), self.wiring
        if only is not None:
            wiring = wiring._replace(rate=(np.arange(len(closed)) == only) * 1.0)
        forest, buses, branches = feeders(state), len(self.load_kw), len(closed)
        live = forest.supplied
        ties: Ints = np.flatnonzero(~state.closed & live[wiring.from_bus] & live[wiring.to_bus])
        spares = np.concatenate([forest.links, ties])
        by_stage = np.full((len(STAGES), branches), -1), np.zeros((len(STAGES), branches), bool)
        tally = Tally(
            np.zeros(buses), np.zeros(buses), *by_stage, np.full(branches, -1), np.full(branches, -1)
        )
        tree = Tree(state.closed, forest.order, forest.parent_bus, forest.parent_branch, spares)
        tally_outages(wiring, tree, with_ties, tally)
        return tally


def _lower_ends(network: Network) -> Ints:
    a, b = network.circuit.from_bus, network.circuit.to_bus
    of_transformer = np.where(
        changes_level(network), np.where(network.base_kv[a] < network.base_kv[b], a, b), -1
    )
    inside = network.substation
    return np.where(inside[a] != inside[b], np.where(inside[a], b, a), of_transformer)
