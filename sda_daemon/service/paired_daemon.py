"""A daemon that is one of a pair: it stands by, takes over as after a restart, and gives way.

| Role        | Its controller                                     | It writes                  |
|-------------|----------------------------------------------------|----------------------------|
| `standby`   | rests, and shows the state that is in etcd         | a copy, to its journal     |
| `commander` | works as that of a daemon alone                    | to etcd, then its journal  |
| `deposed`   | watches and raises alarms, until etcd answers again | history only               |
"""

import asyncio
import contextlib
import logging
import socket
import time
import zlib
from collections.abc import Callable, Coroutine, Mapping
from dataclasses import replace
from typing import Any, NoReturn
from urllib.parse import urlsplit

from sda_daemon.control import Controller, Memory, events
from sda_daemon.control.effects import Reply
from sda_daemon.control.settings import Settings
from sda_daemon.errors import InputError
from sda_daemon.grid import Network
from sda_daemon.protocol.topics import Topics
from sda_daemon.service.config import Config
from sda_daemon.service.control_loop import as_json
from sda_daemon.service.daemon import Daemon, UnjournalledError
from sda_daemon.service.mqtt.broker import Broker, is_loopback
from sda_daemon.service.mqtt.expiry import expiry_warning, read_certificates
from sda_daemon.service.standby import notices
from sda_daemon.service.standby.election import LOOK_S, Election, Member, StopRequest, View
from sda_daemon.service.standby.etcd import Etcd
from sda_daemon.service.standby.own_copy import OwnCopy, Verdict, entered
from sda_daemon.service.standby.shared_state import State, Term, model_digest
from sda_daemon.service.storage.folder import StateFolder

log = logging.getLogger(__name__)

OTHER_MODEL_S = 60.0
"""A daemon with another model than the state's waits so long for the one that has it."""
REREAD_S = 30.0
UNFIT_S = 1.0
"""A commander that is unfit waits so long, to hear whether the standby has the same trouble."""
_PAIR = "pair"  # in place of a state folder's identity, on the status topic


class PairedDaemon(Daemon):
    def __init__(
        self,
        config: Config,
        network: Network,
        broker: Broker,
        folder: StateFolder,
        read_network: Callable[[], Network],
    ) -> None:
        etcd = Etcd(config.standby)
        super().__init__(config, network, broker, folder, identity=_PAIR)
        self._read_network = read_network
        self._name = f"{socket.gethostname()} ({config.http.listen})"
        self._news, loop = asyncio.Event(), asyncio.get_running_loop()

        def on_change() -> None:
            with contextlib.suppress(RuntimeError):  # the event loop is closed
                loop.call_soon_threadsafe(self._news.set)

        self._election = Election(etcd, Topics(network.name).root, self._member(fit=False), on_change)
        self._term: Term | None = None  # until it has stepped down
        self._copy = OwnCopy(self.journal.origin, self.journal.identity)
        if self._copy.origin:  # such a copy is used only under a hold of its own
            self._doubt = None
        self._taken_s = self._fit_s = time.monotonic()  # when last any daemon commanded, and this one was fit
        self._stop_taken: str | None = None
        self._stopped_lineage: str | None = None
        self._certificates = read_certificates(config.standby.cert_file)
        self._master.stand_by()

    async def act(self, action: events.OperatorAction) -> Reply:
        """Only the commander acts. An emergency stop is taken by either, and never dropped."""
        if not isinstance(action, events.Stop):
            return await super().act(action) if self._commands else Reply(False, self._whereabouts())
        if self._commands:
            with contextlib.suppress(UnjournalledError):
                return await super().act(action)
        self._loop.record("operator", f"{action.by} asked for an emergency stop, to be passed on")
        if await self._election.pass_on(StopRequest(by=action.by)):
            return Reply(True, f"{action.by} made an emergency stop, which holds until a mode is set")
        raise UnjournalledError(
            f"the emergency stop is not confirmed ({self._election.problem or 'the commander is silent'}). "
            "This daemon goes on passing it on. Give it at the other daemon too"
        )

    async def change_model(self, read: Callable[[], Network], renames: Mapping[str, str], by: str) -> Reply:
        if self._commands:
            return await super().change_model(read, renames, by)
        return Reply(False, self._whereabouts())

    def problems(self) -> list[str]:
        return [*([] if self._commands else [self._whereabouts()]), *super().problems()]

    def status(self) -> dict[str, Any]:
        return super().status() | {"standby": notices.status(self._election, self._commands)}

    @property
    def _commands(self) -> bool:
        return self._term is not None and self._term.left_s > 0

    @property
    def _entered(self) -> set[str]:
        return entered(self.controller.memory, self.journal.hold)

    def _whereabouts(self) -> str:
        return notices.whereabouts(self._election, self._commands)

    def _warnings(self) -> list[tuple[str, str]]:
        other_model = self._has_other_model(self._election.recent_view)
        found = notices.warnings(self._election, self._commands, self._copy, other_model)
        dates = [each.not_valid_after_utc for each in self._certificates]
        expiring = dates and expiry_warning("the certificate for etcd", min(dates))
        return [
            *super()._warnings(),
            *(("standby", text) for text in found),
            *([("certificate", expiring)] if expiring else ()),
        ]

    def _parts(self) -> list[Coroutine[Any, Any, object]]:
        self._loop.suspended, origin = True, self._copy.origin
        self._writer.redirect(lambda *_: origin, self.controller.memory.encode().decode())
        for url in map(urlsplit, self.config.standby.etcd):
            if url.scheme == "http" and not is_loopback(url.hostname or ""):
                log.warning("INSECURE: anyone on the way to %s can lift tags. Use https://", url.geturl())
        return [*super()._parts(), self._keep_role(), self._keep_model(), self._log_changes()]

    async def _once_stored(self, reply: Reply) -> Reply:
        if reply.ok and not self._commands:
            raise await self._not_stored(reply)
        return await super()._once_stored(reply)

    async def _not_stored(self, reply: Reply) -> UnjournalledError:
        problem = self._writer.problem or "this daemon no longer commands"
        return UnjournalledError(
            f"{reply.text}. That is not confirmed ({problem}), and a takeover may forget it. Do it again"
        )

    async def _wind_down(self) -> None:
        self._stopping = True
        self._election.stand(False)
        if self._term:
            await super()._wind_down()
        else:
            self._loop.record("daemon", "stopped")
            await self._writer.written()
        self._term = None
        await asyncio.to_thread(self._election.close)

    async def _keep_role(self) -> NoReturn:
        election = self._election
        await self.warm.wait()
        election.start()
        try:
            while True:
                self._news.clear()
                if self._term and not self._commands:
                    self._step_down("its lease in etcd has ended")
                if not (self._term or self._stopping):
                    self._stand_by()
                if self._term:
                    await self._command()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(LOOK_S):
                        await self._news.wait()
        finally:
            election.resign()

    def _stand_by(self) -> None:
        election, now_s = self._election, time.monotonic()
        view, term = election.recent_view, election.term
        if term and term.left_s:
            return self._take_over(term)
        if view is None or not view.is_vacant:
            self._taken_s = now_s
        if view is None or not (view.is_vacant or view.commander):  # a write of ours may yet land
            return election.stand(False)
        self._follow(view)
        other_model = self._has_other_model(view)
        fit = not (self._unfit() or other_model or self._copy.unshared)
        election.member = self._member(fit)
        # The best placed goes first. An empty folder gives way to one that may have tags.
        is_empty = view.state is None and not self._entered
        wait_s = OTHER_MODEL_S if other_model else self.config.standby.lease_s * (is_empty or not fit)
        may_stand = view.is_vacant and self._copy.verdict is not Verdict.NEITHER
        return election.stand(may_stand and now_s - self._taken_s >= wait_s)

    async def _command(self) -> None:
        election, why, now_s = self._election, self._unfit(), time.monotonic()
        view = election.recent_view
        election.member, self._fit_s = self._member(fit=not why), self._fit_s if why else now_s
        election.stand(False)
        if view and view.stop:
            (request, revision), is_new = view.stop, view.stop[1] != self._stop_taken
            self._stop_taken = revision
            if is_new:
                self._hold(request.hold) if request.hold else self._loop.handle(events.Stop(request.by))
            if await self._writer.written():
                election.take_stop(revision)
        if why and now_s - self._fit_s > UNFIT_S and view and view.has_fit_other:
            self._step_down(why)

    def _unfit(self) -> str | None:
        """Why another daemon would do the work better."""
        if self._master.is_cut_off:
            return "it does not reach the broker"
        if self._master.has_stood_down:
            return "a daemon outside the pair commands"
        return next(filter(None, (*self.fatal_problems(), self._writer.problem)), None)

    def _has_other_model(self, view: View | None) -> bool:
        return not self._term and self._copy.has_other_model(view and view.state, model_digest(self.network))

    def _follow(self, view: View) -> None:
        """Keep a copy of the state in etcd, unless the folder has something that would be lost by that."""
        state = view.state
        if state and state.head == self._copy.followed:
            return
        theirs = self._copy.compare(self._entered, state, view.commander is not None)
        if state and theirs and self._copy.verdict is Verdict.SHARED:
            self._rest_on(self._controller_of(theirs, self.network), state)
        elif state and view.commander and self._stopped_lineage != state.head.lineage:
            self._stopped_lineage = state.head.lineage
            why = f"the state folder of the daemon on {self._name} holds what etcd does not"
            self._election.stop_to_pass_on = StopRequest(by="the standby", hold=why)

    def _rest_on(self, controller: Controller, state: State) -> None:
        self._loop.controller, self._loop.suspended, self.journal.hold = controller, True, state.head.hold
        self._copy.agree(state.head)
        self._writer.redirect(lambda *_: state.head.origin, state.memory)

    def _take_over(self, term: Term) -> None:
        copy, found = self._copy, term.found
        theirs = copy.compare(self._entered, found, another_commands=False)
        if copy.verdict is Verdict.NEITHER:
            return self._election.resign()
        if found and theirs and copy.verdict is Verdict.SHARED:
            self.journal.hold = found.head.hold
            memory, doubt = copy.inherited(theirs, found, self.config.mode, model_digest(self.network))
        else:
            memory, doubt = copy.in_place_of(theirs, self.controller.memory, term)
        self._loop.resume(
            self._controller_of(replace(memory, intent=None) if doubt else memory, self.network)
        )
        self._term, self._stop_taken, self._fit_s = term, None, time.monotonic()
        copy.agree(None)

        def share(memory: str, hold: str | None) -> str:
            about = {"folder": self.journal.identity, "configured_mode": self.config.mode, "hold": hold}
            copy.origin = origin = term.write(memory, model=model_digest(self.network), **about)
            return origin

        self._writer.redirect(share, self.controller.memory.encode().decode())
        self._loop.record("daemon", f"took command in {self.controller.mode} mode")
        self._master.take_over(term.lineage, lambda: term.left_s > 0)
        self._loop.handle(events.JournalHealth(self._writer.problem))
        return self._hold(doubt) if doubt else None

    def _step_down(self, why: str) -> None:
        self._election.resign()
        self._term, self._taken_s = None, time.monotonic()
        self._writer.redirect(None, None)
        self._master.stand_by()
        intent = self.controller.memory.intent
        loop = f"; the loop of {intent.tie} is left to the next commander" if intent else ""
        self._loop.record("daemon", f"gave up command, as {why}{loop}", level=logging.WARNING)

    async def _log_changes(self) -> NoReturn:
        """Once for each change, though the cause names one member after another."""
        await self.warm.wait()
        logged: object = ()
        while True:
            await asyncio.sleep(self.config.standby.lease_s)
            view = self._election.recent_view
            if logged != (logged := view and (self._commands, view.commander and view.commander.name)):
                log.log(logging.INFO if view else logging.WARNING, "%s", self._whereabouts())

    async def _keep_model(self) -> NoReturn:
        """After a reload at the commander, take up the network file as soon as it is the same here."""
        while True:
            await asyncio.sleep(1)
            if not self._has_other_model(self._election.recent_view):
                continue
            with contextlib.suppress(InputError):
                network, view = await asyncio.to_thread(self._read_network), self._election.view
                state = view.state if view and self._has_other_model(view) else None
                if state and model_digest(network) == state.head.model:
                    self._rest_on(self._controller_of(Memory.decode(state.memory), network), state)
                    self._loaded = time.time()
                    self._loop.record("daemon", "took up the commander's model")
                    continue
            await asyncio.sleep(REREAD_S)

    def _controller_of(self, memory: Memory, network: Network) -> Controller:
        controller = Controller(network, self.config, memory)
        controller.live.counts = self.controller.live.counts
        return controller

    def _member(self, fit: bool) -> Member:
        tables = {name: as_json(getattr(self.config, name)) for name in Settings.model_fields}
        digests = {name: f"{zlib.crc32(table):08x}" for name, table in tables.items()}
        return Member(name=self._name, folder=self.journal.identity, fit=fit, settings=digests)
