"""What crews could add with the manual switches. It is carried out only on an approval."""

import math
from dataclasses import replace
from typing import NamedTuple

from sda_daemon.control.clock import Now
from sda_daemon.control.effects import Outbox, Solve
from sda_daemon.control.planning.proposal import with_id
from sda_daemon.grid import Flow, Network
from sda_daemon.grid.network import Bools
from sda_daemon.solver import Order, Result, eases

EVERY_S = 3600.0


class CrewAdvice(NamedTuple):
    order: Order
    saving_kw: float  # beyond what the remote switches alone can save
    relief: bool  # it eases a violation that they cannot


class CrewAdviser:
    """Now and then it takes a turn at the solver, with the manual switches free as well."""

    def __init__(self, outbox: Outbox) -> None:
        self.advice: CrewAdvice | None = None
        self.solving = False
        self._outbox, self._due_s = outbox, -math.inf
        self._remote_best: Flow | None = None

    def ask_if_due(
        self, network: Network, remote_best: Flow, movable: Bools, normal: Network | None, now: Now
    ) -> None:
        if now.steady_s >= self._due_s and (movable & ~network.remote).any():
            self.solving, self._remote_best, self._due_s = True, remote_best, now.steady_s + EVERY_S
            self._outbox.emit(Solve(network.at(switchable=movable), normal))

    def take(self, result: Result | None, least_saving_kw: float, now: Now) -> None:
        """None if the solve has failed."""
        old, remote_best = self.advice, self._remote_best
        self.solving, self.advice = False, None
        if result and remote_best and not result.network.remote[result.closed != result.network.closed].all():
            saving_kw, relief = (
                remote_best.loss_kw - result.loss_kw,
                eases(result.after, remote_best),
            )
            if relief or saving_kw >= least_saving_kw:
                order = with_id(result.order, now)
                if old and old.order.switches == order.switches:
                    order = replace(order, id=old.order.id)
                self.advice = CrewAdvice(order, saving_kw, relief)

    def forget(self) -> None:
        """The switches or their tags have changed."""
        self.advice, self._remote_best, self._due_s = None, None, -math.inf
