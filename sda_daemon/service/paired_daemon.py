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
from typing import Any, Literal, NoReturn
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
from sda_daemon.service.standby.election import Election, Member, StopRequest, View
from sda_daemon.service.standby.etcd import Etcd
from sda_daemon.service.standby.shared_state import Head, State, Term, Verdict, entered, judge, model_digest
from sda_daemon.service.storage.folder import StateFolder

log = logging.getLogger(__name__)

OTHER_MODEL_S = 60.0
"""A daemon with another model than the state's waits so long for the one that has it."""
REREAD_S = 30.0
UNFIT_S = 1.0
"""A commander that is unfit waits so long, to hear whether the standby has the same trouble."""
_LOOK_S = 0.1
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
        self._role: Literal["standby", "commander", "deposed"] = "standby"
        self._term: Term | None = None
        self._origin = self.journal.origin  # of the state that the controller started from, or last wrote
        self._overtaken = False  # another has worked on from an older state, so serial numbers say nothing
        if self._origin:  # such a copy is used only under a hold of its own
            self._doubt = None
        self._verdict, self._unshared = Verdict.SHARED, set[str]()
        self._followed: Head | None = None
        self._taken_s = self._fit_s = (
            time.monotonic()
        )  # when last some daemon commanded, and this one was fit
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
        return await self._pass_on(StopRequest(by=action.by))

    async def change_model(self, read: Callable[[], Network], renames: Mapping[str, str], by: str) -> Reply:
        if self._commands:
            return await super().change_model(read, renames, by)
        return Reply(False, self._whereabouts())

    def problems(self) -> list[str]:
        return [*([] if self._commands else [self._whereabouts()]), *super().problems()]

    def status(self) -> dict[str, Any]:
        view = self._view
        return super().status() | {
            "standby": {
                "role": "commander" if self._commands else "standby",
                "name": self._name,
                "commander": self._name
                if self._commands
                else view and view.commander and view.commander.name,
                "others": [{"name": each.name, "fit": each.fit} for each in (view.others if view else ())],
                "text": self._whereabouts(),
            }
        }

    @property
    def _commands(self) -> bool:
        return self._term is not None and self._term.left_s > 0

    @property
    def _view(self) -> View | None:
        """What etcd holds, unless that is too old to go by."""
        view = self._election.view
        return view if view and view.asked.age_s < self.config.standby.lease_s else None

    def _whereabouts(self) -> str:
        view = self._view
        if self._commands:
            ready = [each.name for each in (view.others if view else ()) if each.fit]
            return f"this daemon commands, and {' and '.join(ready) or 'no other'} stands by"
        if view is None:
            return (
                f"this daemon cannot command, as it has no lease ({self._election.problem or 'it is late'})"
            )
        if view.commander:
            return f"this daemon stands by, and the one on {view.commander.name} commands"
        return "this daemon stands by, and none commands just now"

    def _warnings(self) -> list[tuple[str, str]]:
        found, view = [], self._view
        if view and (some := ", ".join(sorted(self._unshared)[:5])):
            found.append(
                f"this daemon's state folder holds what etcd does not: {some}. "
                + (
                    "Stop the other daemon, and this one takes over with all of it"
                    if self._verdict is Verdict.OWN
                    else "Enter that at the commander; or, to drop it, restart this daemon without the folder"
                )
            )
        if view and self._has_other_model(view.state):
            found.append("this daemon's network file is not the commander's; copy that one over it")
        if view and self._commands and not any(each.fit for each in view.others):
            found.append("no other daemon could take over")
        ours = self._election.member.settings
        for other in view.others if view else ():
            if differing := [name for name, digest in ours.items() if other.settings.get(name) != digest]:
                found.append(f"the daemon on {other.name} has other settings of {', '.join(differing)}")
        dates = [each.not_valid_after_utc for each in self._certificates]
        expiring = dates and expiry_warning("the certificate for etcd", min(dates))
        return [
            *super()._warnings(),
            *(("standby", text) for text in found),
            *([("certificate", expiring)] if expiring else ()),
        ]

    def _parts(self) -> list[Coroutine[Any, Any, object]]:
        self._loop.suspended, origin = True, self._origin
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
        if self._role == "commander":
            await super()._wind_down()
        else:
            self._loop.record("daemon", "stopped")
            await self._writer.written()
        self._role = "deposed"
        await asyncio.to_thread(self._election.close)

    async def _keep_role(self) -> NoReturn:
        election = self._election
        await self.warm.wait()
        election.start()
        try:
            while True:
                self._news.clear()
                if self._role == "commander" and not self._commands:
                    self._step_down("its lease in etcd has ended")
                if self._role != "commander" and not self._stopping:
                    self._stand_by()
                if self._role == "commander":
                    await self._command()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_LOOK_S):
                        await self._news.wait()
        finally:
            election.resign()

    def _stand_by(self) -> None:
        election, view, term, now_s = self._election, self._view, self._election.term, time.monotonic()
        if term and term.left_s:
            return self._take_over(term)
        if view is None or not view.is_vacant:
            self._taken_s = now_s
        if view is None or not (view.is_vacant or view.commander):  # a write of ours may yet land
            return election.stand(False)
        self._follow(view)
        other_model = self._has_other_model(view.state)
        fit = not (self._unfit() or other_model or self._unshared)
        election.member = self._member(fit)
        # The best placed goes first. An empty folder gives way to one that may have tags.
        is_empty = view.state is None and not entered(self.controller.memory, self.journal.hold)
        wait_s = OTHER_MODEL_S if other_model else self.config.standby.lease_s * (is_empty or not fit)
        may_stand = view.is_vacant and self._verdict is not Verdict.NEITHER
        return election.stand(may_stand and now_s - self._taken_s >= wait_s)

    async def _command(self) -> None:
        election, view, why, now_s = self._election, self._view, self._unfit(), time.monotonic()
        election.member, self._fit_s = self._member(fit=not why), self._fit_s if why else now_s
        election.stand(False)
        if view and view.stop:
            (request, revision), is_new = view.stop, view.stop[1] != self._stop_taken
            self._stop_taken = revision
            if is_new:
                self._hold(request.hold) if request.hold else self._loop.handle(events.Stop(request.by))
            if await self._writer.written():
                election.take_stop(revision)
        if why and now_s - self._fit_s > UNFIT_S and view and any(each.fit for each in view.others):
            self._step_down(why)

    def _unfit(self) -> str | None:
        """Why another daemon would do the work better."""
        if self._master.is_cut_off:
            return "it does not reach the broker"
        if self._master.has_stood_down:
            return "a daemon outside the pair commands"
        return next(filter(None, (*self.fatal_problems(), self._writer.problem)), None)

    def _has_other_model(self, state: State | None) -> bool:
        """A commander that is restarted may bring a new one, as a daemon alone may."""
        if state is None or self._role == "commander" or self._verdict is not Verdict.SHARED:
            return False
        return state.head.model != model_digest(self.network) and state.head.folder != self.journal.identity

    def _follow(self, view: View) -> None:
        """Keep a copy of the state in etcd, unless the folder has something that would be lost by that."""
        state = view.state
        if state and state.head == self._followed:
            return
        self._followed, theirs = None, self._judge(state)
        if state and view.commander and self._verdict is Verdict.OWN:
            self._overtaken = True
            self._judge(state)
        if state and theirs and self._verdict is Verdict.SHARED:
            self._rest_on(self._controller_of(theirs, self.network), state)
        elif state and view.commander and self._stopped_lineage != state.head.lineage:
            self._stopped_lineage = state.head.lineage
            why = f"the state folder of the daemon on {self._name} holds what etcd does not"
            self._election.stop_to_pass_on = StopRequest(by="the standby", hold=why)

    def _rest_on(self, controller: Controller, state: State) -> None:
        self._loop.controller, self._loop.suspended, self._role = controller, True, "standby"
        self._followed, self._origin, self.journal.hold = state.head, state.head.origin, state.head.hold
        self._overtaken = False
        self._writer.redirect(lambda *_: state.head.origin, state.memory)

    def _judge(self, state: State | None) -> Memory | None:
        theirs = state and Memory.decode(state.memory)
        own = entered(self.controller.memory, self.journal.hold)
        shared = entered(theirs, state.head.hold) if state and theirs else set()
        self._verdict = judge(own, None if self._overtaken else self._origin, shared, state and state.head)
        self._unshared = own - shared if state and self._verdict is not Verdict.SHARED else set()
        return theirs

    def _take_over(self, term: Term) -> None:
        theirs = self._judge(term.found)
        if self._verdict is Verdict.NEITHER:
            return self._election.resign()
        if term.found and theirs and self._verdict is Verdict.SHARED:
            memory, doubt = self._inherited(theirs, term.found)
        else:
            memory, doubt = self._own(theirs, term)
        self._loop.resume(
            self._controller_of(replace(memory, intent=None) if doubt else memory, self.network)
        )
        self._role, self._term, self._followed, self._stop_taken = "commander", term, None, None
        self._verdict, self._unshared, self._fit_s = Verdict.SHARED, set(), time.monotonic()
        self._overtaken = False

        def share(memory: str, hold: str | None) -> str:
            about = {"folder": self.journal.identity, "configured_mode": self.config.mode, "hold": hold}
            self._origin = term.write(memory, model=model_digest(self.network), **about)
            return self._origin

        self._writer.redirect(share, self.controller.memory.encode().decode())
        self._loop.record("daemon", f"took command in {self.controller.mode} mode")
        self._master.take_over(term.lineage, lambda: term.left_s > 0)
        self._loop.handle(events.JournalHealth(self._writer.problem))
        return self._hold(doubt) if doubt else None

    def _inherited(self, memory: Memory, state: State) -> tuple[Memory, str | None]:
        """The last commander's state, and why it is in doubt. A takeover never changes the mode."""
        self.journal.hold, mode = state.head.hold, memory.mode or state.head.configured_mode
        if state.head.folder != self.journal.identity and (memory.mode or mode != self.config.mode):
            memory = replace(memory, mode=mode, configured_mode=self.config.mode)
        other_model = "this daemon has another network file than the last commander had"
        return memory, other_model if self._has_other_model(state) else None

    def _own(self, theirs: Memory | None, term: Term) -> tuple[Memory, str | None]:
        """The state of this daemon's folder, and why it is in doubt. Every command that was sent counts."""
        own = self.controller.memory
        sent = sorted({*own.operations, *(theirs.operations if theirs else ())}, key=lambda each: each.at)
        if self._origin:
            term.follow_on(self._origin)
        lost = "etcd has lost the newest state, and this daemon has only its copy of that"
        return replace(own, operations=tuple(sent)), self._origin and lost

    def _step_down(self, why: str) -> None:
        self._election.resign()
        self._role, self._term, self._taken_s = "deposed", None, time.monotonic()
        self._writer.redirect(None, None)
        self._master.stand_by()
        intent = self.controller.memory.intent
        loop = f"; the loop of {intent.tie} is left to the next commander" if intent else ""
        self._loop.record("daemon", f"gave up command, as {why}{loop}", level=logging.WARNING)

    async def _pass_on(self, request: StopRequest) -> Reply:
        """Put a stop into etcd, and wait until whoever commands has taken it up."""
        election, put_s = self._election, None
        election.stop_to_pass_on = request
        self._loop.record("operator", f"{request.by} asked for an emergency stop, to be passed on")
        until_s = time.monotonic() + 2 * self.config.standby.lease_s + 2
        while time.monotonic() < until_s:
            await asyncio.sleep(_LOOK_S)
            put_s = put_s or (None if election.stop_to_pass_on else time.monotonic())
            view = election.view
            if put_s and view and view.asked.steady_s > put_s and (view.is_vacant or not view.stop):
                return Reply(True, f"{request.by} made an emergency stop, which holds until a mode is set")
        raise UnjournalledError(
            f"the emergency stop is not confirmed ({election.problem or 'the commander is silent'}). "
            "This daemon goes on passing it on. Give it at the other daemon too"
        )

    async def _log_changes(self) -> NoReturn:
        """Once for each change, though the cause names one member after another."""
        await self.warm.wait()
        logged: object = ()
        while True:
            await asyncio.sleep(self.config.standby.lease_s)
            view = self._view
            if logged != (logged := view and (self._commands, view.commander and view.commander.name)):
                log.log(logging.INFO if view else logging.WARNING, "%s", self._whereabouts())

    async def _keep_model(self) -> NoReturn:
        """After a reload at the commander, take up the network file as soon as it is the same here."""
        while True:
            await asyncio.sleep(1)
            if not ((view := self._view) and self._has_other_model(view.state)):
                continue
            with contextlib.suppress(InputError):
                network = await asyncio.to_thread(self._read_network)
                state = (self._election.view or view).state
                if state and self._has_other_model(state) and model_digest(network) == state.head.model:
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
