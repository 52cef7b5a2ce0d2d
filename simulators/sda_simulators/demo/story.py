"""The demo's clock and its accounts: what the grid loses, and what it would lose if nothing were switched."""

from collections import deque

from sda_daemon.grid import Network, power_flow
from sda_daemon.grid.network import Bools, Complexes
from sda_simulators.daily import DAY_S, MORNING_S, DailyLoads
from sda_simulators.field import Field

DAY_TAKES_S = 60.0
_EASE_IN_S = 1.0  # from the held loads to the day's


class Story:
    def __init__(self, network: Network, with_fault: bool = False) -> None:
        self.network, self.with_fault = network, with_fault  # a fault takes the place of the day
        self.field: Field | None = None
        self.day_starts_s: float | None = None
        self.hours = 0.0  # of the day, gone by
        self.lost_kwh = 0.0
        self.normal_kwh = 0.0
        self.history_kw: deque[float] = deque(maxlen=int(DAY_TAKES_S))  # the loss, once a real second
        self._peak_closed: Bools | None = None
        self._day = DailyLoads(network)

    def start_day(self, elapsed_s: float) -> None:
        assert self.field is not None
        self.day_starts_s, self._peak_closed = elapsed_s, self.field.closed.copy()

    def loads(self, elapsed_s: float) -> Complexes:
        day_s = self._day_s(elapsed_s)
        share = min(1.0, day_s / DAY_S * DAY_TAKES_S / _EASE_IN_S)
        return share * self._day.at(MORNING_S + day_s) + (1 - share) * self.network.load_kva

    @property
    def went_well(self) -> bool:
        if self.field is None:
            return True
        return self.field.record.safe if self.with_fault else not self.field.record.lost_supply

    def advance(self, elapsed_s: float) -> None:
        assert self.field is not None
        hours = self._day_s(elapsed_s) / 3600
        self.lost_kwh += self.field.flow.loss_kw * (hours - self.hours)
        self.normal_kwh += self.normal_kw * (hours - self.hours)
        if int(hours / 24 * DAY_TAKES_S) > int(self.hours / 24 * DAY_TAKES_S):
            self.history_kw.append(self.field.flow.loss_kw)
        self.hours = hours

    @property
    def hour_of_day(self) -> float:
        return (MORNING_S / 3600 + self.hours) % 24

    @property
    def clock(self) -> str:
        return "{:02}:{:02}".format(*divmod(int(self.hour_of_day * 12) * 5, 60))

    @property
    def normal_kw(self) -> float:
        """What the normal state would lose under the present loads."""
        assert self.field is not None
        return power_flow(self.network.at(load_kva=self.field.load_kva)).loss_kw

    @property
    def peak_kw(self) -> tuple[float, float]:
        """The loss under the held loads, before and after the daemon's work."""
        assert self.field is not None
        closed = self.field.closed if self._peak_closed is None else self._peak_closed
        return power_flow(self.network).loss_kw, power_flow(self.network.at(closed=closed)).loss_kw

    def _day_s(self, elapsed_s: float) -> float:
        if self.day_starts_s is None or self.with_fault:
            return 0.0
        return max(0.0, elapsed_s - self.day_starts_s) * DAY_S / DAY_TAKES_S
