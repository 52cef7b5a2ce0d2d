"""The state that the grid would be in if the advice were followed, and what it costs that it is not."""

import math

import numpy as np

from sda_daemon.control.persistent_state import Memory
from sda_daemon.control.settings import CREW_COST, Policy
from sda_daemon.grid import Flow
from sda_daemon.grid.network import Bools
from sda_daemon.solver import Order


class Shadow:
    """Advice starts from the field's state each time, so it may waver where a grid that followed would not.

    The shadow therefore takes the first advice at once, as the first for crews; others once they would pay.
    The operations from the field to the shadow are only put off. Those of its detours are spared.
    """

    def __init__(self, memory: Memory) -> None:
        self.missed_kwh, self.wear = memory.energy_missed_kwh, memory.wear_missed
        self.missed_kw = 0.0
        self._closed: Bools | None = None  # None: as the field
        self._field, self._since_s = b"", 0.0
        self._gain_kw = self._gain_kwh = 0.0  # of the advice over the shadow
        self._priced: tuple[Flow, Order | None] | None = None

    def missed_by(self, steady_s: float) -> float:
        return self.missed_kwh + self.missed_kw * (steady_s - self._since_s) / 3600

    def book(self, present: Flow | None, advice: Order | None, policy: Policy, steady_s: float) -> None:
        """Add up the time so far, and go on under this flow. Without one, nothing counts."""
        hours = (steady_s - self._since_s) / 3600
        self.missed_kwh, self._since_s = self.missed_by(steady_s), steady_s
        self._gain_kwh = max(self._gain_kwh + self._gain_kw * hours, 0.0)
        if present is None or not present.converged:
            self.missed_kw, self._gain_kw, self._priced = 0.0, 0.0, None
            return
        field = present.network.closed
        if field.tobytes() != self._field:
            self._field, self._closed, self._priced = field.tobytes(), None, None
        if self._closed is None and advice is None:
            self.missed_kw = self._gain_kw = 0.0
            return
        advised = field.copy()
        if advice:
            advised[advice.switches] = advice.end[advice.switches]
        old = field if self._closed is None else self._closed
        remote = present.network.remote
        cost = np.where(remote, policy.operation_cost, CREW_COST)
        is_first = (
            self._closed is None or ((old == field) | remote).all() > ((advised == field) | remote).all()
        )
        pays = self._gain_kwh * policy.price_per_kwh >= cost @ (old != advised)
        if (old != advised).any() and (is_first or pays):
            self.wear += 0.0 if is_first else float(2 * cost @ ((old != field) & (old != advised)))
            self._closed, self._gain_kwh, self._priced = advised if advice else None, 0.0, None
        if self._priced != (present, advice):
            self._priced, shadow = (
                (present, advice),
                present if self._closed is None else present.at(self._closed),
            )
            self.missed_kw = _finite(present.loss_kw - shadow.loss_kw)
            self._gain_kw = _finite(shadow.loss_kw - shadow.at(advised).loss_kw)


def _finite(kw: float) -> float:
    return kw if math.isfinite(kw) else 0.0
