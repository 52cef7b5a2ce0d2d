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
PULSE_S = 10.0
"""A yes this shortly before a trip counts, though the indicator has reset itself since."""
TOGETHER_S, STAMPED_TOGETHER_S = 0.25, 1.0
"""Reports that arrive, and are stamped, this close together count as made at one time."""


class ProtectionSignals(Points):
    def __init__(self, network: Network) -> None:
        super().__init__(network.branch_index, network.branch_ftu)
        self.lockout = np.zeros_like(network.closed)  # open, and will not reclose
        self.passed = np.zeros_like(network.closed)
        self.any_lockout = False
        self._heard_s = np.full(len(self.passed), -np.inf)
        self._any_yes_s = np.full(len(self.passed), -np.inf)  # when one last came, if only out of turn
        self._passed_s = np.full(len(self.passed), -np.inf)  # when it last turned to yes,
        self._passed_ts = np.full(len(self.passed), -np.inf)  # and the same by its FTU's clock

    def take_lockouts(self, message: Telemetry, positions: Positions, stamp: Stamp) -> None:
        """A lockout lasts until its switch is reported without it. The positions are taken first."""
        for branch, state, _ in message.switches:
            k = self.index.get(branch)
            if k is not None and positions.ts[k] == stamp.ts and positions.reporter[k] == stamp.ftu.number:
                self.lockout[k] = state is Position.OPEN and branch in message.lockouts
        self.any_lockout = bool(self.lockout.any())

    def note_yes(self, readings: Sequence[FaultPassage], ftu: str, steady_s: float) -> None:
        """A yes that is rejected for its time stamp proves nothing, but no later no may be relied on."""
        for branch, passed in readings:
            if passed and (k := self.index.get(branch)) is not None and self.owner[k] in (None, ftu):
                self._any_yes_s[k] = steady_s

    def take(self, readings: Sequence[FaultPassage], stamp: Stamp, verdict: Verdict) -> None:
        self.note_yes(readings, stamp.ftu.name, stamp.steady_s)
        for branch, passed in readings:
            if (k := self.admit(branch, stamp, verdict)) is not None:
                if passed and not self.passed[k]:
                    self._passed_s[k], self._passed_ts[k] = stamp.steady_s, stamp.ts
                self.passed[k], self._heard_s[k] = passed, stamp.steady_s
                self.ts[k], self.reporter[k] = stamp.ts, stamp.ftu.number
                verdict.taken += 1

    def evidence(
        self, among: Bools, tripped_s: float, tripped_ts: float, witnessed: bool
    ) -> tuple[Bools, Bools]:
        """The indicators that say yes to this fault, and those that have said no since it began.

        Silence is neither: the report of a yes may have been lost. Nor is a no soon after a yes.
        """
        yes = among & (self._passed_s >= tripped_s - np.where(self.passed, RECLOSING_S, PULSE_S))
        yes &= self.passed | witnessed
        began_s = self.began_s(yes, tripped_s) - TOGETHER_S
        began_ts = self._passed_ts.min(where=yes, initial=tripped_ts) - STAMPED_TOGETHER_S
        quiet = among & ~self.passed & (self._any_yes_s < tripped_s - RECLOSING_S)
        return yes, quiet & (self._heard_s >= began_s) & (self.ts >= began_ts)

    def began_s(self, yes: Bools, tripped_s: float) -> float:
        """When the first sign of a fault arrived."""
        return float(self._passed_s.min(where=yes, initial=tripped_s))
