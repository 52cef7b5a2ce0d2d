"""A linear power flow of some feeders. It judges an exchange against the limits in one walk of its loop.

With the buses' currents held fixed, an exchange changes currents on its loop alone, and whatever hangs on
the loop only shifts in voltage. So each bus keeps the range of voltages at its parent in which all below
it stays within limits. It is exact for the state at which it was linearised, and drifts from there.

Its violation sums each feeder's worst voltage excess, on either side, and every overload.
Its limits can be given some `slack`, and its ratings a `weight`, which counts in `weighted` alone.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sda_daemon.grid.arithmetic import greater, scaled, squared
from sda_daemon.grid.compiled import inlined, inner
from sda_daemon.grid.network import Circuit, Ints
from sda_daemon.grid.numba_extensions import by_reference
from sda_daemon.grid.solution import Solution
from sda_daemon.grid.sweep import rate_branch
from sda_daemon.grid.topology import across

# `low` and `high` bound the voltage at the parent `up`. A source has no parent.
_BUS = np.dtype(
    [(name, np.int64) for name in ("up", "via", "stamp")]
    + [(name, np.float64) for name in ("low", "high", "magnitude")]
    + [("voltage", np.complex128)]  # as it was linearised
)
# From `from` to `to`, the voltage falls by Re(z·current) + offset.
_BRANCH = np.dtype(
    [("current", np.complex128), ("z", np.complex128)]
    + [(name, np.float64) for name in ("offset", "rating", "weight")]
)
# The same along the loop. Row n leads to `bus`, whose `low` and `high` are those of what hangs on it.
_ROW = np.dtype(
    [("branch", np.int64), ("bus", np.int64), ("sign", np.float64), *_BRANCH.descr]
    + [(name, np.float64) for name in ("low", "high", "price")]
)
_LOOP = np.dtype(
    [(name, np.int64) for name in ("stamp", "rows", "tie", "left", "right")]
    + [(name, np.float64) for name in ("v_left", "v_right", "under", "over", "weighted", "slack", "slack_pu")]
)


@by_reference
class LinearFlow(NamedTuple):
    circuit: Circuit  # as `circuit_of_lines`
    line_of: Ints
    buses: NDArray[Any]
    branches: NDArray[Any]
    covered: Ints  # the buses of the feeders that it covers
    order: Ints
    rows: NDArray[Any]  # the loop last traced, from its top on the left to its top on the right
    loop: NDArray[Any]  # one record. `under` and `over` are the excess on the rest of the tops' feeder


def new_linear_flow(circuit: Circuit, line_of: Ints, covered: Ints) -> LinearFlow:
    buses = np.zeros(len(circuit.y_bus), _BUS)
    buses["up"] = buses["via"] = -1
    buses["voltage"], buses["magnitude"] = circuit.v_source, np.abs(circuit.v_source)
    return LinearFlow(
        circuit=circuit,
        line_of=line_of,
        buses=buses,
        branches=np.zeros(len(circuit.z), _BRANCH),
        covered=covered,
        order=np.empty(len(covered), np.int64),
        rows=np.zeros(len(covered) + 1, _ROW),
        loop=np.zeros(1, _LOOP),
    )


@inner
def linearise(linear: LinearFlow, solution: Solution, ties: Ints) -> float:
    """Take the tree, currents and voltages from an AC power flow, and return the violation."""
    violation = 0.0
    for b in linear.covered:
        line = _via(linear, solution, b)
        if line >= 0 and solution.feeder[across(linear.circuit, line, b)] < 0:
            violation += linearise_infeed(linear, solution, line)[0]
    for tie in ties:
        linearise_branch(linear, linear.line_of[tie], 0j)
    return violation


@inlined
def _via(linear: LinearFlow, solution: Solution, b: int) -> int:
    k: int = solution.parent_branch[b]
    return k if k < 0 else linear.line_of[k]


@inner
def linearise_infeed(linear: LinearFlow, solution: Solution, line: int) -> tuple[float, int]:
    """The same behind one line, without the ties. Also count the buses, which `order` lists parents first."""
    circuit, buses, order = linear.circuit, linear.buses, linear.order
    a, b = circuit.from_bus[line], circuit.to_bus[line]
    order[0], count, at, overload = a if _via(linear, solution, a) == line else b, 1, 0, 0.0
    if _via(linear, solution, order[0]) != line:  # it is open at its far end
        return 0.0, 0
    while at < count:
        b, at = order[at], at + 1
        set_under(linear, b, _via(linear, solution, b), solution.voltage[b])
        overload += linearise_branch(linear, buses[b].via, solution.current[buses[b].via])
        for slot in range(circuit.first[b], circuit.first[b + 1]):
            k = circuit.incident[slot]
            other = across(circuit, k, b)
            if _via(linear, solution, other) == k:
                order[count], count = other, count + 1
            elif buses[other].via == k:  # it hung here in another state
                buses[other].via = -1
    for n in range(count - 1, -1, -1):
        refresh(linear, order[n])
    return overload + _outside(linear, order[0]), count


@inlined
def set_under(linear: LinearFlow, b: int, via: int, voltage: complex) -> None:
    bus = linear.buses[b]
    bus.via, bus.up = via, across(linear.circuit, via, b)
    bus.voltage, bus.magnitude = voltage, np.sqrt(squared(voltage))


@inlined
def _outside(linear: LinearFlow, top: int) -> float:
    """The worst voltage excess of the infeed that begins at this bus, on either side."""
    bus = linear.buses[top]
    source = linear.buses[bus.up].magnitude
    return greater(bus.low - source, 0.0) + greater(source - bus.high, 0.0)


@inner
def linearise_branch(linear: LinearFlow, k: int, current: complex) -> float:
    """Return its overload. The offset takes up the tap, and all else that is not linear."""
    circuit, branch = linear.circuit, linear.branches[k]
    a, b = circuit.from_bus[k], circuit.to_bus[k]
    v_from, v_to = linear.buses[a].voltage, linear.buses[b].voltage
    branch.z = circuit.z[k] * scaled(np.conj(v_from + v_to), 1 / np.sqrt(squared(v_from + v_to)))
    branch.current, branch.rating = current, circuit.i_max[k]
    if k != linear.buses[a].via and k != linear.buses[b].via:
        branch.offset = offset_by_tap(linear, k)
        branch.rating *= 1 + linear.loop[0].slack
        return 0.0
    branch.offset = linear.buses[a].magnitude - linear.buses[b].magnitude - (branch.z * branch.current).real
    _, overload = rate_branch(circuit, k, branch.current, v_from, v_to)
    if overload > 0 and branch.current != 0:  # with charging, an end carries more than the impedance
        branch.rating = np.sqrt(squared(branch.current)) / (1 + overload)
    branch.rating *= 1 + linear.loop[0].slack
    return overload_of(branch.current, branch.rating)


@inlined
def offset_by_tap(linear: LinearFlow, k: int) -> float:
    """That of a branch which the AC power flow has not solved."""
    circuit = linear.circuit
    offset: float = linear.buses[circuit.to_bus[k]].magnitude * (np.sqrt(squared(circuit.ratio[k])) - 1)
    return offset


@inlined
def overload_of(current: complex, rating: float) -> float:
    return np.sqrt(squared(current)) / rating - 1 if squared(current) > rating * rating else 0.0


@inlined
def _fall(linear: LinearFlow, b: int) -> float:
    """The voltage from a bus's parent down to the bus."""
    k = linear.buses[b].via
    fall: float = (linear.branches[k].z * linear.branches[k].current).real + linear.branches[k].offset
    return fall if linear.circuit.to_bus[k] == b else -fall


@inlined
def _hanging(linear: LinearFlow, b: int, stamp: int) -> tuple[float, float]:
    """The voltages at a bus that suit itself and its children, but for those that bear the stamp."""
    circuit = linear.circuit
    low, high = circuit.v_min[b] - linear.loop[0].slack_pu, circuit.v_max[b] + linear.loop[0].slack_pu
    for slot in range(circuit.first[b], circuit.first[b + 1]):
        k = circuit.incident[slot]
        other = linear.buses[across(circuit, k, b)]
        if other.via == k and other.stamp != stamp:
            low, high = max(low, other.low), min(high, other.high)
    return low, high


@inlined
def refresh(linear: LinearFlow, b: int) -> None:
    low, high = _hanging(linear, b, -1)
    fall = _fall(linear, b)
    linear.buses[b].low, linear.buses[b].high = low + fall, high + fall


@inner
def trace(linear: LinearFlow, tie: int) -> int:
    """Lay out a tie's loop with the change of loss that opening each row would bring; count the rows."""
    circuit, buses, rows, loop = linear.circuit, linear.buses, linear.rows, linear.loop[0]
    a, b = circuit.from_bus[tie], circuit.to_bus[tie]
    if buses[a].magnitude < buses[b].magnitude:  # so that the file's choice of `from` decides no draw
        a, b = b, a
    loop.stamp += 1
    at = a
    while buses[at].up >= 0:
        buses[at].stamp, at = loop.stamp, buses[at].up
    loop.right = b
    while buses[loop.right].up >= 0 and buses[loop.right].stamp != loop.stamp:
        buses[loop.right].stamp, loop.right = loop.stamp, buses[loop.right].up
    loop.left, loop.tie = a, 0
    while buses[loop.left].up >= 0 and loop.left != loop.right:
        loop.left, loop.tie = buses[loop.left].up, loop.tie + 1
    for n in range(loop.tie - 1, -1, -1):
        rows[n].branch, rows[n].bus, a = buses[a].via, a, buses[a].up
    rows[loop.tie].branch, rows[loop.tie].bus, loop.rows = tie, b, loop.tie + 1
    while b != loop.right:
        rows[loop.rows].branch, b = buses[b].via, buses[b].up
        rows[loop.rows].bus = b
        loop.rows += 1
    resistance, drop = 0.0, 0j
    for n in range(loop.rows):
        row = rows[n]
        branch, r = linear.branches[row.branch], circuit.z[row.branch].real
        row.sign = 1.0 if circuit.to_bus[row.branch] == row.bus else -1.0
        row.current, row.offset = scaled(branch.current, row.sign), branch.offset * row.sign
        row.z, row.rating, row.weight = branch.z, branch.rating, branch.weight
        if n + 1 < loop.rows:
            row.low, row.high = _hanging(linear, row.bus, loop.stamp)
        resistance, drop = resistance + r, drop + scaled(row.current, r)
    for n in range(loop.rows):
        i = rows[n].current
        rows[n].price = resistance * squared(i) - 2 * (i.real * drop.real + i.imag * drop.imag)
    _trace_trunk(linear)
    count: int = loop.rows
    return count


@inlined
def _trace_trunk(linear: LinearFlow) -> None:
    """No exchange on the loop changes the voltage at its top, or on the rest of that feeder."""
    buses, loop = linear.buses, linear.loop[0]
    at, low, high, fallen = loop.left, -np.inf, np.inf, 0.0
    while buses[at].up >= 0:
        own_low, own_high = _hanging(linear, at, loop.stamp)
        fall = _fall(linear, at)
        low, high = max(low, own_low) + fall, min(high, own_high) + fall
        fallen, at = fallen + fall, buses[at].up
    source = buses[at].magnitude
    loop.under, loop.over, loop.v_left = max(low - source, 0.0), max(source - high, 0.0), source - fallen
    loop.v_right = loop.v_left if loop.right == loop.left else buses[loop.right].magnitude


@inner
def violation_with(linear: LinearFlow, opened: int) -> float:
    """The violation on the traced loop and its feeders, with the loop open at this row."""
    rows, loop = linear.rows, linear.loop[0]
    shift, violation = rows[opened].current, 0.0
    under, over, loop.weighted = loop.under, loop.over, 0.0
    for step in (-1, 1):
        low, high, n = -np.inf, np.inf, opened + step
        while 0 <= n < loop.rows:
            row, below = rows[n], rows[n - (step > 0)]
            current = row.current - shift
            fall = -step * (row.z.real * current.real - row.z.imag * current.imag + row.offset)
            low, high = max(low, below.low) + fall, min(high, below.high) + fall
            overload = overload_of(current, row.rating)
            violation, loop.weighted = violation + overload, loop.weighted + row.weight * overload
            n += step
        top = loop.v_left if step < 0 else loop.v_right
        under, over = max(under, low - top), max(over, top - high)
        if step > 0 or linear.buses[loop.left].up < 0:  # the end of a feeder
            violation, under, over = violation + under + over, 0.0, 0.0
    return violation


@inner
def rehang(linear: LinearFlow, b: int, k: int, hangs: bool) -> float:
    """Hang a bus with all below it on its parent by the line `k`, or take it off.

    Return the change of the violation, but for the overloads of that line and below it.
    """
    circuit, buses, gain = linear.circuit, linear.buses, 1.0 if hangs else -1.0
    buses[b].via = k if hangs else -1
    if buses[buses[b].up].up < 0:
        return gain * _outside(linear, b)
    shift, change = scaled(linear.branches[k].current, gain if circuit.to_bus[k] == b else -gain), 0.0
    while buses[buses[b].up].up >= 0:
        b = buses[b].up
        branch, is_top = linear.branches[buses[b].via], buses[buses[b].up].up < 0
        change -= overload_of(branch.current, branch.rating) + (_outside(linear, b) if is_top else 0.0)
        branch.current += shift if circuit.to_bus[buses[b].via] == b else -shift
        refresh(linear, b)
        change += overload_of(branch.current, branch.rating)
    return change + _outside(linear, b)


@inner
def reweigh(linear: LinearFlow, rise: float, decay: float) -> None:
    """On the traced loop, each rating's weight decays, and rises if it is exceeded."""
    for n in range(linear.loop[0].rows):
        row = linear.rows[n]
        row.weight = row.weight * decay + rise * (squared(row.current) > row.rating * row.rating)
        linear.branches[row.branch].weight = row.weight
    linear.loop[0].weighted = 0.0


@inner
def open_at(linear: LinearFlow, opened: int) -> None:
    """Move the open point of the traced loop to this row."""
    buses, rows, loop = linear.buses, linear.rows, linear.loop[0]
    for n in range(loop.rows):
        row = rows[n]
        linear.branches[row.branch].current = scaled(row.current - rows[opened].current, row.sign)
        if n + 1 < loop.rows:
            via = row.branch if n < opened else rows[n + 1].branch
            buses[row.bus].via, buses[row.bus].up = via, across(linear.circuit, via, row.bus)
    for at in (rows[opened - 1].bus if opened else loop.left, rows[opened].bus):
        while buses[at].up >= 0:
            refresh(linear, at)
            at = buses[at].up
