"""How often each branch fails, how long its repair takes, and how many customers each bus has."""

from collections.abc import Iterator

import numpy as np

from sda_daemon.grid import Network
from sda_daemon.grid.equipment import stated_or
from sda_daemon.grid.generation import gross_load_kva
from sda_daemon.grid.network import Bools, Floats, Ints

FAULTS_PER_KM_YEAR, REPAIR_H = 0.065, 5.0
"""Those of the 11 kV lines of the Roy Billinton Test System (Allan, Billinton and others, 1991)."""


def faults_per_year(network: Network) -> Floats:
    """As stated, or else by the length. In a file that gives neither for any line, each counts as 1 km."""
    equipment = network.equipment
    length_km = stated_or(equipment.length_km, 0.0) if _states_any(network) else _lines(network) * 1.0
    return stated_or(equipment.faults_per_year, FAULTS_PER_KM_YEAR * length_km)


def repair_h(network: Network) -> Floats:
    return stated_or(network.equipment.repair_h, REPAIR_H)


def customers(network: Network) -> Ints:
    """As stated. In a file that states none, each bus with a load has one."""
    if network.customers.any():
        return network.customers
    return np.asarray(gross_load_kva(network).real > 1e-9, np.int64)


def assumptions(network: Network) -> Iterator[str]:
    """What was taken for the figures that the file lacks."""
    equipment, rate = network.equipment, f"{FAULTS_PER_KM_YEAR} faults a year"
    unrated, has_length = np.isnan(equipment.faults_per_year), ~np.isnan(equipment.length_km)
    if not _states_any(network):
        yield f"no line has a length_km or faults_per_year, so each is taken to have {rate}"
    elif count := int(np.count_nonzero(unrated & has_length)):
        yield f"{rate} per km, on the {_counted(count, 'line')} without faults_per_year"
    sound = (_lines(network) & _states_any(network) | network.transformer) & unrated & ~has_length
    if count := int(np.count_nonzero(sound & network.closed)):
        what = "transformer" if network.transformer[sound & network.closed].all() else "branch"
        yield f"no faults on the {_counted(count, what)} with neither faults_per_year nor length_km"
    if count := int(np.count_nonzero(np.isnan(equipment.repair_h) & (faults_per_year(network) > 0))):
        yield f"a repair takes {REPAIR_H:g} h, on the {_counted(count, 'branch')} without repair_h"
    if not network.customers.any():
        yield "no bus has customers, so each with a load counts as one"


def _counted(count: int, what: str) -> str:
    return what if count == 1 else f"{count:,} {what}{'es' if what == 'branch' else 's'}"


def _lines(network: Network) -> Bools:
    return np.asarray((network.circuit.z != 0) & ~network.transformer & (network.equipment.of_source != 1))


def _states_any(network: Network) -> bool:
    equipment = network.equipment
    return not np.isnan(np.fmax(equipment.length_km, equipment.faults_per_year)[~network.transformer]).all()
