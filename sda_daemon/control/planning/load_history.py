"""The past loads in a few rows, from which any state's past loss can be worked out."""

import math

import numpy as np

from sda_daemon.grid.network import Complexes

ROWS = 16


class LoadHistory:
    """Loss is quadratic in the buses' currents, so their principal components give its sum over time."""

    def __init__(self, currents: int) -> None:
        self.hours = 0.0
        self._rows, self._count = np.zeros((2 * ROWS, currents), np.complex128), 0

    @property
    def rows(self) -> Complexes:
        """A state's losses in kW under these add up to the kWh that it would have lost."""
        return self._rows[: self._count]

    def add(self, drawn: Complexes, hours: float, kept: float) -> None:
        """What came before counts on with the share `kept`."""
        if self._count == len(self._rows):
            _, axes = np.linalg.eigh(self._rows @ self._rows.conj().T)
            self._rows[:ROWS], self._count = axes[:, ROWS:].conj().T @ self._rows, ROWS
        self._rows[: self._count] *= math.sqrt(kept)
        self._rows[self._count] = drawn * math.sqrt(hours)
        self._count, self.hours = self._count + 1, self.hours * kept + hours
