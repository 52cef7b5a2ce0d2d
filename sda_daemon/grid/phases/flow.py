"""The power flow of a three-phase network: sda's own, and that which the network's engine has confirmed."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sda_daemon.grid.flow import Flow, own_loads
from sda_daemon.grid.labels import bus_label
from sda_daemon.grid.network import BASE_KVA, Complexes, EngineSolution, Floats, Ints, Network, frozen
from sda_daemon.grid.phases.feeder import DROPPED_PHASE
from sda_daemon.grid.phases.supply import live_phases, partly_supplied, phases_in_words
from sda_daemon.grid.phases.tables import INTO_FROM, INTO_TO, LOADING, ROW, Tables, no_results, unpacked
from sda_daemon.grid.solution import Score, Solution
from sda_daemon.grid.sweep import Loads

_UNCONFIRMED = 1e29  # the violation of a state that the engine cannot solve
_ENGINE_ERROR = 1e-5
_MOST_KNOWN_WORDS = 10_000_000  # of the flows that one solve remembers


@dataclass(frozen=True, eq=False)
class PhaseFlow(Flow):
    """`voltage_pu` is that of a bus's worst phase, and a current or a loading that of a branch's worst."""

    @staticmethod
    def _room_for_phases(network: Network) -> Complexes:
        return no_results(network.circuit.phases)

    @property
    def failure(self) -> str:
        network = self.network
        if self.score.violation < DROPPED_PHASE:
            return super().failure
        bus = int(partly_supplied(network).argmax())
        has, needs = int(live_phases(network)[bus]), int(self._tables.buses["phases"][bus])
        if needs & ~has:
            return f"{bus_label(network, bus)} would be without {phases_in_words(needs & ~has)}"
        return f"{bus_label(network, bus)} would get {phases_in_words(has & ~needs)}, which is dead now"

    @cached_property
    def phase_voltage_pu(self) -> Complexes:
        """A row of three for each bus; NaN for a phase that it does not have, or that is dark."""
        tables = self._tables
        bus, phase = tables.nodes["bus"], tables.nodes["phase"]
        solved = self.solution.phases[ROW * len(tables.branches) :]
        voltage = np.where(self.network.circuit.v_source[bus] != 0, tables.nodes["voltage"], solved)
        live = (phase >= 0) & (tables.buses["phases"][bus] >> phase.clip(0) & 1 == 1) & self.supplied[bus]
        by_phase = np.full((len(tables.buses), 3), np.nan, complex)
        by_phase[bus[live], phase[live]] = voltage[live]
        return by_phase

    @property
    def by_phase(self) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """The currents are those at each branch's `to` end."""
        network, v = self.network, np.abs(self.phase_voltage_pu)
        base_a = BASE_KVA / (math.sqrt(3) * network.base_kv[network.circuit.to_bus])
        buses = {f"vm_pu_{p + 1}": v[:, p] for p in range(3)} | {"unbalance": self.unbalance}
        return buses, {f"i_a_{p + 1}": np.abs(self._rows[:, p]) * base_a for p in range(3)}

    @property
    def v_max_pu(self) -> float:
        v, between = self.phase_voltage_pu, self._tables.buses["between_phases"][:, None] == 1
        v = np.where(between, (v - np.roll(v, 1, axis=1)) / math.sqrt(3), v)
        return float(np.nanmax(np.abs(v))) if self.converged else math.nan

    @property
    def loading(self) -> Floats:
        return self._rows[:, LOADING].real

    @property
    def from_kva(self) -> Complexes:
        return self._rows[:, INTO_FROM] * BASE_KVA

    @property
    def to_kva(self) -> Complexes:
        return self._rows[:, INTO_TO] * BASE_KVA

    def across(self, tie: int) -> tuple[float, float]:
        circuit, tables, most = self.network.circuit, self._tables, [(0.0, 0.0)]
        branch, at_from, at_to = tables.branches[tie], circuit.from_bus[tie], circuit.to_bus[tie]
        for one, other in tables.ways[branch["first_way"] : branch["last_way"]].tolist():
            a = complex(self.phase_voltage_pu[at_from, one.bit_length() - 1])
            b = complex(self.phase_voltage_pu[at_to, other.bit_length() - 1])
            if abs(a * b) > 0:
                most.append((abs(abs(a) - abs(b)), abs(math.degrees(np.angle(a / b)))))
        return max(pu for pu, _ in most), max(deg for _, deg in most)

    def phase_of(self, bus: int) -> str:
        if self._tables.buses["between_phases"][bus]:
            return " between phases"
        off = np.abs(np.abs(self.phase_voltage_pu[bus]) - abs(self.voltage_pu[bus]))
        return f" on phase {np.nan_to_num(off, nan=np.inf).argmin() + 1}"

    @property
    def unbalance(self) -> Floats:
        """At each bus of three phases, the negative sequence of its voltage as a share of the positive."""
        turns = np.exp(2j * np.pi / 3 * np.outer(np.arange(3), [1, 2]))
        sequences = np.abs(self.phase_voltage_pu @ turns)
        return np.asarray(np.nan_to_num(sequences.min(axis=1) / sequences.max(axis=1)))

    @property
    def excess_unbalance(self) -> Floats:
        excess = self.unbalance - self._tables.settings["max_unbalance"]
        return np.where(self.solution.feeder >= 0, excess.clip(0), 0)

    def confirmed(self) -> Flow:
        return self if self.network.engine is None else _confirmed(self.network, self.loads, {})

    @property
    def _current_pu(self) -> Floats:
        return self.solution.current.real

    @property
    def _rows(self) -> Complexes:
        return self.solution.phases[: ROW * len(self.network.closed)].reshape(-1, ROW)

    @cached_property
    def _tables(self) -> Tables:
        return unpacked(self.network.circuit.phases)


@dataclass(frozen=True, eq=False)
class ConfirmedFlow(PhaseFlow):
    """The engine's voltages and loss, with its controls acting. So are all flows that come from this one."""

    is_confirmed = True
    settled: Ints | None  # the tables, with the taps and capacitors where any controls have left them
    refusal: str | None = None
    known: dict[tuple[bytes, ...], "ConfirmedFlow"] = field(default_factory=dict)

    @property
    def failure(self) -> str:
        return self.refusal or super().failure

    @property
    def precision(self) -> float:
        return _ENGINE_ERROR

    def of(self, network: Network, loads: Loads | None = None) -> Flow:
        return _confirmed(network, loads or own_loads(network), self.known)

    def confirmed(self) -> Flow:
        return self

    def estimate(self) -> Flow:
        return PhaseFlow.solved(self.network.at(phases=self.settled), self.loads)


def _confirmed(
    network: Network, loads: Loads, known: dict[tuple[bytes, ...], ConfirmedFlow]
) -> ConfirmedFlow:
    key = (network.closed.tobytes(), loads.power_pu.tobytes(), loads.share.tobytes())
    if (flow := known.get(key)) is not None and flow.network.circuit is network.circuit:
        return (
            flow
            if np.array_equal(flow.network.switchable, network.switchable)
            else replace(flow, network=network)
        )
    steps = [_one_step(network.at(load_kva=row * BASE_KVA)) for row in loads.power_pu]
    scores = np.array([score for _, score, _, _ in steps])
    score = Score(*scores.max(axis=0).tolist())._replace(
        loss=float(scores[:, 0] @ loads.share), violation=float(scores[:, 1].sum())
    )
    if len(known) > _MOST_KNOWN_WORDS // len(network.circuit.phases) + 8:
        del known[next(iter(known))]
    refusal = next((step.refusal for step in steps if step.refusal), None)
    solution = steps[0].solution._replace(excess=np.max([step.solution.excess for step in steps], axis=0))
    known[key] = flow = ConfirmedFlow(network, solution, score, loads, steps[0].settled, refusal, known)
    return flow


class _Judged(NamedTuple):
    solution: Solution
    score: Score
    settled: Ints | None
    refusal: str | None


def _one_step(network: Network) -> _Judged:
    """The engine's voltages, scored against the network's limits."""
    assert network.engine is not None
    verdict = network.engine.judge(network)
    if isinstance(verdict, EngineSolution):
        unpacked(solved := verdict.phases.copy()).settings["solved"] = 1
        flow = PhaseFlow.solved(network.at(phases=frozen(solved)))
        settled = verdict.phases if network.engine.has_controls else None
        return _Judged(flow.solution, flow.score._replace(loss=verdict.loss_kw / BASE_KVA), settled, None)
    flow = PhaseFlow.solved(network)
    score = flow.score._replace(violation=_UNCONFIRMED, diverged=1.0) if flow.converged else flow.score
    return _Judged(flow.solution, score, None, verdict if score.violation < DROPPED_PHASE else None)
