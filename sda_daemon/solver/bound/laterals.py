"""What a tree draws, and loses, as a function of the squared voltage v at its root.

The function is enclosed between two parallel lines. The only thing in it that is not linear is a branch's
squared current l = |S|²/v. That is its tangent at S = u·v, plus a remainder |S − u·v|²/v which is never
negative and is greatest at a corner of the ranges. So the lines hold whichever way power flows.
"""

from typing import NamedTuple, Self

import numpy as np

from sda_daemon.grid import Feeders
from sda_daemon.grid.network import BASE_KVA, Bools, Circuit, Complexes, Floats, Ints
from sda_daemon.solver.bound.ranges import BranchEnds, terminals

_LEAST_SLOPE = 0.1  # a voltage that follows the one below it less than this is near collapse


class Draws(NamedTuple):
    """Trees, a row each. Within limits, (P, Q, loss) lies between slope·v + low and slope·v + high."""

    slope: Floats  # (trees, 3)
    low: Floats
    high: Floats
    v_low: Floats  # the root's voltages at which the whole tree may be within limits
    v_high: Floats
    current: Floats  # the most that it draws

    @classmethod
    def of_nothing(cls, v: Floats) -> Self:
        slope, low, high = np.zeros((3, len(v), 3))
        return cls(slope, low, high, v[:, 0].copy(), v[:, 1].copy(), np.zeros(len(v)))

    def take(self, rows: Ints) -> "Draws":
        return Draws(*(column[rows] for column in self))

    def put(self, rows: Ints, other: "Draws") -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[rows] = theirs

    def join(self, rows: Ints, other: "Draws") -> None:
        """Hang more trees on these roots."""
        rules = (np.add, np.add, np.add, np.maximum, np.minimum, np.add)
        for rule, mine, theirs in zip(rules, self, other, strict=True):
            rule.at(mine, rows, theirs)

    @property
    def least(self) -> Floats:
        return self.low + np.minimum(self.slope * self.v_low[:, None], self.slope * self.v_high[:, None])


def folded(forest: Feeders, on_chain: Bools, v: Floats, near: Floats) -> Draws:
    """What each bus draws, with its laterals. The lines are closest at the voltages `near`."""
    network, draws = forest.network, Draws.of_nothing(v)
    load, shunt = network.load_kva / BASE_KVA, network.circuit.y_bus
    draws.low[:] = draws.high[:] = _columns(load, 0)
    draws.slope[:] = _columns(shunt.conj(), 0)  # what a bus's shunt draws is load, not loss
    live = forest.order
    draws.current[live] = np.abs(load[live]) / np.sqrt(v[live, 0]) + np.abs(shunt[live]) * np.sqrt(v[live, 1])
    lateral, depth = live[~on_chain[live]], np.zeros(len(v), np.int64)
    for bus in lateral.tolist():
        depth[bus] = depth[forest.parent_bus[bus]] + 1
    lateral = lateral[np.argsort(-depth[lateral], kind="stable")]
    for buses in np.split(lateral, np.flatnonzero(np.diff(depth[lateral])) + 1):
        above = through(network.circuit, forest.parent_branch[buses], buses, draws.take(buses), near)
        draws.join(forest.parent_bus[buses], above)
    return draws


def through(circuit: Circuit, branch: Ints, bus: Ints, draws: Draws, near: Floats) -> Draws:
    """The trees at each `bus`, as they are seen from the other end of its `branch`."""
    below = terminals(circuit, branch, bus)
    above = terminals(circuit, branch, circuit.from_bus[branch] + circuit.to_bus[branch] - bus)
    y = circuit.y_half[branch]
    draws = _with_shunt(_rescaled(_rated(draws, below, near), below.gain), y)
    draws = _with_impedance(draws, circuit.z[branch], near[bus] * below.gain)
    return _rated(_rescaled(_with_shunt(draws, y), 1 / above.gain), above, near)


def _columns(power: Complexes, loss: Floats | float) -> Floats:
    return np.column_stack(np.broadcast_arrays(power.real, power.imag, loss))


def _rescaled(draws: Draws, gain: Floats) -> Draws:
    """Across an ideal transformer."""
    slope, current = draws.slope / gain[:, None], draws.current / np.sqrt(gain)
    return Draws(slope, draws.low, draws.high, draws.v_low * gain, draws.v_high * gain, current)


def _with_shunt(draws: Draws, y: Complexes) -> Draws:
    current = draws.current + np.abs(y) * np.sqrt(draws.v_high)
    return draws._replace(slope=draws.slope + _columns(y.conj(), y.real), current=current)


def _rated(draws: Draws, end: BranchEnds, near: Floats) -> Draws:
    """Keep the voltages at which one component of the power is within the rating, or its tangent."""
    if np.isinf(end.rating).all():
        return draws
    v = near[end.bus]
    power = draws.low[:, :2] + draws.slope[:, :2] * v[:, None]
    unit = power / np.maximum(np.hypot(*power.T), 1e-300)[:, None]
    least = np.minimum(unit * draws.low[:, :2], unit * draws.high[:, :2]).sum(axis=1)
    rated, by_current = np.isfinite(end.rating), 1 - end.by_power
    rating = np.where(rated, end.rating, 0)
    # The condition is rise·v ≤ room.
    rise = rated * ((unit * draws.slope[:, :2]).sum(axis=1) - by_current * rating / (2 * np.sqrt(v)))
    room = rated * (rating * (end.by_power + by_current * np.sqrt(v) / 2) - least)
    edge = np.divide(room, rise, out=np.where(room < 0, 0.0, np.inf), where=rise != 0)
    v_low = np.where(rise < 0, np.maximum(draws.v_low, edge), draws.v_low)
    return draws._replace(v_low=v_low, v_high=np.where(rise < 0, draws.v_high, edge.clip(0, draws.v_high)))


def _with_impedance(draws: Draws, z: Complexes, near: Floats) -> Draws:
    """Each quantity is a row of factors of five unknowns: the three intercepts, the remainder, and v."""
    possible = draws.v_low <= draws.v_high
    v_low, v_high = (np.where(possible, edge, near) for edge in (draws.v_low, draws.v_high))
    u = draws.low[:, :2] / near.clip(v_low, v_high)[:, None] + draws.slope[:, :2]
    corners = [
        (np.maximum(np.abs(draws.low[:, :2] + off), np.abs(draws.high[:, :2] + off)) ** 2).sum(axis=1) / v
        for v in (v_low, v_high)
        for off in [(draws.slope[:, :2] - u) * v[:, None]]
    ]
    remainder = np.minimum(np.maximum(*corners), (draws.current + np.hypot(*u.T) * np.sqrt(v_high)) ** 2)
    least = np.column_stack([draws.low, np.zeros(len(z)), v_low])[:, None]
    most = np.column_stack([draws.high, remainder, v_high])[:, None]

    drawn = np.tile(np.eye(3, 5), (len(z), 1, 1))
    drawn[:, :, 4] = draws.slope
    current = 2 * np.vecmat(u, drawn[:, :2])
    current[:, 3], current[:, 4] = 1, current[:, 4] - (u**2).sum(axis=1)
    taken = _columns(z, z.real)
    v_above = 2 * np.vecmat(taken[:, :2], drawn[:, :2]) + np.abs(z)[:, None] ** 2 * current
    v_above[:, 4] += 1
    drawn += taken[:, :, None] * current[:, None]
    # Any slope is valid, as the intercepts take up the rest. This one leaves them nothing of v.
    follows = v_above[:, 4:]
    slope = np.divide(drawn[:, :, 4], follows, out=np.zeros((len(z), 3)), where=follows > _LEAST_SLOPE)
    rows = np.concatenate([drawn - slope[:, :, None] * v_above[:, None], v_above[:, None]], axis=1)
    low, high = (rule(rows * least, rows * most).sum(axis=2) for rule in (np.minimum, np.maximum))
    drop = np.abs(z) * draws.current
    v_low = np.maximum(low[:, 3], (np.sqrt(v_low) - drop).clip(1e-9) ** 2)
    v_high = np.minimum(high[:, 3], (np.sqrt(v_high) + drop) ** 2) * possible
    return Draws(slope, low[:, :3], high[:, :3], v_low, v_high, draws.current)
