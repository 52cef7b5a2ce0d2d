"""The order that isolates the faults and restores the rest, or after the repair leads back to normal."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sda_daemon.control.clock import Now, Timer
from sda_daemon.control.effects import AdviseRestoration, Outbox, PlanRestoration
from sda_daemon.control.events import RestorationPlanned
from sda_daemon.control.planning.proposal import with_id
from sda_daemon.control.planning.restoration_scope import RestorationScope
from sda_daemon.control.topology.supply import touching
from sda_daemon.grid import Network
from sda_daemon.grid.network import Bools
from sda_daemon.solver import Order, TieLimits, plan_restoration, plan_return, step_objects

REPLAN_S = 10.0
"""While a fault stands, its order is made again this often, on the newest loads."""


@dataclass(frozen=True, eq=False)
class RestorationOffer:
    order: Order
    by_daemon: bool  # or else it needs a crew, or relies on what is not proved
    fields: Mapping[str, Any]  # those of `sda restore --json`

    @property
    def course(self) -> tuple[object, ...]:
        return self.by_daemon, *(step.moves for step in self.order.steps)


class RestorationOffers:
    """An offer keeps its id for as long as new plans have the same steps."""

    def __init__(self, limits: TieLimits, cold_load: float, outbox: Outbox, timer: Timer) -> None:
        self.offer: RestorationOffer | None = None
        self.failure: str | None = None
        self._limits, self._cold_load, self._outbox, self._timer = limits, cold_load, outbox, timer
        self._inputs: tuple[bytes, ...] = ()  # the newest,
        self._asked: tuple[bytes, ...] = ()  # those of the last job,
        self._planned: tuple[bytes, ...] = ()  # and those of the offer
        self._asked_s, self._waiting, self._advised = -math.inf, False, True

    @property
    def is_current(self) -> bool:
        return bool(self._inputs) and self._planned == self._inputs

    def update(
        self,
        network: Network,
        own: RestorationScope | None,
        crews: RestorationScope,
        normal: Bools | None,
        now: Now,
    ) -> None:
        """Ask for a plan if anything has changed. `own` is the daemon's scope, if it commands."""
        masks = network.closed, *crews, *(own or ()), np.asarray(normal is None)
        self._inputs = tuple(each.tobytes() for each in masks)
        if not self._waiting and (
            self._inputs != self._asked or self._timer.has_come(self._asked_s + REPLAN_S, now)
        ):
            self._asked, self._asked_s, self._waiting = self._inputs, now.steady_s, True
            job = partial(_planned, network, own, crews, normal, self._limits, self._cold_load)
            self._outbox.emit(PlanRestoration(job))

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


def _planned(
    network: Network,
    own: RestorationScope | None,
    crews: RestorationScope,
    normal: Bools | None,
    limits: TieLimits,
    cold_load: float,
) -> RestorationPlanned:
    """What the daemon can do at once comes first. What crews could add follows when that is done."""

    def offer_within(scope: RestorationScope) -> RestorationOffer:
        free, faulted = network.at(switchable=scope.movable), np.flatnonzero(scope.faulted).tolist()
        if normal is None:
            plan = plan_restoration(
                free, faulted, keep_dark=scope.keep_dark, tie_limits=limits, cold_load=cold_load
            )
            return RestorationOffer(plan.order, scope is own and not plan.lost_sources, plan.to_dict())
        if scope is own:
            free = free.at(switchable=scope.movable & ~touching(network, scope.keep_dark))
        order = plan_return(free, normal, limits)
        fields = {
            "steps": step_objects(network, order.steps),
            "blocked": order.blocked,
            "open_branches": network.at(closed=normal).open_branches,
        }
        return RestorationOffer(order, scope is own, fields)

    offer = own and offer_within(own)
    supplies = offer and any(step.close >= 0 for step in offer.order.steps)
    return RestorationPlanned(offer if supplies else offer_within(crews))
