"""The plan that isolates the faults and restores the rest, or after the repair leads back to normal."""

import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from sda_daemon.control.clock import Now, Timer
from sda_daemon.control.effects import AdviseRestoration, Outbox, PlanRestoration
from sda_daemon.control.events import RestorationPlanned
from sda_daemon.control.planning.restoration_scope import RestorationScope
from sda_daemon.control.settings import RestorationSettings
from sda_daemon.control.topology.supply import touching
from sda_daemon.grid import Network
from sda_daemon.grid.network import Bools
from sda_daemon.solver import Step, TieLimits, plan_restoration, plan_return, step_objects

REPLAN_S = 10.0
"""While a fault stands, its plan is made again this often, on the newest loads."""


@dataclass(frozen=True, eq=False)
class RestorationOffer:
    kind: Literal["restore", "return"]
    start: Bools
    moves: tuple[Step, ...]
    by_daemon: bool  # or else it needs a crew, or relies on what is not proved
    fields: Mapping[str, Any]  # those of `sda restore --json`
    id: str = ""


class RestorationPlanner:
    def __init__(
        self, settings: RestorationSettings, limits: TieLimits, outbox: Outbox, timer: Timer
    ) -> None:
        self.settings = settings
        self.offer: RestorationOffer | None = None
        self.approved_by: str | None = None
        self.failure: str | None = None
        self._limits, self._outbox, self._timer = limits, outbox, timer
        self._asked: tuple[bytes, ...] = ()
        self._asked_s, self._waiting, self._advised = -math.inf, False, True

    def update(
        self,
        network: Network,
        own: RestorationScope | None,
        crews: RestorationScope,
        normal: Bools | None,
        now: Now,
    ) -> None:
        """Ask for a plan if anything has changed. `own` is the daemon's scope, if it commands."""
        inputs = tuple(
            each.tobytes() for each in (network.closed, *crews, *(own or ()), np.asarray(normal is None))
        )
        if inputs != self._asked:
            self.drop()
        if not self._waiting and (
            inputs != self._asked or self._timer.has_come(self._asked_s + REPLAN_S, now)
        ):
            self._asked, self._asked_s, self._waiting = inputs, now.steady_s, True
            job = partial(_planned, network, own, crews, normal, self._limits, self.settings.cold_load)
            self._outbox.emit(PlanRestoration(job))

    def accept(self, event: RestorationPlanned, now: Now) -> None:
        self._waiting, self.failure, offer, old = False, event.failure, event.offer, self.offer
        if not self._asked or not isinstance(offer, RestorationOffer):
            return
        if old is not None and _course(old) == _course(offer):
            self.offer = replace(offer, id=old.id)
        else:
            self.offer = replace(offer, id=f"{zlib.crc32(repr((offer.moves, now.epoch_s)).encode()):08x}")
            self.approved_by = None
        self._advised = True
        self._outbox.emit(AdviseRestoration({**offer.fields, "id": self.offer.id, "kind": offer.kind}))

    def approve(self, by: str) -> None:
        self.approved_by = by

    def drop(self) -> None:
        """The offer, and a plan that is being made, no longer apply."""
        self.offer, self.approved_by, self._asked = None, None, ()

    def withdraw(self) -> None:
        """No fault stands."""
        self.drop()
        if self._advised:
            self._advised = False
            self._outbox.emit(AdviseRestoration({}))


def _course(offer: RestorationOffer) -> tuple[object, ...]:
    return offer.by_daemon, *(step.moves for step in offer.moves)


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
            by_daemon = scope is own and not plan.lost_sources
            return RestorationOffer("restore", network.closed, plan.order.steps, by_daemon, plan.to_dict())
        if scope is own:
            free = free.at(switchable=scope.movable & ~touching(network, scope.keep_dark))
        order = plan_return(free, normal, limits)
        steps = step_objects(network, order.steps)
        fields = {
            "steps": steps,
            "blocked": order.blocked,
            "open_branches": network.at(closed=normal).open_branches,
        }
        return RestorationOffer("return", network.closed, order.steps, scope is own, fields)

    offer = own and offer_within(own)
    supplies = offer and any(move.close >= 0 for move in offer.moves)
    return RestorationPlanned(offer if supplies else offer_within(crews))
