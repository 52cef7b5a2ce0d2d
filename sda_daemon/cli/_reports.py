"""Where `sda solve` and `sda replay` may write a report."""

from collections.abc import Iterable
from pathlib import Path

from sda_daemon.errors import InputError


def check_report(report: Path, others: Iterable[Path | None], option: str = "--report") -> None:
    """Fail before the work rather than after it. `others` are the files that the command reads or writes."""
    if report.is_dir() or not report.parent.is_dir():
        raise InputError(f"{option} {report}: name a file in a folder that exists")
    if report.resolve() in [path.resolve() for path in others if path]:
        raise InputError(f"{option} {report}: this would overwrite another file of this command")
