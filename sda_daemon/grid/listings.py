"""A power flow as columns of equal length, which pandas takes as they are."""

from typing import Any

import numpy as np

from sda_daemon.grid.flow import Flow


def bus_columns(flow: Flow) -> dict[str, list[Any]]:
    """The file's buses. A dark one has a `vm_pu` of NaN; it and a substation's have no `feeder`."""
    network = flow.network
    buses = np.flatnonzero(~network.internal).tolist()
    return {
        "id": [network.bus_ids[bus] for bus in buses],
        "name": [network.bus_names[bus] for bus in buses],
        "vm_pu": np.where(flow.supplied, np.abs(flow.voltage_pu), np.nan)[buses].tolist(),
        "feeder": [network.branch_ids[head] if head >= 0 else None for head in flow.feeder[buses].tolist()],
        **{name: values[buses].tolist() for name, values in flow.by_phase[0].items()},
    }


def branch_columns(flow: Flow) -> dict[str, list[Any]]:
    """The branches, and the switches on them. `loading` is a share of the rating; 0 where there is none."""
    network = flow.network
    return {
        "id": list(network.branch_ids),
        "name": list(network.branch_names),
        "closed": network.closed.tolist(),
        "i_a": flow.current_a.tolist(),
        "loading": flow.loading.tolist(),
        "loss_kw": (flow.from_kva + flow.to_kva).real.round(9).tolist(),
        **{name: values.tolist() for name, values in flow.by_phase[1].items()},
    }
