"""The journal: what was decided, commanded and seen, and what the controller must remember, in SQLite."""

import json
import secrets
import sqlite3
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import BaseModel, ConfigDict, Field

from sda_daemon.errors import InputError
from sda_daemon.service.storage.proof import FORMAT, WAL_LIMIT, check_format, checksum, examine
from sda_daemon.service.storage.seal import Mark, Seal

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
_AGEING = 2.0  # entries age at most this many times as fast as time really passes, whatever the clock says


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

    def __init__(
        self, path: Path, network_name: str, settings: JournalSettings, used_before: bool = False
    ) -> None:
        """A journal that cannot be proved whole opens all the same, and `doubt` says why."""
        self.path, self._settings, self.seal = path, settings, Seal(path)
        self._db: sqlite3.Connection | None = None
        self._inode = 0
        try:
            facts, self.doubt, usable = examine(path, self.seal, used_before)
            as_written = usable and facts.get("checksum") in (None, checksum(facts))
            if as_written and facts.get("network", network_name) != network_name:
                raise InputError(
                    f'{path}: this is the journal of "{facts["network"]}", not of "{network_name}"; '
                    "give each grid a state_dir of its own"
                )
            if self.doubt:
                self.seal.mark(Mark.DOUBT)
            if not usable and (kept := self._set_aside()):
                self.doubt = f"{self.doubt}; what is left of it is kept as {kept.name}"
        except (sqlite3.Error, OSError) as error:
            raise InputError(f"{path}: the journal cannot be read: {error}") from None
        self.memory = facts.get("memory")
        self.hold = facts.get("hold") or None  # why the daemon has stopped itself, until that is released
        self.origin = facts.get("origin")  # of a pair: which state in etcd `memory` is a copy of
        self.identity = facts.get("identity") or secrets.token_hex(8)  # names the state folder for good
        proved = {} if self.doubt else facts
        self._network_name = network_name
        self._serial = max(int(proved.get("serial", 0)), self.seal.read() or 0)
        self._aged_ts, self._aged_s = float(proved.get("aged", 0)), time.monotonic()
        if self.doubt is None:  # otherwise the first checksum must be that of a state with its stop
            with suppress(sqlite3.Error, OSError):  # the writer tries again, and reports it
                self.write([])

    def write(
        self, entries: Sequence[JournalEntry], memory: str | None = None, origin: str | None = None
    ) -> None:
        """Put all on disk or nothing. Raises OSError or sqlite3.Error, and may then be tried again."""
        self.restore()
        memory, origin = (memory, origin) if memory else (self.memory, self.origin)
        serial = self._serial + (memory != self.memory)
        try:
            with self._open() as db:
                self._prune(db)
                db.executemany("INSERT INTO entries (ts, kind, text, details) VALUES (?, ?, ?, ?)", entries)
                facts = {"network": self._network_name, "identity": self.identity, "hold": self.hold or ""}
                facts |= {"serial": str(serial), "aged": str(self._aged_ts)}
                facts |= {"memory": memory} if memory else {}
                facts |= {"origin": origin} if origin else {}
                facts["checksum"] = checksum(facts)
                db.execute("DELETE FROM facts")
                db.executemany("INSERT INTO facts VALUES (?, ?)", facts.items())
            # SQLite would go on writing to a file that was deleted, and the next start would find nothing.
            if self.path.stat().st_ino != self._inode:
                raise OSError("the file was replaced")
        except (sqlite3.Error, OSError):
            self.close()
            raise
        if serial != self._serial:
            with suppress(OSError):  # all is on disk, and must not be written twice
                self.seal.write(serial)
        self.memory, self.origin, self._serial = memory, origin, serial

    def checkpoint(self, wait: bool) -> bool:
        """Bring all from the write-ahead log into the file itself. False if a reader is in the way."""
        _, logged, copied = (
            self._open().execute(f"PRAGMA wal_checkpoint({'FULL' if wait else 'PASSIVE'})").fetchone()
        )
        return bool(logged == copied >= 0)

    def restore(self) -> None:
        """If the file was deleted, write it again from the open connection, which can still read it all."""
        if self.seal.read() is None:
            self.seal.write(self._serial)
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

    def _set_aside(self) -> Path | None:
        """Keep a damaged journal for whoever looks into it."""
        kept = self.path.with_suffix(f".damaged-{secrets.token_hex(3)}.sqlite")
        endings = [ending for ending in ("-shm", "-wal", "") if Path(f"{self.path}{ending}").exists()]
        for ending in endings:
            Path(f"{self.path}{ending}").rename(f"{kept}{ending}")
        return kept if endings else None

    def _open(self) -> sqlite3.Connection:
        if self._db is None:
            self._db = db = sqlite3.connect(self.path, timeout=_BUSY_TIMEOUT_S, check_same_thread=False)
            is_new = not db.execute("SELECT 1 FROM sqlite_master").fetchone()
            if not is_new:
                check_format(db)
            db.execute("PRAGMA journal_mode = WAL")
            db.execute("PRAGMA synchronous = FULL")
            db.execute(f"PRAGMA journal_size_limit = {WAL_LIMIT}")
            db.execute("PRAGMA cache_size = -128")  # in KiB: rows are appended here, and not read back
            if is_new:
                db.executescript(_SCHEMA)
            self._inode = self.path.stat().st_ino
        return self._db

    def _age(self, db: sqlite3.Connection) -> float:
        """The time up to which entries have surely aged. It follows a clock that leaps ahead only slowly."""
        now_ts, now_s = time.time(), time.monotonic()
        if not self._aged_ts:
            newest = db.execute("SELECT ts FROM entries ORDER BY id DESC LIMIT 1").fetchone()
            self._aged_ts = min(newest[0], now_ts) if newest and isinstance(newest[0], float) else now_ts
        self._aged_ts += min(max(now_ts - self._aged_ts, 0.0), _AGEING * (now_s - self._aged_s))
        self._aged_s = now_s
        return min(self._aged_ts, now_ts)

    def _prune(self, db: sqlite3.Connection) -> None:
        """Drop the oldest entries. Later ones reuse their pages, so the file stops growing."""
        limit_ts = self._age(db) - 86400 * self._settings.retention_days
        # Only before the first entry that is to stay: one behind it was stamped by a clock that was set back.
        expired = """DELETE FROM entries WHERE id IN (SELECT id FROM entries WHERE ts < :limit AND id <
            (SELECT id FROM entries WHERE +ts BETWEEN :limit AND :now ORDER BY id LIMIT 1) LIMIT :most)"""
        db.execute(expired, {"limit": limit_ts, "now": self._aged_ts, "most": _PRUNED_AT_ONCE})
        used = """SELECT (page_count - freelist_count) * page_size
                  FROM pragma_page_count, pragma_freelist_count, pragma_page_size"""
        oldest = "DELETE FROM entries WHERE id IN (SELECT id FROM entries ORDER BY id LIMIT ?)"
        while db.execute(used).fetchone()[0] > self._settings.max_size_mb * 1e6:
            if not db.execute(oldest, (_PRUNED_AT_ONCE,)).rowcount:
                break


def read_history(
    path: Path,
    limit: int = 100,
    before: int | None = None,
    kinds: Sequence[str] = (),
    switch: str | None = None,
) -> list[dict[str, Any]]:
    """The newest entries, newest first. It works beside a running daemon, and without one."""
    among = f"AND kind IN ({', '.join('?' * len(kinds))})" if kinds else ""
    values = [*kinds]
    if switch is not None:
        among += """ AND EXISTS (SELECT 1 FROM json_tree(details) WHERE atom = ?
            AND key IN ('branch', 'subject', 'breaker', 'close', 'open'))"""
        values.append(switch)
    query = f"SELECT id, ts, kind, text, details FROM entries WHERE id < ? {among} ORDER BY id DESC LIMIT ?"
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)) as db:
            check_format(db)
            db.row_factory = sqlite3.Row
            rows = db.execute(query, (2**63 - 1 if before is None else before, *values, limit))
            return [{**row, "details": json.loads(row["details"])} for row in rows]
    except (sqlite3.Error, ValueError) as error:
        raise InputError(f"{path}: the journal cannot be read: {error}") from None
