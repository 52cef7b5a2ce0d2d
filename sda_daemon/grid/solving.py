"""Solve a network of either kind: balanced, or phase by phase."""

import numpy as np

from sda_daemon.grid.flow import Flow, sweep_for
from sda_daemon.grid.network import BASE_KVA, Complexes, Floats, Network
from sda_daemon.grid.sweep import Loads, Sweep, score_steps


def power_flow(network: Network, loads: Loads | None = None, sweep: Sweep | None = None) -> Flow:
    """Solve the network as it stands, under its own loads or those of a period.

    A caller that solves often can bring a `sweep` that has room for the loops.
    """
    if not network.has_phases:
        return Flow.solved(network, loads, sweep)
    from sda_daemon.grid.phases.flow import PhaseFlow  # a balanced grid never waits for it

    return PhaseFlow.solved(network, loads, sweep)


def scores_by_step(network: Network, load_kva: Complexes) -> tuple[Floats, Floats]:
    """Solve the network under each row of loads: a row of `Score`'s fields for each, and `Flow.excess`."""
    unloaded = power_flow(network.at(closed=np.zeros_like(network.closed)))  # the sources' own score
    by_step = unloaded.solution._replace(scores=np.tile(unloaded.score, (len(load_kva), 1)))
    loads = Loads(load_kva / BASE_KVA, np.ones(len(load_kva)))
    score_steps(network.circuit, loads, network.closed.copy(), sweep_for(network), by_step)
    return by_step.scores, by_step.excess
