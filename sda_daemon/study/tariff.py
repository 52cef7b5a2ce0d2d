"""What lost energy and switching cost."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from sda_daemon.control.settings import CREW_COST as CREW_COST
from sda_daemon.errors import InputError
from sda_daemon.grid.network import Floats, Network

MAX_AMOUNT = 1e12
OPERATION_COST = 1.0


@dataclass(frozen=True)
class Tariff:
    price_per_kwh: float = 0.10
    operation_cost: float = OPERATION_COST  # of a remote switch
    crew_cost: float = CREW_COST  # of any other
    currency: str = "EUR"

    def per_operation(self, network: Network) -> Floats:
        return np.where(network.remote, float(self.operation_cost), float(self.crew_cost))


def checked_amount(name: str, value: object) -> float:
    """A caller's figure, which must be a number from 0 up."""
    if not isinstance(value, Real) or not 0 <= float(value) <= MAX_AMOUNT:
        raise InputError(f"{name} must be a number from 0 to {MAX_AMOUNT:g}, not {value!r}")
    return float(value)
