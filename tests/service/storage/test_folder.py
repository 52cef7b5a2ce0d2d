"""The state folder of a running daemon, as people copy and delete it."""

import shutil
import sqlite3
from contextlib import closing

import pytest

from sda_daemon.errors import InputError
from sda_daemon.service.storage.folder import StateFolder
from tests.support.daemon import INLINE, Daemon


def facts_in_a_copy(daemon, copy):
    shutil.copy(daemon.state_dir / "journal.sqlite", copy)
    with closing(sqlite3.connect(copy)) as db:
        return str(db.execute("SELECT * FROM facts").fetchall())


def test_a_confirmed_tag_is_in_the_main_file_and_a_deleted_folder_comes_back_whole(tmp_path, broker):
    with Daemon(tmp_path, broker.url, workers=INLINE) as daemon:
        assert "-wal" not in daemon.post("tag", branch="14", owner="Ann", reason="digging")[1]["text"]
        assert "digging" in facts_in_a_copy(daemon, tmp_path / "first.sqlite")

        with closing(sqlite3.connect(daemon.state_dir / "journal.sqlite")) as reader:
            reader.execute("BEGIN")
            reader.execute("SELECT * FROM facts").fetchall()
            assert "-wal" in daemon.post("tag", branch="15", owner="Bo", reason="felling")[1]["text"]

        token, history = daemon.token, daemon.history("operator")
        shutil.rmtree(daemon.state_dir, ignore_errors=True)
        daemon.until((daemon.state_dir / "journal.sqlite").exists)

        assert (daemon.token, daemon.history("operator")) == (token, history)
        assert (daemon.state_dir / "token").stat().st_mode & 0o077 == 0
        assert daemon.cli("stop").returncode == 0
        assert "felling" in facts_in_a_copy(daemon, tmp_path / "second.sqlite")
        with pytest.raises(InputError, match=f"process {daemon.process.pid}"):
            StateFolder(daemon.state_dir)


def test_a_folder_that_another_daemon_took_meanwhile_is_left_to_it(tmp_path):
    first = StateFolder(tmp_path / "state")
    shutil.rmtree(first.path)
    second = StateFolder(first.path)

    with pytest.raises(OSError, match="another daemon"):
        first.restore()
    assert (first.path / "token").read_text().strip() == second.token != first.token


def test_a_token_that_alone_is_deleted_stays_deleted_so_that_it_can_be_changed(tmp_path):
    folder = StateFolder(tmp_path)
    (tmp_path / "token").unlink()
    folder.restore()

    assert not (tmp_path / "token").exists()
