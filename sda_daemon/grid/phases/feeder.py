"""One three-phase feeder, solved and scored. Limits hold for each phase."""

import numpy as np

from sda_daemon.grid.arithmetic import scaled, squared
from sda_daemon.grid.compiled import compiled, inlined, inner
from sda_daemon.grid.network import Bools, Circuit, Complexes, Floats, Ints
from sda_daemon.grid.phases.nodal import DRAW, Equations, analyse, factorise, iterate
from sda_daemon.grid.phases.supply import spread
from sda_daemon.grid.phases.tables import EARTH, INTO_FROM, INTO_TO, LOADING, ROW, Records, Tables, unpacked
from sda_daemon.grid.solution import OVERLOAD, OVERVOLTAGE, UNBALANCE, UNDERVOLTAGE, Score, Solution, passed

MAX_ITERATIONS = 300
DROPPED_PHASE = 1e30
"""The violation of each bus that lacks a phase. Such a state counts as one without a solution."""
_FLOATING_PU = 1e-7  # to earth, from a node that no source holds
_A = np.exp(2j * np.pi / 3)


@compiled
def solve_step(
    circuit: Circuit,
    load: Complexes,
    allowed: Floats,
    closed: Bools,
    places: Records,
    links: Ints,
    into: Solution,
    keep: bool,
) -> Score:
    """Solve the feeder that the sweep has laid out in these places and links, under one step's loads."""
    tables, branches, count = unpacked(circuit.phases), np.empty(len(places) + len(links), np.int64), 0
    live, nodes, size, legs = np.empty(len(tables.buses), np.int64), 1, 0, 0
    for at in range(len(places)):
        bus, is_source = tables.buses[places[at].bus], places[at].up < 0
        live[places[at].bus], nodes = bus.phases * is_source, nodes + bus.last - bus.first
        if not is_source:
            branches[count], count = places[at].branch, count + 1
            size, legs = size + bus.last - bus.first, legs + bus.last_leg - bus.first_leg
    buses = count
    for n in range(len(links)):
        branches[count], count = links[n, 0], count + 1
    spread(circuit, tables, branches[:count], live)
    dropped = 0
    for at in range(len(places)):
        dropped += live[places[at].bus] != tables.buses[places[at].bus].phases
    if dropped and not keep:
        return Score(0.0, DROPPED_PHASE * dropped, 0.0, 0.0, 0.0, 1.0, float(buses), 1.0)

    whole, numbers = np.empty((6, nodes), np.int64), np.empty((4, nodes), np.complex128)
    system = Equations(
        whole[0],
        np.empty(len(tables.nodes), np.int64),
        whole[1],
        whole[2],
        whole[3],
        whole[4],
        whole[5],
        numbers[0][:size],
        numbers[1],
        numbers[2],
        numbers[3],
    )
    _place_nodes(tables, places, live, system)
    converged = True
    if not tables.settings[0].solved:
        entries, draws = analyse(tables, closed, system), np.empty(legs, DRAW)
        rows, lower = np.empty(entries, np.int64), np.empty(entries, np.complex128)
        draws = draws[: _list_draws(tables, places, load, live, system, draws)]
        factorise(tables, closed, system, rows, lower)
        converged = iterate(tables, draws, system, rows, lower, MAX_ITERATIONS)
        if not converged:  # as for a balanced feeder, its first currents show the way back
            iterate(tables, draws, system, rows, lower, 1)
    solved = converged and not dropped
    loss, overloads, overload, strain = _rate_branches(
        circuit, tables, branches[:count], system, into, keep, allowed, solved
    )
    excess, under, over, lowest = _rate_buses(circuit, tables, places, system, into, keep, allowed, solved)
    violation = overloads + excess if converged else 1e9 * strain if strain < 1e20 else 1e29
    failed = 0.0 if solved else 1.0
    violation += DROPPED_PHASE * dropped
    return Score(loss, violation, under, over, overload, 1 / lowest, float(buses), failed)


@inner
def _is_live(tables: Tables, node: int, live: Ints) -> bool:
    """True of the earth and of a neutral as well."""
    if node == EARTH or tables.nodes[node].phase < 0:
        return True
    return bool(live[tables.nodes[node].bus] >> tables.nodes[node].phase & 1)


@inner
def _place_nodes(tables: Tables, places: Records, live: Ints, system: Equations) -> None:
    unknown, fixed = 0, len(system.pivot)
    for at in range(len(places) - 1, -1, -1):
        bus = tables.buses[places[at].bus]
        for node in range(bus.first, bus.last):
            if places[at].up < 0:
                place, fixed = fixed, fixed + 1
            else:
                place, unknown = unknown, unknown + 1
                held = tables.nodes[node].phase >= 0 and _is_live(tables, node, live)
                system.pivot[place] = 0.0 if held else _FLOATING_PU
            system.node[place], system.place_of[node] = node, place
            system.voltage[place], system.work[place] = tables.nodes[node].voltage, 0
    system.voltage[fixed] = system.work[fixed] = 0


@inner
def _list_draws(
    tables: Tables, places: Records, load: Complexes, live: Ints, system: Equations, draws: Records
) -> int:
    count = 0
    for at in range(len(places)):
        bus = tables.buses[places[at].bus]
        more = scaled(load[places[at].bus], 3.0) - bus.load
        for n in range(bus.first_leg, bus.last_leg if places[at].up >= 0 else 0):
            leg = tables.legs[n]
            power = leg.load + complex(more.real * leg.p_share, more.imag * leg.q_share)
            if power == 0 or not (_is_live(tables, leg.node, live) and _is_live(tables, leg.other, live)):
                continue
            at_node, y = system.place_of[leg.node], scaled(np.conj(power), leg.rated**-2)
            if leg.earths:
                system.pivot[at_node] += complex(y.real * leg.impedance.real, y.imag * leg.impedance.imag)
                continue
            draw, count = draws[count], count + 1
            draw.leg, draw.at, draw.y = n, at_node, y
            draw.other = len(system.voltage) - 1 if leg.other == EARTH else system.place_of[leg.other]
    return count


@inner
def _rate_branches(
    circuit: Circuit,
    tables: Tables,
    branches: Ints,
    system: Equations,
    into: Solution,
    keep: bool,
    allowed: Floats,
    solved: bool,
) -> tuple[float, float, float, float]:
    """Their loss, the sum and the worst of their overloads, and the power that they take."""
    loss = overloads = overload = strain = 0.0
    for k in branches:
        branch, row, largest, power = tables.branches[k], ROW * k, 0.0, 0j
        for n in range(ROW * keep):
            into.phases[row + n] = 0
        for n in range(branch.first, branch.last):
            end, current = tables.ends[n], 0j
            for m in range(end.first, end.last):
                entry = tables.entries[np.uint64(m)]
                current += entry.y * system.voltage[np.uint64(system.place_of[np.uint64(entry.node)])]
            taken = scaled(system.voltage[system.place_of[end.node]] * np.conj(current), 1 / 3)
            power, largest = power + taken, max(largest, squared(current) * end.weight**2)
            if keep:
                node = tables.nodes[end.node]
                at_to = node.bus == circuit.to_bus[k]
                into.phases[row + (INTO_TO if at_to else INTO_FROM)] += taken
                if at_to and node.phase >= 0:
                    into.phases[row + node.phase] -= current
        loading = np.sqrt(largest) / circuit.i_max[k]
        loss, strain = loss + power.real * branch.has_loss, strain + abs(power.real) + abs(power.imag)
        overloads, overload = overloads + max(loading - 1, 0.0), max(overload, loading - 1)
        if loading > 1 and solved:
            overloads += passed(into, allowed, OVERLOAD, k, loading - 1)
        if keep:
            into.phases[row + LOADING], into.current[k] = loading, np.sqrt(largest)
    return loss, overloads, overload, strain


@inlined
def _magnitude(tables: Tables, system: Equations, node: int) -> float:
    """To earth; or to the bus's next phase, in per unit of the voltage between phases."""
    v, bus = system.voltage[system.place_of[node]], tables.buses[tables.nodes[node].bus]
    for step in range(1, (bus.last - bus.first) * bus.between_phases):
        other = bus.first + (node - bus.first + step) % (bus.last - bus.first)
        if tables.nodes[other].phase >= 0 and bus.phases >> tables.nodes[other].phase & 1:
            v = scaled(v - system.voltage[system.place_of[other]], 3**-0.5)
            break
    magnitude: float = np.sqrt(squared(v))
    return magnitude


@inner
def _rate_buses(
    circuit: Circuit,
    tables: Tables,
    places: Records,
    system: Equations,
    into: Solution,
    keep: bool,
    allowed: Floats,
    solved: bool,
) -> tuple[float, float, float, float]:
    """The sum of their excesses, the worst on either side, and the lowest voltage.

    A bus's one voltage is that of its lowest phase, unless its highest is further beyond a limit.
    """
    total = under = over = 0.0
    lowest = np.inf
    for at in range(len(places)):
        b = places[at].bus
        bus, least, most, forward, backward, worst, highest = tables.buses[b], np.inf, 0.0, 0j, 0j, 0j, 0j
        for n in range(bus.first, bus.last):
            node, v = tables.nodes[n], system.voltage[system.place_of[n]]
            if keep:
                into.phases[ROW * len(tables.branches) + n] = v
            if node.phase >= 0 and bus.phases >> node.phase & 1 and places[at].up >= 0:
                magnitude = _magnitude(tables, system, n)
                total += max(circuit.v_min[b] - magnitude, magnitude - circuit.v_max[b], 0.0)
                forward, backward = forward * _A + v, backward * np.conj(_A) + v
                if magnitude < least:
                    least, worst = magnitude, v * node.turn
                if magnitude > most:
                    most, highest = magnitude, v * node.turn
        if places[at].up < 0:
            continue
        unbalance = 0.0
        if bus.phases == 7 and tables.settings[0].max_unbalance < 1:
            ratio = np.sqrt(squared(forward) / squared(backward))
            unbalance = max(min(ratio, 1 / ratio) - tables.settings[0].max_unbalance, 0.0)
        low, high = max(circuit.v_min[b] - least, 0.0), max(most - circuit.v_max[b], 0.0)
        for kind, excess in ((UNDERVOLTAGE, low), (OVERVOLTAGE, high), (UNBALANCE, unbalance)):
            if excess > 0 and solved:
                total += passed(into, allowed, kind, b, excess)
        total += unbalance
        under, over, lowest = max(under, low), max(over, high), min(lowest, least)
        if keep:
            v = highest if high > low else worst
            into.voltage[b] = scaled(v, (most if high > low else least) / np.sqrt(squared(v))) if v else v
            into.feeder[b], into.parent_branch[b] = places[1].branch, places[at].branch
    return total, under, over, lowest
