"""Which limits a state breaks, in the names of the user's file."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from sda_daemon.grid import Flow, branch_label, bus_label
from sda_daemon.grid.network import Floats
from sda_daemon.grid.protection import Protection

MOST_DEVICES = 5


def breaches(flow: Flow) -> Iterator[str]:
    """Name the worst case of each kind: too low a voltage, too high a voltage, overload and protection."""
    if not flow.converged or flow.feasible:
        return
    network, circuit, v_pu = flow.network, flow.network.circuit, np.abs(flow.voltage_pu)
    for side, limit_pu, sign in (("below", circuit.v_min, -1), ("above", circuit.v_max, 1)):
        excess = np.where(flow.supplied, sign * (v_pu - limit_pu), 0)
        if excess[bus := int(excess.argmax())] > 0:
            where = f"{bus_label(network, bus)} is at {v_pu[bus]:.4f} p.u.{flow.phase_of(bus)}"
            yield f"{where}, {side} its limit of {limit_pu[bus]:g}{_among(excess)}"
    if flow.max_loading > 1:
        branch = branch_label(network, int(flow.loading.argmax()))
        yield f"{branch} carries {flow.max_loading:.1%} of its rating{_among(flow.loading - 1)}"
    if (excess := flow.excess_unbalance).any():
        past = f"{excess.max():.2%} past the limit of voltage unbalance{_among(excess)}"
        yield f"{bus_label(network, int(excess.argmax()))} is {past}"
    if flow.unprotected and (protection := Protection.of(network)):
        yield from islice(protection.breaches(network.closed), MOST_DEVICES)


def dark_buses(flow: Flow) -> str | None:
    """Say what has no supply, if anything."""
    network = flow.network
    dark = np.flatnonzero(~flow.supplied & ~network.internal).tolist()
    if not dark:
        return None
    names = ", ".join(bus_label(network, bus) for bus in dark[:5]) + ", ..." * (len(dark) > 5)
    count = "1 bus is" if len(dark) == 1 else f"{len(dark):,} buses are"
    return f"{count} dark, without supply for {network.load_kva.real[dark].sum():,.6g} kW of load: {names}"


def _among(excess: Floats) -> str:
    count = np.count_nonzero(excess > 0)
    return f" (the worst of {count:,})" if count > 1 else ""
