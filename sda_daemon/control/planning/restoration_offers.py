"""Asks for the restoration's order whenever its inputs change, and keeps the one on offer."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

from sda_daemon.control.clock import Now, Timer
from sda_daemon.control.effects import AdviseRestoration, Outbox, PlanRestoration
from sda_daemon.control.events import RestorationPlanned
from sda_daemon.control.planning.proposal import with_id
from sda_daemon.control.planning.restoration_plans import Case, RestorationOffer, planned
from sda_daemon.grid.network import Bools

REPLAN_S = 10.0
"""While a fault stands, its order is made again this often, on the newest loads."""


class RestorationOffers:
    """An offer keeps its id for as long as new plans have the same steps."""

    def __init__(self, outbox: Outbox, timer: Timer) -> None:
        self.offer: RestorationOffer | None = None
        self.failure: str | None = None
        self._outbox, self._timer = outbox, timer
        self._inputs: tuple[bytes, ...] = ()  # the newest,
        self._asked: tuple[bytes, ...] = ()  # those of the last job,
        self._planned: tuple[bytes, ...] = ()  # and those of the offer
        self._asked_s, self._waiting, self._advised = -math.inf, False, True

    @property
    def is_current(self) -> bool:
        return bool(self._inputs) and self._planned == self._inputs

    def update(self, masks: Iterable[Bools], case: Callable[[], Case], now: Now) -> None:
        """Ask for a plan if any of these has changed."""
        self._inputs = tuple(each.tobytes() for each in masks)
        if not self._waiting and (
            self._inputs != self._asked or self._timer.has_come(self._asked_s + REPLAN_S, now)
        ):
            self._asked, self._asked_s, self._waiting = self._inputs, now.steady_s, True
            self._outbox.emit(PlanRestoration(partial(planned, case())))

    def accept(self, event: RestorationPlanned, now: Now) -> None:
        self._waiting, self.failure, offer, old = False, event.failure, event.offer, self.offer
        if not self._asked:
            return
        if not isinstance(offer, RestorationOffer):
            self.offer = None
            return
        order = (
            replace(offer.order, id=old.order.id)
            if old and old.course == offer.course
            else with_id(offer.order, now)
        )
        self.offer, self._planned, self._advised = replace(offer, order=order), self._asked, True
        self._outbox.emit(AdviseRestoration({**offer.fields, "id": order.id, "kind": order.kind}))

    def pause(self) -> None:
        """Something is changing, so the offer may be shown but not started."""
        self._inputs = ()

    def drop(self) -> None:
        """The offer, and a plan that is being made, no longer apply."""
        self.offer, self._inputs, self._asked, self._planned = None, (), (), ()

    def withdraw(self) -> None:
        """No fault stands."""
        self.drop()
        if self._advised:
            self._advised = False
            self._outbox.emit(AdviseRestoration({}))
