"""Which FTUs are alive, and at what pace each reports."""

import math
from collections import deque
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import count
from statistics import median_high

from sda_daemon.control.clock import Now, Timer
from sda_daemon.control.settings import TelemetrySettings

BURST_S = 60.0
"""An FTU may send this many seconds' worth of messages at once."""
CYCLE_S = 0.5
"""Messages that lie closer together than this belong to one reporting cycle."""
REGULAR_CYCLES = 4
"""An FTU has a pace once this many of its last ten cycles were about as long as each other."""
MISSED_CYCLES = 10
"""It has then fallen silent after this many times its longest cycle,"""
LEAST_SILENCE_S = 20.0
"""but never sooner than this."""


class Presence(Enum):
    UNHEARD = auto()
    ALIVE = auto()
    SILENT = auto()
    OFFLINE = auto()  # by its will


@dataclass(slots=True)
class Ftu:
    name: str
    number: int  # stands for it in arrays
    presence: Presence = Presence.UNHEARD
    answers: bool = False  # an interrogation, by its own word
    heard_s: float = -math.inf
    last_ts: float = -math.inf  # of its last message
    busy_until_s: float = -math.inf  # by when its messages so far would have come, at the highest rate
    cycle_began_s: float = math.inf
    cycles_s: deque[float] = field(default_factory=lambda: deque(maxlen=10))

    @property
    def pace_s(self) -> float:
        """The longest that it goes without a message; infinite unless it reports by the clock."""
        usual_s = median_high(self.cycles_s) if self.cycles_s else 0.0
        alike = sum(abs(each - usual_s) <= 0.2 * usual_s for each in self.cycles_s)
        return max(self.cycles_s) if alike >= REGULAR_CYCLES else math.inf


class FtuTable:
    """The FTUs that were heard, or that the network file names."""

    def __init__(self, assigned: Iterable[str], settings: TelemetrySettings, timer: Timer) -> None:
        self._settings, self._timer = settings, timer
        self._numbers = count()
        self._assigned = dict.fromkeys(assigned)
        self._all = {name: Ftu(name, next(self._numbers)) for name in self._assigned}
        self._check_s = math.inf
        self._least_silence_s = min(LEAST_SILENCE_S, settings.stale_after_s)
        self.lost: dict[str, Ftu] = {}  # silent or offline
        self.listening: dict[str, Ftu] = {}  # those that say that they pass no command on

    def __len__(self) -> int:
        return len(self._all)

    @property
    def none_alive(self) -> bool:
        return bool(self._all) and all(ftu.presence is not Presence.ALIVE for ftu in self._all.values())

    def is_lost(self, number: int) -> bool:
        return any(ftu.number == number for ftu in self.lost.values())

    def find(self, name: str) -> Ftu | None:
        return self._all.get(name)

    def enrol(self, name: str) -> Ftu:
        ftu = self._all[name] = Ftu(name, next(self._numbers))
        return ftu

    def that_matter(self, reporters: Collection[int]) -> list[Ftu]:
        """Those with these numbers, and those of the network file. The rest were replaced, or made up."""
        return [ftu for ftu in self._all.values() if ftu.number in reporters or ftu.name in self._assigned]

    def keep_only(self, reporters: Collection[int]) -> None:
        self._all = {ftu.name: ftu for ftu in self.that_matter(reporters)}
        self.lost = {name: ftu for name, ftu in self.lost.items() if name in self._all}
        self.listening = {name: ftu for name, ftu in self.listening.items() if name in self._all}

    def within_rate(self, ftu: Ftu, steady_s: float) -> bool:
        """Charge one message to the FTU, if it has any allowance left."""
        if ftu.busy_until_s - steady_s >= BURST_S:
            return False
        ftu.busy_until_s = max(ftu.busy_until_s, steady_s) + 1 / self._settings.max_rate_hz
        return True

    def hear(self, ftu: Ftu, ts: float, steady_s: float, prompted: bool) -> None:
        """Take note of a live message. One that a change or a request has prompted tells of no pace."""
        ftu.heard_s = steady_s
        if ts > ftu.last_ts:
            ftu.last_ts = ts
        if ftu.presence is not Presence.ALIVE:
            ftu.presence = Presence.ALIVE
            self.lost.pop(ftu.name, None)
        elif 0 <= steady_s - ftu.cycle_began_s < CYCLE_S:
            return
        if not prompted and steady_s > ftu.cycle_began_s:
            ftu.cycles_s.append(steady_s - ftu.cycle_began_s)
        ftu.cycle_began_s = steady_s
        self._check_s = min(self._check_s, steady_s + self._least_silence_s)

    def lose(self, ftu: Ftu, presence: Presence) -> None:
        ftu.presence, self.lost[ftu.name] = presence, ftu

    def lose_silent(self, now: Now) -> list[Ftu]:
        """Give up the FTUs that have been silent for too long, and return them."""
        if not self._timer.has_come(self._check_s, now):
            return []
        alive = [(self._due_s(ftu, now), ftu) for ftu in self._all.values() if ftu.presence is Presence.ALIVE]
        silent = [ftu for due_s, ftu in alive if due_s <= now.steady_s]
        for ftu in silent:
            self.lose(ftu, Presence.SILENT)
        next_s = min((due_s for due_s, _ in alive if due_s > now.steady_s), default=math.inf)
        self._check_s = max(next_s, now.steady_s + 0.25) if silent else next_s  # many fall silent together
        self._timer.wake_at(self._check_s)
        return silent

    def _due_s(self, ftu: Ftu, now: Now) -> float:
        if now.steady_s < (soonest_s := ftu.heard_s + self._least_silence_s):
            return soonest_s
        return ftu.heard_s + min(MISSED_CYCLES * ftu.pace_s, self._settings.stale_after_s)
