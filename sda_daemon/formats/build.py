"""From a document in ohms and kilowatts to a network in per unit."""

import cmath
import math
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from sda_daemon.errors import InputError
from sda_daemon.formats.jsontext import quoted
from sda_daemon.formats.reading import some, some_of
from sda_daemon.formats.schema import Branch, Bus, Document, Source, Switch
from sda_daemon.grid import Network, feeders
from sda_daemon.grid.equipment import OF_BRANCHES, OF_BUSES, OF_SOURCES, OF_TRANSFORMERS, Equipment
from sda_daemon.grid.names import canonical
from sda_daemon.grid.network import BASE_KVA, BY_POWER, MAX_CLOSED_LOOPS, Bools, Circuit, Floats, Ints, frozen
from sda_daemon.grid.substations import substation_buses

_VECTOR_GROUP_DEG = 30


def build(document: Document) -> Network:
    """Make the network, or raise an InputError that holds every problem."""
    document = _with_one_spelling(document)
    if found := [*_reference_problems(document), *_equipment_problems(document)]:
        raise InputError(found)
    network = _assemble(document, *_with_switches_as_branches(document))
    if found := list(_state_problems(document, network)):
        raise InputError(found)
    held = network.switchable & _parallel_transformers(network)
    marked = {
        s.id for branch in document.branches for s in branch.switches if s.isolates and not s.switchable
    }
    isolating = frozen(held | np.array([id_ in marked for id_ in network.branch_ids], bool))
    network = replace(network, isolating=isolating).at(switchable=network.switchable & ~held)
    return replace(network, notes=tuple(_notes(network)), substation=frozen(substation_buses(network)))


def problems(document: Document) -> list[str]:
    """Say everything that keeps the document from being built."""
    try:
        build(document)
    except InputError as error:
        return list(error.problems)
    return []


def _with_one_spelling(document: Document) -> Document:
    """Let each reference to a bus spell it as the bus does, whatever the Unicode form."""
    spelt = {canonical(bus.id): bus.id for bus in document.buses}
    if all(map(str.isascii, spelt)):
        return document

    def respelt(element: Source | Branch, *fields: str) -> Source | Branch:
        ids = {field: getattr(element, field) for field in fields}
        return element.model_copy(update={field: spelt.get(canonical(i), i) for field, i in ids.items()})

    sources = [respelt(source, "bus") for source in document.sources]
    branches = [respelt(branch, "from_bus", "to_bus") for branch in document.branches]
    return document.model_copy(update={"sources": sources, "branches": branches})


def _index(ids: Sequence[str]) -> dict[str, int]:
    """The ids in their order, and then the other Unicode forms in which a message may bring them."""
    index = {id_: n for n, id_ in enumerate(ids)}
    for id_ in [id_ for id_ in ids if not id_.isascii()]:
        for form in ("NFC", "NFD"):
            index.setdefault(unicodedata.normalize(form, id_), index[id_])
    return index


def _reference_problems(document: Document) -> Iterator[str]:
    switches = [switch.id for branch in document.branches for switch in branch.switches]
    for kind, ids in (
        ("bus", [bus.id for bus in document.buses]),
        ("branch or switch", [branch.id for branch in document.branches] + switches),
        ("source at bus", [source.bus for source in document.sources]),
    ):
        yield from (
            f"{kind} {quoted(i)} is listed {n} times"
            for i, n in Counter(map(canonical, ids)).items()
            if n > 1
        )
    base_kv = {bus.id: bus.base_kv or document.base_kv for bus in document.buses}
    if unstated := [i for i, kv in base_kv.items() if kv is None]:
        yield f'bus {quoted(unstated[0])} has no base voltage: give "base_kv" for the network or for each bus'
    if document.v_min_pu >= document.v_max_pu:
        yield f"v_min_pu ({document.v_min_pu}) must be below v_max_pu ({document.v_max_pu})"
    else:
        for bus in document.buses:
            low, high = _limits(document, bus)
            if low > high:
                yield f"bus {quoted(bus.id)}: v_min_pu ({low}) is above v_max_pu ({high})"
    yield from (
        f"a source is at bus {quoted(s.bus)}, which is not listed"
        for s in document.sources
        if s.bus not in base_kv
    )
    for branch in document.branches:
        for verb, end in (("starts", branch.from_bus), ("ends", branch.to_bus)):
            if end not in base_kv:
                yield f"branch {quoted(branch.id)} {verb} at bus {quoted(end)}, which is not listed"
        if branch.r_ohm < 0 and branch.transformer is None:
            yield f'branch {quoted(branch.id)}: "r_ohm" must be at least 0, not {branch.r_ohm}'
        if branch.from_bus == branch.to_bus:
            yield f"branch {quoted(branch.id)} starts and ends at the same bus, {quoted(branch.to_bus)}"
        a, b = base_kv.get(branch.from_bus), base_kv.get(branch.to_bus)
        if a and b and not math.isclose(a, b) and branch.transformer is None:
            yield f'branch {quoted(branch.id)} joins {a:g} kV to {b:g} kV, but has no "transformer"'


def _equipment_problems(document: Document) -> Iterator[str]:
    for source in document.sources:
        if source.fault_mva and (source.fault_mva_min or 0) > source.fault_mva:
            yield f'source at bus {quoted(source.bus)}: "fault_mva_min" is above "fault_mva"'
    for branch in document.branches:
        devices: list[Branch | Switch] = [branch, *branch.switches]
        for device in devices:
            if device.min_fault_a and device.protective is False:
                yield f'{quoted(device.id)} has a "min_fault_a", but is not "protective"; which is meant?'


def _limits(document: Document, bus: Bus) -> tuple[float, float]:
    return document.v_min_pu if bus.v_min_pu is None else bus.v_min_pu, bus.v_max_pu or document.v_max_pu


def _with_switches_as_branches(document: Document) -> tuple[list[Bus], list[Branch]]:
    """Give each switch on a line a branch of its own, and an internal bus between it and the line."""
    buses, branches = {bus.id: bus for bus in document.buses}, []
    for branch in document.branches:
        ends, switches = {"from": branch.from_bus, "to": branch.to_bus}, []
        for switch in branch.switches:
            outer, name = buses[ends[switch.end]], f"{branch.id} at {switch.id}"
            while name in buses:
                name += "'"
            buses[name] = Bus.model_construct(id=name, base_kv=outer.base_kv, v_min_pu=0.0, v_max_pu=math.inf)
            switches.append(
                Branch.model_construct(
                    id=switch.id,
                    name=switch.name,
                    remote=switch.remote and branch.remote,
                    load_break=switch.load_break and branch.load_break,
                    rating_a=switch.rating_a,
                    from_bus=outer.id,
                    to_bus=name,
                    r_ohm=0.0,
                    x_ohm=0.0,
                    closed=switch.closed,
                    switchable=switch.switchable,
                    ftu=switch.ftu,
                    protective=_is_protective(switch, branch),
                    min_fault_a=switch.min_fault_a,
                    breaking_ka=switch.breaking_ka,
                )
            )
            ends[switch.end] = name
        moved = {"from_bus": ends["from"], "to_bus": ends["to"], "switchable": False}
        branches += [branch.model_copy(update=moved), *switches] if switches else [branch]
    return list(buses.values()), branches


def _is_protective(switch: Switch, line: Branch) -> bool | None:
    unstated = switch.protective is None and switch.min_fault_a is None
    return False if unstated and line.protective is False else switch.protective


def _assemble(document: Document, buses: Sequence[Bus], branches: Sequence[Branch]) -> Network:
    bus_index = _index([bus.id for bus in buses])
    base_kv = np.array([bus.base_kv or document.base_kv for bus in buses], float)
    circuit = _circuit(document, buses, branches, bus_index, base_kv)
    sizes = np.array([1 + len(branch.switches) for branch in document.branches], np.int64)
    network = Network(
        name=document.name,
        bus_ids=tuple(bus.id for bus in buses),
        branch_ids=tuple(branch.id for branch in branches),
        bus_index=bus_index,
        branch_index=_index([branch.id for branch in branches]),
        circuit=circuit,
        load_kva=frozen(np.array([complex(bus.p_kw, bus.q_kvar) for bus in buses])),
        closed=frozen(np.array([branch.closed for branch in branches], bool)),
        switchable=frozen(np.array([branch.switchable for branch in branches], bool)),
        base_kv=frozen(base_kv),
        phase_deg=np.zeros(len(buses)),
        out_of_phase=np.zeros(len(branches), bool),
        transformer=frozen(np.array([branch.transformer is not None for branch in branches], bool)),
        internal=frozen(np.arange(len(buses)) >= len(document.buses)),
        xy=frozen(np.array([(bus.x, bus.y) for bus in buses], float)),
        bus_ftu=tuple(bus.ftu for bus in buses),
        branch_ftu=tuple(branch.ftu for branch in branches),
        bus_profile=tuple(bus.profile for bus in buses),
        bus_names=tuple(bus.name for bus in buses),
        branch_names=tuple(branch.name for branch in branches),
        remote=frozen(np.array([branch.remote for branch in branches], bool)),
        load_break=frozen(np.array([branch.load_break for branch in branches], bool)),
        customers=frozen(np.array([bus.customers or 0 for bus in buses], np.int64)),
        generation_kw=frozen(np.array([bus.generation_kw for bus in buses], float)),
        generation_kvar=frozen(np.array([bus.generation_kvar for bus in buses], float)),
        priority=frozen(np.array([bus.priority for bus in buses], float)),
        line_of=frozen(np.repeat(np.cumsum(sizes) - sizes, sizes)),
        equipment=_equipment(document, buses, branches, bus_index),
    )
    return _with_phases(network, document, branches)


def _equipment(
    document: Document, buses: Sequence[Bus], branches: Sequence[Branch], index: dict[str, int]
) -> Equipment:
    def columns(names: Sequence[str], size: int, elements: Mapping[int, object]) -> dict[str, Floats]:
        table, fields = np.full((len(names), size), np.nan), list(map(vars, elements.values()))
        for column, name in zip(table, names, strict=True):
            if (stated := [each[name] for each in fields]).count(None) < len(stated):
                column[list(elements)] = stated
        return dict(zip(names, frozen(table), strict=True))

    transformers = {k: branch.transformer for k, branch in enumerate(branches) if branch.transformer}
    return Equipment(
        **columns(OF_BRANCHES, len(branches), dict(enumerate(branches))),
        **columns(OF_TRANSFORMERS, len(branches), transformers),
        **columns(OF_BUSES, len(buses), dict(enumerate(document.buses))),
        **columns(OF_SOURCES, len(buses), {index[source.bus]: source for source in document.sources}),
    )


def _circuit(
    document: Document,
    buses: Sequence[Bus],
    branches: Sequence[Branch],
    index: dict[str, int],
    base_kv: Floats,
) -> Circuit:
    from_bus = np.array([index[branch.from_bus] for branch in branches], np.int64)
    to_bus = np.array([index[branch.to_bus] for branch in branches], np.int64)
    base_ohm = base_kv[to_bus] ** 2 * 1000 / BASE_KVA
    base_a = BASE_KVA / (math.sqrt(3) * base_kv[to_bus])
    y = np.array([complex(branch.g_us, branch.b_us) for branch in branches], complex) * 1e-6 * base_ohm
    i_max = np.array([branch.rating_a or math.inf for branch in branches], float) / base_a
    ratio, from_weight = np.ones(len(branches), complex), np.ones(len(branches))
    for k, branch in enumerate(branches):
        if unit := branch.transformer:
            ratio[k] = cmath.rect(unit.ratio, math.radians(_off_group_deg(unit.shift_deg)))
            y[k] += complex(unit.iron_loss_kw, -unit.magnetising_kvar) / BASE_KVA
            i_max[k] = min(i_max[k], (unit.rating_kva or math.inf) / BASE_KVA)
            if unit.from_rating_kva:
                i_max[k] = i_max[k] if i_max[k] < math.inf else unit.from_rating_kva / BASE_KVA
                from_weight[k] = i_max[k] * BASE_KVA / unit.from_rating_kva
    from_weight[[branch.rated_by_power for branch in branches]] = BY_POWER
    v_source = np.zeros(len(buses), complex)
    for source in document.sources:
        v_source[index[source.bus]] = cmath.rect(source.vm_pu, math.radians(_off_group_deg(source.va_deg)))
    v_min, v_max = np.array([_limits(document, bus) for bus in buses], float).T.copy()
    by_id = np.array(sorted(range(len(branches)), key=lambda k: branches[k].id), np.int64)
    ends = np.column_stack([from_bus[by_id], to_bus[by_id]]).ravel()
    circuit = Circuit(
        from_bus=from_bus,
        to_bus=to_bus,
        z=np.array([complex(branch.r_ohm, branch.x_ohm) for branch in branches], complex) / base_ohm,
        ratio=ratio,
        y_half=y / 2,
        i_max=i_max,
        y_bus=np.array([complex(bus.shunt_kw, -bus.shunt_kvar) for bus in buses]) / BASE_KVA,
        v_min=v_min,
        v_max=v_max,
        v_source=v_source,
        sources=np.array([index[bus] for bus in sorted(source.bus for source in document.sources)], np.int64),
        first=np.concatenate([[0], np.cumsum(np.bincount(ends, minlength=len(buses)))]),
        incident=np.repeat(by_id, 2)[np.argsort(ends, kind="stable")],
        from_weight=from_weight,
    )
    return Circuit._make(map(frozen, circuit))


def _off_group_deg(angle_deg: float) -> float:
    return math.remainder(angle_deg, _VECTOR_GROUP_DEG)


def _group_deg(angle_deg: float) -> int:
    return round(angle_deg - _off_group_deg(angle_deg))


def _with_phases(network: Network, document: Document, branches: Sequence[Branch]) -> Network:
    """Carry each source's and transformer's vector group down the feeders, and find where groups meet."""
    lag = np.array([_group_deg(b.transformer.shift_deg) if b.transformer else 0 for b in branches], float)
    phase, circuit, forest = np.zeros(len(network.bus_ids)), network.circuit, feeders(network)
    for source in document.sources:
        phase[network.bus_index[source.bus]] = _group_deg(source.va_deg)
    if lag.any() or phase.any():
        for bus in forest.order[len(network.sources) :]:
            k = forest.parent_branch[bus]
            phase[bus] = phase[forest.parent_bus[bus]] + (-lag[k] if circuit.to_bus[k] == bus else lag[k])
    live = forest.supplied[circuit.from_bus] & forest.supplied[circuit.to_bus]
    clash = live & ((phase[circuit.from_bus] - lag - phase[circuit.to_bus]) % 360 != 0)
    return replace(network, phase_deg=frozen(phase), out_of_phase=frozen(clash))


def _state_problems(document: Document, network: Network) -> Iterator[str]:
    forest = feeders(network)
    if dark := [
        bus.id for bus, live in zip(document.buses, forest.supplied, strict=False) if not (live or bus.dark)
    ]:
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
    circuit = network.circuit
    station = network.at(closed=network.closed & (network.transformer | (circuit.z == 0)))
    meant = np.zeros(len(network.branch_ids), bool)
    if np.count_nonzero(station.closed & network.transformer) > 1:
        for loop in _loops(network, np.flatnonzero(station.closed)):
            meant[loop] |= np.count_nonzero(network.transformer[loop]) > 1
    return meant


def _loops(network: Network, branches: Ints) -> Iterator[list[int]]:
    """Group the branches that share a loop, taking all sources as one bus."""
    import networkx as nx

    buses = len(network.bus_ids)
    node = np.where(network.circuit.v_source != 0, -1, np.arange(buses))
    graph: nx.Graph[int] = nx.Graph()
    for k in branches.tolist():
        # Two nodes on each branch keep parallel branches, and one from source to source, apart.
        a, b = node[network.circuit.from_bus[k]], node[network.circuit.to_bus[k]]
        nx.add_path(graph, [int(a), buses + 2 * k, buses + 2 * k + 1, int(b)])
    for block in cast(Iterator[set[int]], nx.biconnected_components(graph)):  # its stub says otherwise
        if len(block) > 2:
            yield sorted({(member - buses) // 2 for member in block if member >= buses})


def _open_twice(network: Network, supplied: Bools) -> Ints:
    """The switches at both ends of each dark line that lies between live buses."""
    a, b = network.circuit.from_bus, network.circuit.to_bus
    switches = network.switchable & supplied[a] & (network.internal & ~supplied)[b]
    lines = np.isin(a, b[switches]) & np.isin(b, b[switches])
    return np.flatnonzero(switches & np.isin(b, [a[lines], b[lines]]))


def _notes(network: Network) -> Iterator[str]:
    if (clash := network.out_of_phase & network.switchable).any():
        ties = some_of(network, np.flatnonzero(clash).tolist())
        yield f"branch {ties} would join different phase shifts, and stays open"
    forest = feeders(network)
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
