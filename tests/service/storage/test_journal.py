"""The journal keeps what it is given, within its bounds, whatever the clock does."""

import asyncio
import sqlite3
import threading
import time
from contextlib import closing, nullcontext

import pytest

from sda_daemon.errors import InputError
from sda_daemon.service.storage import writer as writer_module
from sda_daemon.service.storage.folder import StateFolder
from sda_daemon.service.storage.journal import Journal, JournalEntry, JournalSettings, read_history
from sda_daemon.service.storage.writer import JournalWriter


@pytest.fixture
def path(tmp_path):
    return tmp_path / "odd ?# name.sqlite"


def opened(path, name="grid", **settings):
    return closing(Journal(path, name, JournalSettings(**settings)))


def entry(text, kind="plan", age_days=0):
    return JournalEntry(time.time() - 86400 * age_days, kind, text, "{}")


def texts(path, **query):
    return [row["text"] for row in read_history(path, **query)]


def test_entries_the_memory_and_the_identity_outlive_the_process(path):
    with opened(path) as first:
        first.write([entry("a"), entry("b", "alarm"), entry("c")], "remembered")

    with opened(path) as second:
        assert (second.memory, second.identity) == ("remembered", first.identity)
    assert texts(path) == ["c", "b", "a"]
    assert texts(path, kinds=["plan"], before=3) == ["a"]


def test_old_entries_go_and_the_memory_stays(path):
    with opened(path, retention_days=2) as journal:
        journal.write([entry("old", age_days=3), entry("recent", age_days=1)], "tags")
        journal.write([entry("new")])

    assert texts(path) == ["new", "recent"]
    with opened(path) as journal:
        assert journal.memory == "tags"


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("years", [2, 50, -2])
def test_a_clock_that_is_wrong_for_a_while_erases_no_history(path, monkeypatch, years, restarts):
    true_time, written = time.time, []

    def write(journal):
        for _ in range(3):
            written.append(str(len(written)))
            journal.write([entry(written[-1])])

    with opened(path) as journal:
        write(journal)
        with monkeypatch.context() as patch:
            patch.setattr(time, "time", lambda: true_time() + years * 365 * 86400)
            with opened(path) if restarts else nullcontext(journal) as misled:
                write(misled)
        write(journal)

    assert texts(path) == written[::-1]


def test_entries_go_once_their_time_has_really_passed(path, monkeypatch):
    clocks = time.time, time.monotonic
    with opened(path, retention_days=2) as journal:
        journal.write([entry("first")])
        for day in range(1, 5):
            monkeypatch.setattr(time, "time", lambda day=day: clocks[0]() + day * 86400)
            monkeypatch.setattr(time, "monotonic", lambda day=day: clocks[1]() + day * 86400)
            journal.write([entry(f"day {day}", age_days=0.1)])

    assert texts(path) == ["day 4", "day 3"]


def test_the_file_stops_growing_at_its_limit(path):
    with opened(path, max_size_mb=0.5) as journal:
        for batch in range(40):
            journal.write([entry(f"{batch} " + "x" * 1000)] * 50)

    assert path.stat().st_size < 0.65e6
    assert texts(path, limit=1)[0].startswith("39 ")


def test_a_journal_of_another_format_or_grid_is_left_alone(path):
    with opened(path) as journal:
        journal.write([])
    with pytest.raises(InputError, match='the journal of "grid", not of "other"'):
        opened(path, "other")

    with closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA user_version = 2")
    with pytest.raises(InputError, match="has format 2"):
        opened(path)


@pytest.mark.parametrize("deleted", ["*", "*.sqlite"])
def test_a_deleted_journal_is_made_again_with_its_history_and_the_memory(path, deleted):
    with opened(path) as journal:
        journal.write([entry("a")], "tags")
        for file in path.parent.glob(deleted):
            file.unlink()
        journal.write([entry("b")])

    with opened(path) as journal:
        assert (journal.memory, texts(path)) == ("tags", ["b", "a"])
        assert journal.doubt is None


async def test_a_disk_that_hangs_holds_nobody_up_and_loses_nothing(path, monkeypatch):
    monkeypatch.setattr(writer_module, "PATIENCE_S", 0.05)
    disk, health = threading.Event(), asyncio.Queue()
    with opened(path) as journal:
        write = journal.write
        journal.write = lambda *what: disk.wait(60) and write(*what)
        writer = JournalWriter(journal, StateFolder(path.parent))
        task = asyncio.create_task(writer.run(health.put_nowait))

        writer.note(entry("a"))
        assert await writer.written() is False
        assert "has not answered" in await health.get()
        monkeypatch.setattr(writer_module, "PATIENCE_S", 60)
        writer.note(entry("b"))
        disk.set()
        assert await health.get() is None
        assert await writer.written() is True
        assert texts(path) == ["b", "a"]
        journal.close = lambda: None
        task.cancel()
