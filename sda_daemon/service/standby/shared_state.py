"""The state in etcd: how a commander writes it, and how a standby reads it."""

import functools
import secrets
import threading
import time
import zlib
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import BaseModel, ConfigDict

from sda_daemon.control import Mode
from sda_daemon.grid import Network
from sda_daemon.service.standby.etcd import Etcd, EtcdError, Request, delete, has_lease, is_below, put

PART_BYTES = 1_000_000
"""etcd takes 1.5 MiB in a request, unless it is told otherwise."""
MARGIN_S = 0.25
"""A commander falls silent this long before its lease can end."""
LAST_OPEN_S = 1.0
"""A write is given up while so much of the lease is left, so that a loop can still be ended without it."""
_WRITE_S = 4.0  # within the patience of the journal's writer
_PAUSE_S = 0.05


class Head(BaseModel):
    """Names one state."""

    model_config = ConfigDict(frozen=True)

    lineage: str  # drawn when a state first went into an empty etcd
    serial: int
    parts: int
    folder: str  # the identity of its writer's state folder
    model: str
    configured_mode: Mode
    hold: str | None  # why the daemon has stopped itself

    @property
    def origin(self) -> str:
        """What a journal notes beside its copy of this state."""
        return f"{self.lineage} {self.serial}"


class State(NamedTuple):
    head: Head
    memory: str

    @classmethod
    def read(cls, etcd: Etcd, root: str, head: Head, timeout_s: float) -> Self:
        parts = etcd.read(f"{root}state/{head.serial:020}/", timeout_s)
        try:
            packed = b"".join(parts[str(n)].value for n in range(head.parts))
            return cls(head, zlib.decompress(packed).decode())
        except (KeyError, zlib.error, UnicodeError):
            raise EtcdError(f"the state under {root} is not whole, or has just been replaced") from None


class Moment(NamedTuple):
    """By two clocks, as the steady one stands still while a machine sleeps."""

    steady_s: float
    epoch_s: float

    @classmethod
    def now(cls) -> Self:
        return cls(time.monotonic(), time.time())

    @property
    def age_s(self) -> float:
        return max(time.monotonic() - self.steady_s, time.time() - self.epoch_s)


class Term:
    """One daemon's time in command. Once it is over it stays so, and etcd refuses its writes."""

    def __init__(self, etcd: Etcd, root: str, lease: str, asked: Moment, found: State | None) -> None:
        self.lease, self.found, self.written = lease, found, found
        self._etcd, self._root, self._renewed = etcd, root, asked
        self._serial = found.head.serial if found else 0
        self.lineage = found.head.lineage if found else secrets.token_hex(8)
        self._over = threading.Event()

    @property
    def left_s(self) -> float:
        """By the clock, so a process that was frozen knows before etcd can tell it."""
        left_s = self._etcd.settings.lease_s - MARGIN_S - self._renewed.age_s
        if left_s <= 0:
            self.end()
        return 0.0 if self._over.is_set() else left_s

    def renew(self, asked: Moment) -> None:
        """etcd has renewed the lease, at some time after `asked`."""
        if self.left_s:
            self._renewed = asked

    def end(self) -> None:
        self._over.set()

    def follow_on(self, origin: str) -> None:
        """Before the first write: what will be written follows this copy, which is newer than etcd's."""
        self.lineage, serial = origin.split()
        self._serial = max(self._serial, int(serial))

    def write(self, memory: str, **about: Any) -> str:
        """Return the origin once a majority of etcd has it, or raise EtcdError. `about` fills the head."""
        last = self.written
        if last and last is not self.found and last == (last.head.model_copy(update=about), memory):
            return last.head.origin
        self.written = None  # from here on etcd may hold either
        packed, until_s = zlib.compress(memory.encode()), time.monotonic() + _WRITE_S
        parts = [packed[at : at + PART_BYTES] for at in range(0, len(packed), PART_BYTES)]
        while True:
            self._serial += 1  # for each attempt, so that one which was held up cannot undo a later one
            head = Head(lineage=self.lineage, serial=self._serial, parts=len(parts), **about)
            try:
                self._write(head, parts, until_s)
            except EtcdError:
                if self.left_s < LAST_OPEN_S + _PAUSE_S or time.monotonic() > until_s:
                    raise
                time.sleep(_PAUSE_S)
            else:
                self.written = State(head, memory)
                return head.origin

    def _write(self, head: Head, parts: list[bytes], until_s: float) -> None:
        root, serial = self._root, f"{head.serial:020}"
        fence = [has_lease(f"{root}live/commander", self.lease), is_below(f"{root}live/commander", serial)]
        steps: list[list[Request]] = [
            [put(f"{root}state/{serial}/{n}", part)] for n, part in enumerate(parts)
        ]
        steps[-1] += [
            put(f"{root}live/head", head.model_dump_json()),
            put(f"{root}live/commander", serial, self.lease),
            delete(f"{root}state/", f"{root}state/{serial}"),
        ]
        for changes in steps:
            timeout_s = min(
                self._etcd.settings.lease_s / 3, self.left_s - LAST_OPEN_S, until_s - time.monotonic()
            )
            if timeout_s <= 0:
                raise EtcdError("etcd has not answered in time")
            if not self._etcd.change(fence, changes, timeout_s):
                self.end()
                raise EtcdError("this daemon is no longer the commander")


@functools.lru_cache(maxsize=2)
def model_digest(network: Network) -> str:
    """Of what switching depends on. Loads, names, the map and a figure's last bits may differ."""
    circuit, ids = network.circuit, (network.bus_ids, network.branch_ids, network.bus_ftu, network.branch_ftu)
    digest = zlib.crc32(ascii(ids).encode())
    marks = (circuit.from_bus, circuit.to_bus, network.switchable, network.remote, network.load_break)
    figures = (circuit.z, circuit.ratio, circuit.i_max, circuit.v_min, circuit.v_max, circuit.v_source)
    for array in (*marks, *(np.round(each, 7) + 0.0 for each in figures)):
        digest = zlib.crc32(array.tobytes(), digest)
    return f"{digest:08x}"
