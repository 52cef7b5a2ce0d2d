"""Takes approvals, and starts an order on offer when nothing forbids it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, Protocol

from sda_daemon.control.clock import Now
from sda_daemon.control.planning.operable import LISTENS
from sda_daemon.control.switching import Executor, Run, Switchgear, Terms
from sda_daemon.control.topology import Topology
from sda_daemon.control.wait_reasons import Wait, WaitReason
from sda_daemon.solver import Order, step_objects

NEEDS_APPROVAL = Wait(WaitReason.APPROVAL, "it needs an operator's approval")


class Start(NamedTuple):
    order: Order
    purpose: str  # what it does, to follow "it"
    inputs: Mapping[str, object]  # for the journal


class Desk(Terms, Protocol):
    """A source of orders."""

    @property
    def offer(self) -> Order | None: ...

    @property
    def is_current(self) -> bool:
        """Whether the offer follows from the newest that is known."""
        return self.offer is not None

    def obstacle(self, topology: Topology, now: Now) -> Wait | None:
        """What stands in the way of the offer, that an approval would not remove."""

    def wait(self, topology: Topology, now: Now) -> Wait | None:
        """What it waits for without an approval."""
        return NEEDS_APPROVAL

    def begin(self, topology: Topology, approved: bool, now: Now) -> Start | None:
        """Give the offer up to be carried out, or drop it."""


class Dispatcher:
    def __init__(self, executor: Executor, gear: Switchgear) -> None:
        self._executor, self._gear, self._outbox, self._timer = executor, gear, gear.outbox, gear.timer
        self._approval: tuple[Desk, str, str] | None = None  # of which order, and by whom

    def run_of(self, desk: Desk) -> Run | None:
        """The desk's order that runs, unless another fault is to be restored beside it."""
        offer = desk.offer
        return None if offer and offer.kind == "restore" and offer.steps else self._executor.run_of(desk)

    def order_of(self, desk: Desk) -> Order | None:
        """The one that runs, or else its offer."""
        if run := self.run_of(desk):
            return run.order
        offer = desk.offer
        return replace(offer, state="approved") if offer and self._approver(desk) else offer

    def obstacle(self, desk: Desk, topology: Topology, now: Now) -> Wait | None:
        """An order that waits for a crew holds up its own feeders, but for their restoration."""
        executor, offer = self._executor, desk.offer
        if executor.busy or not executor.idle:
            return Wait(WaitReason.PAIR, "another order is being carried out")
        if executor.runs and (self.run_of(desk) or (offer and offer.kind == "loss" and executor.loop)):
            return Wait(WaitReason.PAIR, "an order waits for a crew")
        if (
            executor.runs
            and offer
            and offer.kind != "restore"
            and executor.held(topology)[offer.switches].any()
        ):
            return Wait(WaitReason.PAIR, "an order on the same feeders waits for a crew")
        if wait := desk.obstacle(topology, now):
            return wait
        if offer and (self._gear.live.listen_only & ~self._gear.manual)[offer.switches].any():
            return Wait(WaitReason.RESTRICTED, LISTENS)
        return None

    def wait(self, desk: Desk, topology: Topology, now: Now) -> Wait | None:
        """Why its offer does not start now."""
        if (obstacle := self.obstacle(desk, topology, now)) or self._approver(desk):
            return obstacle
        return desk.wait(topology, now)

    def approve(self, desk: Desk, order: Order, by: str) -> None:
        self.lapse("another plan was approved")
        self._approval = desk, order.id, by

    def lapse(self, why: str) -> None:
        if self._approval:
            self._outbox.record("plan", f"the approval of plan {self._approval[1]} has lapsed: {why}")
        self._approval = None

    def is_approved(self, desk: Desk) -> bool:
        return self._approval is not None and self._approval[0] is desk

    def decide(self, desk: Desk, topology: Topology, now: Now) -> Wait | None:
        """Start the desk's offer, or say what it waits for."""
        mine = self.is_approved(desk)
        if mine and not self._approver(desk):
            self.lapse("it is no longer the plan to carry out")
        if not desk.is_current:
            return None
        if wait := self.wait(desk, topology, now):
            if mine:
                self.lapse(wait.text)
            self._timer.has_come(wait.until_s, now)
            return wait
        by = self._approver(desk)
        if (start := desk.begin(topology, by is not None, now)) is None:
            self._timer.wake_at(now.steady_s)
            return None
        order, self._approval = start.order, None if mine else self._approval
        steps, why = step_objects(topology.network, order.steps), f"approved by {by}" if by else "unattended"
        text = f"plan {order.id} starts, {why}: it {start.purpose} in {len(steps)} operations"
        self._outbox.record(
            "plan", text, **start.inputs, id=order.id, aim=order.kind, steps=steps, approved_by=by
        )
        if order.kind == "restore":
            self._executor.abort(f"plan {order.id} restores supply there", order.switches, topology)
        self._executor.start(order, desk, by, now)
        return None

    def _approver(self, desk: Desk) -> str | None:
        approval, offer = self._approval, desk.offer
        return approval[2] if approval and offer and approval[:2] == (desk, offer.id) else None
