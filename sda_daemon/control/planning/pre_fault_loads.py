"""What each bus drew when it last had supply. A dark bus's meter reads nothing, and says nothing of that."""

import numpy as np

from sda_daemon.control.persistent_state import FaultRecord
from sda_daemon.grid.network import Bools, Complexes, Network

LEAST_SHARE = 0.005
"""A reading below this share of the last may come from a meter that has lost supply before we know it."""


class PreFaultLoads:
    def __init__(self, network: Network, faults: tuple[FaultRecord, ...]) -> None:
        self.kva = network.load_kva.copy()
        for fault in faults:
            self.kva[[network.bus_index[bus] for bus in fault.section]] = np.array(
                fault.p_kw
            ) + 1j * np.array(fault.q_kvar)
        self._taken: Complexes | None = None

    def follow(self, load_kva: Complexes, supplied: Bools, measured: Bools) -> None:
        """A bus that seems dark may have had supply back unseen, so a meter's higher reading counts there."""
        if load_kva is not self._taken:
            self._taken = load_kva
            reads = np.abs(load_kva) > LEAST_SHARE * np.abs(self.kva)
            rises = measured & reads & (load_kva.real > self.kva.real)
            # In doubt, count on the load that there was, and not on the generation.
            np.copyto(self.kva, load_kva, where=rises | (supplied & (reads | (self.kva.real < 0))))
