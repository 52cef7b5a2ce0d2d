"""Writes the journal in a thread of its own, so that the event loop never waits for the disk."""

import asyncio
import contextlib
import sqlite3
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from sda_daemon.service.storage.journal import Journal, JournalEntry

PATIENCE_S = 5.0
"""How long a write may take before the journal counts as broken."""

_RETRY_S = 1.0
_MAX_UNWRITTEN = 10_000


class JournalWriter:
    """Takes entries at once and commits them in groups. What fails is kept, and tried again."""

    def __init__(self, journal: Journal) -> None:
        self.problem: str | None = None
        self._journal = journal
        self._entries: deque[JournalEntry] = deque(maxlen=_MAX_UNWRITTEN)
        self._memory: str | None = None
        self._waiting: list[asyncio.Future[bool]] = []
        self._due = asyncio.Event()

    def note(self, entry: JournalEntry) -> None:
        self._entries.append(entry)
        self._due.set()

    def remember(self, memory: str) -> None:
        self._memory = memory
        self._due.set()

    def written(self) -> asyncio.Future[bool]:
        """Resolves to whether all that was given so far is on disk. Such futures resolve in order."""
        outcome = asyncio.get_running_loop().create_future()
        if self.problem is None:
            self._waiting.append(outcome)
            self._due.set()
        else:
            outcome.set_result(False)
        return outcome

    async def run(self, on_health: Callable[[str | None], object]) -> None:
        """Write until cancelled. `on_health` hears of each new problem, and None at its end."""
        thread = ThreadPoolExecutor(1, "journal")
        try:
            while True:
                await self._due.wait()
                self._due.clear()
                if not await self._commit(thread, on_health):
                    await asyncio.sleep(_RETRY_S)
                    self._due.set()
        finally:
            thread.submit(self._journal.close)
            thread.shutdown(wait=False)

    async def _commit(self, thread: ThreadPoolExecutor, on_health: Callable[[str | None], object]) -> bool:
        entries, waiting = list(self._entries), self._waiting
        self._entries.clear()
        self._waiting = []

        def report(problem: str | None) -> None:
            changed, self.problem = problem != self.problem, problem
            if problem is not None:
                waiting.extend(self._waiting)
                self._waiting.clear()
            for outcome in waiting:
                with contextlib.suppress(asyncio.InvalidStateError):
                    outcome.set_result(problem is None)
            if changed:
                on_health(problem)

        write = asyncio.wrap_future(thread.submit(self._journal.write, entries, self._memory))
        if not (await asyncio.wait([write], timeout=PATIENCE_S))[0]:
            report(f"the disk has not answered for {PATIENCE_S:g} s")
        try:
            await write
        except (sqlite3.Error, OSError) as error:
            self._entries = deque([*entries, *self._entries], maxlen=_MAX_UNWRITTEN)
            report(f"{self._journal.path}: {getattr(error, 'strerror', None) or error}")
            return False
        report(None)
        return True
