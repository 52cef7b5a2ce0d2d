"""The voltages that are set from outside: those of the sources, and the taps of the transformers.

A reported value is taken as it is, and holds until the next. Where none is reported, a busbar's measured
voltage shows where the tap changer above it stands, or else the source.
"""

from dataclasses import replace
from statistics import median

import numpy as np

from sda_daemon.control.telemetry.estimation.meters import VOLTAGE, Meters
from sda_daemon.control.telemetry.plausibility import tap_bounds
from sda_daemon.control.telemetry.readings import Magnitudes, is_good
from sda_daemon.grid import SOURCE, Feeders, Network, power_flow
from sda_daemon.grid.network import Bools, Complexes, Floats, frozen

DEADBAND_PU = 0.0015
"""A smaller change leaves the model as it is, and so starts no solve."""
_ROUNDS = 3


class Regulation:
    def __init__(self, network: Network) -> None:
        self.model = network  # the file's, with the present source voltages and taps
        self._taps, self._file = tap_bounds(network), network.circuit

    def follow(
        self, meters: Meters, taps: Magnitudes, tree: Feeders, load_kva: Complexes, at_s: float
    ) -> None:
        meters = meters.where((meters.kind == VOLTAGE) & (tree.feeder[meters.bus] == SOURCE))
        tapped = is_good(taps, at_s)
        if not meters.bus.size and not tapped.any():
            return
        at_source, value = self._file.v_source[meters.bus] != 0, meters.value.real
        source_pu = np.abs(self.model.circuit.v_source)
        source_pu[meters.bus[at_source]] = value[at_source]
        self._set(source_pu, np.where(tapped, taps.value, np.abs(self.model.circuit.ratio)))
        reported = set(meters.bus[at_source].tolist())
        busbars = [
            (bus, vm_pu, *_regulators(tree, bus, tapped))
            for bus, vm_pu in zip(meters.bus[~at_source].tolist(), value[~at_source].tolist(), strict=True)
        ]
        busbars = [each for each in busbars if each[2] or each[3] not in reported]
        for _ in range(_ROUNDS if busbars else 0):
            flow = power_flow(self.model.at(load_kva=load_kva, closed=tree.network.closed))
            if not flow.converged or not self._set(*self._corrected(busbars, np.abs(flow.voltage_pu))):
                return

    def _corrected(
        self, busbars: list[tuple[int, float, dict[int, int], int]], voltage_pu: Floats
    ) -> tuple[Floats, Floats]:
        by_source: dict[int, list[float]] = {}
        by_tap: dict[int, list[float]] = {}
        for bus, vm_pu, transformers, source in busbars:
            for k, power in transformers.items():
                by_tap.setdefault(k, []).append((vm_pu / voltage_pu[bus]) ** power)
            if not transformers:
                by_source.setdefault(source, []).append(vm_pu / voltage_pu[bus])
        source_pu, ratio = np.abs(self.model.circuit.v_source), np.abs(self.model.circuit.ratio)
        for values, factors in ((source_pu, by_source), (ratio, by_tap)):
            for k, each in factors.items():
                values[k] *= median(each)
        return source_pu, np.clip(ratio, *self._taps)

    def _set(self, source_pu: Floats, ratio: Floats) -> bool:
        circuit = self.model.circuit
        v_source, tapped = _resized(circuit.v_source, source_pu), _resized(circuit.ratio, ratio)
        if changed := v_source is not circuit.v_source or tapped is not circuit.ratio:
            self.model = replace(self.model, circuit=circuit._replace(v_source=v_source, ratio=tapped))
        return changed


def _resized(phasors: Complexes, size: Floats) -> Complexes:
    moved = np.abs(np.abs(phasors) - size) > DEADBAND_PU
    return frozen(np.where(moved, size * np.exp(1j * np.angle(phasors)), phasors)) if moved.any() else phasors


def _regulators(tree: Feeders, busbar: int, tapped: Bools) -> tuple[dict[int, int], int]:
    """The transformers that feed a busbar, unless one reports its tap; and its source.

    Each has the power of its ratio that the busbar's voltage goes with.
    """
    network, circuit = tree.network, tree.network.circuit
    joined, transformers = [busbar], {}
    for bus in joined:
        for k in circuit.incident[circuit.first[bus] : circuit.first[bus + 1]].tolist():
            other = int(circuit.from_bus[k] + circuit.to_bus[k]) - bus
            if not network.closed[k] or tree.feeder[other] != SOURCE or other in joined:
                continue
            if not network.transformer[k]:
                joined.append(other)
            elif network.base_kv[other] > network.base_kv[bus] or tree.parent_branch[bus] == k:
                transformers[k] = -1 if circuit.to_bus[k] == bus else 1
    source = busbar
    while tree.parent_bus[source] >= 0:
        source = int(tree.parent_bus[source])
    return {} if source in joined or tapped[list(transformers)].any() else transformers, source
