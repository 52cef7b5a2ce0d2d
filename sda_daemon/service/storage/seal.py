"""What vouches for the journal from outside it: a file that was lost or set back cannot say so itself."""

import contextlib
import os
from enum import Enum
from pathlib import Path


class Mark(Enum):
    """An empty file beside the journal. It needs no room, so it can be left on a full disk."""

    BEHIND = ".behind"  # the daemon knows more than the journal does
    DOUBT = ".doubt"  # the journal may lack a tag or a stop


class Seal:
    """Holds the serial number of the last state that was written. It may lag the journal, but never lead."""

    def __init__(self, journal: Path) -> None:
        self.path = journal.with_suffix(".seal")

    def read(self) -> int | None:
        """None if there is no seal, or it is unreadable."""
        with contextlib.suppress(OSError, ValueError):
            return int(self.path.read_bytes())
        return None

    def write(self, serial: int) -> None:
        """In place, so that it needs no new room."""
        is_new = not self.path.exists()
        with self.path.open("wb" if is_new else "r+b", buffering=0) as file:
            file.write(b"%020d\n" % serial)
            file.truncate()
            os.fsync(file.fileno())
        if is_new:
            self._sync_folder()

    def has(self, mark: Mark) -> bool:
        return self.path.with_suffix(mark.value).exists()

    def mark(self, mark: Mark) -> bool:
        """False if the disk takes no change at all."""
        try:
            try:
                self.path.with_suffix(mark.value).touch()
            except OSError:  # deleting works where even that fails, and a missing seal is doubted too
                self.path.unlink()
            self._sync_folder()
        except OSError:
            return False
        return True

    def unmark(self) -> None:
        with contextlib.suppress(OSError):
            for mark in Mark:
                self.path.with_suffix(mark.value).unlink(missing_ok=True)

    def _sync_folder(self) -> None:
        folder = os.open(self.path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
