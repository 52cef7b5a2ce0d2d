"""Whether a new state makes the contingencies worse, as far as that can be told in about a second."""

import math
from collections.abc import Iterator

import numpy as np

from sda_daemon.grid import Flow, Network, power_flow
from sda_daemon.solver.restoration.contingency import Exposure, allowed_kw, branches_at_risk
from sda_daemon.solver.restoration.growth import edge_switches
from sda_daemon.solver.restoration.isolation import zone_of
from sda_daemon.solver.tuning import RESTORATION, TUNING

_WORSE = "this state makes the contingencies worse"


def contingency_note(before: Network, after: Network) -> str | None:
    """By the load left dark where that is quick to find; or else by the worst fault after single ties."""
    if np.array_equal(before.closed, after.closed) or len(branches_at_risk(before)) > RESTORATION.screened:
        return None
    work = RESTORATION.note_work // (TUNING.phase_work if before.has_phases else 1)
    was_kw = Exposure(work).of(before)
    now_kw = math.nan if math.isnan(was_kw) else Exposure(work).of(after)
    if now_kw > allowed_kw(was_kw):
        return (
            f"{_WORSE}: summed over a fault on each branch, {now_kw:,.0f} kW stay dark after restoration, "
            f"against {was_kw:,.0f} kW now. `sda solve --secure` rules that out"
        )
    if not math.isnan(now_kw):
        return None
    (was_loading, was_pu), (loading, v_pu) = _worst(before), _worst(after)
    if round(loading, 2) > round(was_loading, 2):
        change = f"a loading of {loading:.0%}, against {was_loading:.0%} now"
    elif round(v_pu, 2) > round(was_pu, 2):
        below = f"a voltage {v_pu:.2f} p.u. below its limit, against {was_pu:.2f} now"
        change = below if math.isfinite(v_pu) else "a voltage collapse, as none does now"
    else:
        return None
    return (
        f"{_WORSE}: restored over the best single ties, the worst fault leads to {change}. "
        "`sda contingency` tells what stays dark within the limits"
    )


def _worst(network: Network) -> tuple[float, float]:
    """The highest loading, but at least 1; and the most that a voltage is below its limit."""
    loading, below_pu = 1.0, 0.0
    for flow in _over_single_ties(network):
        if flow.converged:
            loading, below_pu = max(loading, flow.max_loading), max(below_pu, flow.score.under)
        else:
            below_pu = math.inf
    return loading, below_pu


def _over_single_ties(network: Network) -> Iterator[Flow]:
    """For each fault, the state in which every dark part hangs whole on its best tie."""
    circuit, dead = network.circuit, ~power_flow(network).supplied
    for branch in branches_at_risk(network):
        zone = zone_of(network, [branch])
        shut = zone.bounds | network.out_of_phase | dead[circuit.from_bus] | dead[circuit.to_bus]
        flow = power_flow(network.at(closed=network.closed & ~zone.bounds & ~zone.feeds))
        while ties := edge_switches(flow, network.switchable & ~shut):
            closed, each = flow.network.closed, np.arange(len(shut))
            flow = min((flow.at(closed | (each == tie)) for tie in ties), key=_strain)
        yield flow


def _strain(flow: Flow) -> tuple[float, float, float]:
    return flow.score.diverged, flow.score.overload, flow.violation
