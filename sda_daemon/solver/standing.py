"""Violations that stand at the start: how far a state may pass a limit, and what counts as a cure.

Each function takes and gives excesses by limit, as `Flow.excess` has them.
"""

import numpy as np

from sda_daemon.grid import Flow, Network
from sda_daemon.grid.limits import kinds_of
from sda_daemon.grid.network import Floats
from sda_daemon.grid.protection import TOLERANCE
from sda_daemon.grid.solution import OVERLOAD

RELIEF = 0.95
LEAST_RELIEF_PU, LEAST_RELIEF_OF_RATING = 0.002, 0.01
"""A cure is material if it ends a violation, or leaves no more than that share and takes off this much."""
TOLERANCE_PU, TOLERANCE_OF_RATING = 0.001, TOLERANCE
"""By so much a standing violation may grow. To undo that is too little to be a cure."""


def allowance(network: Network, standing: Floats) -> Floats:
    """No limit that is kept may be broken, and no broken one by much more."""
    return standing + _by_kind(network, TOLERANCE_PU, TOLERANCE_OF_RATING) * (standing > 0)


def is_allowed(flow: Flow, start: Flow) -> bool:
    """Beside a start that has no power flow, any state that has one is."""
    if flow.feasible or not (flow.converged and start.converged):
        return flow.converged
    return keeps_to(flow, allowance(flow.network, start.excess))


def keeps_to(flow: Flow, most: Floats) -> bool:
    return flow.converged and bool((flow.excess <= most + flow.precision * (most > 0)).all())


def cures(flow: Flow, start: Flow) -> bool:
    """Whether a state is allowed, and a material cure of some violation of the start."""
    return eases(flow, start) and is_allowed(flow, start)


def eases(flow: Flow, other: Flow) -> bool:
    """Whether a state is a material cure of some violation of the other, whatever else it breaks."""
    if other.feasible or not flow.converged:
        return False
    relieved = _relieved(flow.network, other.excess)
    return not other.converged or bool(((other.excess > 0) & (flow.excess <= relieved)).any())


def as_good_as(network: Network, cure: Floats, standing: Floats | None) -> Floats:
    """The most that a state may pass each limit by, if it is to be no worse than the `cure` but for trifles.

    It is then allowed too, and cures all that the other does. `standing` is None if it is not known.
    """
    most: Floats = np.maximum(cure / RELIEF, cure + _least_relief(network)) * (cure > 0)
    if standing is None:
        return most
    relieved = _relieved(network, standing)
    return np.minimum(most, np.where(cure <= relieved, relieved, allowance(network, standing)))


def standing_in(start: Flow) -> Floats | None:
    return start.excess if start.converged else None


def _relieved(network: Network, excess: Floats) -> Floats:
    return np.minimum(RELIEF * excess, excess - _least_relief(network)).clip(0)


def _least_relief(network: Network) -> Floats:
    return _by_kind(network, LEAST_RELIEF_PU, LEAST_RELIEF_OF_RATING)


def _by_kind(network: Network, of_voltage: float, of_rating: float) -> Floats:
    return np.where(kinds_of(network) >= OVERLOAD, of_rating, of_voltage)
