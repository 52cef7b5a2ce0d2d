"""The journal: what was decided, commanded and seen, and what the controller must remember, in SQLite."""

import json
import secrets
import sqlite3
import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import BaseModel, ConfigDict, Field

from sda_daemon.errors import InputError

FORMAT = 1
MAX_HISTORY_ROWS = 1000

_SCHEMA = f"""
BEGIN;
CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE entries (
    id INTEGER PRIMARY KEY AUTOINCREMENT, ts REAL NOT NULL, kind TEXT NOT NULL,
    text TEXT NOT NULL, details TEXT NOT NULL
);
CREATE INDEX entries_by_kind ON entries (kind);
CREATE INDEX entries_by_time ON entries (ts);
PRAGMA user_version = {FORMAT};
COMMIT;
"""
_BUSY_TIMEOUT_S = 1.0
_PRUNED_AT_ONCE = 200


class JournalSettings(BaseModel):
    """The `[journal]` table."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)

    retention_days: float = Field(default=400, gt=0)
    max_size_mb: float = Field(default=500, ge=0.1)


class JournalEntry(NamedTuple):
    ts: float
    kind: str
    text: str
    details: str  # JSON


class Journal:
    """The writer's side. Its calls block, and one thread at a time may make them."""

    def __init__(self, path: Path, network_name: str, settings: JournalSettings) -> None:
        self.path, self._settings = path, settings
        self._db: sqlite3.Connection | None = None
        self._inode = 0
        self._facts = {"network": network_name, "identity": secrets.token_hex(8)}
        try:
            if path.exists() and not path.stat().st_size:  # SQLite would take it for a new one
                raise sqlite3.DatabaseError("the file is empty")
            self._facts.update(self._open().execute("SELECT name, value FROM facts"))
        except (sqlite3.Error, OSError) as error:
            self.close()
            raise InputError(
                f"{path}: the journal cannot be read: {error}. "
                "Restore it, or move it away to start without its tags and history"
            ) from None
        if self._facts["network"] != network_name:
            self.close()
            raise InputError(
                f'{path}: this is the journal of "{self._facts["network"]}", not of "{network_name}"; '
                "give each grid a state_dir of its own"
            )

    @property
    def identity(self) -> str:
        """A random name for this state folder, the same after every restart."""
        return self._facts["identity"]

    @property
    def memory(self) -> str | None:
        return self._facts.get("memory")

    def write(self, entries: Sequence[JournalEntry], memory: str | None = None) -> None:
        """Put all on disk or nothing. Raises OSError or sqlite3.Error, and may then be tried again."""
        if memory is not None:
            self._facts["memory"] = memory
        self.restore()
        try:
            with self._open() as db:
                self._prune(db)
                db.executemany("INSERT INTO entries (ts, kind, text, details) VALUES (?, ?, ?, ?)", entries)
                db.executemany("REPLACE INTO facts VALUES (?, ?)", self._facts.items())
            # SQLite would go on writing to a file that was deleted, and the next start would find nothing.
            if self.path.stat().st_ino != self._inode:
                raise OSError("the file was replaced")
        except (sqlite3.Error, OSError):
            self.close()
            raise

    def checkpoint(self, wait: bool) -> bool:
        """Bring all from the write-ahead log into the file itself. False if a reader is in the way."""
        _, logged, copied = (
            self._open().execute(f"PRAGMA wal_checkpoint({'FULL' if wait else 'PASSIVE'})").fetchone()
        )
        return bool(logged == copied >= 0)

    def restore(self) -> None:
        """If the file was deleted, write it again from the open connection, which can still read it all."""
        if self._db is None or self.path.exists():
            return
        draft = self.path.with_suffix(".new")
        draft.unlink(missing_ok=True)
        with closing(sqlite3.connect(draft)) as copy:
            self._db.backup(copy)
        self.close()
        for ending in ("-wal", "-shm"):
            Path(f"{self.path}{ending}").unlink(missing_ok=True)
        draft.replace(self.path)
        self._open()

    def close(self) -> None:
        db, self._db = self._db, None
        if db is not None:
            db.close()

    def _open(self) -> sqlite3.Connection:
        if self._db is None:
            self._db = db = sqlite3.connect(self.path, timeout=_BUSY_TIMEOUT_S, check_same_thread=False)
            is_new = not db.execute("SELECT 1 FROM sqlite_master").fetchone()
            if not is_new:
                _check_format(db)
            db.execute("PRAGMA journal_mode = WAL")
            db.execute("PRAGMA synchronous = FULL")
            db.execute("PRAGMA journal_size_limit = 4194304")
            db.execute("PRAGMA cache_size = -128")  # in KiB: rows are appended here, and not read back
            if is_new:
                db.executescript(_SCHEMA)
            self._inode = self.path.stat().st_ino
        return self._db

    def _prune(self, db: sqlite3.Connection) -> None:
        """Drop the oldest entries. Later ones reuse their pages, so the file stops growing."""
        # A few at a time, so that a clock that leaps ahead does not wipe the history at one stroke.
        expired = "DELETE FROM entries WHERE id IN (SELECT id FROM entries WHERE ts < ? LIMIT ?)"
        db.execute(expired, (time.time() - 86400 * self._settings.retention_days, _PRUNED_AT_ONCE))
        used = """SELECT (page_count - freelist_count) * page_size
                  FROM pragma_page_count, pragma_freelist_count, pragma_page_size"""
        oldest = "DELETE FROM entries WHERE id IN (SELECT id FROM entries ORDER BY id LIMIT ?)"
        while db.execute(used).fetchone()[0] > self._settings.max_size_mb * 1e6:
            if not db.execute(oldest, (_PRUNED_AT_ONCE,)).rowcount:
                break


def read_history(
    path: Path, limit: int = 100, before: int | None = None, kinds: Sequence[str] = ()
) -> list[dict[str, Any]]:
    """The newest entries, newest first. It works beside a running daemon, and without one."""
    among = f"AND kind IN ({', '.join('?' * len(kinds))})" if kinds else ""
    query = f"SELECT id, ts, kind, text, details FROM entries WHERE id < ? {among} ORDER BY id DESC LIMIT ?"
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)) as db:
            _check_format(db)
            db.row_factory = sqlite3.Row
            rows = db.execute(query, (2**63 - 1 if before is None else before, *kinds, limit))
            return [{**row, "details": json.loads(row["details"])} for row in rows]
    except (sqlite3.Error, ValueError) as error:
        raise InputError(f"{path}: the journal cannot be read: {error}") from None


def _check_format(db: sqlite3.Connection) -> None:
    (found,) = db.execute("PRAGMA user_version").fetchone()
    if found != FORMAT:
        raise sqlite3.DatabaseError(f"it has format {found}, and this version of sda reads format {FORMAT}")
