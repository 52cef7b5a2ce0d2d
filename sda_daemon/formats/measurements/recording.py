"""The file of `sda record`: a long table that is only ever added to."""

import csv
import io
import math
import os
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from sda_daemon.errors import InputError
from sda_daemon.formats.measurements.points import Quantity, Site, name_of
from sda_daemon.grid import Network
from sda_daemon.protocol.telemetry import Telemetry

HEADER = b"time,point,value\n"
_TAIL_BYTES = 65536
_DENSE = 20  # a short recording has about this many readings of a point, so that it can be replayed too
_LATEST_S = 1e10


class Recording:
    """Keeps each change of a position, and of the other points one reading in every so many seconds."""

    def __init__(self, path: Path, network: Network, every_s: float) -> None:
        self.rows, self._path, self._network, self._every_s = 0, path, network, every_s
        self._written: dict[str, tuple[float, float | str]] = {}
        self._first_ts: dict[str, float] = {}
        self._waiting: list[tuple[float, str, float | str]] = []
        _append(path, "")

    def take(self, ftu: str, message: Telemetry) -> None:
        """Leave out what the daemon would: unknown ids, and those of another FTU."""
        network, ts = self._network, message.ts
        for site, element, quantity, value in _readings(message) if 0 <= ts < _LATEST_S else ():
            index, owners = (
                (network.bus_index, network.bus_ftu)
                if site == "bus"
                else (network.branch_index, network.branch_ftu)
            )
            if element not in index or owners[index[element]] not in (None, ftu):
                continue
            name = name_of(site, element, quantity)
            last_ts, last = self._written.get(name, (-math.inf, None))
            if isinstance(value, str):
                is_due = value != last and ts >= last_ts
            else:
                every_s = min(self._every_s, abs(ts - self._first_ts.setdefault(name, ts)) / _DENSE)
                is_due = math.isfinite(value) and ts != last_ts
                is_due &= last is None or not every_s or ts // every_s != last_ts // every_s
            if is_due:
                self._written[name] = ts, value
                self._waiting.append((ts, name, value))

    def flush(self) -> None:
        """Put what has come on the disk. Raises InputError. The file may have been moved away meanwhile."""
        if not self._waiting:
            return
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(
            (_time(ts), name, value if isinstance(value, str) else f"{value:.4f}")
            for ts, name, value in self._waiting
        )
        _append(self._path, text.getvalue())
        self.rows, self._waiting = self.rows + len(self._waiting), []


def _append(path: Path, text: str) -> None:
    try:
        with path.open("a+b") as file:
            _make_whole(file, path)
            file.write(text.encode())
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _make_whole(file: io.BufferedRandom, path: Path) -> None:
    """Begin a new file with the header, and take off a line that a crash has cut short."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    if not HEADER.startswith(file.read(len(HEADER))):
        raise InputError(f"{path} exists and is no recording, so it is left as it is; name another file")
    file.seek(start := max(size - _TAIL_BYTES, 0))
    if (whole := start + file.read().rfind(b"\n") + 1) < size:
        file.truncate(whole)
    if not whole:
        file.write(HEADER)


def _time(ts: float) -> str:
    return datetime.fromtimestamp(ts, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _readings(message: Telemetry) -> Iterator[tuple[Site, str, Quantity, float | str]]:
    for branch, state, _ in message.switches:
        if state in ("open", "closed"):
            yield "branch", branch, Quantity.POSITION, state.value
    sites: tuple[Site, ...] = "bus", "branch", "head"
    for site, powers in zip(sites, (message.loads, message.flows, message.heads), strict=True):
        for element, p_kw, q_kvar in powers:
            yield site, element, Quantity.ACTIVE, p_kw
            yield site, element, Quantity.REACTIVE, q_kvar
    yield from (("branch", branch, Quantity.CURRENT, i_a) for branch, i_a in message.flow_currents)
    yield from (("head", branch, Quantity.CURRENT, i_a) for branch, i_a in message.head_currents)
    yield from (("bus", bus, Quantity.PER_UNIT, vm_pu) for bus, vm_pu in message.voltages)
    yield from (("bus", bus, Quantity.VOLTAGE, u_kv) for bus, u_kv in message.voltages_kv)
    yield from (("branch", branch, Quantity.RATIO, ratio) for branch, ratio in message.taps)
