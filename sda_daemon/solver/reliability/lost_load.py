"""The cost of the energy that a state is expected not to supply."""

from functools import cached_property

from sda_daemon.grid import Network
from sda_daemon.grid.network import Bools
from sda_daemon.solver.reliability.indices import reliability
from sda_daemon.solver.reliability.model import ReliabilityModel, SwitchingTimes


class LostLoad:
    """`network` has the loads, and the switches that a restoration may use. The price is of a kWh a year."""

    def __init__(self, network: Network, price: float = 1.0) -> None:
        self.work, self._price, self._network = 0, price, network
        self._known: dict[bytes, float] = {}

    @cached_property
    def _model(self) -> ReliabilityModel:
        return ReliabilityModel(self._network)

    def least_cost(self, closed: Bools) -> float:
        """If any tie could take any load. It is quick enough for a search."""
        return self._price * self._model.ens_kwh(closed)

    def cost(self, closed: Bools) -> float:
        return self._price * self.ens_kwh(closed)

    def ens_kwh(self, closed: Bools) -> float:
        """As `sda assess` gives it."""
        if (key := closed.tobytes()) not in self._known:
            found = reliability(self._network.at(closed=closed), SwitchingTimes())
            self._known[key], self.work = found.indices()[2], self.work + found.work
        return self._known[key]
