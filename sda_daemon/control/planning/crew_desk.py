"""Offers what crews could add to a plan for loss. It starts on an approval alone."""

import numpy as np

from sda_daemon.control.clock import Now
from sda_daemon.control.planning.dispatcher import Desk, Start
from sda_daemon.control.planning.planner import Planner
from sda_daemon.control.switching import Rules, Run, Switchgear
from sda_daemon.control.topology import Topology
from sda_daemon.control.wait_reasons import Wait, WaitReason
from sda_daemon.solver import Order


class CrewDesk(Desk):
    def __init__(self, planner: Planner, gear: Switchgear) -> None:
        self._planner, self._gear = planner, gear

    @property
    def offer(self) -> Order | None:
        advice = self._planner.crews.advice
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
        advice = self._planner.crews.advice
        assert advice is not None
        self._planner.crews.forget()
        return Start(
            advice.order, "eases a violation" if advice.relief else f"saves {advice.saving_kw:.2f} kW", {}
        )

    def rules(self, order: Order, topology: Topology, now: Now) -> Rules:
        return self._gear.rules(
            topology.network, ~(topology.frozen | topology.unprovable | self._gear.mismatching), now, order
        )._replace(frozen=topology.frozen)

    def note_end(self, run: Run, now: Now) -> None:
        self._planner.start_over()
