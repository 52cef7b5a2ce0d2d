"""Reads the facts of a journal at the start, and proves them whole and the newest, or says why it cannot."""

import hashlib
import json
import sqlite3
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from sda_daemon.service.storage.seal import Mark, Seal

FORMAT = 1
_DAMAGE = (sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_WAL_HEADER, _WAL_FRAME = 32, 24 + 4096
WAL_LIMIT = 4 * 2**20
_ALWAYS_STORED = {"format", "mode", "configured_mode", "stopped_since", "last_plan_at", "commands_sent"}
_ALWAYS_STORED |= {"tags", "failures", "disturbances", "operations", "intent"}


class Finding(NamedTuple):
    facts: dict[str, str]  # as far as they could be read
    doubt: str | None = None
    usable: bool = True  # whether the file can be written on


class OtherFormatError(sqlite3.Error):
    pass


def checksum(facts: Mapping[str, str]) -> str:
    others = sorted((name, value) for name, value in facts.items() if name != "checksum")
    return hashlib.sha256(json.dumps(others).encode()).hexdigest()


def check_format(db: sqlite3.Connection) -> None:
    (found,) = db.execute("PRAGMA user_version").fetchone()
    if found != FORMAT:
        raise OtherFormatError(f"it has format {found}, and this version of sda reads format {FORMAT}")


def examine(path: Path, seal: Seal, used_before: bool) -> Finding:
    """Raises sqlite3.Error or OSError if the file may be sound and cannot be read."""
    wal = Path(f"{path}-wal")
    if not path.exists():
        lost = used_before or wal.exists() or seal.path.exists()
        return Finding({}, "the journal is gone" if lost else None, usable=False)
    wal_size = wal.stat().st_size if wal.exists() else 0
    if not seal.path.exists() and wal_size not in (0, WAL_LIMIT) and (wal_size - _WAL_HEADER) % _WAL_FRAME:
        seal.mark(Mark.DOUBT)  # first, as SQLite deletes the evidence
        return _read(path)._replace(doubt=f"{wal.name} is cut short")
    found = _read(path)
    return found._replace(doubt=found.doubt or _outdated(found.facts, seal, used_before))


def _outdated(facts: Mapping[str, str], seal: Seal, used_before: bool) -> str | None:
    if seal.has(Mark.DOUBT):
        return "an operator's action, or a doubt about the journal, was not written before the last run ended"
    if (sealed := seal.read()) is None:
        sealed_before = seal.path.exists() or (used_before and "checksum" in facts)
        return f"{seal.path.name} is gone or damaged" if sealed_before else None
    if sealed > int(facts.get("serial", 0)):
        return "the journal is older than its seal: its -wal file is lost or cut, or it is an earlier copy"
    return None


def _read(path: Path, locking: str = "NORMAL") -> Finding:
    facts: dict[str, str] = {}
    try:
        with closing(sqlite3.connect(path)) as db:
            db.execute(f"PRAGMA locking_mode = {locking}")
            if not db.execute("SELECT 1 FROM sqlite_master").fetchone():
                return Finding({}, "the journal has been emptied", usable=False)
            check_format(db)
            rows = db.execute("SELECT name, value FROM facts").fetchall()
            facts = {name: value for name, value in rows if isinstance(name, str) and isinstance(value, str)}
            for check in ("integrity_check(facts)", "quick_check(1)"):
                if (verdict := db.execute(f"PRAGMA {check}").fetchone()[0]) != "ok":
                    return Finding(facts, f"the journal is damaged ({verdict[-100:]})", usable=False)
            whole = facts["checksum"] == checksum(facts) if "checksum" in facts else _borne_out(db, facts)
            if whole and len(facts) == len(rows):
                return Finding(facts)
            return Finding(facts, "the stored state is not as it was written")
    except OtherFormatError:
        raise
    except (sqlite3.Error, UnicodeError) as error:
        if getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF in _DAMAGE:
            return Finding(facts, f"the journal is damaged ({str(error)[:100]})", usable=False)
        if locking == "NORMAL":
            return _read(path, "EXCLUSIVE")  # which needs no -shm file, and so no room on the disk
        raise


def _borne_out(db: sqlite3.Connection, facts: Mapping[str, str]) -> bool:
    """Without a checksum, as the first releases wrote: does the state have what the operators have done?"""
    tags: set[tuple[str, str]] = set()
    stopped = False
    try:
        for (details,) in db.execute("SELECT details FROM entries WHERE kind = 'operator' ORDER BY id"):
            done = json.loads(details)
            tags = {(done.get("renames", {}).get(branch, branch), owner) for branch, owner in tags}
            match done.get("action"):
                case "Tag":
                    tags.add((done["branch"], done["owner"]))
                case "Untag":
                    tags.discard((done["branch"], done["owner"]))
                case "Stop" | "SetMode":
                    stopped = done["action"] == "Stop"
        if "memory" not in facts:
            return facts.keys() <= {"network", "identity"} and not tags and not stopped
        memory = json.loads(facts["memory"])
        return (
            memory.keys() >= _ALWAYS_STORED
            and tags <= {(tag["branch"], tag["owner"]) for tag in memory["tags"]}
            and (memory["stopped_since"] is not None or not stopped)
        )
    except (ValueError, LookupError, TypeError, AttributeError):
        return False
