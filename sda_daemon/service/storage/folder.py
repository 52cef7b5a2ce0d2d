"""The state folder: one daemon at a time, and the token that operators act with."""

import fcntl
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sda_daemon.errors import InputError

TOKEN_FILE = "token"
JOURNAL_FILE = "journal.sqlite"
_MIN_TOKEN_CHARS = 16


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder and hold it. The kernel lets go when this process ends, however it ends."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = (folder / "lock").open("a+", errors="replace")
    except OSError as error:
        raise InputError(f"state_dir: cannot use {folder}: {error.strerror}") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            lock.seek(0)
            raise InputError(
                f"state_dir: another daemon (process {lock.read(20).strip() or 'unknown'}) is running on "
                f"{folder}. Only one may command a grid, so this one does not start"
            ) from None
        try:
            lock.truncate(0)
            os.write(lock.fileno(), f"{os.getpid()}\n".encode())
        except OSError:  # a full disk must not keep us from ending a loop; the number is a courtesy
            pass
        yield


def own_token(folder: Path) -> str:
    """Return the folder's token, made on the first start and readable by this user alone."""
    path = folder / TOKEN_FILE
    try:
        if not path.exists():
            draft = path.with_suffix(".new")
            with open(draft, "w", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
                file.write(secrets.token_urlsafe(32) + "\n")
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        path.chmod(0o600)
    except OSError as error:
        raise InputError(f"state_dir: cannot write {path}: {error.strerror}") from None
    return read_token(folder)


def read_token(folder: Path) -> str:
    path = folder / TOKEN_FILE
    try:
        token = path.read_text(errors="replace").strip()
    except OSError as error:
        raise InputError(
            f"cannot read the token in {path}: {error.strerror}. Run as the daemon's user, or set SDA_TOKEN"
        ) from None
    if len(token) < _MIN_TOKEN_CHARS or not (token.isascii() and token.isprintable()):
        raise InputError(f"{path} holds no token; delete it, and the daemon makes one at its next start")
    return token
