"""What the daemon knows of each FTU that offers to work.

    announced ──► on trial ──right and in time──► proven
                     ▲  │                           │
                     │  └late or wrong─► suspended ◄┘
                     └───────after a while─────┘

A trial is a job whose answers the daemon already has. No solve waits for one.
"""

import random
from dataclasses import dataclass

from sda_daemon.workers.inline import Answer, Batch

MAX_FTUS = 10_000
SUSPENSION_S = {"late": 10.0, "wrong": 600.0}  # doubled with each strike
LONGEST_SUSPENSION_S = 3600.0


@dataclass
class SentJob:
    """A job that is out."""

    id: str
    loops: Batch
    key: str
    sent: float
    with_structure: bool
    expected: tuple[Answer, ...] | None = None  # for a trial
    replied: bool = False
    answers: tuple[Answer, ...] | None = None


@dataclass(eq=False)
class FtuRecord:
    job_topic: str
    capacity: int = 0
    holds: str = ""  # the key of the structure that it has answered on
    strikes: int = 0
    suspended_until: float = 0.0
    sent_job: SentJob | None = None


class FtuTrials:
    """The FTUs, by the last level of their topics."""

    def __init__(self) -> None:
        self.ftus: dict[str, FtuRecord] = {}
        self.proven: set[FtuRecord] = set()

    def announce(self, level: str, job_topic: str, capacity: int) -> None:
        """Note a capacity. The FTU may have restarted, so it goes on trial again; its strikes stay."""
        if level not in self.ftus:
            if not capacity or len(self.ftus) >= MAX_FTUS:
                return
            self.ftus[level] = FtuRecord(job_topic)
        ftu = self.ftus[level]
        ftu.capacity = capacity
        self.start_over(ftu)
        if not capacity and not ftu.strikes:
            del self.ftus[level]

    def start_over(self, ftu: FtuRecord) -> None:
        """Put an FTU that holds no structure back on trial."""
        ftu.holds = ""
        self.proven.discard(ftu)

    def suspend(self, ftu: FtuRecord, fault: str, now: float) -> None:
        ftu.suspended_until = now + min(SUSPENSION_S[fault] * 2 ** min(ftu.strikes, 16), LONGEST_SUSPENSION_S)
        ftu.strikes += 1
        self.proven.discard(ftu)

    def fit(self, key: str) -> list[FtuRecord]:
        """Those proven on this structure, shuffled, so that no two can count on being paired."""
        self.proven = {ftu for ftu in self.proven if ftu.holds == key}
        return random.sample(list(self.proven), len(self.proven))

    def on_trial(self, now: float) -> list[FtuRecord]:
        """Those that may be tried now, the cleanest records first."""
        waiting = [
            ftu
            for ftu in self.ftus.values()
            if ftu.capacity and ftu.sent_job is None and ftu.suspended_until <= now and ftu not in self.proven
        ]
        return sorted(waiting, key=lambda ftu: ftu.strikes)
