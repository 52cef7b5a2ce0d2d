"""The lower bound against an enumeration, for the tests and the benchmark.

A search that begins at the optimum could hide any fault, as its bound is never above its best state. So the
search here begins at a worse state: the worst, the worst within limits, or the fourth best.
The relaxation is also put to sets of choices round single states.
"""

import math
from typing import NamedTuple

import numpy as np

from sda_daemon.grid import feeders, power_flow
from sda_daemon.grid.network import BASE_KVA
from sda_daemon.solver.bound.branching import BranchAndBound
from sda_daemon.solver.bound.choices import NONE, list_choices
from sda_daemon.solver.bound.propagation import Propagation
from sda_daemon.solver.bound.ranges import voltage_ranges
from sda_daemon.solver.bound.relaxation import Relaxation

SAME = 1e-6  # the judge's power flow and ours differ by less


class Audit(NamedTuple):
    bounds_kw: list[float]  # at the root, and after each split
    found_kw: float  # inf if the search met no state within limits
    shares: list[float]  # the bound of a set of choices ÷ the loss of a state in it


def flow_of(network, opened):
    return power_flow(network.at(closed=np.array([k not in opened for k in network.branch_ids])))


def audit(network, states, rng, sets=3):
    """`states` are those of `awkward_grids.all_states`."""
    solved, feasible = np.flatnonzero(np.isfinite(states.loss_kw)), np.flatnonzero(states.feasible)
    ranked = feasible[np.argsort(states.loss_kw[feasible])]
    among = [solved, feasible, ranked[:4]][rng.integers(3) if len(feasible) else 0]
    flows = (flow_of(network, states.opened[n]) for n in among[np.argsort(-states.loss_kw[among])])
    worst = next(flow for flow in flows if flow.converged)
    most_pu = worst.score.loss * (1 + SAME) if worst.feasible else math.inf
    choices = list_choices(worst, voltage_ranges(worst, most_pu), most_pu, ~network.closed)
    search = BranchAndBound(worst, choices)
    bounds_kw = [search.bound_kw]
    while not search.done:
        search.split()
        bounds_kw.append(search.bound_kw)

    propagation, relaxation, shares = Propagation(choices), Relaxation(choices, worst.score.loss), []
    for row in rng.permutation(feasible[states.loss_kw[feasible] <= most_pu * BASE_KVA])[:sets]:
        flow = flow_of(network, states.opened[row])
        own = _choices_of(choices, flow)
        if own.sum() < len(choices.paths):  # another switch stands for one of these
            continue
        implied = propagation.implied(own | (rng.random(len(own)) < rng.choice([0, 0.2, 0.6])))
        if implied is None or (own & ~implied.alive).any():
            shares.append(math.inf)
            continue
        relaxed = relaxation.solve(implied, math.inf)
        bound_kw = (relaxed.bound + relaxed.surcharge[own].max()) * worst.score.loss * BASE_KVA
        shares.append(bound_kw / states.loss_kw[row])
    return Audit(bounds_kw, search.met[-1].loss_kw if search.met else math.inf, shares)


def _choices_of(choices, flow):
    closed, own = flow.network.closed, np.zeros(len(choices.chain), bool)
    for n, (c, opens, side) in enumerate(zip(choices.chain, choices.opens, choices.fed_side, strict=True)):
        path = choices.paths[c]
        if opens != NONE:
            own[n] = not closed[opens]
        else:
            own[n] = closed[path.branches].all() and (side == NONE or _feeds(choices, flow, c, side))
    return own


def _feeds(choices, flow, chain, side):
    """Whether that end of a closed chain is cut off without it, and without the chains that feed nothing."""
    links = choices.chain[(choices.opens == NONE) & (choices.fed_side == NONE)]
    closed = flow.network.closed.copy()
    for c in (chain, *links):
        closed[choices.paths[c].branches] = False
    return not feeders(flow.network.at(closed=closed)).supplied[choices.junctions[choices.ends[chain, side]]]
