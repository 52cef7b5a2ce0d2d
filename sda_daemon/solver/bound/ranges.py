"""What holds in every state within limits, whichever switches are open."""

from typing import NamedTuple

import numpy as np

from sda_daemon.grid import Flow
from sda_daemon.grid.network import BY_POWER, Bools, Circuit, Floats, Ints

TOLERANCE = 1e-6
"""The share by which limits are widened and the bound is lowered: 100 times the power flow's own error."""
_UNRATED_PU = 1e6  # files say "no rating" by a huge one, and to leave a limit out is always valid


def voltage_ranges(flow: Flow, most_loss_pu: float) -> Floats:
    """The lowest and highest squared voltage of each bus, in a state that loses no more than that.

    The shape is (buses, 2). A range is NaN at a dark bus, and empty where no voltage is allowed.
    Only a source's is without a margin, so that no rounding of what follows from them can rule out a state.
    """
    network, circuit = flow.network, flow.network.circuit
    limits = np.column_stack([circuit.v_min * (1 - TOLERANCE), circuit.v_max * (1 + TOLERANCE)])
    held = np.abs(circuit.v_source[circuit.sources])
    allowed = (limits[circuit.sources, 0] <= held) & (held <= limits[circuit.sources, 1])
    limits[circuit.sources] = np.outer(held, [1 - TOLERANCE, 1 + TOLERANCE])

    # Where limits are loose, the loss is one: by Cauchy and Schwarz, (Σ|z·I|)² ≤ Σ|z|²/r · Σ r·|I|².
    live = flow.supplied[circuit.from_bus] & flow.supplied[circuit.to_bus]
    z, tap = circuit.z[live & (circuit.z != 0)], np.abs(circuit.ratio[live])
    with np.errstate(all="ignore"):
        reach = np.sqrt(most_loss_pu * (np.abs(z) ** 2 / np.abs(z.real)).sum()) + 2 * TOLERANCE
        taps = np.maximum(tap, 1 / tap).prod()
        limits[:, 0] = np.fmax(limits[:, 0], held.min() / taps - reach * taps)
        limits[:, 1] = np.fmin(limits[:, 1], (held.max() + reach) * taps)
        ranges = np.where(flow.supplied[:, None], limits**2, np.nan)

    # The end of a line has no limits. It is at its busbar's voltage, or else is charged from the far end.
    busbar, switches = np.arange(len(ranges)), network.line_of != np.arange(len(network.line_of))
    for switch in np.flatnonzero(switches).tolist():  # from the busbar inwards
        busbar[circuit.to_bus[switch]] = busbar[circuit.from_bus[switch]]
    line = np.empty(len(ranges), np.int64)
    line[circuit.to_bus[switches]] = network.line_of[switches]
    ends = np.flatnonzero(network.internal & flow.supplied)
    k = line[ends]
    at_from = busbar[circuit.from_bus[k]] == busbar[ends]
    far = busbar[np.where(at_from, circuit.to_bus[k], circuit.from_bus[k])]
    rise = np.abs(circuit.ratio[k]) ** np.where(at_from, 2, -2)
    rise /= np.abs(1 + circuit.z[k] * circuit.y_half[k]) ** 2
    both = np.hstack([ranges[busbar[ends]], ranges[far] * rise[:, None]])
    ranges[ends] = np.column_stack([np.nanmin(both, axis=1), np.nanmax(both, axis=1)])
    ranges[circuit.sources] = np.column_stack([held, held * allowed]) ** 2
    return ranges


class BranchEnds(NamedTuple):
    """One end of each of some branches."""

    bus: Ints
    gain: Floats  # the squared voltage at the pi section ÷ that of the bus
    rating: Floats  # of the current on the bus's side, or of the apparent power
    by_power: Floats  # 1 or 0


def terminals(circuit: Circuit, branch: Ints, bus: Ints) -> BranchEnds:
    at_from, by_power = circuit.from_bus[branch] == bus, circuit.from_weight[branch] == BY_POWER
    weight = np.where(at_from & ~by_power, circuit.from_weight[branch], 1.0)
    gain = np.where(at_from, np.abs(circuit.ratio[branch]) ** -2.0, 1.0)
    rating = circuit.i_max[branch] * (1 + TOLERANCE) / weight
    return BranchEnds(bus, gain, np.where(rating < _UNRATED_PU, rating, np.inf), by_power.astype(float))


def current_ranges(
    circuit: Circuit, branch: Ints, meshed: Bools, v: Floats, loads_pu: float, most_loss_pu: float
) -> Floats:
    """The highest squared current in the impedance of each `branch`, in a state that loses no more than that.

    Those that are `meshed` lie on loops that stay closed, and `loads_pu` is the most current that the buses
    draw in sum. Take out the meshed branches that have an impedance, and the rest is a forest. There no
    current is more than the sum of all that is drawn, through all the ratios.
    """
    ends = circuit.from_bus[branch], circuit.to_bus[branch]
    z, y, tap = circuit.z[branch], np.abs(circuit.y_half[branch]), np.abs(circuit.ratio[branch])
    peak_from, peak_to = np.sqrt(v[ends[0], 1]) / tap, np.sqrt(v[ends[1], 1])
    to_end = terminals(circuit, branch, ends[1])
    with np.errstate(all="ignore"):
        by_rating = to_end.rating / v[ends[1], 0] ** (to_end.by_power / 2) + y * peak_to
        most = np.fmin.reduce([(peak_from + peak_to) / np.abs(z), by_rating, np.sqrt(most_loss_pu / z.real)])
        drawn = loads_pu + y @ (peak_from + peak_to) + 2 * most[meshed & (z != 0)].sum()
        return np.asarray(np.fmin(most, drawn * np.maximum(tap, 1 / tap).prod()) ** 2)
