"""What each bus drew before it lost its supply.

Currents fall before a breaker's report arrives. So a bus that goes dark keeps the highest load of a window
that begins well before its supply was last proved.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from sda_daemon.control.clock import Now
from sda_daemon.control.ids import buses_named
from sda_daemon.control.persistent_state import FaultRecord
from sda_daemon.control.telemetry import Picture
from sda_daemon.control.telemetry.estimation.pseudo_measurements import SAMPLES
from sda_daemon.grid.network import Bools, Complexes, Network

BEFORE_S = 30.0
SLOT_S, SLOTS = 10.0, 36
"""The window reaches back no further than these, which outlast the time between two interrogations."""
UNKNOWN_ERROR = 0.15
"""Of an estimated load that is remembered from before a restart, as a share."""


class _Slot(NamedTuple):
    since_s: float
    highest_kva: Complexes
    picture: Picture  # its first


class PreFaultLoads:
    def __init__(self, network: Network, faults: tuple[FaultRecord, ...]) -> None:
        self.kva = network.load_kva  # the last that is believed
        self._read_kva = np.full(len(self.kva), np.nan, complex)  # the last reading that was not nothing
        self.dark_s = np.full(len(self.kva), -np.inf)  # when each was last seen dark
        self._slots = deque[_Slot](maxlen=SLOTS)
        self._supplied = np.ones(len(self.kva), bool)
        self._picture: Picture | None = None
        self._errors_kva: Complexes | None = None
        self._remembered = buses_named(network, (bus for fault in faults for bus in fault.section))
        self._index = network.bus_index
        self.kva = self.before_trips(faults)

    def before_trips(self, faults: tuple[FaultRecord, ...]) -> Complexes:
        """The last loads that are believed, but in these faults' sections those on record."""
        kva = self.kva.copy()
        for fault in faults:
            kva[[self._index[bus] for bus in fault.section]] = np.array(fault.p_kw) + 1j * np.array(
                fault.q_kvar
            )
        return kva

    def follow(self, picture: Picture, supplied: Bools, proved_s: float, now: Now) -> None:
        """`proved_s` is when the switches that have just opened were last reported closed."""
        if (lost := self._supplied & ~supplied).any() and self._slots:
            self._look_back(lost, proved_s - BEFORE_S)
        self.dark_s[~supplied], self._supplied = now.steady_s, supplied
        if picture is self._picture and self._slots and now.steady_s < self._slots[-1].since_s + SLOT_S:
            return
        # A bus that seems dark may have had supply back unseen, so a meter's higher reading counts there.
        rises, self._picture = picture.measured & (picture.load_kva.real > self.kva.real), picture
        np.copyto(
            self._read_kva, picture.load_kva, where=supplied & picture.measured & (picture.load_kva != 0)
        )
        self.kva = np.where(supplied | rises, picture.load_kva, self.kva)
        if not self._slots or now.steady_s >= self._slots[-1].since_s + SLOT_S:
            self._slots.append(_Slot(now.steady_s, self.kva, picture))
        else:
            self._slots[-1] = self._slots[-1]._replace(
                highest_kva=higher(self._slots[-1].highest_kva, self.kva)
            )

    def as_read(self, load_kva: Complexes) -> Complexes:
        """These loads, but no higher than last measured: a violation stood only if it stood under those."""
        return np.where(self._read_kva.real < load_kva.real, self._read_kva, load_kva)

    def forget_guesses(self) -> None:
        """While the FTUs report in, the loads are partly those of the file."""
        self._slots.clear()

    def errors_kva(self, picture: Picture, sections: Bools) -> Complexes | None:
        """Samples of the estimate's errors: in the faults' sections those from before the trip."""
        if picture.errors_kva is None and self._errors_kva is None:
            return None
        errors = (
            np.zeros((len(self.kva), SAMPLES), complex)
            if picture.errors_kva is None
            else picture.errors_kva.copy()
        )
        if self._errors_kva is not None:
            errors[sections] = self._errors_kva[sections]
        vague = sections & self._remembered & picture.estimated
        errors[vague] = UNKNOWN_ERROR * np.outer(self.kva[vague], (-1) ** np.arange(SAMPLES))
        return errors

    def _look_back(self, lost: Bools, since_s: float) -> None:
        """A load holds until the next, so the slot before the window counts too."""
        first = max(sum(slot.since_s <= since_s for slot in self._slots) - 1, 0)
        window = list(self._slots)[first:]
        for slot in window:
            self.kva = np.where(lost, higher(self.kva, slot.highest_kva), self.kva)
        fullest = max(window, key=lambda slot: slot.picture.load_kva.real[lost].sum()).picture
        if (errors := fullest.errors_kva) is not None:
            self._errors_kva = np.where(
                lost[:, None], errors, 0 if self._errors_kva is None else self._errors_kva
            )
        self._remembered &= ~lost


def higher(a: Complexes, b: Complexes) -> Complexes:
    """For each bus, the load with more real power."""
    return np.where(a.real >= b.real, a, b)
