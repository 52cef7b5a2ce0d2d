"""Hands the readings of a step to the daemon's metering, as the telemetry that they would have been."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sda_daemon.control.settings import TelemetrySettings
from sda_daemon.control.telemetry import Picture
from sda_daemon.control.telemetry.counts import Verdict
from sda_daemon.control.telemetry.estimation.meters import MeterKind
from sda_daemon.control.telemetry.ftus import Ftu
from sda_daemon.control.telemetry.metering import Metering
from sda_daemon.control.telemetry.readings import Stamp
from sda_daemon.formats.measurements import Point, Quantity
from sda_daemon.grid import Network, power_flow
from sda_daemon.grid.generation import gross_load_kva
from sda_daemon.grid.network import Bools, Floats
from sda_daemon.protocol.telemetry import Telemetry

_POWERS = {"bus": "loads", "branch": "flows", "head": "heads"}
_FIELDS = {
    ("branch", Quantity.CURRENT): "flow_currents",
    ("head", Quantity.CURRENT): "head_currents",
    ("bus", Quantity.VOLTAGE): "voltages_kv",
    ("bus", Quantity.PER_UNIT): "voltages",
    ("branch", Quantity.RATIO): "taps",
    ("head", Quantity.RATIO): "taps",
}
_KINDS = dict(
    zip(("flows", "heads", "flow_currents", "head_currents", "voltages", "loads"), MeterKind, strict=True)
)
_KINDS["voltages_kv"] = MeterKind.VOLTAGE
_STEP_S = 900.0  # on the estimator's clock: the readings of a step are simultaneous, and none outlasts it


class Feed:
    def __init__(self, network: Network, points: Sequence[Point], settings: TelemetrySettings) -> None:
        nobody = (None,) * len(network.bus_ids), (None,) * len(network.closed)
        unowned = replace(network, bus_ftu=nobody[0], branch_ftu=nobody[1])
        self._metering = Metering(unowned, settings.model_copy(update={"loads_on_change": False}))
        self._ftu, self._now_s = Ftu("historian", 0), 0.0
        column = {point: n for n, point in enumerate(points)}
        self._entries: list[tuple[str, str, int, int | None]] = []  # field, id, its column, and that of Q
        self._meters: dict[tuple[int, int], list[int]] = defaultdict(list)
        for n, point in enumerate(points):
            site, element, quantity = point
            field = _FIELDS.get((site, quantity)) or _POWERS[site]
            if quantity is not Quantity.REACTIVE:
                id_ = (network.bus_ids if site == "bus" else network.branch_ids)[element]
                reactive = column.get(point._replace(quantity=Quantity.REACTIVE))
                self._entries.append((field, id_, n, reactive if quantity is Quantity.ACTIVE else None))
            if field in _KINDS:
                self._meters[_KINDS[field], element].append(n)

    def picture(self, values: Floats, closed: Bools) -> Picture:
        """The estimate under these readings, which were taken in this switch state."""
        lists, read = defaultdict[str, Any](list), values.tolist()
        for field, id_, column, reactive in self._entries:
            entry = (read[column],) if reactive is None else (read[column], read[reactive])
            if entry[0] == entry[0] and entry[-1] == entry[-1]:
                lists[field].append((id_, *entry))
        now_s = self._now_s = self._now_s + _STEP_S
        message, stamp = Telemetry(now_s, **lists), Stamp(self._ftu, now_s, now_s, now_s + 1, now_s)
        metering = self._metering
        metering.follow(closed)
        metering.take_voltages(message, stamp, Verdict())
        metering.take(message, stamp, Verdict())
        return metering.picture(now_s)

    @property
    def disbelieved(self) -> list[int]:
        """The columns of the last step that were implausible, in a wrong unit, or at odds with the rest."""
        metering = self._metering
        kinds, left_out = (
            (*metering.on_branches, metering.voltages, metering.loads),
            metering.estimation.findings.left_out,
        )
        return [
            column
            for (kind, k), columns in self._meters.items()
            if kinds[kind].ts[k] < self._now_s or kinds[kind].doubted[k] or (kind, k) in left_out
            for column in columns
        ]

    @property
    def disputed(self) -> Bools | None:
        """The buses of the feeders whose readings of the last step do not fit the model."""
        return self._metering.estimation.disputed


def with_reactive(points: list[Point], values: Floats, network: Network) -> tuple[list[Point], Floats]:
    """A power needs its reactive part. Where that is not read, add what the amperes or the model imply."""
    column, more = {point: n for n, point in enumerate(points)}, {}
    lacking = [
        p
        for p in points
        if p.quantity is Quantity.ACTIVE and p._replace(quantity=Quantity.REACTIVE) not in column
    ]
    if not lacking:
        return points, values
    gross_kva = gross_load_kva(network)
    idle, loaded = (power_flow(network.at(load_kva=share * gross_kva)) for share in (0.0, 0.5))
    for point in lacking:
        (site, k, _), p_kw = point, values[:, column[point]]
        if site == "bus":
            idle_kvar, drawn_kva = 0.0, gross_kva[k]
        else:
            idle_kva, drawn_kva = np.nan_to_num([idle.from_kva[k], loaded.from_kva[k] - idle.from_kva[k]])
            idle_kvar = idle_kva.imag * (np.sign(drawn_kva.real) if site == "head" else 1)
        q_kvar = idle_kvar + 0 * p_kw
        if drawn_kva.real:  # generation is taken to have no reactive power
            consumes = p_kw * (1 if site == "head" else np.sign(drawn_kva.real)) > 0
            q_kvar = q_kvar + p_kw * consumes * drawn_kva.imag / drawn_kva.real
        if (n := column.get(point._replace(quantity=Quantity.CURRENT))) is not None:
            bus = network.circuit.from_bus[k]
            kv = network.base_kv[bus] * np.nan_to_num(np.abs(loaded.voltage_pu[bus]), nan=1.0)
            by_amperes = np.copysign(np.sqrt((3 * (kv * values[:, n]) ** 2 - p_kw**2).clip(0)), q_kvar)
            q_kvar = np.where(np.isnan(by_amperes), q_kvar, by_amperes)
        more[point._replace(quantity=Quantity.REACTIVE)] = q_kvar + 0 * p_kw
    return [*points, *more], np.column_stack([values, *more.values()])
