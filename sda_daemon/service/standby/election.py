"""The election: one lease in etcd for each daemon, and one key that only one lease can hold.

It has a thread of its own, so that a long tick of the controller does not cost the lease.
"""

import asyncio
import contextlib
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

from pydantic import BaseModel, ConfigDict, ValidationError

from sda_daemon.service.standby.etcd import Entry, Etcd, EtcdError, delete, is_absent, is_unchanged, put
from sda_daemon.service.standby.shared_state import Head, Moment, State, Term

STALL_S = 30.0
"""A daemon whose event loop has stood for so long lets its lease run out."""
LOOK_S = 0.1
"""How often the event loop looks at the election."""


class Member(BaseModel):
    """What a daemon tells the others."""

    model_config = ConfigDict(frozen=True)

    name: str
    folder: str  # its identity
    fit: bool  # it could do the commander's work now
    settings: dict[str, str]  # a digest of each table that control reads


class StopRequest(BaseModel):
    model_config = ConfigDict(frozen=True)

    by: str
    hold: str | None = None  # why, if no person asked


class View(NamedTuple):
    """What etcd held at one moment."""

    asked: Moment
    is_vacant: bool
    commander: Member | None  # if that is another daemon
    others: tuple[Member, ...]
    state: State | None
    stop: tuple[StopRequest, str] | None  # with its revision

    @property
    def has_fit_other(self) -> bool:
        return any(each.fit for each in self.others)


class Election:
    """The daemon sets `member` and calls `stand`. It reads `view`, `term` and `problem`."""

    def __init__(self, etcd: Etcd, root: str, member: Member, on_change: Callable[[], object]) -> None:
        self.member = member
        self.view: View | None = None
        self.term: Term | None = None
        self.problem: str | None = "etcd has not answered yet"
        self.stop_to_pass_on: StopRequest | None = None
        self._etcd, self._root, self._on_change = etcd, root, on_change
        self._timeout_s, self._pause_s = etcd.settings.lease_s / 4, min(etcd.settings.lease_s / 12, 1.0)
        self._lease: str | None = None
        self._stands, self._stood_s = False, time.monotonic()
        self._stop_taken: str | None = None
        self._wake, self._closing = threading.Event(), False
        self._thread = threading.Thread(target=self._run, name="election", daemon=True)

    @property
    def recent_view(self) -> View | None:
        """What etcd holds, unless that is too old to go by."""
        view = self.view
        return view if view and view.asked.age_s < self._etcd.settings.lease_s else None

    def start(self) -> None:
        self._thread.start()

    def stand(self, candidate: bool) -> None:
        """Whether to take the command if nobody has it. It also shows that the event loop turns."""
        if candidate and not self._stands:
            self._wake.set()
        self._stands, self._stood_s = candidate, time.monotonic()

    def resign(self) -> None:
        self._stands = False
        if self.term:
            self.term.end()
        self._wake.set()

    async def pass_on(self, request: StopRequest) -> bool:
        """Put a stop into etcd, and say whether whoever commands has taken it up. It is never dropped."""
        self.stop_to_pass_on, put_s = request, None
        until_s = time.monotonic() + 2 * self._etcd.settings.lease_s + 2
        while time.monotonic() < until_s:
            await asyncio.sleep(LOOK_S)
            put_s, view = put_s or (None if self.stop_to_pass_on else time.monotonic()), self.view
            if put_s and view and view.asked.steady_s > put_s and (view.is_vacant or not view.stop):
                return True
        return False

    def take_stop(self, revision: str) -> None:
        """The stop of this revision is now part of the state."""
        self._stop_taken = revision
        self._wake.set()

    def close(self) -> None:
        """Give the lease back, so that the standby need not wait for it. Blocks for up to a second."""
        self._closing = True
        self.resign()
        if self._thread.is_alive():
            self._thread.join(1.0)

    def _run(self) -> None:
        while not self._closing:
            self._wake.clear()
            try:
                if time.monotonic() - self._stood_s < STALL_S:
                    self._round()
                    self.problem = None
            except EtcdError as error:
                self.problem = str(error)
            except ValidationError:
                self.problem = f"etcd holds something under {self._root} that this version cannot read"
            self._on_change()
            self._wake.wait(self._pause_s / 5 if self.problem and self.term else self._pause_s)
        self._drop_lease()

    def _round(self) -> None:
        etcd, live, timeout_s = self._etcd, f"{self._root}live/", self._timeout_s
        if self.term and not self.term.left_s:
            self._drop_lease()
        asked, lease = Moment.now(), self._renewed_lease()
        # A member that is cut off renews leases for a while yet. Only a read has a majority behind it.
        keys = etcd.read(live, timeout_s)
        ours = "commander" in keys and keys["commander"].lease == lease
        if self.term:
            self.term.renew(asked) if ours else self.term.end()
        self.view = view = self._view(asked, keys)
        if ours and not self.term:
            self.term = Term(etcd, self._root, lease, asked, view.state)
        told, member = keys.get(f"member/{lease}"), self.member.model_dump_json().encode()
        if told is None or told.value != member:
            etcd.change([], [put(f"{live}member/{lease}", member, lease)], timeout_s)
        if request := self.stop_to_pass_on:
            etcd.change([], [put(f"{live}stop", request.model_dump_json())], timeout_s)
            self.stop_to_pass_on = None if self.stop_to_pass_on is request else self.stop_to_pass_on
        elif view.stop and view.stop[1] == self._stop_taken:
            etcd.change([is_unchanged(f"{live}stop", view.stop[1])], [delete(f"{live}stop")], timeout_s)
        if self._stands and "commander" not in keys:
            etcd.change([is_absent(f"{live}commander")], [put(f"{live}commander", "0", lease)], timeout_s)
            self._wake.set()

    def _renewed_lease(self) -> str:
        call, timeout_s = self._etcd.call, self._timeout_s
        if self._lease and not call("lease/keepalive", {"ID": self._lease}, timeout_s).get("TTL"):
            self._drop_lease()
        if self._lease is None:
            self._lease = str(call("lease/grant", {"TTL": self._etcd.settings.lease_s}, timeout_s)["ID"])
        return self._lease

    def _drop_lease(self) -> None:
        """Each term has a lease of its own, so no write of one can land in another."""
        if self.term:
            self.term.end()
        lease, self._lease, self.term = self._lease, None, None
        if lease:
            with contextlib.suppress(EtcdError):  # then it runs out
                self._etcd.call("lease/revoke", {"ID": lease}, self._timeout_s)

    def _view(self, asked: Moment, keys: dict[str, Entry]) -> View:
        me = self.member.name, self.member.folder  # also under a lease of an earlier term, or run
        members = {
            entry.lease: Member.model_validate_json(entry.value)
            for key, entry in keys.items()
            if key.startswith("member/")
        }
        others = {lease: each for lease, each in members.items() if (each.name, each.folder) != me}
        commander, stop = keys.get("commander"), keys.get("stop")
        head = Head.model_validate_json(keys["head"].value) if "head" in keys else None
        known = (self.view and self.view.state, self.term and self.term.written)
        state = next((each for each in known if each and each.head == head), None)
        if head and not state:
            # A commander has no use for it, and may be replacing it just now.
            state = known[0] if self.term else State.read(self._etcd, self._root, head, 4 * self._timeout_s)
        return View(
            asked,
            commander is None,
            commander and others.get(commander.lease),
            tuple(others.values()),
            state,
            stop and (StopRequest.model_validate_json(stop.value), stop.revision),
        )
