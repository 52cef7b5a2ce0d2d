"""The AC power flow of a network in any switch state: radial, looped or partly dark."""

import cmath
import math
import threading
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from sda_daemon.grid.infeeds import solve_all
from sda_daemon.grid.network import BASE_KVA, BY_POWER, Bools, Circuit, Complexes, Floats, Ints, Network
from sda_daemon.grid.protection import Protection
from sda_daemon.grid.solution import OVERLOAD, Score, Solution
from sda_daemon.grid.sweep import Loads, Sweep, new_sweep
from sda_daemon.grid.topology import DARK, feeder_heads, feeders

WITHIN_LIMITS = 1e-9
"""A violation this small is rounding."""
NOT_CONVERGED = "the power flow does not converge"
_WHOLE = np.ones(1)
_NO_BUSES = np.empty(0, np.int64)
_FEW_LOOPS = 4  # room enough for most states, which saves counting their loops


class _Room(threading.local):
    """A thread keeps the sweep of its last power flow: to make one takes as long as a small grid's flow."""

    last: tuple[tuple[int, int, bool], Sweep] | None = None

    def sweep_for(self, circuit: Circuit) -> Sweep:
        size = len(circuit.y_bus), len(circuit.z), len(circuit.phases) > 0
        if self.last is None or self.last[0] != size:
            self.last = size, new_sweep(circuit, _FEW_LOOPS)
        return self.last[1]


_ROOM = _Room()


class _Basis(NamedTuple):
    """A power flow as it was solved, from which those of other states are worked out."""

    network: Network
    loads: Loads
    solution: Solution


@dataclass(frozen=True, eq=False)
class Flow:
    """Voltages, currents and loss. Where it has not `converged`, the totals are NaN.

    Over a period, `loss_kw` is the mean, and `violation` and `v_min_pu` cover every step.
    The voltages and currents are those of the first.
    """

    network: Network
    solution: Solution
    score: Score
    loads: Loads
    basis: _Basis | None = field(default=None, kw_only=True)  # a copy with other figures keeps it
    is_confirmed: ClassVar[bool] = False

    @classmethod
    def solved(cls, network: Network, loads: Loads | None = None, sweep: Sweep | None = None) -> "Flow":
        """For `power_flow`, which knows the class that a network takes."""
        buses, branches = len(network.bus_ids), len(network.branch_ids)
        solution = Solution(
            voltage=np.zeros(buses, np.complex128),
            current=np.zeros(branches, np.complex128),
            feeder=np.full(buses, DARK),
            parent_branch=np.full(buses, -1),
            scores=np.zeros((branches, len(Score._fields))),
            phases=cls._room_for_phases(network),
            excess=np.zeros(OVERLOAD * buses + branches),
        )
        return cls._updated(network, loads or own_loads(network), solution, network.closed, _NO_BUSES, sweep)

    @classmethod
    def _updated(
        cls, network: Network, loads: Loads, solution: Solution, was: Bools, at: Ints, sweep: Sweep | None
    ) -> "Flow":
        room = sweep or _ROOM.sweep_for(network.circuit)
        score = solve_all(network.circuit, loads, network.closed.copy(), was.copy(), at, room, solution)
        if score.buses < 0 and sweep is None:
            return cls.solved(network, loads, sweep_for(network))
        basis = None if network.has_phases else _Basis(network, loads, solution)
        if protection := Protection.of(network):
            passed = protection.excess(network.closed)
            solution = solution._replace(excess=np.concatenate([solution.excess, passed]))
            score = score._replace(violation=score.violation + float(passed.sum()))
        return cls(network, solution, score, loads, basis=basis)

    @staticmethod
    def _room_for_phases(network: Network) -> Complexes:
        return np.empty(0, np.complex128)

    def at(self, closed: Bools) -> "Flow":
        """The flow of another switch state under the same loads."""
        same = closed.tobytes() == self.network.closed.tobytes()
        return self if same else self.of(self.network.at(closed=closed), self.loads)

    def of(self, network: Network, loads: Loads | None = None) -> "Flow":
        """Solve a variant of the network in the way that this one was solved, as far as it differs."""
        basis, loads = self.basis, loads or own_loads(network)
        if basis is None or network.circuit is not basis.network.circuit:
            return self.solved(network, loads)
        old = basis.loads
        if loads.share is not old.share or loads.allowed is not old.allowed:
            return self.solved(network, loads)
        reloaded = _NO_BUSES if loads is old else (loads.power_pu != old.power_pu).nonzero()[1].copy()
        return self._updated(network, loads, basis.solution.copy(), basis.network.closed, reloaded, None)

    def confirmed(self) -> "Flow":
        """The same state as the network's engine solves it, if it has one."""
        return self

    def estimate(self) -> "Flow":
        """The same state by sda's own power flow, with the taps and capacitors as they stand here."""
        return self

    @property
    def failure(self) -> str:
        """Why it has not `converged`."""
        return NOT_CONVERGED

    @property
    def precision(self) -> float:
        """Two excesses over a limit that differ by less than this are equal."""
        return WITHIN_LIMITS

    def across(self, tie: int) -> tuple[float, float]:
        """The voltage in per unit and the angle in degrees between the ends of an open branch."""
        a, b = self.voltage_pu[[self.network.circuit.from_bus[tie], self.network.circuit.to_bus[tie]]]
        return abs(abs(a) - abs(b)), abs(math.degrees(cmath.phase(a / b)))

    @property
    def excess_unbalance(self) -> Floats:
        """By how much each bus's voltage unbalance is past its limit."""
        return np.zeros(len(self.network.bus_ids))

    @property
    def by_phase(self) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """Further columns for the listings of buses and of branches."""
        return {}, {}

    def phase_of(self, bus: int) -> str:
        """What to say after a bus's voltage."""
        return ""

    @property
    def converged(self) -> bool:
        return not self.score.diverged

    @property
    def loss_kw(self) -> float:
        """The active loss of all lines and transformers."""
        return self.score.loss * BASE_KVA if self.converged else math.nan

    @property
    def violation(self) -> float:
        """Every voltage's excess in per unit, plus every other as a share of its limit."""
        return self.score.violation if self.score.violation > WITHIN_LIMITS else 0.0

    @cached_property
    def excess(self) -> Floats:
        """By how much each limit is passed, at the worst step and phase. `Solution.excess` has the layout."""
        return np.where(self.solution.excess > WITHIN_LIMITS, self.solution.excess, 0.0)

    @property
    def unprotected(self) -> float:
        """The part of the `violation` that is of protection. No compiled search sees it."""
        protection = Protection.of(self.network)
        return float(protection.part(self.excess).sum()) if protection else 0.0

    @property
    def feasible(self) -> bool:
        return self.converged and not self.violation

    @property
    def most_loops(self) -> int:
        """The closed branches beyond those of a radial state. Only those of dark sections are no loops."""
        spanning = int(self.score.buses) - len(self.network.sources)
        return int(np.count_nonzero(self.network.closed)) - spanning

    @property
    def voltage_pu(self) -> Complexes:
        """Relative to `Network.phase_deg`; 0 at dark buses."""
        return self.solution.voltage

    @cached_property
    def feeder(self) -> Ints:
        """As `Feeders.feeder`. The power flow itself goes by infeeds, which `solution.feeder` holds."""
        return feeder_heads(self.network, self.network.substation)

    @property
    def supplied(self) -> Bools:
        return np.greater(self.solution.feeder, DARK)

    @property
    def v_min_pu(self) -> float:
        return 1 / self.score.inverse_v if self.converged else math.nan

    @property
    def v_max_pu(self) -> float:
        return float(np.abs(self.voltage_pu).max()) if self.converged else math.nan

    @property
    def max_loading(self) -> float:
        return float(self.loading.max(initial=0.0)) if self.converged else math.nan

    @property
    def loading(self) -> Floats:
        """Each branch's current or power as a share of its rating; 0 where it has none."""
        circuit, (at_from, at_to) = self.network.circuit, map(np.abs, self._end_currents)
        by_power, v = circuit.from_weight == BY_POWER, np.abs(self.voltage_pu)
        at_from = at_from * np.where(by_power, v[circuit.from_bus], circuit.from_weight)
        at_to = at_to * np.where(by_power, v[circuit.to_bus], 1)
        return np.asarray(np.maximum(at_from, at_to) / circuit.i_max)

    @property
    def current_a(self) -> Floats:
        """The larger of the currents at each branch's ends; for a transformer, referred to its `to` side."""
        return (
            self._current_pu * BASE_KVA / (math.sqrt(3) * self.network.base_kv[self.network.circuit.to_bus])
        )

    @property
    def from_kva(self) -> Complexes:
        """The power into each branch at its `from` end."""
        return self.voltage_pu[self.network.circuit.from_bus] * np.conj(self._end_currents[0]) * BASE_KVA

    @property
    def to_kva(self) -> Complexes:
        return self.voltage_pu[self.network.circuit.to_bus] * np.conj(self._end_currents[1]) * BASE_KVA

    @property
    def _current_pu(self) -> Floats:
        largest: Floats = np.maximum(*map(np.abs, self._end_currents))
        return largest

    @cached_property
    def _end_currents(self) -> tuple[Complexes, Complexes]:
        circuit, series, closed = self.network.circuit, self.solution.current, self.network.closed
        v_from, v_to = self.voltage_pu[circuit.from_bus] / circuit.ratio, self.voltage_pu[circuit.to_bus]
        at_from = (series + circuit.y_half * v_from) / np.conj(circuit.ratio)
        return at_from * closed, (circuit.y_half * v_to - series) * closed


def own_loads(network: Network) -> Loads:
    return Loads(network.load_kva[None] / BASE_KVA, _WHOLE)


def sweep_for(network: Network) -> Sweep:
    """Make room for the network's present loops and one more."""
    return new_sweep(network.circuit, len(feeders(network).links) + 1)
