"""Each bus and branch as the model has it, and beside that what the meters say."""

from typing import Any

import numpy as np

from sda_daemon.control.belief import Belief
from sda_daemon.control.clock import Now
from sda_daemon.control.operator.status_fields import GridView
from sda_daemon.control.telemetry import LiveState
from sda_daemon.control.telemetry.readings import Measurements, Powers, is_good
from sda_daemon.grid import Flow, Network, feeders, power_flow
from sda_daemon.grid.network import Bools, Floats
from sda_daemon.grid.phases.loads import phase_loads_kva
from sda_daemon.solver.ordering.order import finite


def grid_state(live: LiveState, belief: Belief, now: Now) -> GridView:
    picture, closed, quality = live.picture(now), belief.closed.tolist(), belief.grades()
    flow = power_flow(live.model.at(load_kva=picture.load_kva, closed=belief.closed))

    def figures(values: Floats) -> list[float | None]:
        return list(values.round(4).tolist()) if flow.converged else [None] * len(values)

    def position(k: int) -> str:
        if quality[k] == "manual" and belief.in_flight[k]:
            return "unknown"
        if quality[k] in ("good", "manual"):
            return "closed" if closed[k] else "open"
        reported = live.positions.state[k].value
        return reported if quality[k] == "unconfirmed" or reported == "transit" else "unknown"

    def ages_s(ts: Floats) -> list[float | None]:
        return [finite(age_s) for age_s in np.maximum(now.epoch_s - ts, 0).round(1).tolist()]

    metering, on_branches = live.metering, live.metering.on_branches
    voltages_pu, loads_kw, currents_a = _by_phase(flow)
    current_ts = np.max([np.where(p.fresh_until_s > -np.inf, p.ts, -np.inf) for p in on_branches], axis=0)
    return GridView(
        voltage_pu=figures(np.abs(flow.voltage_pu)),
        feeder=flow.feeder.tolist(),
        measured=picture.measured.tolist(),
        p_kw=picture.load_kva.real.round(3).tolist(),
        q_kvar=picture.load_kva.imag.round(3).tolist(),
        u_kv=figures(np.abs(flow.voltage_pu) * live.network.base_kv),
        voltage_measured=is_good(live.voltages, now.steady_s).tolist(),
        voltage_age_s=ages_s(np.where(live.voltages.fresh_until_s > -np.inf, live.voltages.ts, -np.inf)),
        load_age_s=ages_s(live.metering.loads.ts),
        position=[position(k) for k in range(len(closed))],
        closed=closed,
        quality=quality,
        position_age_s=[finite(age_s) for age_s in (now.steady_s - live.positions.heard_s).round(1).tolist()],
        loading=figures(flow.loading),
        i_a=figures(flow.current_a),
        current_measured=np.logical_or.reduce([is_good(p, now.steady_s) for p in on_branches]).tolist(),
        current_age_s=ages_s(current_ts),
        dark=_dark(flow.network.at(closed=belief.closed | belief.in_flight), live, now).tolist(),
        meter_kv=_readings(now, (live.voltages, live.voltages.value * live.network.base_kv)),
        meter_kva=_readings(now, _powers(metering.loads)),
        meter_a=_readings(now, *((p, p.value) for p in (metering.head_currents, metering.flow_currents))),
        meter_flow_kva=_readings(now, _powers(metering.heads), _powers(metering.flows)),
        phase_voltage_pu=_rows(voltages_pu),
        phase_p_kw=_rows(loads_kw),
        phase_i_a=_rows(currents_a),
    )


def _dark(network: Network, live: LiveState, now: Now) -> Bools:
    """What lies behind a bus that is measured dead is dark too, unless a meter there shows life."""
    dark = live.voltages.dead.copy()
    forest, loads = feeders(network), live.metering.loads
    if dark.any():
        alive = is_good(live.voltages, now.steady_s) | (is_good(loads, now.steady_s) & (loads.kva != 0))
        fed = forest.order[forest.parent_bus[forest.order] >= 0].tolist()
        for bus in reversed(fed):
            alive[forest.parent_bus[bus]] |= alive[bus]
        for bus in fed:
            dark[bus] |= dark[forest.parent_bus[bus]] and not alive[bus]
    return dark | ~forest.supplied


def _powers(points: Powers) -> tuple[Measurements, Floats]:
    return points, np.column_stack([points.kva.real, points.kva.imag])


def _readings(now: Now, *meters: tuple[Measurements, Floats]) -> list[Any]:
    """For each element the last of these meters that is fresh there, or None."""
    found: list[Any] = [None] * len(meters[0][1])
    for points, values in meters:
        fresh = np.flatnonzero(is_good(points, now.steady_s))
        for k, value in zip(fresh.tolist(), values[fresh].round(3).tolist(), strict=True):
            found[k] = value
    return found


def _by_phase(flow: Flow) -> tuple[Floats, Floats, Floats] | tuple[None, None, None]:
    """Voltages, loads and currents, in rows of three. NaN for a phase that is not there."""
    if not (flow.network.has_phases and flow.converged):
        return None, None, None
    (buses, branches), circuit = flow.by_phase, flow.network.circuit
    voltages_pu = np.column_stack([buses[f"vm_pu_{phase}"] for phase in "123"])
    currents_a = np.column_stack([branches[f"i_a_{phase}"] for phase in "123"])
    absent = np.isnan(voltages_pu)
    loads_kw = np.where(absent, np.nan, phase_loads_kva(flow.network).real)
    return voltages_pu, loads_kw, np.where(absent[circuit.to_bus], np.nan, currents_a)


def _rows(values: Floats | None) -> list[list[float | None]] | None:
    return None if values is None else [[*map(finite, row)] for row in values.round(4).tolist()]
