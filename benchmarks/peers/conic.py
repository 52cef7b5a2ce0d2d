"""The mixed-integer second-order cone model of the branch flows, on SCIP."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from benchmarks.peers.race import SAME_LOSS, Race
from sda_daemon.grid import Network
from sda_daemon.grid.network import BASE_KVA


class _Arc(NamedTuple):
    """A branch used in one direction, with the power that enters it and its squared current."""

    branch: int
    used: Any
    p: Any
    q: Any
    current: Any


def mixed_integer_socp(race: Race, _seed: int) -> None:
    """Each state that SCIP finds is judged by the AC power flow, not by the relaxation."""
    from pyscipopt import SCIP_EVENTTYPE, Model

    model = Model()
    model.hideOutput()
    arcs = _formulate(model, race.network)

    def submit(model: Any, _event: object) -> None:
        solution, closed = model.getBestSol(), np.zeros(len(race.network.closed), bool)
        closed[[arc.branch for arc in arcs if model.getSolVal(solution, arc.used) > 0.5]] = True
        race.submit(closed)

    model.attachEventHandlerCallback(submit, [SCIP_EVENTTYPE.BESTSOLFOUND])
    model.setParam("limits/time", race.budget_s)
    race.start()
    model.optimize()


def proved_kw(network: Network, known_kw: float, processor_s: float) -> tuple[float, float]:
    """SCIP's lower bound, given a known state's loss to prune by, and the processor time that it took."""
    from pyscipopt import Model

    model = Model()
    model.hideOutput()
    _formulate(model, network)
    model.setObjlimit(known_kw * (1 + SAME_LOSS))
    model.setParams({"timing/clocktype": 1, "limits/time": processor_s})
    model.optimize()
    return min(max(model.getDualbound(), 0), known_kw), model.getSolvingTime()


def _formulate(model: Any, network: Network) -> list[_Arc]:
    """Every bus but a source has one parent, and its power balances. Voltages are squared throughout."""
    from pyscipopt import quicksum

    circuit, load = network.circuit, network.load_kva / BASE_KVA
    fixed = np.abs(circuit.v_source)
    low, high = np.where(fixed, fixed, circuit.v_min) ** 2, np.where(fixed, fixed, circuit.v_max) ** 2
    if (load.real >= 0).all() and (load.imag >= 0).all():
        high = np.minimum(high, fixed.max() ** 2)
    voltage = [model.addVar(lb=lb, ub=ub) for lb, ub in zip(low, high, strict=True)]
    arriving, leaving, arcs = defaultdict(list), defaultdict(list), []
    for k, ends in enumerate(zip(circuit.from_bus.tolist(), circuit.to_bus.tolist(), strict=True)):
        ways = [(a, b) for a, b in (ends, ends[::-1]) if not fixed[b]]
        both = [_arc(model, network, k, voltage[a], voltage[b]) for a, b in ways]
        model.addCons(quicksum(arc.used for arc in both) <= 1)
        for (a, b), arc in zip(ways, both, strict=True):
            leaving[a].append(arc)
            arriving[b].append(arc)
        arcs += both
    r, x = circuit.z.real.tolist(), circuit.z.imag.tolist()
    for bus in np.flatnonzero(fixed == 0).tolist():
        into, out = arriving[bus], leaving[bus]
        model.addCons(quicksum(arc.used for arc in into) == 1)
        p = quicksum(arc.p - r[arc.branch] * arc.current for arc in into) - quicksum(arc.p for arc in out)
        q = quicksum(arc.q - x[arc.branch] * arc.current for arc in into) - quicksum(arc.q for arc in out)
        model.addCons(p == load[bus].real)
        model.addCons(q == load[bus].imag)
    model.setObjective(quicksum(BASE_KVA * r[arc.branch] * arc.current for arc in arcs))
    return arcs


def _arc(model: Any, network: Network, branch: int, sending: Any, receiving: Any) -> _Arc:
    """The cone is in perspective form, which bounds a half-used arc far more tightly than a big M does."""
    load, z = network.load_kva / BASE_KVA, complex(network.circuit.z[branch])
    used, p, q = model.addVar(vtype="B"), model.addVar(lb=None), model.addVar(lb=None)
    for flow, loads in ((p, load.real), (q, load.imag)):
        model.addCons(flow <= 1.2 * float(loads.clip(min=0).sum()) * used)  # with room for the losses
        model.addCons(flow >= float(loads.clip(max=0).sum()) * used)
    low, high = sending.getLbOriginal(), sending.getUbOriginal()
    most = float(min(network.circuit.i_max[branch] ** 2, (1.2 * np.abs(load).sum()) ** 2 / low))
    current, seen = model.addVar(ub=most), model.addVar(ub=high)
    model.addCons(current <= most * used)
    model.addCons(seen <= high * used)
    model.addCons(seen <= sending - low * (1 - used))
    model.addCons(p * p + q * q <= current * seen)
    gap = sending - receiving - 2 * (z.real * p + z.imag * q) + abs(z) ** 2 * current
    model.addCons(gap <= (high - receiving.getLbOriginal()) * (1 - used))
    model.addCons(gap >= (low - receiving.getUbOriginal()) * (1 - used))
    return _Arc(branch, used, p, q, current)
