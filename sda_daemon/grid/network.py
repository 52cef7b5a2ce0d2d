"""The network model: ids on the outside, indices and frozen arrays on the inside."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, NamedTuple, Protocol, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from sda_daemon.errors import InputError
from sda_daemon.grid.equipment import NO_EQUIPMENT, Equipment
from sda_daemon.grid.given_loads import per_bus
from sda_daemon.grid.names import NameIndex
from sda_daemon.grid.numba_extensions import by_reference

Bools: TypeAlias = NDArray[np.bool_]
Ints: TypeAlias = NDArray[np.int64]
Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
_Scalar = TypeVar("_Scalar", bound=np.generic)

BASE_KVA = 1000.0
"""The three-phase power of one per unit."""
BY_POWER = 0.0
"""Marks a branch whose rating is one of apparent power at either end, whatever the voltage."""
MAX_CLOSED_LOOPS = 1000
"""In a network file. Each is a row and a column of a dense matrix in the power flow."""
BALANCED: Ints = np.empty(0, np.int64)
"""The `phases` of a balanced circuit."""
BALANCED.flags.writeable = False


@by_reference
class Circuit(NamedTuple):
    """What compiled code knows of a network, in per unit.

    A branch is an ideal transformer at its `from` end followed by a pi section:
    V_from / ratio − z·I = V_to, with `y_half` to earth on either side of z.
    Angles are relative to each bus's `Network.phase_deg`, so vector groups do not show here.
    """

    from_bus: Ints
    to_bus: Ints
    z: Complexes
    ratio: Complexes
    y_half: Complexes
    i_max: Floats  # inf where there is no rating
    y_bus: Complexes
    v_min: Floats
    v_max: Floats
    v_source: Complexes  # 0 where the bus is no source
    # Both lists are in the order of the ids, so that no walk of the grid depends on the order of a file.
    sources: Ints
    first: Ints  # the branches at bus b are incident[first[b]:first[b + 1]]
    incident: Ints
    # What the current at the `from` end is multiplied by before it is held against `i_max`; or BY_POWER.
    from_weight: Floats
    # The tables of `grid.phases`. With them, `z` only sketches the grid, and taps and shunts are not used.
    phases: Ints = BALANCED


class EngineSolution(NamedTuple):
    """What an engine has found of one state."""

    phases: Ints  # the circuit's, with the nodes' voltages, and with taps and capacitors as they have settled
    loss_kw: float


class Engine(Protocol):
    """The tool that a three-phase grid came from. Its word on a state counts."""

    has_controls: bool  # whether anything follows the switching, as a regulator does

    def judge(self, network: "Network") -> EngineSolution | str:
        """Solve the network as it stands, or say why there is no solution."""


def _unstated() -> Any:
    return np.empty(0)


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """A grid with one set of loads and one switch state.

    Every switch is a branch. A line with switches at its ends is a fixed branch between
    internal buses, each tied to its busbar by a branch of no impedance that bears the switch's id.
    """

    name: str
    bus_ids: tuple[str, ...]
    branch_ids: tuple[str, ...]
    bus_index: Mapping[str, int]
    branch_index: Mapping[str, int]
    circuit: Circuit

    load_kva: Complexes
    closed: Bools
    switchable: Bools

    base_kv: Floats
    phase_deg: Floats  # the multiple of 30° by which sources and transformers turn each bus
    out_of_phase: Bools  # branches whose ends differ in that; they must never close
    transformer: Bools
    internal: Bools  # buses that stand for the end of a line: no load, no telemetry
    xy: Floats  # shape (buses, 2); NaN where the file gives no place
    bus_ftu: tuple[str | None, ...]
    branch_ftu: tuple[str | None, ...]
    bus_profile: tuple[str | None, ...]
    notes: tuple[str, ...] = ()  # what a user should know about how the file was read

    bus_names: tuple[str | None, ...] = ()
    branch_names: tuple[str | None, ...] = ()
    remote: Bools = field(default_factory=_unstated)  # False where only a crew can operate the switch
    load_break: Bools = field(default_factory=_unstated)  # False for a disconnector, which moves only dead
    customers: Ints = field(default_factory=_unstated)  # 0 where the file does not say
    generation_kw: Floats = field(default_factory=_unstated)  # within the load; off once the bus is dark
    generation_kvar: Floats = field(default_factory=_unstated)  # the reactive power that goes with it
    priority: Floats = field(default_factory=_unstated)  # the weight of a bus's load in a restoration
    isolating: Bools = field(default_factory=_unstated)  # switches that move only to isolate a zone
    line_of: Ints = field(default_factory=_unstated)  # the line that a switch sits on, or else the branch
    substation: Bools = field(default_factory=_unstated)  # the busbars that feeders leave, and all above
    engine: Engine | None = None
    equipment: Equipment = NO_EQUIPMENT
    bus_lookup: NameIndex = field(init=False)
    branch_lookup: NameIndex = field(init=False)
    derived: dict[str, Any] = field(init=False, default_factory=dict)  # see `for_all_states`

    def __post_init__(self) -> None:
        buses, branches = len(self.bus_ids), len(self.branch_ids)
        defaults = {
            "bus_names": (None,) * buses,
            "branch_names": (None,) * branches,
            "remote": frozen(np.ones(branches, bool)),
            "load_break": frozen(np.ones(branches, bool)),
            "customers": frozen(np.zeros(buses, np.int64)),
            "generation_kw": frozen(np.zeros(buses)),
            "generation_kvar": frozen(np.zeros(buses)),
            "isolating": frozen(np.zeros(branches, bool)),
            "priority": frozen(np.ones(buses)),
            "line_of": frozen(np.arange(branches)),
            "substation": frozen(self.circuit.v_source != 0),
        }
        fields = vars(self)
        fields.update({name: value for name, value in defaults.items() if not len(fields[name])})
        if self.equipment is NO_EQUIPMENT:
            fields["equipment"] = Equipment.unstated(buses, branches)
        fields["bus_lookup"] = NameIndex(self.bus_ids, self.bus_names, self.has_phases)
        fields["branch_lookup"] = NameIndex(self.branch_ids, self.branch_names, self.has_phases)

    def __repr__(self) -> str:
        ends = int(self.internal.sum())  # one for each switch on a line
        size = f"{len(self.bus_ids) - ends} buses, {len(self.branch_ids) - ends} branches"
        return f"<Network {self.name!r}: {size}{f', {ends} switches on them' * bool(ends)}>"

    def at(
        self,
        *,
        load_kva: Complexes | None = None,
        closed: Bools | None = None,
        switchable: Bools | None = None,
        phases: Ints | None = None,
        generation_kw: Floats | None = None,
        generation_kvar: Floats | None = None,
        limits: Circuit | None = None,
    ) -> Self:
        """Return the same grid with other loads, switch positions, free switches, tables of phases or limits.

        `limits` is its circuit with no other change than that.
        """
        variant = object.__new__(type(self))  # as dataclasses.replace, at a tenth of its cost
        vars(variant).update(vars(self))
        for name, new in (
            ("closed", closed),
            ("switchable", switchable),
            ("load_kva", load_kva),
            ("generation_kw", generation_kw),
            ("generation_kvar", generation_kvar),
        ):
            if new is not None:
                vars(variant)[name] = _like(getattr(self, name), new)
        if phases is not None or limits is not None:
            circuit = limits or self.circuit
            vars(variant)["circuit"] = circuit if phases is None else circuit._replace(phases=phases)
        return variant

    def with_loads(self, p_kw: Any, q_kvar: Any = None) -> Self:
        """Return a copy under other loads: arrays in the order of `bus_ids`, or mappings by id.

        A bus that is left out keeps its load. Without a `q_kvar`, it keeps its power factor.
        """
        old = self.load_kva
        p = per_bus(self, p_kw, old.real, "p_kw")
        q = old.imag * np.divide(p, old.real, out=np.ones_like(p), where=old.real != 0)
        return self.at(load_kva=p + 1j * (q if q_kvar is None else per_bus(self, q_kvar, q, "q_kvar")))

    @property
    def has_phases(self) -> bool:
        """Whether it is modelled phase by phase, and not as balanced."""
        return len(self.circuit.phases) > 0

    def require_balanced(self, purpose: str) -> None:
        """Refuse what would take a three-phase grid for a balanced one."""
        if self.has_phases:
            raise InputError(
                f'network "{self.name}" has three phases, and {purpose} is for balanced grids only'
            )

    @property
    def sources(self) -> Ints:
        """The indices of the source buses."""
        return self.circuit.sources

    @property
    def open_branches(self) -> list[str]:
        """The ids of the open branches, in the file's order."""
        return [self.branch_ids[k] for k in np.flatnonzero(~self.closed)]


def frozen(array: NDArray[_Scalar]) -> NDArray[_Scalar]:
    """Make the array read-only, and return it."""
    array.setflags(write=False)
    return array


def for_all_states(derive: Callable[[Network], NDArray[_Scalar]]) -> Callable[[Network], NDArray[_Scalar]]:
    """Work out once what is the same for every variant that `Network.at` makes."""

    @wraps(derive)
    def recall(network: Network) -> NDArray[_Scalar]:
        if (known := network.derived.get(derive.__name__)) is None:
            known = network.derived[derive.__name__] = frozen(derive(network))
        return known

    return recall


def _like(old: NDArray[_Scalar], new: NDArray[Any]) -> NDArray[_Scalar]:
    # Compiled code checks no bounds, so a wrong length must stop here.
    if (copy := np.array(new, dtype=old.dtype)).shape != old.shape:
        raise ValueError(f"expected an array of shape {old.shape}, got {copy.shape}")
    return frozen(copy)
