"""The best worst voltage or loading, by tightening its limit until no state meets it.

Such a cost is that of one bus or branch, so most exchanges leave it as it is and give a search no slope.
As a limit it has one: every bus beyond it adds to the violation.
"""

from collections.abc import Callable
from dataclasses import replace

from sda_daemon.grid import Flow, Network, power_flow
from sda_daemon.grid.network import frozen
from sda_daemon.solver.objective import Objective
from sda_daemon.solver.tuning import TUNING


def tighten(best: Flow, objective: Objective, least_loss: Callable[[Flow], Flow]) -> Flow:
    """`least_loss` searches within the limits of a flow's network, and begins at its state."""
    settled = True  # whether it has the least loss among its equals
    for margin in (*TUNING.margins, 0.0):
        for _ in range(TUNING.most_tightenings if margin else 0 if settled else 1):
            tighter = power_flow(_tightened(best, objective, margin)) if best.converged else best
            trial = best.at(least_loss(tighter).network.closed)
            if not objective.rank(trial) < objective.rank(best):
                break
            best, settled = trial, tighter.at(trial.network.closed).feasible
    return best


def _tightened(flow: Flow, objective: Objective, margin: float) -> Network:
    circuit = flow.network.circuit
    if objective.per_voltage_drop_pu:
        circuit = circuit._replace(v_min=frozen(circuit.v_min.clip(flow.v_min_pu + margin)))
    if objective.per_loading and flow.max_loading:
        share = min(flow.max_loading * (1 - TUNING.loading_margin * margin), 1)
        circuit = circuit._replace(i_max=frozen(circuit.i_max * share))
    return replace(flow.network, circuit=circuit)
