"""OpenDSS as the judge of a switch state, with its regulators and capacitors acting."""

import threading
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sda_daemon.errors import InputError
from sda_daemon.formats.opendss.conductors import AdmittancePlace
from sda_daemon.formats.opendss.elements import SwitchTerminal
from sda_daemon.formats.opendss.script import MAX_SECONDS, Batch, engine_error
from sda_daemon.grid import feeders
from sda_daemon.grid.network import Bools, Complexes, EngineSolution, Floats, Ints, Network, frozen
from sda_daemon.grid.phases.loads import leg_loads_kva
from sda_daemon.grid.phases.tables import unpacked
from sda_daemon.opendss.process import EngineProcess, EngineStopped

_SAME_KVA = 1e-9


@dataclass(eq=False)
class _Running:
    process: EngineProcess
    closed: Bools
    extra_kva: Complexes  # by leg: what it draws beside the script's load


@dataclass(eq=False)
class ScriptEngine:
    """A copy in another process, or one whose engine has crashed, runs the script again when it is asked."""

    root: Path
    batches: list[Batch]
    switching: list[list[SwitchTerminal]]  # by branch
    closed: Bools  # as in the script, like the loads
    leg_kva: Complexes
    leg_definitions: list[str]
    order: Ints  # each node's number in the engine
    node_volts: Floats
    stamps: dict[str, AdmittancePlace]
    has_controls: bool
    holding: dict[str, int]  # the generators that hold a voltage, with their buses
    generators: NDArray[np.str_]  # by leg: the element's name, or "" for a load
    solves: int = 0
    _running: _Running | None = None
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_running": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def adopt(self, process: EngineProcess) -> _Running:
        """Go on with a process that has just run the script."""
        self._running = _Running(process, self.closed, np.zeros_like(self.leg_kva))
        return self._running

    def judge(self, network: Network) -> EngineSolution | str:
        with self._lock:
            try:
                answer, volts = self._solve(self._running or self._restart(), network)
            except EngineStopped as error:
                self._running = None
                return str(error)
            except BaseException:
                self._running = None
                raise
        if "failure" in answer:
            return engine_error(answer["failure"])
        phases = network.circuit.phases.copy()
        tables, known = unpacked(phases), self.order < len(volts)
        tables.nodes["voltage"][known] = volts[self.order[known]] / self.node_volts[known]
        for name, (entries, cells, scale) in self.stamps.items():
            tables.entries["y"][entries] = np.array(answer["admittances"][name]).view(complex)[cells] * scale
        return EngineSolution(frozen(phases), answer["loss_kw"])

    def _solve(self, running: _Running, network: Network) -> tuple[Any, Complexes]:
        moves = [
            (each.name, terminal, bool(network.closed[k]))
            for k in np.flatnonzero(network.closed != running.closed).tolist()
            for each in self.switching[k]
            for terminal in each.open_in_script or [each.terminal]
        ]
        off = self._generators_off(network)
        extra_kva = leg_loads_kva(network) - self.leg_kva * ~np.isin(self.generators, off)
        changed = np.abs(extra_kva - running.extra_kva) > _SAME_KVA
        loads = [
            (n, self.leg_definitions[n], kva.real, kva.imag)
            for n, kva in zip(np.flatnonzero(changed).tolist(), extra_kva[changed].tolist(), strict=True)
        ]
        running.closed, running.extra_kva[changed] = network.closed, extra_kva[changed]
        self.solves += 1
        supplied = feeders(network).supplied
        dark = [name for name, bus in self.holding.items() if name in off or not supplied[bus]]
        return running.process.ask("solve", MAX_SECONDS, moves=moves, loads=loads, dark=dark, off=off)

    def _generators_off(self, network: Network) -> list[str]:
        """Those of which no leg has any power left. A load beside one would not stop its controls."""
        idle = unpacked(network.circuit.phases).legs["load"] == 0
        emptied = {*self.generators[idle & (self.leg_kva != 0)].tolist()}
        return sorted(emptied - {"", *self.generators[~idle].tolist()}) if emptied else []

    def _restart(self) -> _Running:
        process = EngineProcess(self.root)
        answers = [process.ask("run", MAX_SECONDS, **batch._asdict())[0] for batch in self.batches]
        for answer in [*answers, process.ask("prepare", MAX_SECONDS)[0]]:
            if "error" in answer:
                raise InputError(f"OpenDSS cannot run the script again: {engine_error(answer['error'])}")
        return self.adopt(process)
