"""The best worst voltage or loading, by tightening its limit until no state meets it.

Such a cost is that of one bus or branch, so most exchanges leave it as it is and give a search no slope.
As a limit it has one: every bus beyond it adds to the violation.
"""

from collections.abc import Callable

import numpy as np

from sda_daemon.grid import Flow, Network, power_flow
from sda_daemon.grid.network import Bools, frozen
from sda_daemon.solver.objective import Objective
from sda_daemon.solver.tuning import EFFORTS, TUNING, Effort


def tighten(best: Flow, objective: Objective, search: Callable[[Flow, Effort], Flow]) -> Flow:
    """`search` seeks the limits of a flow's network, and begins at its state."""
    if not best.converged:
        return best
    first = best
    for margin, divisor in TUNING.margins:
        effort = EFFORTS[1].briefer(divisor)._replace(any_within=True)
        for _ in range(TUNING.most_tightenings):
            found = search(power_flow(_tightened(best, objective, margin)), effort)
            trial = best.at(found.network.closed)
            if gained := objective.rank(trial) < objective.rank(best):
                best = trial
            if not (gained and (found.feasible or margin == TUNING.margins[-1][0])):
                break
    if best is first:
        return best
    effort = EFFORTS[1].briefer(TUNING.settling_divisor)._replace(persists=False)
    settled = search(power_flow(_tightened(best, objective, 0.0)), effort)  # the least loss among its equals
    return min(best, best.at(settled.network.closed), key=objective.rank)


def ties_elsewhere(flow: Flow, objective: Objective) -> Bools:
    """The open branches that do not touch the infeed of the worst bus or branch."""
    circuit, infeed = flow.network.circuit, flow.solution.feeder
    ends = infeed[[circuit.from_bus, circuit.to_bus]]
    if objective.per_loading:
        worst = ends[:, flow.loading.argmax()].max()
    else:
        worst = infeed[np.where(flow.supplied, np.abs(flow.voltage_pu), np.inf).argmin()]
    return np.asarray(~flow.network.closed & (ends != worst).all(axis=0))


def _tightened(flow: Flow, objective: Objective, margin: float) -> Network:
    circuit = flow.network.circuit
    if objective.per_voltage_drop_pu:
        circuit = circuit._replace(v_min=frozen(circuit.v_min.clip(flow.v_min_pu + margin)))
    if objective.per_loading and flow.max_loading:
        share = min(flow.max_loading * (1 - TUNING.loading_margin * margin), 1)
        circuit = circuit._replace(i_max=frozen(circuit.i_max * share))
    return flow.network.at(limits=circuit)
