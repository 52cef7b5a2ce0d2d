"""On a three-phase grid: how each bus's load is shared among its phases, and what cannot be used there."""

import numpy as np

from sda_daemon.control.telemetry.counts import Verdict
from sda_daemon.control.telemetry.readings import Powers, Stamp
from sda_daemon.grid.network import Floats, Network
from sda_daemon.grid.phases.loads import phase_loads_kva, with_phase_loads
from sda_daemon.grid.phases.tables import unpacked
from sda_daemon.protocol.payload import Cause
from sda_daemon.protocol.telemetry import Telemetry

_NO_TAPS = "taps are not followed on three phases"


class PhaseLoads:
    """A bus's phases count as long as they came with its last total. Otherwise the file's shares hold."""

    def __init__(self, network: Network, totals: Powers, drift_threshold: float) -> None:
        self.model = self._file = network  # with the shares as they were when one last drifted
        self._totals, self._threshold = totals, drift_threshold
        self._kva = np.zeros((len(network.bus_ids), 3), complex)
        self._ts = np.full(len(network.bus_ids), np.nan)
        self._has = unpacked(network.circuit.phases).buses["phases"][:, None] >> np.arange(3) & 1 == 1

    def take(self, message: Telemetry, limit_kva: Floats, stamp: Stamp, verdict: Verdict) -> bool:
        """Keep a message's good loads, and return whether there were any."""
        totals, rows, refused = self._totals, {}, set()
        for bus, p_kw, q_kvar in message.phase_loads:
            if (k := totals.index.get(bus)) is not None:
                rows[k] = np.array([*map(complex, p_kw, q_kvar)])
                if (np.abs(rows[k]) > limit_kva[k] * self._has[k]).any():
                    if (worst := np.abs(rows[k]).max() / limit_kva[k]) > 1:
                        totals.refuse(k, bus, worst, stamp, verdict)
                    else:  # on a phase that the bus lacks
                        verdict.rejected.append((Cause.IMPLAUSIBLE, bus))
                    refused.add(bus)
        loads = [load for load in message.loads if load[0] not in refused]
        taken = bool(loads) and totals.take(loads, limit_kva, stamp, verdict)
        for k, row in rows.items():
            is_kept = totals.ts[k] == stamp.ts and totals.reporter[k] == stamp.ftu.number
            if is_kept and np.isclose(totals.kva[k], row.sum()) and self._file.bus_ids[k] not in refused:
                self._kva[k], self._ts[k] = row, stamp.ts
        verdict.rejected += [(Cause.BALANCED_ONLY, f"{tap}: {_NO_TAPS}") for tap, *_ in message.taps]
        return taken

    def follow(self) -> None:
        """Put the shares into the model, if those of some bus have drifted."""
        file, total_kva, reported = self._file, self._totals.kva, self._ts == self._totals.ts
        if self.model is file and not reported.any():
            return
        wanted = np.where(reported[:, None], self._kva, phase_loads_kva(file.at(load_kva=total_kva)))
        off = np.abs(wanted - phase_loads_kva(self.model.at(load_kva=total_kva))).sum(axis=1)
        size = np.abs(wanted).sum(axis=1)
        if (off > self._threshold * np.maximum(size, size.mean()) + 1e-6).any():
            self.model = with_phase_loads(file, wanted).at(load_kva=file.load_kva)
