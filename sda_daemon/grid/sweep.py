"""The compiled AC power flow of one feeder: a backward/forward sweep, with compensation for loops.

Loads draw constant power. Feeders meet only at sources, whose voltage is fixed, so each is solved alone.
A feeder is laid out in *places*, parents first. Its closed branches that the tree leaves out are *links*,
whose currents come from the loop impedance matrix in every iteration. A place behind a switch of no
impedance takes no part in the iterations: its *node* above draws for it.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sda_daemon.grid.arithmetic import greater, inverse, scaled, squared
from sda_daemon.grid.compiled import compiled, inlined, inner, spliced
from sda_daemon.grid.network import BY_POWER, Bools, Circuit, Complexes, Floats, Ints
from sda_daemon.grid.numba_extensions import by_reference, call_at
from sda_daemon.grid.solution import (
    OVERLOAD,
    OVERVOLTAGE,
    UNDERVOLTAGE,
    Score,
    Solution,
    joined,
    nothing,
    passed,
    store,
    stored_score,
    with_step,
)
from sda_daemon.grid.topology import across

TOLERANCE_PU = 1e-8
MAX_ITERATIONS = 300
_ZERO_LOOP_PU = 1e-12  # lets a ring of zero-ohm switches be solved: nothing circulates in it

_PLACE = np.dtype(
    [
        ("v", np.complex128),
        ("j", np.complex128),  # the current drawn here and below
        ("sum", np.complex128),  # `j` in the making; between sweeps, what is drawn here alone
        ("load", np.complex128),  # these two with those of the places that it draws for
        ("shunt", np.complex128),
        ("y", np.complex128),
        ("z", np.complex128),  # v = gain·v_parent − z·j
        ("gain", np.complex128),
        ("up", np.int64),  # the parent's place; -1 at a source
        ("node", np.int64),  # its own place, or that which draws for it
        ("node_up", np.int64),
        ("bus", np.int64),
        ("branch", np.int64),
        ("tapped", np.bool_),  # gain is not 1
    ],
    align=True,
)


@by_reference
class Loads(NamedTuple):
    """The loads at one moment, or at the steps of a period. A `Solution` keeps the first step's currents."""

    power_pu: Complexes  # (steps, buses)
    share: Floats  # of the period, by step. A step of share 0 counts for the limits alone
    allowed: Floats = np.empty(0)  # by limit, for a search: any more excess outweighs all other violations


@by_reference
class Sweep(NamedTuple):
    """Room to solve feeders in. A bus or branch has been met in this pass if it bears `stamp[0]`."""

    places: NDArray[Any]
    nodes: Ints  # the places that take part in the iterations, but for those of sources
    place_of: Ints
    bus_stamp: Ints
    branch_stamp: Ints
    stamp: Ints
    links: Ints  # rows of branch, place of its from end, place of its to end
    link_j: Complexes
    link_gap: Complexes
    loop_z: Complexes
    phase_flow: int  # the addresses of the kernels of `grid.phases`; 0 for a balanced grid
    phase_prices: int
    tolerance_pu: float


def new_sweep(circuit: Circuit, max_links: int, tolerance_pu: float = TOLERANCE_PU) -> Sweep:
    buses, branches, phase_flow, phase_prices = len(circuit.y_bus), len(circuit.z), 0, 0
    if len(circuit.phases):
        from sda_daemon.grid.phases.kernels import addresses

        phase_flow, phase_prices = addresses(circuit, _PLACE)
    return Sweep(
        places=np.empty(buses + max_links + 1, _PLACE),
        nodes=np.empty(buses, np.int64),
        place_of=np.empty(buses, np.int64),
        bus_stamp=np.zeros(buses, np.int64),
        branch_stamp=np.zeros(branches, np.int64),
        stamp=np.zeros(1, np.int64),
        links=np.empty((max_links, 3), np.int64),
        link_j=np.empty(max_links, np.complex128),
        link_gap=np.empty(max_links, np.complex128),
        loop_z=np.empty((max_links, max_links), np.complex128),
        phase_flow=phase_flow,
        phase_prices=phase_prices,
        tolerance_pu=tolerance_pu,
    )


@inner
def lay_out(circuit: Circuit, closed: Bools, head: int, sweep: Sweep) -> tuple[int, int]:
    """Fill the places and links of the feeder behind `head`, and count them; 0 places if there is no room."""
    places, stamp = sweep.places, sweep.stamp[0]
    source = circuit.from_bus[head] if circuit.v_source[circuit.from_bus[head]] != 0 else circuit.to_bus[head]
    places[0].bus, places[0].up, places[0].y = source, -1, 0
    count, link_count, at = 1, 0, 0
    while at < count:
        bus = places[at].bus
        last = circuit.first[bus + 1] if places[at].up >= 0 else circuit.first[bus] + (at == 0)
        for slot in range(circuit.first[bus], last):
            k = circuit.incident[slot] if at else head
            if not closed[k] or sweep.branch_stamp[k] == stamp:
                continue
            sweep.branch_stamp[k] = stamp
            other, forward, ratio = across(circuit, k, bus), circuit.from_bus[k] == bus, circuit.ratio[k]
            met, is_source = sweep.bus_stamp[other] == stamp, circuit.v_source[other] != 0
            if (met or is_source) and link_count == len(sweep.links):
                return 0, 0
            there = sweep.place_of[other] if met else count
            if not met:
                new = places[count]
                new.bus, new.branch, new.up = other, k, -1 if is_source else at
                new.y, new.z, new.gain = circuit.y_bus[other], circuit.z[k], ratio
                new.tapped = ratio != 1
                if new.tapped and forward:
                    new.gain = inverse(ratio)
                elif new.tapped:
                    new.z *= squared(ratio)
                if not is_source:
                    sweep.bus_stamp[other], sweep.place_of[other] = stamp, count
                count += 1
            start, end = (at, there) if forward else (there, at)
            if met or is_source:
                sweep.links[link_count, 0], sweep.links[link_count, 1] = k, start
                sweep.links[link_count, 2] = end
                link_count += 1
            if circuit.y_half[k] != 0:
                places[start].y += circuit.y_half[k] * (1 / squared(ratio))
                places[end].y += circuit.y_half[k]
        at += 1
    return count, link_count


@inlined
def _sum_up(places: NDArray[Any], nodes: Ints) -> None:
    for n in range(len(nodes) - 1, -1, -1):
        p = places[np.uint64(nodes[np.uint64(n)])]
        p.j = j = p.sum
        places[np.uint64(p.node_up)].sum += np.conj(p.gain) * j if p.tapped else j


@inlined
def _drop_down(places: NDArray[Any], nodes: Ints) -> float:
    """Each bus then draws what it would at its new voltage. Return the largest move of a voltage, squared."""
    move = 0.0
    for n in range(len(nodes)):
        p = places[np.uint64(nodes[np.uint64(n)])]
        above = places[np.uint64(p.node_up)].v
        v = (p.gain * above if p.tapped else above) - p.z * p.j
        move, p.v = greater(move, squared(v - p.v)), v
        p.sum = _drawn(p.load, p.shunt, v)
    return move


@inlined
def _drawn(load: complex, y: complex, v: complex) -> complex:
    return (scaled(load.conjugate(), 1 / squared(v)) + y) * v


@inner
def _add_link_current(circuit: Circuit, sweep: Sweep, link: int, current: complex) -> None:
    """It flows only on the ways from the link's two ends up to the source."""
    sweep.link_j[link] += current
    for end in (1, 2):
        p = sweep.places[sweep.links[link, end]]
        j = current * np.conj(inverse(circuit.ratio[sweep.links[link, 0]])) if end == 1 else -current
        while p.up >= 0:
            p.j += j
            j = np.conj(p.gain) * j if p.tapped else j
            p = sweep.places[np.uint64(p.node_up)]


@inner
def _voltage_at(places: NDArray[Any], at: int) -> complex:
    """By the present currents, before the drops have been summed down the whole tree."""
    p, gain, fall = places[at], 1 + 0j, 0j
    while p.up >= 0:
        fall += gain * (p.z * p.j)
        gain = gain * p.gain if p.tapped else gain
        p = places[np.uint64(p.node_up)]
    voltage: complex = gain * p.v - fall
    return voltage


@inner
def _gap(circuit: Circuit, sweep: Sweep, link: int) -> complex:
    """The voltage that is left over round a link's loop."""
    k, places = sweep.links[link, 0], sweep.places
    v_from = _voltage_at(places, sweep.links[link, 1]) * inverse(circuit.ratio[k])
    gap: complex = v_from - _voltage_at(places, sweep.links[link, 2]) - circuit.z[k] * sweep.link_j[link]
    return gap


@inner
def _factor_loops(circuit: Circuit, sweep: Sweep, count: int, link_count: int) -> None:
    """Measure the loop impedance matrix by unit currents, and factor it as L·U with U's diagonal inverted."""
    z = sweep.loop_z
    for at in range(count):
        sweep.places[at].v = sweep.places[at].j = 0
    for link in range(link_count):
        sweep.link_j[link] = 0
    for column in range(link_count):
        _add_link_current(circuit, sweep, column, 1 + 0j)
        for link in range(link_count):
            z[link, column] = -_gap(circuit, sweep, link)
        _add_link_current(circuit, sweep, column, -1 + 0j)
        z[column, column] += _ZERO_LOOP_PU
    for pivot in range(link_count):
        z[pivot, pivot] = inverse(z[pivot, pivot])
        for row in range(pivot + 1, link_count):
            z[row, pivot] *= z[pivot, pivot]
            for column in range(pivot + 1, link_count):
                z[row, column] -= z[row, pivot] * z[pivot, column]


@inner
def _close_gaps(circuit: Circuit, sweep: Sweep, link_count: int) -> None:
    """Change the link currents so that the voltages round each loop sum to nothing."""
    z, gap = sweep.loop_z, sweep.link_gap
    for row in range(link_count):
        gap[row] = _gap(circuit, sweep, row)
        for column in range(row):
            gap[row] -= z[row, column] * gap[column]
    for row in range(link_count - 1, -1, -1):
        for column in range(row + 1, link_count):
            gap[row] -= z[row, column] * gap[column]
        gap[row] *= z[row, row]
        _add_link_current(circuit, sweep, row, gap[row])


@inlined
def _gather(load: Complexes, sweep: Sweep, count: int, link_count: int) -> int:
    """List the nodes, give each the loads that it draws, and count them."""
    places, nodes = sweep.places, 0
    for at in range(count):
        p = places[np.uint64(at)]
        p.node = at if p.up < 0 or p.z != 0 or p.tapped or places[np.uint64(p.up)].up < 0 else -1
    for n in range(link_count):
        for at in (sweep.links[n, 1], sweep.links[n, 2]):
            places[at].node = at
    for at in range(1, count):
        p = places[np.uint64(at)]
        if p.node < 0:
            p.node = places[np.uint64(p.up)].node
            places[np.uint64(p.node)].load += load[np.uint64(p.bus)]
            places[np.uint64(p.node)].shunt += p.y
        elif p.up >= 0:
            p.node_up, p.load, p.shunt = places[np.uint64(p.up)].node, load[np.uint64(p.bus)], p.y
            sweep.nodes[np.uint64(nodes)], nodes = at, nodes + 1
    return nodes


@inlined
def _scatter(load: Complexes, places: NDArray[Any], count: int) -> None:
    """Give the places that are no nodes their voltages and currents."""
    for at in range(1, count):
        p = places[np.uint64(at)]
        if p.node != at:
            p.v, p.j = places[np.uint64(p.node)].v, 0
            if p.y != 0 or load[np.uint64(p.bus)] != 0:
                p.j = _drawn(load[np.uint64(p.bus)], p.y, p.v)
    for at in range(count - 1, 1, -1):
        p = places[np.uint64(at)]
        if p.up >= 0 and places[np.uint64(p.up)].node != p.up:
            places[np.uint64(p.up)].j += np.conj(p.gain) * p.j if p.tapped else p.j


@inner
def _iterate(
    circuit: Circuit, sweep: Sweep, count: int, nodes: Ints, link_count: int, iterations: int
) -> bool:
    places, links = sweep.places, sweep.links
    if link_count:
        _factor_loops(circuit, sweep, count, link_count)
        for at in range(count):
            places[at].v = circuit.v_source[places[at].bus]
    places[0].v = flat = circuit.v_source[places[0].bus]
    for at in nodes:
        p = places[np.uint64(at)]
        p.v = flat
        p.sum = _drawn(p.load, p.shunt, flat)
    checkpoint = np.inf
    for iteration in range(iterations):
        for n in range(link_count):
            places[links[n, 1]].sum += sweep.link_j[n] * np.conj(inverse(circuit.ratio[links[n, 0]]))
            places[links[n, 2]].sum -= sweep.link_j[n]
        _sum_up(places, nodes)
        if link_count:
            _close_gaps(circuit, sweep, link_count)
        move = _drop_down(places, nodes)
        if move < sweep.tolerance_pu**2:
            return bool(not len(nodes) or np.isfinite(squared(places[1].j)))  # `move` passes over a NaN
        if iteration % 4 == 3:
            if not move < checkpoint:  # short of collapse the moves keep shrinking
                return False
            checkpoint = move
    return False


@inlined
def rate_branch(circuit: Circuit, k: int, i: complex, v_from: complex, v_to: complex) -> tuple[float, float]:
    """The loss of a branch that carries `i`, and the share of its rating by which it is overloaded."""
    loss, largest, y = circuit.z[k].real * squared(i), squared(i), circuit.y_half[k]
    weight = circuit.from_weight[k]
    if y != 0 or circuit.ratio[k] != 1 or weight != 1:
        tap = 1 / squared(circuit.ratio[k])
        v_from *= np.conj(circuit.ratio[k]) * tap
        loss += y.real * (squared(v_from) + squared(v_to))
        at_from, at_to = squared(i + y * v_from), squared(i - y * v_to)
        if weight == BY_POWER:
            largest = max(at_from * squared(v_from), at_to * squared(v_to))
        else:
            largest = max(at_from * tap * weight**2, at_to)
    return loss, np.sqrt(largest) / circuit.i_max[k] - 1 if largest > circuit.i_max[k] ** 2 else 0.0


@inner
def solve_feeder(
    circuit: Circuit, loads: Loads, closed: Bools, head: int, sweep: Sweep, into: Solution, keep: bool
) -> Score:
    """Solve the feeder behind a branch at a source, unless this pass has met it. `keep` stores the result.

    The score is that of all the steps: their mean loss, and the sum of their violations.
    """
    if not closed[head] or sweep.branch_stamp[head] == sweep.stamp[0]:
        return nothing()
    count, link_count = lay_out(circuit, closed, head, sweep)
    return solve_laid_out(circuit, loads, closed, sweep, count, link_count, into, keep)


@inner
def solve_laid_out(
    circuit: Circuit,
    loads: Loads,
    closed: Bools,
    sweep: Sweep,
    count: int,
    link_count: int,
    into: Solution,
    keep: bool,
) -> Score:
    if count == 0:
        return Score(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, -np.inf, 0.0)
    score = nothing()
    for step, share in enumerate(loads.share):
        load = loads.power_pu[step]
        one = _solve_step(
            circuit, load, loads.allowed, closed, sweep, count, link_count, into, keep and step == 0
        )
        score = with_step(score, one, share)
    if keep:
        store(into, sweep.places[1].branch, score)
    return score


@spliced
def _solve_step(
    circuit: Circuit,
    load: Complexes,
    allowed: Floats,
    closed: Bools,
    sweep: Sweep,
    count: int,
    link_count: int,
    into: Solution,
    keep: bool,
) -> Score:
    """Solve the feeder that is laid out, under one step's loads.

    A feeder that collapses is scored by its currents at no drop, and is worse than any that does not.
    That gives the search a slope to follow back to states that have a solution.
    """
    if sweep.phase_flow:
        laid_out, links = sweep.places[:count], sweep.links[:link_count]
        return call_at(
            sweep.phase_flow, nothing(), (circuit, load, allowed, closed, laid_out, links, into, keep)
        )
    nodes = sweep.nodes[: _gather(load, sweep, count, link_count)]
    converged = _iterate(circuit, sweep, count, nodes, link_count, MAX_ITERATIONS)
    if not converged:
        _iterate(circuit, sweep, count, nodes, link_count, 1)
    places, head = sweep.places, sweep.places[1].branch
    if len(nodes) < count - 1:
        _scatter(load, places, count)
    loss = violation = under = over = overload = buses = strain = 0.0
    lowest = np.inf
    for n in range(1, count + link_count):
        if n >= count:
            k, i = sweep.links[n - count, 0], sweep.link_j[n - count]
            v_from, v_to = places[sweep.links[n - count, 1]].v, places[sweep.links[n - count, 2]].v
        elif places[n].up < 0:
            continue
        else:
            p = places[n]
            k, i, v_from, v_to = p.branch, p.j, places[p.up].v, p.v
            if circuit.from_bus[k] == p.bus:
                i, v_from, v_to = -np.conj(circuit.ratio[k]) * i, v_to, v_from
            magnitude = np.sqrt(squared(p.v))
            lowest = min(lowest, magnitude)
            low, high = max(circuit.v_min[p.bus] - magnitude, 0.0), max(magnitude - circuit.v_max[p.bus], 0.0)
            violation, under, over, buses = (
                violation + low + high,
                max(under, low),
                max(over, high),
                buses + 1,
            )
            if low + high > 0 and converged:
                violation += passed(into, allowed, UNDERVOLTAGE if low else OVERVOLTAGE, p.bus, low + high)
            if keep:
                into.voltage[p.bus], into.feeder[p.bus], into.parent_branch[p.bus] = p.v, head, k
        heat, excess = rate_branch(circuit, k, i, v_from, v_to)
        loss, violation, overload = loss + heat, violation + excess, max(overload, excess)
        if not converged:
            strain += (circuit.z[k].real + abs(circuit.z[k].imag)) * squared(i)
        elif excess > 0:
            violation += passed(into, allowed, OVERLOAD, k, excess)
        if keep:
            into.current[k] = i
    if not converged:
        violation = 1e9 * strain if strain < 1e200 else 1e209
    return Score(loss, violation, under, over, overload, 1 / lowest, buses, 0.0 if converged else 1.0)


@compiled
def score_steps(circuit: Circuit, loads: Loads, closed: Bools, sweep: Sweep, by_step: Solution) -> None:
    """Add the feeders' scores under each row of loads to that row of `by_step.scores`."""
    sweep.stamp[0] += 1
    for source in circuit.sources:
        for head in circuit.incident[circuit.first[source] : circuit.first[source + 1]]:
            if closed[head] and sweep.branch_stamp[head] != sweep.stamp[0]:
                count, link_count = lay_out(circuit, closed, head, sweep)
                for step in range(len(loads.power_pu)):
                    one = _solve_step(
                        circuit,
                        loads.power_pu[step],
                        loads.allowed,
                        closed,
                        sweep,
                        count,
                        link_count,
                        by_step,
                        False,
                    )
                    store(by_step, step, joined(stored_score(by_step, step), one))
