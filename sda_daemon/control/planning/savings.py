"""The present loss beside that of the normal state, and the energy that the difference adds up to."""

import math

from sda_daemon.control.clock import Now
from sda_daemon.control.persistent_state import Memory
from sda_daemon.control.planning.shadow import Shadow
from sda_daemon.grid import Flow, Network, power_flow
from sda_daemon.grid.network import Bools

STORE_S = 3600.0
"""The sums go to the journal this often, and at a clean stop."""


class Savings:
    def __init__(self, normal: Network, memory: Memory) -> None:
        self.present: Flow | None = None
        self.normal_loss_kw = math.nan
        self.shadow = shadow = Shadow(memory)
        self.stored_kwh, self.stored_missed = memory.energy_saved_kwh, (shadow.missed_kwh, shadow.wear)
        self._normal = normal
        self._saved_kwh, self._since_s, self._stored_s = memory.energy_saved_kwh, 0.0, -math.inf
        self._saving_kw = self._booked_kw = 0.0

    def update(self, present: Flow) -> None:
        """Take the power flow of a new switch state or of new loads."""
        self.present, normal, network = present, present, present.network
        if network.closed.tobytes() != self._normal.closed.tobytes():
            normal = power_flow(network.at(closed=self._normal.closed))
        self.normal_loss_kw = normal.loss_kw
        self._saving_kw = normal.loss_kw - present.loss_kw

    def book(self, counts: bool, now: Now) -> None:
        """Add up the time so far, and go on at the present saving if it `counts`."""
        self._saved_kwh, self._since_s = self.saved_kwh(now), now.steady_s
        self._booked_kw = self._saving_kw if counts and math.isfinite(self._saving_kw) else 0.0
        if now.steady_s >= self._stored_s + STORE_S:
            self.store(now)

    def store(self, now: Now) -> None:
        self.stored_kwh, self._stored_s = self.saved_kwh(now), now.steady_s
        self.stored_missed = self.shadow.missed_by(now.steady_s), self.shadow.wear

    def saved_kwh(self, now: Now) -> float:
        return self._saved_kwh + self._booked_kw * (now.steady_s - self._since_s) / 3600

    def flow_with(self, closed: Bools) -> Flow | None:
        """The present power flow. The account itself does not follow each step of a plan."""
        if self.present is None or self.present.network.closed.tobytes() == closed.tobytes():
            return self.present
        return power_flow(self.present.network.at(closed=closed))
