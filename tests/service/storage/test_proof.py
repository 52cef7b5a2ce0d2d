"""A stored state is proved whole, or it is doubted. No damage passes unnoticed that loses a tag or a stop."""

import json
import os
import random
import shutil
import sqlite3
from contextlib import closing

import pytest

from sda_daemon.errors import InputError
from sda_daemon.service.storage.journal import Journal, JournalEntry, JournalSettings, read_history
from sda_daemon.service.storage.seal import Mark, Seal
from tests.support.needs import ROOT

RELEASED = ROOT / "tests" / "released"


def opened(folder):
    with closing(Journal(folder / "journal.sqlite", "ieee33", JournalSettings(), True)) as journal:
        return journal


@pytest.fixture(autouse=True)
def no_waits_for_the_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)


@pytest.fixture
def killed(tmp_path):
    """A folder as a kill leaves it: the newest state is in the -wal file alone."""
    (live := tmp_path / "live").mkdir()
    with closing(Journal(live / "journal.sqlite", "ieee33", JournalSettings())) as journal:
        journal.write([JournalEntry(1.8e9, "plan", "first", "{}")], "before the tag")
        journal.checkpoint(wait=True)
        shutil.copy(journal.path, tmp_path / "earlier.sqlite")
        journal.write([], "with the tag")
        return shutil.copytree(live, tmp_path / "killed")


def cut(name, by=None, to=None):
    return lambda folder: os.truncate(folder / name, (folder / name).stat().st_size - by if by else to)


def delete(*names):
    return lambda folder: [(folder / name).unlink() for name in names]


def restore_a_backup(folder):
    delete("journal.sqlite-wal")(folder)
    shutil.copy(folder.parent / "earlier.sqlite", folder / "journal.sqlite")


DAMAGE = {
    "cut to nothing": cut("journal.sqlite", to=0),
    "cut to one byte": cut("journal.sqlite", to=1),
    "cut to one page": cut("journal.sqlite", to=4096),
    "overwritten": lambda folder: (folder / "journal.sqlite").write_text("not a database" * 100),
    "deleted": delete("journal.sqlite"),
    "all deleted": delete("journal.sqlite", "journal.sqlite-wal", "journal.sqlite-shm", "journal.seal"),
    "wal deleted": delete("journal.sqlite-wal"),
    "wal cut by a byte": cut("journal.sqlite-wal", by=1),
    "wal cut to its header": cut("journal.sqlite-wal", to=32),
    "seal deleted": delete("journal.seal"),
    "seal emptied": cut("journal.seal", to=0),
    "backup": restore_a_backup,
}


def test_a_kill_leaves_no_doubt(killed):
    for journal in (opened(killed), opened(killed)):
        assert (journal.doubt, journal.memory) == (None, "with the tag")


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_damage_is_doubted_at_every_start_until_a_state_is_written(killed, damage):
    damage(killed)
    first = opened(killed)
    if first.memory == "with the tag" and first.doubt is None:  # the -wal file had every page that was hit
        assert [row["text"] for row in read_history(first.path)] == ["first"]
        return

    second = opened(killed)
    assert first.doubt
    assert second.doubt
    with closing(second):
        second.write([], "stopped")
        second.seal.unmark()
    assert (opened(killed).doubt, opened(killed).memory) == (None, "stopped")


def test_a_damaged_file_is_kept(killed):
    opened(killed)
    DAMAGE["overwritten"](killed)
    doubt, (kept,) = opened(killed).doubt, killed.glob("*.damaged-*.sqlite")

    assert (kept.name in doubt, kept.read_text()) == (True, "not a database" * 100)


def test_where_not_even_an_empty_file_can_be_made_the_mark_is_the_missing_seal(killed):
    (killed / "journal.doubt").symlink_to("no/such/folder")

    assert Seal(killed / "journal.sqlite").mark(Mark.DOUBT)
    assert "journal.seal is gone" in opened(killed).doubt


def flipped(folder, scratch, count):
    """Opens copies of the folder, each with one bit flipped in the part of the page that the facts fill."""
    with closing(sqlite3.connect(f"file:{folder}/journal.sqlite?immutable=1", uri=True)) as db:
        (page,) = db.execute("SELECT rootpage FROM sqlite_master WHERE name = 'facts'").fetchone()
    whole, start = (folder / "journal.sqlite").read_bytes(), 4096 * (page - 1)
    places = [at for at in range(start, start + 4096) if whole[at]]
    vital = [at + n for word in (b"stopped_since", b'"tags"', b"memory") for n in range(30)
             if (at := whole.find(word, start, start + 4096)) > 0]  # fmt: skip
    rng = random.Random(0)
    for at in [*places[:16], *vital, *rng.choices(places, k=count)]:
        shutil.rmtree(scratch, ignore_errors=True)
        shutil.copytree(folder, scratch)
        damaged = bytearray(whole)
        damaged[at] ^= 1 << rng.randrange(8)
        (scratch / "journal.sqlite").write_bytes(damaged)
        try:
            yield opened(scratch)
        except InputError as error:
            assert "this is the journal of" in str(error)


def test_no_flipped_bit_changes_the_state_unnoticed(killed, tmp_path):
    opened(killed)
    journals = list(flipped(killed, tmp_path / "copy", 100))

    assert all(each.doubt or each.memory == "with the tag" for each in journals)
    assert sum(bool(each.doubt) for each in journals) > 50


@pytest.mark.parametrize("release", ["bcaf4e4", "fcb9132"])
def test_a_released_journal_has_no_checksum_and_still_loses_no_tag_or_stop_unnoticed(release, tmp_path):
    journals = list(flipped(RELEASED / release / "stopped" / "state", tmp_path / "copy", 30))

    for memory in (json.loads(each.memory) for each in journals if not each.doubt):
        assert [(tag["branch"], tag["owner"]) for tag in memory["tags"]] == [("14", "crew 2")]
        assert memory["stopped_since"] is not None
    assert sum(bool(each.doubt) for each in journals) > 40


@pytest.mark.parametrize("damage", ["wal deleted", "wal cut by a byte", "wal cut to its header"])
def test_a_released_journal_is_doubted_without_its_whole_wal_file(tmp_path, damage):
    folder = shutil.copytree(RELEASED / "fcb9132" / "killed-in-a-pair" / "state", tmp_path / "state")
    DAMAGE[damage](folder)

    assert opened(folder).doubt
