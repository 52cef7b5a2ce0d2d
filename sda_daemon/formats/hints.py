"""What a user says about the files beside their names. It holds for all that one call or command reads."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from os import PathLike
from pathlib import Path
from typing import NamedTuple


class Hints(NamedTuple):
    columns: Path | None = None  # the map that says which column of a table is which
    script_root: Path | None = None  # the folder tree that a script may read


_HINTS: ContextVar[Hints] = ContextVar("hints")


def given() -> Hints:
    return _HINTS.get(Hints())


@contextmanager
def hinting(**hints: str | PathLike[str] | None) -> Iterator[None]:
    """Read with these hints. One that is None stays as it was."""
    token = _HINTS.set(given()._replace(**{name: Path(hint) for name, hint in hints.items() if hint}))
    try:
        yield
    finally:
        _HINTS.reset(token)
