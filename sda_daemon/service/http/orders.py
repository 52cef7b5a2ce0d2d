"""Planned outages and switching orders, for the grid as it is now."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from sda_daemon.control.operator.status_fields import StepView, View
from sda_daemon.control.topology import Topology
from sda_daemon.errors import InputError
from sda_daemon.grid import find_branch, switch_label
from sda_daemon.solver import PlannedOutage, outage
from sda_daemon.study.report.order import write_order
from sda_daemon.study.report.restoration import write_restoration_order


def planned_outage(present: Topology, view: View, *branches: str) -> PlannedOutage:
    """It keeps off switches that are tagged, failed or in local control, and rests on no unknown one."""
    held = {*view["local"], *view["failed"], *(tag["branch"] for tag in view["tags"])}
    network, taken = present.network, [find_branch(present.network, branch) for branch in branches]
    held |= {network.branch_ids[k] for k in np.flatnonzero(present.doubted & ~present.around(taken))}
    planned = outage(network, branches, locked=sorted(held & network.branch_index.keys()))
    if (unknown := np.flatnonzero(present.doubtful & present.around([*taken, *planned.order.switches]))).size:
        more = f", nor that of {unknown.size - 1} more" if unknown.size > 1 else ""
        raise InputError(
            f"the position of {switch_label(network, int(unknown[0]))} is not known{more}; "
            "wait for the FTUs, or enter the positions with sda set"
        )
    return planned


def order_of_outage(present: Topology, view: View, branch: str) -> bytes:
    return _as_html(partial(write_restoration_order, result=planned_outage(present, view, branch)))


def order_of_plan(present: Topology, view: View, plan_id: str) -> bytes:
    """The steps that are still to be done. The advice for crews goes by the id `crews`."""
    known: dict[str, list[StepView]] = {order["id"]: order["steps"] for order in reversed(view["orders"])}
    known |= {"crews": view["crew_advice"]["steps"]} if view["crew_advice"] else {}
    if plan_id not in known:
        raise InputError(f'plan "{plan_id}" is stale or unknown')
    steps = [(step["action"], step["branch"]) for step in known[plan_id] if step["state"] != "done"]
    return _as_html(partial(write_order, network=present.network, steps=steps))


def _as_html(write: Callable[[Path], None]) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "order.html"))
        return path.read_bytes()
