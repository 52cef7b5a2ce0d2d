"""SAIFI, SAIDI and energy not supplied. Wherever a tie may help, the restoration decides what stays dark."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from sda_daemon.grid import Network, feeders
from sda_daemon.grid.network import Bools, Floats
from sda_daemon.solver.reliability import rates
from sda_daemon.solver.reliability.model import ReliabilityModel, SwitchingTimes
from sda_daemon.solver.reliability.outages import BY_CREW, STAGES
from sda_daemon.solver.restoration.contingency import Contingency, ContingencyStudy
from sda_daemon.solver.restoration.isolated_grid import Terms
from sda_daemon.solver.restoration.isolation import sections_of, with_isolating_switches, zone_of
from sda_daemon.solver.restoration.planning import plan_restoration
from sda_daemon.solver.tuning import RESTORATION


@dataclass(frozen=True, eq=False)
class Reliability:
    """A year's sums for the supplied buses. They are right for a whole feeder, not for each bus."""

    customers: Floats
    interruptions: Floats  # of customers, like the hours
    hours: Floats
    ens_kwh: Floats
    work: int = 0  # as a `ContingencyStudy` counts it

    def indices(self) -> tuple[float, float, float]:
        """SAIFI, SAIDI in hours, and the energy not supplied. The first two are NaN without customers."""
        customers = float(self.customers.sum()) or np.nan
        return (
            float(self.interruptions.sum()) / customers,
            float(self.hours.sum()) / customers,
            float(self.ens_kwh.sum()),
        )


def contingencies_of(network: Network, branches: list[int]) -> tuple[dict[int, Contingency], int]:
    """By branch, with the customers that the indices count; and the work that they took."""
    if not branches:
        return {}, 0
    study = ContingencyStudy(replace(network, customers=rates.customers(network)), Terms(cure=False))
    return dict(zip(branches, study.cases(branches), strict=True)), study.work


def reliability(
    network: Network,
    times: SwitchingTimes,
    known: Mapping[int, Contingency] | None = None,
    within_limits: bool = True,
) -> Reliability:
    """`known` holds `contingencies_of` the network. Without `within_limits`, any tie may take any load."""
    model, forest = ReliabilityModel(network, times), feeders(network)
    tally, dark = model.tally(network.closed, with_ties=not within_limits), ~forest.supplied
    customers = rates.customers(network).astype(float)
    hours, ens_kwh = tally.hours * customers, tally.hours * model.load_kw
    dark_customers, dark_kw = customers[dark].sum(), model.load_kw[dark].sum()
    work = RESTORATION.case_work
    for stage in STAGES if within_limits else ():
        zone = tally.zone[stage]
        dark_h = np.bincount(zone[zone >= 0], model.wiring.dark_h[stage, zone >= 0], minlength=len(zone))
        plain = np.flatnonzero((dark_h > 0) & tally.is_plain[stage]).tolist()
        cases, more = (
            (known, 0) if known and stage == BY_CREW else contingencies_of(_at_stage(network, stage), plain)
        )
        work += more
        for k in plain:
            bus = max(network.circuit.from_bus[k], network.circuit.to_bus[k], key=forest.feeder.__getitem__)
            hours[bus] += dark_h[k] * (cases[k]["unserved_customers"] - dark_customers)
            ens_kwh[bus] += dark_h[k] * max(cases[k]["unserved_kw"] - dark_kw, 0.0)
        for k in np.flatnonzero((dark_h > 0) & ~tally.is_plain[stage]).tolist():
            left, work = _left_dark(model, k, stage, dark), work + RESTORATION.search_work * len(dark)
            hours += dark_h[k] * left * customers
            ens_kwh += dark_h[k] * left * model.load_kw
    return Reliability(customers * ~dark, tally.interruptions * customers, hours, ens_kwh, work)


def assumptions(network: Network, times: SwitchingTimes) -> Iterator[str]:
    yield from rates.assumptions(network)
    remote, manual = (np.any(network.switchable & (network.remote == kind)) for kind in (True, False))
    ways = [f"{times.remote_h:g} h by remote control"] * bool(remote) + [
        f"{times.manual_h:g} h by a crew"
    ] * bool(manual)
    if ways:
        yield f"switching takes {', and '.join(ways)}"


def _at_stage(network: Network, stage: int) -> Network:
    movable = network.remote | (stage == BY_CREW)
    return replace(network, isolating=network.isolating & movable).at(switchable=network.switchable & movable)


def _left_dark(model: ReliabilityModel, fault: int, stage: int, dark: Bools) -> Bools:
    """Restore with the zone cut out, and with the devices open that have tripped and cannot be put back."""
    network, wiring = with_isolating_switches(_at_stage(model.network, stage)), model.wiring
    tally = model.tally(network.closed, only=fault)
    interrupted, tripped = tally.interruptions > 0, tally.tripped == fault
    zone = zone_of(network.at(closed=network.closed & ~tripped), [fault]).buses
    if tripped[fault] and not wiring.isolates[stage, fault]:  # no switch parts it from the bus below
        zone[[wiring.from_bus[fault], wiring.to_bus[fault]]] = True
        zone = sections_of(
            network.at(closed=network.closed & ~tripped), np.flatnonzero(zone & interrupted).tolist()
        )
    stays_open = (zone[wiring.from_bus] != zone[wiring.to_bus]) | (tripped & ~wiring.recloses[stage])
    state = network.at(closed=network.closed & ~stays_open, switchable=network.switchable & ~stays_open)
    return plan_restoration(state, [fault], keep_dark=dark | zone, before_fault=network).dark & interrupted
