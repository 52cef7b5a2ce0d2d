"""From a document in ohms and kilowatts to a network in per unit."""

import cmath
import math
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count, repeat
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from sda_daemon.errors import InputError
from sda_daemon.formats import tree_sums
from sda_daemon.formats.elements import cells_of
from sda_daemon.formats.inventory import Inventory
from sda_daemon.formats.jsontext import quoted
from sda_daemon.formats.reading import some, some_of
from sda_daemon.formats.schema import Document
from sda_daemon.grid import Feeders, Network, feeders
from sda_daemon.grid.equipment import OF_BRANCHES, OF_BUSES, OF_SOURCES, OF_TRANSFORMERS, Equipment
from sda_daemon.grid.names import canonical
from sda_daemon.grid.network import BASE_KVA, BY_POWER, MAX_CLOSED_LOOPS, Bools, Circuit, Floats, Ints, frozen
from sda_daemon.grid.substations import substation_buses

_VECTOR_GROUP_DEG = 30
_PRUNINGS = 20


def build(source: Document | Inventory) -> Network:
    """Make the network, or raise an InputError that holds every problem."""
    listed = _Listed(source if isinstance(source, Inventory) else Inventory.of(source))
    if found := list(listed.problems()):
        raise InputError(found)
    assembly = _Assembly(listed)
    network, forest = assembly.network()
    if found := list(_state_problems(listed.grid, network, forest)):
        raise InputError(found)
    held, switches = network.switchable & _parallel_transformers(network), listed.grid.switches
    isolating = held.copy()
    isolating[assembly.switch_at] |= switches.array("isolates", bool) & ~switches.array("switchable", bool)
    network = replace(network, isolating=frozen(isolating)).at(switchable=network.switchable & ~held)
    notes = tuple(_notes(network, forest))
    return replace(network, notes=notes, substation=frozen(substation_buses(network)))


def _in_all_forms(index: dict[str, int]) -> dict[str, int]:
    """The ids in their order, and then the other Unicode forms in which a message may bring them."""
    for id_ in () if "".join(index).isascii() else list(index):
        for form in ("NFC", "NFD"):
            index.setdefault(unicodedata.normalize(form, id_), index[id_])
    return index


def _canonical(ids: list[str]) -> list[str]:
    return ids if "".join(ids).isascii() else list(map(canonical, ids))


def _repeated(ids: Sequence[str]) -> list[tuple[str, int]]:
    return [] if len(set(ids)) == len(ids) else [(id_, n) for id_, n in Counter(ids).items() if n > 1]


class _Listed:
    """The buses as the file lists them, and what refers to them."""

    def __init__(self, grid: Inventory) -> None:
        self.grid, head = grid, grid.head
        self._buses, self._sources = (
            _canonical(grid.buses["id"].tolist()),
            _canonical([s.bus for s in head.sources]),
        )
        self._from, self._to = (_canonical(grid.branches[end].tolist()) for end in ("from", "to"))
        index = dict(zip(self._buses, count()))
        self.sources, self.from_bus, self.to_bus = (
            np.fromiter(map(index.get, ids, repeat(-1)), np.int64)
            for ids in (self._sources, self._from, self._to)
        )
        self.base_kv = grid.buses.array("base_kv", absent=head.base_kv or np.nan)
        self.v_min = grid.buses.array("v_min_pu", absent=head.v_min_pu)
        self.v_max = grid.buses.array("v_max_pu", absent=head.v_max_pu)

    def problems(self) -> Iterator[str]:
        grid, head, buses = self.grid, self.grid.head, self._buses
        for kind, ids in (
            ("bus", buses),
            ("branch or switch", _canonical(grid.branches["id"].tolist() + grid.switches["id"].tolist())),
            ("source at bus", self._sources),
        ):
            yield from (f"{kind} {quoted(id_)} is listed {n} times" for id_, n in _repeated(ids))
        for n in np.flatnonzero(np.isnan(self.base_kv))[:1]:
            bus = quoted(buses[n])
            yield f'bus {bus} has no base voltage: give "base_kv" for the network or for each bus'
        if head.v_min_pu >= head.v_max_pu:
            yield f"v_min_pu ({head.v_min_pu}) must be below v_max_pu ({head.v_max_pu})"
        else:
            for n in np.flatnonzero(self.v_min > self.v_max):
                low, high = self.v_min[n], self.v_max[n]
                yield f"bus {quoted(buses[n])}: v_min_pu ({low}) is above v_max_pu ({high})"
        for n in np.flatnonzero(self.sources < 0):
            yield f"a source is at bus {quoted(self._sources[n])}, which is not listed"
        yield from self._branch_problems()
        for source in head.sources:
            if source.fault_mva and (source.fault_mva_min or 0) > source.fault_mva:
                yield f'source at bus {quoted(source.bus)}: "fault_mva_min" is above "fault_mva"'
        for devices in (grid.branches, grid.switches):
            for id_ in devices["id"][(devices.array("min_fault_a") > 0) & (devices.array("protective") == 0)]:
                yield f'{quoted(id_)} has a "min_fault_a", but is not "protective"; which is meant?'

    def _branch_problems(self) -> Iterator[str]:
        is_line, r_ohm = ~self.grid.is_transformer, self.grid.branches.array("r_ohm")
        from_kv, to_kv = np.append(self.base_kv, np.nan)[np.stack([self.from_bus, self.to_bus])]
        faults = {
            "{id} starts at bus {start}, which is not listed": self.from_bus < 0,
            "{id} ends at bus {end}, which is not listed": self.to_bus < 0,
            '{id}: "r_ohm" must be at least 0, not {r_ohm}': is_line & (r_ohm < 0),
            "{id} starts and ends at the same bus, {end}": list(map(str.__eq__, self._from, self._to)),
            '{id} joins {from_kv:g} kV to {to_kv:g} kV, but has no "transformer"': is_line
            & (np.abs(from_kv - to_kv) > 1e-9 * np.maximum(from_kv, to_kv)),
        }
        for k, fault in np.argwhere(np.column_stack(list(faults.values()))):
            id_, start, end = (quoted(ids[k]) for ids in (self.grid.branches["id"], self._from, self._to))
            yield list(faults)[fault].format(
                id=f"branch {id_}", start=start, end=end, r_ohm=r_ohm[k], from_kv=from_kv[k], to_kv=to_kv[k]
            )


class _Assembly:
    """Each switch on a line becomes a branch after it, with an internal bus between it and the line."""

    def __init__(self, listed: _Listed) -> None:
        self._listed, self._grid = listed, listed.grid
        line, lines = self._grid.line_of_switch, len(self._grid.branches)
        self._sizes = 1 + np.bincount(line, minlength=lines)
        self._line_at = np.cumsum(self._sizes) - self._sizes
        self.switch_at = line + np.arange(1, len(line) + 1)
        self._unit_at = self._line_at[self._grid.is_transformer]
        self._order = np.argsort(np.concatenate([self._line_at, self.switch_at]), kind="stable")

        # Switches at one end of a line lie in series, from the busbar inwards.
        ends = np.column_stack([listed.from_bus, listed.to_bus]).ravel()
        end = 2 * line + (self._grid.switches["end"] == "to")
        inner, outer, by_end = (
            len(listed.base_kv) + np.arange(len(line)),
            ends[end],
            end.argsort(kind="stable"),
        )
        self._base_kv = np.concatenate([listed.base_kv, listed.base_kv[outer]])
        follows = np.diff(end[by_end]) == 0
        outer[by_end[1:][follows]] = inner[by_end[:-1][follows]]
        np.maximum.at(ends, end, inner)
        self._from_bus, self._to_bus = self._joined(ends[::2], outer), self._joined(ends[1::2], inner)

    def network(self) -> tuple[Network, Feeders]:
        grid, buses, internal = self._grid, self._grid.buses, (None,) * len(self.switch_at)
        bus_index, branch_ids = self._bus_index(), self._texts("id")
        bus_ids = tuple(bus_index)
        switchable = self._of_branches("switchable", bool)
        switchable[self._line_at[self._sizes > 1]] = False
        line_of = np.repeat(self._line_at, self._sizes)
        remote, load_break = (self._of_branches(key, bool) for key in ("remote", "load_break"))
        network = Network(
            name=grid.head.name,
            bus_ids=bus_ids,
            branch_ids=branch_ids,
            bus_index=_in_all_forms(bus_index),
            branch_index=_in_all_forms(dict(zip(branch_ids, count()))),
            circuit=self._circuit(bus_ids, branch_ids),
            load_kva=frozen(self._of_buses("p_kw") + 1j * self._of_buses("q_kvar")),
            closed=frozen(self._of_branches("closed", bool)),
            switchable=frozen(switchable),
            base_kv=frozen(self._base_kv),
            phase_deg=np.zeros(len(bus_ids)),
            out_of_phase=np.zeros(len(branch_ids), bool),
            transformer=frozen(self._joined(grid.is_transformer, np.zeros(len(internal), bool))),
            internal=frozen(np.arange(len(bus_ids)) >= len(buses)),
            xy=frozen(np.column_stack([self._of_buses(key, np.nan) for key in "xy"])),
            bus_ftu=(*buses["ftu"].tolist(), *internal),
            branch_ftu=self._texts("ftu"),
            bus_profile=(*buses["profile"].tolist(), *internal),
            bus_names=(*buses["name"].tolist(), *internal),
            branch_names=self._texts("name"),
            remote=frozen(remote & remote[line_of]),
            load_break=frozen(load_break & load_break[line_of]),
            customers=frozen(self._of_buses("customers").astype(np.int64)),
            generation_kw=frozen(self._of_buses("generation_kw")),
            generation_kvar=frozen(self._of_buses("generation_kvar")),
            priority=frozen(self._of_buses("priority", 1.0)),
            line_of=frozen(line_of),
            equipment=self._equipment(line_of),
        )
        forest = feeders(network)
        return self._with_phases(network, forest), forest

    def _joined(self, of_lines: NDArray[Any], of_switches: NDArray[Any]) -> NDArray[Any]:
        return np.concatenate([of_lines, of_switches])[self._order]

    def _of_branches(self, key: str, dtype: type = float, absent: Any = 0.0) -> NDArray[Any]:
        return self._joined(
            *(kind.array(key, dtype, absent) for kind in (self._grid.branches, self._grid.switches))
        )

    def _texts(self, key: str) -> tuple[Any, ...]:
        return tuple(self._of_branches(key, object, None).tolist())

    def _of_buses(self, key: str, absent: float = 0.0) -> Floats:
        return self._with_internal(self._grid.buses.array(key, float, absent), absent)

    def _with_internal(self, of_listed: Floats, of_internal: float) -> Floats:
        return np.concatenate([of_listed, np.full(len(self.switch_at), of_internal)])

    def _bus_index(self) -> dict[str, int]:
        index = dict(zip(self._grid.buses["id"].tolist(), count()))
        lines = self._grid.branches["id"][self._grid.line_of_switch]
        for id_ in map(" at ".join, zip(lines.tolist(), self._grid.switches["id"].tolist(), strict=True)):
            while id_ in index:
                id_ += "'"
            index[id_] = len(index)
        return index

    def _equipment(self, line_of: Ints) -> Equipment:
        figures = {key: self._of_branches(key, absent=np.nan) for key in OF_BRANCHES}
        unstated = np.isnan(figures["protective"]) & np.isnan(figures["min_fault_a"])
        figures["protective"][unstated & (figures["protective"][line_of] == 0)] = 0
        figures |= {key: self._of_buses(key, np.nan) for key in OF_BUSES}
        for key in OF_TRANSFORMERS:
            figures[key] = np.full(len(line_of), np.nan)
            figures[key][self._unit_at] = self._grid.transformers.array(key)
        for key in OF_SOURCES:
            figures[key] = np.full(len(self._base_kv), np.nan)
            figures[key][self._listed.sources] = [getattr(source, key) for source in self._grid.head.sources]
        return Equipment(**{key: frozen(column) for key, column in figures.items()})

    def _circuit(self, bus_ids: Sequence[str], branch_ids: Sequence[str]) -> Circuit:
        from_bus, to_bus, listed, units = self._from_bus, self._to_bus, self._listed, self._grid.transformers
        base_ohm = self._base_kv[to_bus] ** 2 * 1000 / BASE_KVA
        base_a = BASE_KVA / (math.sqrt(3) * self._base_kv[to_bus])
        y = (self._of_branches("g_us") + 1j * self._of_branches("b_us")) * 1e-6 * base_ohm
        i_max = self._of_branches("rating_a", absent=math.inf) / base_a
        ratio, from_weight = np.ones(len(y), complex), np.ones(len(y))
        keys = ("ratio", "shift_deg", "iron_loss_kw", "magnetising_kvar", "rating_kva", "from_rating_kva")
        for k, tap, shift_deg, iron_kw, idle_kvar, to_kva, from_kva in zip(
            self._unit_at.tolist(), *(cells_of(units[key]) for key in keys), strict=True
        ):
            ratio[k] = cmath.rect(tap, math.radians(_off_group_deg(shift_deg)))
            y[k] += complex(iron_kw, -idle_kvar) / BASE_KVA
            i_max[k] = min(i_max[k], (to_kva or math.inf) / BASE_KVA)
            if from_kva:
                i_max[k] = i_max[k] if i_max[k] < math.inf else from_kva / BASE_KVA
                from_weight[k] = i_max[k] * BASE_KVA / from_kva
        from_weight[self._of_branches("rated_by_power", bool)] = BY_POWER
        v_source = np.zeros(len(bus_ids), complex)
        for bus, source in zip(listed.sources, self._grid.head.sources, strict=True):
            v_source[bus] = cmath.rect(source.vm_pu, math.radians(_off_group_deg(source.va_deg)))
        by_id = np.array(sorted(range(len(y)), key=branch_ids.__getitem__), np.int64)
        ends = np.column_stack([from_bus[by_id], to_bus[by_id]]).ravel()
        circuit = Circuit(
            from_bus=from_bus,
            to_bus=to_bus,
            z=(self._of_branches("r_ohm") + 1j * self._of_branches("x_ohm")) / base_ohm,
            ratio=ratio,
            y_half=y / 2,
            i_max=i_max,
            y_bus=np.asarray(self._of_buses("shunt_kw") - 1j * self._of_buses("shunt_kvar"), complex)
            / BASE_KVA,
            v_min=self._with_internal(listed.v_min, 0.0),
            v_max=self._with_internal(listed.v_max, math.inf),
            v_source=v_source,
            sources=np.array(sorted(listed.sources, key=bus_ids.__getitem__), np.int64),
            first=np.concatenate([[0], np.cumsum(np.bincount(ends, minlength=len(bus_ids)))]),
            incident=np.repeat(by_id, 2)[np.argsort(ends, kind="stable")],
            from_weight=from_weight,
        )
        return Circuit._make(map(frozen, circuit))

    def _with_phases(self, network: Network, forest: Feeders) -> Network:
        """Carry each source's and transformer's vector group down the feeders, and find where groups meet."""
        lag, turn, circuit = np.zeros(len(self._order)), np.zeros(len(self._base_kv)), network.circuit
        lag[self._unit_at] = list(map(_group_deg, self._grid.transformers["shift_deg"].tolist()))
        turn[self._listed.sources] = [_group_deg(source.va_deg) for source in self._grid.head.sources]
        fed = forest.order[len(network.sources) :]
        k = forest.parent_branch[fed]
        turn[fed] = np.where(circuit.to_bus[k] == fed, -lag[k], lag[k])
        phase = tree_sums.above(forest, turn).real.copy()
        live = forest.supplied[circuit.from_bus] & forest.supplied[circuit.to_bus]
        clash = live & ((phase[circuit.from_bus] - lag - phase[circuit.to_bus]) % 360 != 0)
        return replace(network, phase_deg=frozen(phase), out_of_phase=frozen(clash))


def _off_group_deg(angle_deg: float) -> float:
    return math.remainder(angle_deg, _VECTOR_GROUP_DEG)


def _group_deg(angle_deg: float) -> int:
    return round(angle_deg - _off_group_deg(angle_deg))


def _state_problems(grid: Inventory, network: Network, forest: Feeders) -> Iterator[str]:
    unsupplied = ~forest.supplied[: len(grid.buses)] & ~grid.buses.array("dark", bool)
    if dark := [network.bus_ids[bus] for bus in np.flatnonzero(unsupplied)]:
        yield (
            f"no closed branch leads from a source to bus {some(dark)}: "
            'connect it, or mark it "dark": true to leave it without supply'
        )
    for k in np.flatnonzero(network.out_of_phase & network.closed):
        yield f"branch {quoted(network.branch_ids[k])} joins different phase shifts: open its loop"
    if len(forest.links) > MAX_CLOSED_LOOPS:
        yield f"the closed branches make {len(forest.links)} loops; the limit is {MAX_CLOSED_LOOPS}"


def _parallel_transformers(network: Network) -> Bools:
    """Find the closed loops of nothing but transformers and couplers. They are meant, and stay closed."""
    meant = np.zeros(len(network.branch_ids), bool)
    station = network.closed & (network.transformer | (network.circuit.z == 0))
    if np.count_nonzero(station & network.transformer) > 1:
        for loop in _loops(network, np.flatnonzero(station)):
            meant[loop] |= np.count_nonzero(network.transformer[loop]) > 1
    return meant


def _loops(network: Network, branches: Ints) -> list[list[int]]:
    """Group the branches that share a loop, taking all sources as one bus."""
    circuit, buses = network.circuit, len(network.bus_ids)
    node = np.where(circuit.v_source != 0, buses, np.arange(buses))
    ends = node[np.stack([circuit.from_bus[branches], circuit.to_bus[branches]])]
    for _ in range(_PRUNINGS):  # a branch with a loose end is in no loop, and nearly all go this way
        tied = (np.bincount(ends.ravel())[ends] > 1).all(axis=0)
        branches, ends = branches[tied], ends[:, tied]
        if not len(branches):
            return []
    import networkx as nx  # slow to import

    graph: nx.Graph[int] = nx.Graph()
    for k, a, b in zip(branches.tolist(), *ends.tolist(), strict=True):
        # Two nodes on each branch keep parallel branches, and one from source to source, apart.
        nx.add_path(graph, [a, ~(2 * k), ~(2 * k + 1), b])
    blocks = cast(Iterator[set[int]], nx.biconnected_components(graph))  # its stub says otherwise
    return sorted(sorted({~each // 2 for each in block if each < 0}) for block in blocks if len(block) > 2)


def _open_twice(network: Network, supplied: Bools) -> Ints:
    """The switches at both ends of each dark line that lies between live buses."""
    a, b = network.circuit.from_bus, network.circuit.to_bus
    switches = network.switchable & supplied[a] & (network.internal & ~supplied)[b]
    lines = np.isin(a, b[switches]) & np.isin(b, b[switches])
    return np.flatnonzero(switches & np.isin(b, [a[lines], b[lines]]))


def _notes(network: Network, forest: Feeders) -> Iterator[str]:
    if (clash := network.out_of_phase & network.switchable).any():
        ties = some_of(network, np.flatnonzero(clash).tolist())
        yield f"branch {ties} would join different phase shifts, and stays open"
    if len(switches := _open_twice(network, forest.supplied)):
        yield (
            f"switch {some_of(network, switches.tolist())} leads to a line that is open at both "
            "ends. Such a line counts as isolated for work, and stays open; close one end to make it a tie"
        )
    if len(forest.links):
        for loop in _loops(network, np.flatnonzero(network.closed & ~network.switchable)):
            if np.count_nonzero(network.transformer[loop]) < 2:
                ids = some_of(network, loop)
                yield f"the loop of branch {ids} has no switch, and stays closed"
