"""The answer of `/api/grid`: the buses and branches with their names and places."""

from typing import Any

from sda_daemon.drawing import FeederColours, layout
from sda_daemon.grid import Network
from sda_daemon.grid.labels import bus_tag, ids_suffice, switch_place, switch_tag
from sda_daemon.service.control_loop import as_json


def laid_out(network: Network) -> tuple[bytes, FeederColours]:
    circuit, xy = network.circuit, layout(network)
    is_plain = ids_suffice(network)
    buses = {
        "id": network.bus_ids,
        "name": network.bus_names,
        "label": [bus_tag(network, bus) for bus in range(len(network.bus_ids))],
        "customers": [count or None for count in network.customers.tolist()],
        "priority": network.priority.tolist(),
        "x": xy[:, 0].tolist(),
        "y": xy[:, 1].tolist(),
        "source": (circuit.v_source != 0).tolist(),
        "internal": network.internal.tolist(),
        "ftu": network.bus_ftu,
        "v_min_pu": circuit.v_min.tolist(),
        "v_max_pu": circuit.v_max.tolist(),
    }
    branches = {
        "id": network.branch_ids,
        "name": network.branch_names,
        "label": [switch_tag(network, k) for k in range(len(network.branch_ids))],
        "place": [None if is_plain else switch_place(network, k) for k in range(len(network.branch_ids))],
        "line": network.line_of.tolist(),
        "remote": network.remote.tolist(),
        "from": circuit.from_bus.tolist(),
        "to": circuit.to_bus.tolist(),
        "switchable": network.switchable.tolist(),
        "closed": network.closed.tolist(),
        "transformer": network.transformer.tolist(),
        "ftu": network.branch_ftu,
    }
    geometry = {"name": network.name, "buses": _rows(buses), "branches": _rows(branches)}
    return as_json(geometry), FeederColours(network)


def _rows(columns: dict[str, Any]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
