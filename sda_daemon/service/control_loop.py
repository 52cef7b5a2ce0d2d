"""The control loop: hands each event to the controller with the time, and carries out its effects."""

import asyncio
import logging
import math
import re
import time
from collections.abc import Awaitable
from functools import partial
from typing import NoReturn

import numpy as np
from pydantic_core import to_json

from sda_daemon.control import Controller, Now, effects, events
from sda_daemon.service.logs import Throttle
from sda_daemon.service.metrics import Metrics
from sda_daemon.service.mqtt.master import MasterStation
from sda_daemon.service.solver_thread import SolverThread
from sda_daemon.service.storage.journal import JournalEntry
from sda_daemon.service.storage.writer import JournalWriter

log = logging.getLogger(__name__)

_LEVELS = {"alarm": logging.WARNING, "decision": logging.DEBUG}
_MAX_REST_S = 0.05
_SENDING_S = 0.001  # advice needs a few turns of the event loop to leave, and no tick gets in between
_MAX_KEPT_BYTES = 64_000_000
_MEASUREMENTS = re.compile(rb'"(loads|flows|heads)"')
_MAX_SLEEP_S = 1.0  # so that a step of the wall clock is soon seen


def now() -> Now:
    return Now(time.monotonic(), time.time())


def as_json(value: object) -> bytes:
    """JSON, with null for NaN and the infinities."""
    return to_json(value, inf_nan_mode="null", fallback=_plain)


def _plain(value: object) -> object:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)


class ControlLoop:
    """Events are handled where they arise, one at a time on the event loop, so none is ever queued."""

    def __init__(
        self,
        controller: Controller,
        writer: JournalWriter,
        solver: SolverThread,
        master: MasterStation,
        metrics: Metrics,
    ) -> None:
        self.controller, self._writer, self._solver = controller, writer, solver
        self._master, self._metrics = master, metrics
        self._loop = asyncio.get_running_loop()
        self._broken: asyncio.Future[NoReturn] = self._loop.create_future()
        self._running = False
        self._timer: asyncio.TimerHandle | None = None
        self._answering: set[asyncio.Task[None]] = set()
        self._review_due = False
        self._rested_s = -math.inf
        self._throttle = Throttle(log)
        self.suspended = False  # the controller is told nothing, while another daemon commands
        self._kept: dict[str, bytes] = {}  # meanwhile, each FTU's last measurements
        self._kept_bytes = 0

    async def run(self) -> NoReturn:
        """Tick the controller once the kernels are loaded. Raises if the controller does."""
        await self._solver.warm.wait()
        self._running = True
        try:
            self._review()
            await self._broken
        finally:
            self._running = False

    def handle(self, event: events.Event) -> effects.Reply | None:
        """Tell the controller. If the event is an operator's action, return the answer."""
        if self.suspended:
            if isinstance(event, events.TelemetryReceived):
                self._keep(event)
            return None
        reply = None
        counts = self.controller.live.counts
        rejection = counts.last_rejection
        try:
            for effect in self.controller.handle(event, now()):
                if isinstance(effect, effects.Reply):
                    reply = effect
                else:
                    self._carry_out(effect)
        except Exception as error:
            if isinstance(event, events.TelemetryReceived | events.Acknowledged):
                self._throttle.warning("a message could not be handled: %r", error)
            elif not self._broken.done():
                # Its state is now in doubt. A restart reads the journal and the field afresh.
                self._running = False
                self._broken.set_exception(error)
        if (last := counts.last_rejection) is not rejection and last:
            why = ": ".join(filter(None, (last["cause"], last["detail"])))
            self._throttle.warning('telemetry from "%s" was rejected as %s', last["ftu"], why)
        if not self._review_due:  # once for a whole block of messages
            self._review_due = True
            self._loop.call_soon(self._review)
        return reply

    def hand_over(self, successor: Controller) -> None:
        self.controller = successor
        self._solver.forget()
        self.handle(events.Tick())

    def resume(self, successor: Controller) -> None:
        """What was kept is as good as a broker's retained copy: it gives loads, and proves no position."""
        kept, self._kept, self._kept_bytes = self._kept, {}, 0
        self.controller, self.suspended = successor, False
        self._solver.forget()
        for ftu, payload in kept.items():
            self.handle(events.TelemetryReceived(ftu, payload, retained=True))

    def record(self, kind: str, text: str, details: object = None, level: int = logging.INFO) -> None:
        """Add an entry to the journal, and a line to the log."""
        text = text.encode(errors="replace").decode()  # a file's name need not be Unicode
        self._writer.note(JournalEntry(time.time(), kind, text, as_json(details or {}).decode()))
        log.log(_LEVELS.get(kind, level), "%s: %s", kind, text, extra={"fields": {"kind": kind}})

    def _keep(self, event: events.TelemetryReceived) -> None:
        before = self._kept.get(event.ftu)
        growth = len(event.payload) - (-len(event.ftu) if before is None else len(before))
        if self._kept_bytes + growth <= _MAX_KEPT_BYTES and _MEASUREMENTS.search(event.payload):
            self._kept[event.ftu] = event.payload
            self._kept_bytes += growth

    def _carry_out(self, effect: effects.Effect) -> None:
        match effect:
            case effects.Solve():
                self._tell_when_done(self._solver.solve(effect, self._master.drained))
            case effects.SearchDeeper(advised, effort):
                on_gain = partial(self._tell, self.controller, events.DeeperStateFound())
                self._solver.search_deeper(advised, effort, on_gain)
            case effects.PlanRestoration(job):
                self._tell_when_done(self._solver.restore(job))
            case effects.AdviseRestoration(fields):
                self._master.advise_restoration(as_json({**fields, "ts": time.time()} if fields else {}))
            case effects.Advise(result, cause_s):
                self._master.advise(as_json({**result.to_dict(), "ts": time.time()}), cause_s)
                self._rested_s = max(self._rested_s, time.monotonic() + _SENDING_S)
            case effects.Record(kind, text, details):
                self.record(kind, text, dict(details))
            case effects.Remember(memory):
                self._writer.remember(memory.encode().decode())
            case effects.Prepare():
                self._tell_when_done(self._prepare(effect))
            case effects.Send(command) if not self._master.command(command):
                self.handle(events.Unsent(command.id))
            case effects.Interrogate(branches):
                self._master.interrogate(branches)
            case effects.CommandEnded():
                self._metrics.commanded(effect)

    async def _prepare(self, effect: effects.Prepare) -> events.Prepared:
        return events.Prepared(effect.command_id, await self._writer.written())

    def _tell_when_done(self, answer: Awaitable[events.Event]) -> None:
        async def tell(asker: Controller) -> None:
            self._tell(asker, await answer)

        self._answering.add(task := self._loop.create_task(tell(self.controller)))
        task.add_done_callback(self._answering.discard)

    def _tell(self, asker: Controller, answer: events.Event) -> None:
        if self._running and asker is self.controller:
            self.handle(answer)

    def _review(self) -> None:
        """Tick if the controller's deadline has come, or else set the timer for it."""
        self._review_due = False
        if self._timer is not None:
            self._timer.cancel()
        if not self._running:
            return
        deadline_s, began_s = self.controller.next_deadline(), time.monotonic()
        wait_s = _MAX_SLEEP_S if deadline_s is None else max(deadline_s, self._rested_s) - began_s
        if wait_s > 0:
            self._timer = self._loop.call_later(min(wait_s, _MAX_SLEEP_S), self._review)
            return
        self.handle(events.Tick())
        # On a large grid every message asks for a tick. Resting leaves two thirds of the time to intake.
        ended_s = time.monotonic()
        self._rested_s = ended_s + min(2 * (ended_s - began_s), _MAX_REST_S)
