"""The last good measurement at each bus or branch, with its age and the FTU it came from."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sda_daemon.control.telemetry.counts import Verdict
from sda_daemon.control.telemetry.ftus import Ftu
from sda_daemon.control.telemetry.plausibility import UNIT, Bounds
from sda_daemon.grid.network import Bools, Complexes, Floats, Network
from sda_daemon.protocol.payload import Cause
from sda_daemon.protocol.telemetry import Power, Telemetry

NOBODY, SCANNER = -1, -2
DEAD_BELOW_PU = 0.3
HIGHEST_PU = 2.0


class Stamp(NamedTuple):
    """Who sent a message, and when."""

    ftu: Ftu
    ts: float
    steady_s: float  # of its arrival
    fresh_until_s: float
    latest_ts: float  # a kept `ts` beyond this is from before the clocks were set back, and orders nothing


def cells(array: NDArray[Any]) -> "memoryview[Any]":
    """A view that reads and writes single numbers several times faster than the array does."""
    return array.data


class Points:
    """The buses or the branches, as things that FTUs report on."""

    def __init__(self, index: Mapping[str, int], owner: Sequence[str | None]) -> None:
        self.index = dict(index)
        self.owner = owner
        self.ts = np.full(len(owner), -np.inf)
        self.reporter = np.full(len(owner), NOBODY)
        self._ts, self._reporter = cells(self.ts), cells(self.reporter)

    def admit(self, element: str, stamp: Stamp, verdict: Verdict) -> int | None:
        """Return the element's index, unless this FTU may not report it or something newer is known."""
        k = self.index.get(element)
        if k is None:
            cause = Cause.UNKNOWN_ID
        elif (owner := self.owner[k]) is not None and owner != stamp.ftu.name:
            cause = Cause.WRONG_FTU
        elif stamp.ts < self._ts[k] <= stamp.latest_ts:
            cause = Cause.OUT_OF_ORDER
        else:
            return k
        verdict.rejected.append((cause, element))
        return None

    def read_by(self, ftus: Sequence[Ftu]) -> Bools:
        """The points whose last reading came from one of these."""
        if not ftus:
            return np.zeros(len(self.reporter), np.bool_)
        return np.isin(self.reporter, [ftu.number for ftu in ftus])


class Measurements(Points):
    """Points whose values go stale."""

    def __init__(self, index: Mapping[str, int], owner: Sequence[str | None]) -> None:
        super().__init__(index, owner)
        self.fresh_until_s = np.full(len(owner), -np.inf)
        self.doubted = np.zeros(len(owner), np.bool_)  # in a wrong unit, as of the last picture
        self.refused_ftu = np.full(len(owner), NOBODY)
        self.refused_until_s, self._refused_after_ts = self.fresh_until_s.copy(), self.ts.copy()

    @property
    def in_use(self) -> bool:
        """Whether any FTU has sent one."""
        return bool(np.count_nonzero(np.maximum(self.reporter, self.refused_ftu) > NOBODY))

    def refuse(self, k: int, element: str, times_limit: float, stamp: Stamp, verdict: Verdict) -> None:
        """Reject a value outside its limits, and remember it if a wrong unit would explain it."""
        verdict.rejected.append((_cause(times_limit), element))
        if 0 <= times_limit <= UNIT:
            self.refused_ftu[k], self.refused_until_s[k] = stamp.ftu.number, stamp.fresh_until_s
            self._refused_after_ts[k] = self.ts[k]

    def refused(self, steady_s: float) -> Bools:
        """The points whose newest reading was such a one."""
        return np.asarray((self.refused_until_s > steady_s) & (self._refused_after_ts == self.ts))

    def lose(self, ftus: Sequence[Ftu]) -> None:
        self.fresh_until_s[self.read_by(ftus)] = -np.inf
        self.refused_until_s[np.isin(self.refused_ftu, [ftu.number for ftu in ftus])] = -np.inf

    def outdate(self, where: Bools, ts: float) -> None:
        """Void the readings up to `ts` that are kept, and the earlier ones still on their way."""
        self.fresh_until_s[where & (self.ts <= ts)] = -np.inf
        self.ts[where] = np.maximum(self.ts[where], ts)


class Powers(Measurements):
    """Loads, or flows."""

    def __init__(self, index: Mapping[str, int], owner: Sequence[str | None], start_kva: Complexes) -> None:
        super().__init__(index, owner)
        self.kva = start_kva.copy()  # the last good value, or the one to start from
        self._p_kw, self._q_kvar = cells(self.kva.real), cells(self.kva.imag)
        self._until_s = cells(self.fresh_until_s)

    def take(self, readings: Sequence[Power], limit_kva: Floats, stamp: Stamp, verdict: Verdict) -> bool:
        """Keep the good readings, and return whether there were any."""
        ftu, ts, _, fresh_until_s, _ = stamp
        find, owner, own, times, limits = (
            self.index.get,
            self.owner,
            (None, ftu.name),
            self._ts,
            limit_kva.data,
        )
        news = [
            (k, p_kw, q_kvar)
            for element, p_kw, q_kvar in readings
            if (k := find(element)) is not None
            and owner[k] in own
            and times[k] < ts
            and math.hypot(p_kw, q_kvar) <= limits[k]
        ]
        if len(news) < len(readings):  # seldom: most messages are plainly good, and that is quick to see
            news = self._sift(readings, limit_kva, stamp, verdict)
        p, q, until_s, reporter, number = self._p_kw, self._q_kvar, self._until_s, self._reporter, ftu.number
        for k, p_kw, q_kvar in news:
            p[k], q[k] = p_kw, q_kvar
            times[k], until_s[k], reporter[k] = ts, fresh_until_s, number
        verdict.taken += len(news)
        return bool(news)

    def _sift(
        self, readings: Sequence[Power], limit_kva: Floats, stamp: Stamp, verdict: Verdict
    ) -> list[tuple[int, float, float]]:
        """Return the good readings, and give each of the others its cause."""
        good, names, too_large = [], [], 0
        for element, p_kw, q_kvar in readings:
            if (k := self.admit(element, stamp, verdict)) is None:
                continue
            if not (math.isfinite(p_kw) and math.isfinite(q_kvar)):
                verdict.rejected.append((Cause.NON_FINITE, element))
            elif math.hypot(p_kw, q_kvar) > limit_kva[k]:
                self.refuse(k, element, math.hypot(p_kw, q_kvar) / limit_kva[k], stamp, verdict)
                too_large += 1
            elif (stamp.ts, p_kw, q_kvar) == (self._ts[k], self._p_kw[k], self._q_kvar[k]) and (
                self._until_s[k] > stamp.steady_s
            ):
                verdict.rejected.append((Cause.DUPLICATE, element))
            else:
                good.append((k, p_kw, q_kvar))
                names.append(element)
        if too_large > sum(1 for _, p_kw, q_kvar in good if p_kw or q_kvar):
            # Mostly too large is a wrong unit, and then the small readings are wrong as well.
            for (k, _, _), element in zip(good, names, strict=True):
                self.refuse(k, element, 1.0, stamp, verdict)
            return []
        return good

    def take_all(self, kva: Complexes, limit_kva: Floats, stamp: Stamp, verdict: Verdict) -> None:
        """Keep a reading of every point at once."""
        good = np.abs(kva) <= limit_kva
        np.copyto(self.kva, kva, where=good)
        self.ts[good], self.fresh_until_s[good] = stamp.ts, stamp.fresh_until_s
        self.reporter[good] = stamp.ftu.number
        verdict.taken += int(np.count_nonzero(good))
        if not good.all():
            ids = {k: element for element, k in self.index.items()}
            for k in np.flatnonzero(~good).tolist():
                cause = Cause.IMPLAUSIBLE if np.isfinite(kva[k]) else Cause.NON_FINITE
                verdict.rejected.append((cause, ids.get(k, "")))


class Magnitudes(Measurements):
    """Currents in amperes, or the ratios of transformers."""

    def __init__(self, index: Mapping[str, int], owner: Sequence[str | None]) -> None:
        super().__init__(index, owner)
        self.value = np.zeros(len(owner))

    def take(
        self, readings: Sequence[tuple[str, float]], bounds: Bounds, stamp: Stamp, verdict: Verdict
    ) -> bool:
        """Keep the good readings, and return whether there were any."""
        before = verdict.taken
        for element, value in readings:
            if (k := self.admit(element, stamp, verdict)) is None:
                continue
            if not bounds.least[k] <= value <= bounds.most[k]:
                self.refuse(k, element, value / bounds.most[k], stamp, verdict)
            elif (stamp.ts, value) == (self._ts[k], self.value[k]) and self.fresh_until_s[k] > stamp.steady_s:
                verdict.rejected.append((Cause.DUPLICATE, element))
            else:
                self.value[k], self.fresh_until_s[k] = value, stamp.fresh_until_s
                self._ts[k], self._reporter[k] = stamp.ts, stamp.ftu.number
                verdict.taken += 1
        return verdict.taken > before


class Voltages(Measurements):
    """In per unit. A bus that was seen dead counts as dead until it is seen alive.

    Only a live voltage is a measurement, and not the plain 1 of an FTU that senses no more than presence.
    """

    def __init__(self, index: Mapping[str, int], network: Network) -> None:
        super().__init__(index, network.bus_ftu)
        self.value = np.zeros(len(network.bus_ids))
        self.dead = np.zeros(len(network.bus_ids), dtype=np.bool_)
        self._switched_ts = np.full(len(network.bus_ids), -np.inf)
        self._base_kv, self._sources = network.base_kv.tolist(), set(network.sources.tolist())

    def take(self, message: Telemetry, stamp: Stamp, verdict: Verdict) -> bool:
        """Keep the good readings, and return whether a measurement has come or gone."""
        changed = False
        for readings, in_kv in ((message.voltages, False), (message.voltages_kv, True)):
            for element, value in readings:
                if (bus := self.admit(element, stamp, verdict)) is None:
                    continue
                vm_pu = value / self._base_kv[bus] if in_kv else value
                if not 0 <= vm_pu <= HIGHEST_PU:
                    self.refuse(bus, element, vm_pu / HIGHEST_PU, stamp, verdict)
                    continue
                presence = vm_pu == 1 and not in_kv and bus not in self._sources
                late = stamp.ts < self._switched_ts[bus] <= stamp.latest_ts
                measures = vm_pu >= DEAD_BELOW_PU and not presence and not late
                changed = changed or measures or self.fresh_until_s[bus] > stamp.steady_s
                self.value[bus], self.dead[bus] = vm_pu, vm_pu < DEAD_BELOW_PU
                self.fresh_until_s[bus] = stamp.fresh_until_s if measures else -np.inf
                self._ts[bus], self._reporter[bus] = stamp.ts, stamp.ftu.number
                verdict.taken += 1
        return bool(changed)

    def outdate(self, where: Bools, ts: float) -> None:
        """A reading from before `ts` still tells whether its bus is dead."""
        self.fresh_until_s[where & (self.ts <= ts)] = -np.inf
        self._switched_ts[where] = ts


def is_good(points: Measurements, steady_s: float) -> Bools:
    """The measurements that count: not stale, their FTU still there, and their feeder not switched since."""
    return points.fresh_until_s > steady_s


def _cause(value: float) -> Cause:
    return Cause.IMPLAUSIBLE if math.isfinite(value) else Cause.NON_FINITE
