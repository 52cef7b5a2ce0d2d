"""What makes one close-and-open pair safe: the tie may close, and both states on the way will do."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sda_daemon.grid import Flow, Network, branch_label, bus_label, feeders, power_flow, switch_label
from sda_daemon.grid.levels import branch_levels
from sda_daemon.grid.network import Bools
from sda_daemon.grid.phases.supply import live_phases
from sda_daemon.grid.protection import Protection
from sda_daemon.grid.solution import OVERLOAD, OVERVOLTAGE, UNDERVOLTAGE, Score
from sda_daemon.solver.standing import allowance, is_allowed


class TieLimits(NamedTuple):
    """The most that may stand across a tie when it closes."""

    max_voltage_pu: float = 0.15
    max_angle_deg: float = 10.0


def check_pair(
    network: Network, close: int, open: int, tie_limits: TieLimits, start: Flow | None = None
) -> str | None:
    """Say why the pair is unsafe now, or return None.

    Each state on the way must be within limits, or no worse than `start`: by default, the present one.
    """
    present = start.of(network) if start else power_flow(network)
    return check_transfer(present, close, open, tie_limits, start or present)


def check_transfer(
    present: Flow, close: int, open: int, tie_limits: TieLimits, start: Flow, after: Flow | None = None
) -> str | None:
    """As `check_pair`, for a caller that has the present flow, and perhaps that after the pair."""
    network, name = present.network, _called(present.network, close)
    ends = [network.circuit.from_bus[close], network.circuit.to_bus[close]]
    if network.closed[close] or not network.switchable[close]:
        return f"{branch_label(network, close)} is not an open switch that may move"
    if disconnector := _disconnector(network, close):
        return disconnector
    if not present.supplied[ends].all():
        return f"closing {name} would give supply to a dark section"
    if network.out_of_phase[close]:
        return f"closing {name} would join different phase shifts"
    if (level := branch_levels(network))[close] != level[open]:
        return f"with {name} closed, that open would feed a bus backwards through a lower voltage level"
    if not present.converged:
        return "the power flow of the present state does not converge, so no step can be checked"
    voltage_pu, angle_deg = present.across(close)
    if voltage_pu > tie_limits.max_voltage_pu:
        return f"{voltage_pu:.3f} p.u. stand across {name}; the limit is {tie_limits.max_voltage_pu:g}"
    if angle_deg > tie_limits.max_angle_deg:
        return f"{angle_deg:.1f}° stand across {name}; the limit is {tie_limits.max_angle_deg:g}°"
    looped = _moved(network, close)
    if worse := worse_limit(present.of(looped), start):
        return f"with {name} closed, {worse}"
    return check_open(looped, open, start, after)


def check_open(
    network: Network, open: int, start: Flow | None = None, after: Flow | None = None
) -> str | None:
    """Say why this branch should not be the one to end a loop, or return None."""
    name = _called(network, open)
    if not network.closed[open] or not network.switchable[open]:
        return f"{branch_label(network, open)} is not a closed switch that may move"
    if disconnector := _disconnector(network, open):
        return disconnector
    if not ends_a_loop(network, open):
        return f"opening {name} would take supply from a bus{' or one of its phases' * network.has_phases}"
    start = start or power_flow(network)
    worse = worse_limit(after or start.of(_moved(network, open)), start)
    return f"with {name} open, {worse}" if worse else None


def check_dead(network: Network, switch: int, supplied: Bools) -> str | None:
    """Say why this switch may not move by itself while these buses have supply, or return None."""
    ends = [network.circuit.from_bus[switch], network.circuit.to_bus[switch]]
    return _disconnector(network, switch) if supplied[ends].any() else None


def _disconnector(network: Network, switch: int) -> str | None:
    if network.load_break[switch]:
        return None
    return f"{_called(network, switch)} is a disconnector, which moves only while both its sides are dead"


def ends_a_loop(network: Network, branch: int) -> bool:
    """Whether both ends of a closed branch keep their supply when it opens."""
    ends = [network.circuit.from_bus[branch], network.circuit.to_bus[branch]]
    opened = _moved(network, branch)
    if network.has_phases and (live_phases(network) != live_phases(opened)).any():
        return False
    return bool(feeders(opened).supplied[ends].all())


def _called(network: Network, switch: int) -> str:
    has_names = network.branch_lookup.has_names
    return switch_label(network, switch) if has_names else f'"{network.branch_ids[switch]}"'


def _moved(network: Network, branch: int) -> Network:
    closed = network.closed.copy()
    closed[branch] = not closed[branch]
    return network.at(closed=closed)


def worse_limit(flow: Flow, start: Flow) -> str | None:
    """Name the limit for which a state on the way will not do, or return None.

    One that is allowed will. So will one that trades a violation for a lesser one: it is no further outside
    than the start, in the worst of each kind and in sum. Relief can often be had in no other way.
    Protection is never traded.
    """
    network, score, before, slack = flow.network, flow.score, start.score, flow.precision
    if not flow.converged:
        return flow.failure
    devices = Protection.of(network) if flow.unprotected else None
    if devices and (why := devices.breach(network.closed, devices.part(allowance(network, start.excess)))):
        return why
    worst_of_kind = (score.overload - before.overload, score.under - before.under, score.over - before.over)
    if max(*worst_of_kind, score.violation - before.violation) <= slack:
        return None
    if start.converged and is_allowed(flow, start):
        return None
    beyond = flow.excess * (flow.excess > allowance(network, start.excess))
    kind = min((limit := int(beyond.argmax())) // len(network.bus_ids), OVERLOAD)
    at = limit - kind * len(network.bus_ids)
    if kind == OVERLOAD:
        return f"{branch_label(network, at)} would carry {1 + flow.excess[limit]:.0%} of its rating"
    if kind == UNDERVOLTAGE:
        v_pu = network.circuit.v_min[at] - flow.excess[limit]
    elif kind == OVERVOLTAGE:
        v_pu = network.circuit.v_max[at] + flow.excess[limit]
    else:
        return f"{bus_label(network, at)} would be past the limit of voltage unbalance"
    return f"{bus_label(network, at)} would be at {v_pu:.4f} p.u.{flow.phase_of(at)}"


def worst_of(*flows: Flow) -> Flow:
    """The first flow, as far outside each limit as any of these is: a `start` for checks between them."""
    if all(flow.feasible for flow in flows):
        return flows[0]
    solved = [flow for flow in flows if flow.converged] or flows[:1]
    solution = flows[0].solution._replace(excess=np.max([flow.excess for flow in solved], axis=0))
    score = Score(*np.max([flow.score for flow in solved], axis=0).tolist())
    return replace(flows[0], solution=solution, score=score)
