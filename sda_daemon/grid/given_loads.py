"""Loads as a caller gives them: an array in the order of the buses, or a mapping by id."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from sda_daemon.errors import InputError


class Buses(Protocol):
    @property
    def bus_ids(self) -> tuple[str, ...]: ...
    @property
    def bus_index(self) -> Mapping[str, int]: ...
    @property
    def internal(self) -> NDArray[np.bool_]: ...


def per_bus(network: Buses, given: Any, rest: NDArray[np.float64], name: str) -> NDArray[np.float64]:
    """A bus that a mapping leaves out takes its value from `rest`. Raises InputError."""
    values, buses = rest.copy(), np.flatnonzero(~network.internal)
    if hasattr(given, "items"):
        pairs = [(str(bus), value) for bus, value in given.items()]
        if unknown := [bus for bus, _ in pairs if bus not in network.bus_index]:
            raise InputError(f'{name}: there is no bus "{unknown[0]}"')
        buses, given = (
            np.array([network.bus_index[bus] for bus, _ in pairs], int),
            [value for _, value in pairs],
        )
        if len(set(buses.tolist())) < len(buses):
            raise InputError(f"{name} names a bus twice")
    elif hasattr(given, "__len__") and len(given) == len(rest):
        buses = np.arange(len(rest))
    try:
        numbers = np.asarray(given)
    except ValueError:
        numbers = np.asarray(None)
    if numbers.dtype.kind not in "iuf" or numbers.shape != buses.shape:
        raise InputError(
            f"{name} must be {len(buses)} real numbers in the order of bus_ids, or a mapping by id"
        )
    values[buses] = numbers
    if (bad := np.flatnonzero(~np.isfinite(values) | (network.internal & (values != 0)))).size:
        cause = (
            "is the end of a line, and has no load" if network.internal[bad[0]] else f"has {values[bad[0]]}"
        )
        raise InputError(f'{name}: bus "{network.bus_ids[bad[0]]}" {cause}')
    return values
