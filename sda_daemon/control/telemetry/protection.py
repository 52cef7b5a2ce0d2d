"""What protection reports: breakers that have locked out, and where fault current has passed."""

from collections.abc import Sequence

import numpy as np

from sda_daemon.control.telemetry.counts import Verdict
from sda_daemon.control.telemetry.positions import Positions
from sda_daemon.control.telemetry.readings import Points, Stamp
from sda_daemon.grid.network import Bools, Network
from sda_daemon.protocol.telemetry import FaultPassage, Position, Telemetry

RECLOSING_S = 180.0
"""A reclosing cycle takes no longer. An indicator that has said yes for longer tells of an earlier fault."""
TOGETHER_S, STAMPED_TOGETHER_S = 0.25, 1.0
"""Reports that arrive, and are stamped, this close together count as made at one time."""


class ProtectionSignals(Points):
    def __init__(self, network: Network) -> None:
        super().__init__(network.branch_index, network.branch_ftu)
        self.lockout = np.zeros_like(network.closed)  # open, and will not reclose
        self.passed = np.zeros_like(network.closed)
        self.any_lockout = False
        self._heard_s = np.full(len(self.passed), -np.inf)
        self._passed_s = np.full(len(self.passed), -np.inf)  # when it last turned to yes,
        self._passed_ts = np.full(len(self.passed), -np.inf)  # and the same by its FTU's clock

    def take_lockouts(self, message: Telemetry, positions: Positions, stamp: Stamp) -> None:
        """A lockout lasts until its switch is reported without it. The positions are taken first."""
        for branch, state, _ in message.switches:
            k = self.index.get(branch)
            if k is not None and positions.ts[k] == stamp.ts and positions.reporter[k] == stamp.ftu.number:
                self.lockout[k] = state is Position.OPEN and branch in message.lockouts
        self.any_lockout = bool(self.lockout.any())

    def take(self, readings: Sequence[FaultPassage], stamp: Stamp, verdict: Verdict) -> None:
        for branch, passed in readings:
            if (k := self.admit(branch, stamp, verdict)) is not None:
                if passed and not self.passed[k]:
                    self._passed_s[k], self._passed_ts[k] = stamp.steady_s, stamp.ts
                self.passed[k], self._heard_s[k] = passed, stamp.steady_s
                self.ts[k], self.reporter[k] = stamp.ts, stamp.ftu.number
                verdict.taken += 1

    def evidence(self, among: Bools, tripped_s: float, tripped_ts: float) -> tuple[Bools, Bools]:
        """The indicators that say yes to this fault, and those that have said no since it began.

        Silence is neither: the report of a yes may have been lost.
        """
        yes = among & self.passed & (self._passed_s >= tripped_s - RECLOSING_S)
        began_s = self.began_s(yes, tripped_s) - TOGETHER_S
        began_ts = self._passed_ts.min(where=yes, initial=tripped_ts) - STAMPED_TOGETHER_S
        return yes, among & ~self.passed & (self._heard_s >= began_s) & (self.ts >= began_ts)

    def began_s(self, yes: Bools, tripped_s: float) -> float:
        """When the first sign of a fault arrived."""
        return float(self._passed_s.min(where=yes, initial=tripped_s))
