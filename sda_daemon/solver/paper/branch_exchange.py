"""The reconfiguration of one equivalent network: equations 22 and 23, by step 3 of Algorithm 1."""

from collections.abc import Sequence

import numpy as np

from sda_daemon.grid import Flow, Network, power_flow
from sda_daemon.solver.paper.partition import Equivalent, Loop

SIGNIFICANT_PU = 0.01
"""The voltage across a tie from which an exchange is tried. The paper asks for one, and gives no figure."""


def reconfigure(equivalent: Equivalent, loops: Sequence[Loop]) -> tuple[int, ...]:
    """Equation 4: the branch of the equivalent network that is open in each loop.

    Each loop is visited once, the last first, which is the order that Table II bears out.
    """
    images = [equivalent.image(loop) for loop in loops]
    opened = [image[0] for image in images]
    flow = power_flow(equivalent.network)
    for y in reversed(range(len(images))):
        opened[y], flow = _walk(flow, images[y])
    return tuple(opened)


def _walk(flow: Flow, loop: Loop) -> tuple[int, Flow]:
    """Move the open point from the tie into its low-voltage side, for as long as equation 22 falls."""
    opened, across_pu = loop[0], rise_pu(flow, loop[0])
    if abs(across_pu) < SIGNIFICANT_PU:
        return opened, flow
    for branch in from_low_side(loop, across_pu):
        if not flow.network.switchable[branch]:
            continue
        if not flow.network.closed[branch]:  # the open point of another loop
            break
        closed = flow.network.closed.copy()
        closed[opened], closed[branch] = True, False
        trial = power_flow(flow.network.at(closed=closed))
        if not _is_better(trial, flow):
            break
        opened, flow = branch, trial
    return opened, flow


def _is_better(trial: Flow, flow: Flow) -> bool:
    """Equations 6 to 13 hold and the loss is lower. From outside the limits, no further outside will do."""
    radial = np.array_equal(trial.supplied, flow.supplied)
    return radial and trial.violation <= flow.violation and trial.score.loss < flow.score.loss


def rise_pu(flow: Flow, branch: int) -> float:
    """By how much the voltage at a branch's `to` end is above that at its `from` end."""
    circuit = flow.network.circuit
    return float(
        abs(flow.voltage_pu[circuit.to_bus[branch]]) - abs(flow.voltage_pu[circuit.from_bus[branch]])
    )


def from_low_side(loop: Loop, across_tie_pu: float) -> Loop:
    """The branches of a loop, going round from the end of its tie that has the lower voltage."""
    return loop[1:] if across_tie_pu > 0 else loop[:0:-1]


def with_open(network: Network, loops: Sequence[Loop], opened: Sequence[int]) -> Network:
    """The network with these branches open in place of the ties: g of equations 31 and 33."""
    closed = network.closed.copy()
    closed[[loop[0] for loop in loops]] = True
    closed[list(opened)] = False
    return network.at(closed=closed)
