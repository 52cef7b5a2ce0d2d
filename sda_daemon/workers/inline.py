"""What all kinds of workers have in common, and the plainest kind: this process alone."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from sda_daemon.solver import Job

Answer: TypeAlias = tuple[int, ...]
Batch: TypeAlias = tuple[int, ...]
"""The loops that one worker is given in one round."""
Publish: TypeAlias = Callable[[str, bytes], None]
"""Sends a payload to a topic. It is called from the solver's thread."""

FAULTS = ("dead", "hung", "late", "wrong", "malformed")


@dataclass(frozen=True)
class Stats:
    """Figures for the metrics. No key ever comes or goes, so any thread may read them."""

    ready: dict[str, int] = field(default_factory=lambda: dict.fromkeys(("pool", "ftu", "dask"), 0))
    loops: dict[str, int] = field(default_factory=lambda: dict.fromkeys(("inline", "pool", "ftu", "dask"), 0))
    faults: dict[str, int] = field(default_factory=lambda: dict.fromkeys(FAULTS, 0))


class InlineWorkers:
    """Solves every loop here. The other kinds send loops away, and solve here what does not come back."""

    trusted = True
    subscriptions: tuple[str, ...] = ()

    def __init__(self, stats: Stats | None = None) -> None:
        self._stats = stats or Stats()

    def solve(self, job: Job) -> list[Answer]:
        """Return one answer for each of the job's loops, in order."""
        self._stats.loops["inline"] += len(job.loops)
        return job.run()

    def receive(self, topic: str, payload: bytes) -> None:
        """Take a message that matches `subscriptions`."""

    def wait_ready(self, timeout_s: float = 120.0) -> None:
        """Block until the workers are warm, or raise InputError. Until then, loops are solved here."""

    def stats(self) -> Stats:
        """Return the workers that are ready, the loops that each kind solved, and the faults by cause."""
        return self._stats

    def close(self) -> None:
        """End the workers."""

    def _solve_here(self, job: Job, loops: Sequence[int]) -> dict[int, Answer]:
        return (
            dict(zip(loops, InlineWorkers.solve(self, job.only(tuple(loops))), strict=True)) if loops else {}
        )


def deal(loops: Sequence[int], hands: int) -> list[Batch]:
    """Hand loops out in turn: neighbours cost about the same, so the batches do too."""
    return [tuple(loops[k::hands]) for k in range(min(hands, len(loops)))]


def spare_cores() -> int:
    """One less than the cores that this process may use, but at least one and at most four."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, min(cores - 1, 4))
