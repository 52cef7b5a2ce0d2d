"""One running daemon: its parts, what it shows of itself, and how it starts and stops."""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine, Iterator, Mapping
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from sda_daemon.control import Controller, Memory, Mode, events
from sda_daemon.control.effects import Reply
from sda_daemon.errors import InputError
from sda_daemon.grid import Network
from sda_daemon.service import metrics, systemd
from sda_daemon.service.config import Config, load_config
from sda_daemon.service.control_loop import ControlLoop, now
from sda_daemon.service.loss_trend import UNSEEN, LossTrend
from sda_daemon.service.mqtt.broker import Broker, BrokerSettings, is_loopback
from sda_daemon.service.mqtt.master import MasterStation
from sda_daemon.service.solver_thread import HUNG_S, SolverThread
from sda_daemon.service.storage.folder import JOURNAL_FILE, StateFolder
from sda_daemon.service.storage.journal import Journal
from sda_daemon.service.storage.seal import Mark
from sda_daemon.service.storage.writer import JournalWriter

log = logging.getLogger(__name__)

STARTING = "the solver is loading; the first start also compiles it"
MAX_SHUTDOWN_S = 60.0
_POLL_S = 0.05


class UnjournalledError(Exception):
    """An operator's action is in force, but not on disk."""


class Daemon:
    """Make it on the event loop that will run it."""

    def __init__(
        self, config: Config, network: Network, broker: Broker, folder: StateFolder, identity: str = ""
    ) -> None:
        journal = Journal(folder.path / JOURNAL_FILE, network.name, config.journal, folder.used_before)
        self.config, self.journal = config, journal
        memory, self._doubt = _stored_memory(journal, alone=not config.standby.etcd)
        controller = Controller(network, config, memory)
        self._version, self._started = version("sda-daemon"), time.time()
        self.metrics, self.trend = metrics.Metrics(network.name, self._version, self._figures), LossTrend()
        self._writer = JournalWriter(journal, folder)
        self._solver = SolverThread(config.workers, controller.tie_limits, self.metrics)
        self._master = MasterStation(
            broker, network, identity or journal.identity, self._solver, self.metrics
        )
        self._loop = ControlLoop(controller, self._writer, self._solver, self._master, self.metrics)
        self._stopping = False
        self._reloading = asyncio.Lock()
        self._loaded = self._started
        self.warm = self._solver.warm

    @property
    def controller(self) -> Controller:
        return self._loop.controller

    @property
    def network(self) -> Network:
        return self.controller.network

    @property
    def _commands(self) -> bool:
        """Only one of a pair may have to stand by."""
        return True

    async def run(self, stop: asyncio.Event) -> None:
        """Run until `stop` is set and the pair in progress is over. If one part fails, all end."""
        self._loop.record("daemon", f"version {self._version} started in {self.controller.mode} mode")
        warn_if_exposed(self.config.broker, self.controller.mode)
        if self._doubt:
            self._hold(self._doubt)
            self._writer.remember(self.controller.memory.encode().decode())
        try:
            async with asyncio.TaskGroup() as group:
                parts = [group.create_task(part) for part in self._parts()]
                await stop.wait()
                await self._wind_down()
                for part in parts:
                    part.cancel()
        finally:
            self._solver.close()

    def _parts(self) -> list[Coroutine[Any, Any, object]]:
        return [
            self._writer.run(lambda problem: self._loop.handle(events.JournalHealth(problem))),
            self._master.run(self._loop.handle, lambda: self.controller),
            self._load_solver(),
            self._loop.run(),
            self._measure_lag(),
            self._keep_trend(),
            self._record_warnings(),
        ]

    def _hold(self, doubt: str) -> None:
        self.journal.hold = (
            f"all switching is held, because {doubt}. Check the tags, the faults and the manual "
            "switches against the field, then set a mode"
        )
        self._loop.handle(events.Stop("the daemon"))

    async def act(self, action: events.OperatorAction) -> Reply:
        """Carry out an operator's action, and answer once it is on disk. Raises UnjournalledError."""
        reply = self._loop.handle(action) or Reply(False, "the control loop has failed")
        if reply.ok and isinstance(action, events.SetMode):
            self.journal.hold = None
            self._master.review()
            warn_if_exposed(self.config.broker, self.controller.mode)
        return await self._once_stored(reply)

    async def _once_stored(self, reply: Reply) -> Reply:
        if reply.ok and not await self._writer.written():
            raise await self._not_stored(reply)
        if reply.ok and not await self._writer.checkpointed():
            return replace(
                reply, text=f"{reply.text} (for now, a copy of {JOURNAL_FILE} needs its -wal file too)"
            )
        return reply

    async def _not_stored(self, reply: Reply) -> UnjournalledError:
        problem, marked = self._writer.problem, await self._writer.leave_doubt()
        restart = "comes up stopped, and without it" if marked else "may forget it, and go on switching"
        return UnjournalledError(
            f"{reply.text}. That is in force, but is not on disk ({problem}). "
            f"Until it is, a restart {restart}"
        )

    def reload(self, path: Path) -> None:
        """Take the policy from the config file again. A bad file changes nothing."""
        try:
            fresh = load_config(path)
            self.controller.check_policy(self.controller.network, fresh.policy)
        except InputError as error:
            self._loop.record("daemon", f"the old policy stays: {error}", level=logging.ERROR)
            return
        self.config = self.config.model_copy(update={"policy": fresh.policy})
        self._loop.handle(events.Reload(fresh.policy))
        if others := [key for key, value in fresh if value != getattr(self.config, key)]:
            log.warning("a change of %s takes a restart", ", ".join(others))

    async def change_model(self, read: Callable[[], Network], renames: Mapping[str, str], by: str) -> Reply:
        """Put in the network that `read` gives, between two pairs. Whatever is wrong, the old one stays."""
        async with self._reloading:
            try:
                network = await asyncio.to_thread(read)
                self.controller.successor(network, renames)  # so that a bad map interrupts no plan
                self._loop.handle(events.ModelPending(waiting=True))
                if not await self._pair_has_ended():
                    raise InputError("the pair in progress has not ended; try again when it has")
                self._loop.hand_over(self.controller.successor(network, renames))
            except InputError as error:
                self._loop.handle(events.ModelPending(waiting=False))
                self._loop.record(
                    "operator", text := f"the old model stays: {error}", {"by": by}, logging.ERROR
                )
                return Reply(False, text)
        self._loaded = time.time()
        sizes = (
            f"{np.count_nonzero(~network.internal)} buses and {np.count_nonzero(network.switchable)} switches"
        )
        text = f"{by} reloaded the model, which has {sizes}" + (
            f"; {len(renames)} renamed" if renames else ""
        )
        self._loop.record("operator", text, {"by": by, "renames": renames, "notes": network.notes})
        return await self._once_stored(Reply(True, "; ".join([text, *network.notes])))

    def fatal_problems(self) -> list[str]:
        """What only a restart would mend."""
        return [f"a solve has taken over {HUNG_S:g} s"] if self._solver.hung else []

    def problems(self) -> list[str]:
        """What keeps the daemon from doing its work now."""
        found = (
            "the daemon is stopping" if self._stopping else None,
            None if self.warm.is_set() else STARTING,
            self._writer.problem and f"the journal cannot be written: {self._writer.problem}",
        )
        return [*self.fatal_problems(), *filter(None, found), *self._master.problems()]

    def status(self) -> dict[str, Any]:
        shell = {"version": self._version, "started": self._started, "problems": self.problems()}
        shell["standby"] = None
        warnings = [{"kind": kind, "text": text} for kind, text in self._warnings()]
        return {**self.controller.view(now()), **shell, "warnings": warnings, "loaded": self._loaded}

    def _warnings(self) -> list[tuple[str, str]]:
        return [*([("journal", self.journal.hold)] if self.journal.hold else []), *self._master.warnings()]

    def _figures(self) -> Iterator[metrics.Figure]:
        counts, workers = self.controller.live.counts, self._solver.workers.stats()
        yield from metrics.of_daemon(not self.problems(), self._master.connected, counts, workers)
        yield "commander", "0 while the daemon stands by for another.", self._commands
        yield from metrics.of_warnings(self._warnings(), self._master.expiries.dates)
        if self.warm.is_set() and not self._loop.suspended:
            yield from metrics.of_grid(self.controller.view(now()))

    async def _load_solver(self) -> None:
        systemd.notify(f"STATUS={STARTING}", f"EXTEND_TIMEOUT_USEC={HUNG_S * 1e6:.0f}")
        slow = asyncio.get_running_loop().call_later(5, log.info, STARTING)
        await self._solver.start(self.network, self._master.send_job)
        slow.cancel()
        log.info("the solver is loaded")
        systemd.notify("READY=1")

    async def _measure_lag(self) -> NoReturn:
        """Measure the event loop's lag, and feed the watchdog while all is well."""
        feed_every_s, fed_s = systemd.watchdog_interval_s(), 0.0
        shown = None
        while True:
            due_s = time.monotonic() + _POLL_S
            await asyncio.sleep(_POLL_S)
            woke_s = time.monotonic()
            self.metrics.loop_lag.observe(max(woke_s - due_s, 0.0))
            if feed_every_s and woke_s - fed_s >= feed_every_s and not self.fatal_problems():
                fed_s = woke_s
                systemd.notify("WATCHDOG=1")
            if (summary := "; ".join([f"{self.controller.mode} mode", *self.problems()])) != shown:
                shown = summary
                systemd.notify(f"STATUS={summary}")

    async def _keep_trend(self) -> NoReturn:
        await self.warm.wait()
        while True:
            view = self.controller.view(moment := now())
            if view["ready"]:
                seen = view["connected"] and not view["telemetry"]["blind"]
                self.trend.add(moment, view["loss_kw"] if seen else UNSEEN)
            await asyncio.sleep(1)

    async def _record_warnings(self) -> NoReturn:
        standing: list[str] = []
        while True:
            recorded, standing = standing, [text for _, text in self._warnings()]
            for text in standing:
                if text not in recorded:
                    self._loop.record("daemon", text, level=logging.WARNING)
            await asyncio.sleep(1)

    async def _pair_has_ended(self) -> bool:
        until_s = time.monotonic() + min(3 * self.config.switching.confirm_timeout_s + 2, MAX_SHUTDOWN_S)
        while not self.controller.idle and self._master.connected and time.monotonic() < until_s:  # noqa: ASYNC110
            await asyncio.sleep(_POLL_S)
        return self.controller.idle

    async def _wind_down(self) -> None:
        self._stopping = True
        systemd.notify("STOPPING=1")
        self._loop.handle(events.Shutdown())
        if self.warm.is_set() and not self.controller.idle:
            log.info("finishing the pair in progress before stopping")
            await self._pair_has_ended()
        self._writer.remember(self.controller.memory.encode().decode())
        if self.controller.idle:
            self._loop.record("daemon", "stopped")
        else:
            text = "stopped in the middle of a pair; a loop may stand until the next start"
            self._loop.record("daemon", text, level=logging.ERROR)
        await self._writer.written()


def warn_if_exposed(broker: BrokerSettings, mode: Mode) -> None:
    if mode.commands and not is_loopback(broker.host) and not (broker.encrypted and broker.verify):
        log.warning(
            "INSECURE: %s mode over an %s link to %s. Anyone on the way can forge readings and "
            "commands. Use mqtts:// with broker.verify = true",
            mode,
            "unverified" if broker.encrypted else "unencrypted",
            broker.url,
        )


def _stored_memory(journal: Journal, alone: bool) -> tuple[Memory | None, str | None]:
    """The state to start from, and why it is in doubt. Without all the tags, not even a pair is finished."""
    doubt = journal.doubt
    if alone and journal.origin:
        doubt = doubt or "this state folder was one of a pair's, and etcd may have had a newer state"
    try:
        memory = None if journal.memory is None else Memory.decode(journal.memory)
    except InputError as error:
        if doubt is None:
            raise InputError(f"{journal.path}: {error}") from None
        return None, doubt
    if doubt is None and journal.seal.has(Mark.BEHIND):
        return memory, "the journal could not be written when the last run ended"
    return (replace(memory, intent=None) if memory and doubt else memory), doubt
