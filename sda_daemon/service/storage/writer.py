"""Writes the journal in a thread of its own, so that the event loop never waits for the disk."""

import asyncio
import contextlib
import sqlite3
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeAlias

from sda_daemon.service.standby.etcd import EtcdError
from sda_daemon.service.storage.folder import StateFolder
from sda_daemon.service.storage.journal import Journal, JournalEntry
from sda_daemon.service.storage.seal import Mark

PATIENCE_S = 5.0
"""How long a write may take before the journal counts as broken."""

Share: TypeAlias = Callable[[str, str | None], str | None]
"""Takes a memory and its hold before the journal does, and returns their origin. It may raise OSError."""

_IDLE_S = 1.0
_MAX_UNWRITTEN = 10_000


class JournalWriter:
    """Takes entries at once and commits them in groups. What fails is kept, and tried again."""

    def __init__(self, journal: Journal, folder: StateFolder) -> None:
        self.problem: str | None = None
        self._journal, self._folder = journal, folder
        self._thread = ThreadPoolExecutor(1, "journal")
        self._marker = ThreadPoolExecutor(1, "seal")  # keeps marks in order, and works while a write hangs
        self._marked = True  # by the last run, perhaps
        self._entries: deque[JournalEntry] = deque(maxlen=_MAX_UNWRITTEN)
        self._memory: str | None = None
        self._share: Share | None = lambda *_: None
        self._next: asyncio.Future[bool] = asyncio.Future()  # whether the next commit succeeds
        self._due = asyncio.Event()

    def note(self, entry: JournalEntry) -> None:
        self._entries.append(entry)
        self._due.set()

    def remember(self, memory: str) -> None:
        self._memory = memory
        self._due.set()

    def redirect(self, share: Share | None, memory: str | None) -> None:
        """Drop a memory that is not written yet, and tell those who wait. With no `share`, store no other."""
        self._share, self._memory = share, memory
        self._next.set_result(False)
        self._next = asyncio.Future()
        self._due.set()

    async def written(self) -> bool:
        """Whether all that was given so far is on disk. Those who wait are answered in order."""
        self._due.set()
        return self.problem is None and await asyncio.shield(self._next)

    async def leave_doubt(self) -> bool:
        """Have the next start doubt the journal, unless that is written first. False if even this fails."""
        self._marked = True
        self._due.set()
        marking = asyncio.wrap_future(self._marker.submit(self._journal.seal.mark, Mark.DOUBT))
        with contextlib.suppress(TimeoutError):
            return await asyncio.wait_for(asyncio.shield(marking), PATIENCE_S)
        return False

    async def checkpointed(self) -> bool:
        """Whether it is also in the journal's main file, so that a copy of that file alone has it."""
        checkpoint = self._thread.submit(self._journal.checkpoint, wait=True)
        try:
            return await asyncio.wait_for(asyncio.wrap_future(checkpoint), PATIENCE_S)
        except (sqlite3.Error, OSError):
            return False

    async def run(self, on_health: Callable[[str | None], object]) -> None:
        """Write until cancelled. `on_health` hears of each new problem, and None at its end."""

        def report(problem: str | None, outcome: asyncio.Future[bool]) -> None:
            changed, self.problem = problem != self.problem, problem
            if not outcome.done():
                outcome.set_result(problem is None)
            if problem:  # nobody is kept waiting for the next commit either
                self._marked = True
                self._marker.submit(self._journal.seal.mark, Mark.BEHIND)
                self._next.set_result(False)
                self._next = asyncio.Future()
            if changed:
                on_health(problem)

        try:
            while True:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_IDLE_S):
                        await self._due.wait()
                entries, outcome, self._next = list(self._entries), self._next, asyncio.Future()
                memory, is_due = self._memory, self._due.is_set()
                job = self._thread.submit(self._commit, entries if is_due else None, memory, self._share)
                self._entries.clear()
                self._due.clear()
                if not (await asyncio.wait([write := asyncio.wrap_future(job)], timeout=PATIENCE_S))[0]:
                    report(f"the disk has not answered for {PATIENCE_S:g} s", outcome)
                try:
                    await write
                    if self._marked and is_due and memory is self._memory:
                        self._marked = False
                        self._marker.submit(self._journal.seal.unmark)
                    report(None, outcome)
                except (sqlite3.Error, OSError) as error:
                    self._entries = deque([*entries, *self._entries], maxlen=_MAX_UNWRITTEN)
                    place = "" if isinstance(error, EtcdError) else f"{self._journal.path}: "
                    report(f"{place}{getattr(error, 'strerror', None) or error}", outcome)
                    await asyncio.sleep(_IDLE_S)
                    self._due.set()
        finally:
            self._thread.submit(self._journal.close)
            self._thread.shutdown(wait=False)
            self._marker.shutdown(wait=False)

    def _commit(self, entries: list[JournalEntry] | None, memory: str | None, share: Share | None) -> None:
        """Write, or in an idle second see that the files are whole."""
        self._folder.restore()
        if entries is None:
            self._journal.restore()
            self._journal.checkpoint(wait=False)
        elif memory and share:
            self._journal.write(entries, memory, share(memory, self._journal.hold))
        else:
            self._journal.write(entries)
