"""Timing, and tables that read the same in a terminal and in Markdown."""

import math
import statistics
import time
from collections.abc import Callable, Iterable, Sequence


def median_s(
    *works: Callable[[], object], within_s: float = 1.0, clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    """The median time of each, after a first run that does not count. They take turns, so noise hits all."""
    for work in works:
        work()
    times: list[list[float]] = [[] for _ in works]
    deadline = time.perf_counter() + within_s
    while len(times[0]) < 3 or time.perf_counter() < deadline:
        for work, record in zip(works, times, strict=True):
            record.append(once_s(work, clock))
    return [statistics.median(record) for record in times]


def once_s(work: Callable[[], object], clock: Callable[[], float] = time.perf_counter) -> float:
    started = clock()
    work()
    return clock() - started


def duration(time_s: float) -> str:
    return f"{time_s * 1000:.3g} ms" if time_s < 0.9995 else f"{time_s:.3g} s"


def or_dash(value: float, show: Callable[[float], str]) -> str:
    return show(value) if math.isfinite(value) else "–"


def verdict(holds: bool) -> str:
    return "holds" if holds else "MISSED"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]], note: str = "") -> str:
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells]
    return "\n\n".join(filter(None, [f"## {title}", "\n".join(lines), note])) + "\n"
