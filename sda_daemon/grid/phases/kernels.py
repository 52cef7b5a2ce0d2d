"""Where the three-phase kernels are, for those that call them by address."""

import numpy as np

from sda_daemon.grid.network import Circuit
from sda_daemon.grid.numba_extensions import address_of
from sda_daemon.grid.phases.feeder import solve_step
from sda_daemon.grid.phases.pricing import price_exchanges
from sda_daemon.grid.solution import Solution

_found: list[tuple[int, int]] = []


def addresses(circuit: Circuit, place: np.dtype[np.void]) -> tuple[int, int]:
    """Those of the flow and of the prices. The first call compiles them, or loads them from the cache."""
    if not _found:
        whole, real, complexes = np.empty(0, np.int64), np.empty(0), np.empty(0, np.complex128)
        rows, closed = np.empty((0, 0), np.int64), np.empty(0, bool)
        solution = Solution(complexes, complexes, whole, whole, np.empty((0, 0)), complexes, real)
        flow = address_of(
            solve_step, circuit, complexes, real, closed, np.empty(0, place), rows, solution, True
        )
        _found.append((flow, address_of(price_exchanges, circuit, solution, 0, 0, rows, real, real)))
    return _found[0]
