"""Offers what crews could add to a plan for loss. It starts on an approval alone."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sda_daemon.control.clock import Now
from sda_daemon.control.effects import Solve
from sda_daemon.control.planning.dispatcher import Desk, Start
from sda_daemon.control.planning.proposal import with_id
from sda_daemon.control.switching import Rules, Run, Switchgear
from sda_daemon.control.topology import Topology
from sda_daemon.control.wait_reasons import Wait, WaitReason
from sda_daemon.grid import Flow, Network
from sda_daemon.grid.network import Bools
from sda_daemon.solver import Order, Result, eases

EVERY_S = 3600.0


class CrewAdvice(NamedTuple):
    order: Order
    saving_kw: float  # beyond what the remote switches alone can save
    relief: bool  # it eases a violation that they cannot


class CrewDesk(Desk):
    """Now and then it takes a turn at the solver, with the manual switches free as well."""

    def __init__(self, gear: Switchgear, on_end: Callable[[], None]) -> None:
        self.solving, self._gear, self._on_end = False, gear, on_end
        self.advice: CrewAdvice | None = None
        self._remote_best: Flow | None = None
        self._due_s = -math.inf

    def ask_if_due(
        self, network: Network, remote_best: Flow, movable: Bools, normal: Network | None, now: Now
    ) -> None:
        if now.steady_s >= self._due_s and (movable & ~network.remote).any():
            self.solving, self._remote_best, self._due_s = True, remote_best, now.steady_s + EVERY_S
            self._gear.outbox.emit(Solve(network.at(switchable=movable), normal))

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

    @property
    def offer(self) -> Order | None:
        advice = self.advice
        return advice.order if advice and all(step.close >= 0 for step in advice.order.steps) else None

    def obstacle(self, topology: Topology, now: Now) -> Wait | None:
        if (wait := self._gear.obstacle()) or (offer := self.offer) is None:
            return wait or Wait(WaitReason.SAVING, "crews could add nothing")
        if (unknown := np.flatnonzero(topology.doubtful & topology.around(offer.switches))).size:
            return Wait(
                WaitReason.RESTRICTED, f"the position of {self._gear.label(int(unknown[0]))} is not known"
            )
        return None

    def begin(self, topology: Topology, approved: bool, now: Now) -> Start:
        advice = self.advice
        assert advice is not None
        self.forget()
        return Start(
            advice.order, "eases a violation" if advice.relief else f"saves {advice.saving_kw:.2f} kW", {}
        )

    def rules(self, order: Order, topology: Topology, now: Now) -> Rules:
        return self._gear.rules(
            topology.network, ~(topology.frozen | topology.unprovable | self._gear.mismatching), now, order
        )._replace(frozen=topology.frozen)

    def note_end(self, run: Run, now: Now) -> None:
        self._on_end()
