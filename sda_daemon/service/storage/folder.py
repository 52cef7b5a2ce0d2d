"""The state folder: one daemon at a time, and the token that operators act with."""

import contextlib
import fcntl
import os
import secrets
from pathlib import Path

from sda_daemon.errors import InputError

TOKEN_FILE = "token"
JOURNAL_FILE = "journal.sqlite"
_MIN_TOKEN_CHARS = 16


class StateFolder:
    """Makes the folder and holds it. The kernel lets go when this process ends, however it ends."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self._lock = self._take_lock()
            self.used_before = (path / TOKEN_FILE).exists()
            if not self.used_before:
                self._write_token(secrets.token_urlsafe(32))
            (path / TOKEN_FILE).chmod(0o600)
        except BlockingIOError as error:
            raise InputError(
                f"state_dir: {error.strerror}. Only one may command a grid, so this one does not start"
            ) from None
        except OSError as error:
            raise InputError(f"state_dir: cannot use {error.filename or path}: {error.strerror}") from None
        self.token = read_token(path)

    def restore(self) -> None:
        """If the folder was deleted, emptied or moved away, make it again. Raises OSError."""
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(self._lock), (self.path / "lock").stat()):
                return
        lock = self._take_lock()
        try:
            self._write_token(self.token)
            self._lock, lock = lock, self._lock
        finally:
            os.close(lock)

    def _take_lock(self) -> int:
        self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = os.open(self.path / "lock", os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            holder = os.read(lock, 20).decode(errors="replace").strip() or "unknown"
            os.close(lock)
            error.strerror = f"another daemon (process {holder}) is running on {self.path}"
            raise
        with contextlib.suppress(OSError):  # a full disk must not keep us from ending a loop
            os.ftruncate(lock, 0)
            os.write(lock, f"{os.getpid()}\n".encode())
        return lock

    def _write_token(self, token: str) -> None:
        draft = self.path / f"{TOKEN_FILE}.new"
        with open(draft, "w", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            print(token, file=file, flush=True)
            os.fsync(file.fileno())
        draft.replace(self.path / TOKEN_FILE)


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
