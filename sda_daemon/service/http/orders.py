"""Planned outages and switching orders, for the grid as it is now."""

import tempfile
from collections.abc import Callable, Mapping
from datetime import datetime
from functools import partial
from pathlib import Path

import numpy as np

from sda_daemon.control.operator.status_fields import OrderView, StepView, View
from sda_daemon.control.topology import Topology
from sda_daemon.errors import InputError
from sda_daemon.grid import branch_label, bus_label, find_branch, switch_label
from sda_daemon.solver import PlannedOutage, outage
from sda_daemon.study.report.order import Heading, write_order
from sda_daemon.study.report.restoration import write_restoration_order


def planned_outage(present: Topology, view: View, *branches: str) -> PlannedOutage:
    """It keeps off switches that are tagged, failed or in local control, and rests on no unknown one."""
    held = {*view["local"], *view["failed"], *(tag["branch"] for tag in view["tags"])}
    faults = [fault for fault in (view["restoration"] or {"faults": []})["faults"] if not fault["repaired"]]
    held |= {branch for fault in faults for branch in fault["branches"]} & {*view["open_branches"]}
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
    warning = "This is a preview, and no order. The daemon does not know of these steps."
    heading = Heading("", "", {"Printed": _time(view["ts"])}, warning)
    result = planned_outage(present, view, branch)
    return _as_html(partial(write_restoration_order, result=result, heading=heading))


def order_of_plan(present: Topology, view: View, plan_id: str) -> bytes:
    """All its steps, under the numbers that they are entered by. `crews` stands for the advice for crews."""
    advice = view["crew_advice"]
    wanted = advice["id"] if advice and plan_id == "crews" else plan_id
    network, order = present.network, next((each for each in view["orders"] if each["id"] == wanted), None)
    if order is None:
        if advice is None or advice["id"] != wanted:
            raise InputError(f'plan "{plan_id}" is stale or unknown')
        heading = Heading(wanted, "advice only", {"Printed": _time(view["ts"])})
        return _as_html(partial(write_order, network=network, steps=_moves(advice["steps"]), heading=heading))
    steps = order["steps"]
    facts = {"Proposed" if order["state"] == "proposed" else "Begun": _time(order["since"])}
    facts |= {"Approved by": order["by"]} if order["by"] else {}
    facts |= {"Printed": _time(view["ts"])}
    if taken := [branch_label(network, k) for k in _known(network.branch_index, order["branches"])]:
        dark = [bus_label(network, bus) for bus in _known(network.bus_index, order["dark_buses"])]
        facts["Way back from the outage of" if order["released"] else "Outage of"] = ", ".join(taken)
        facts["Without supply"] = ", ".join(dark) or "nobody"
    write = partial(
        write_order,
        network=network.at(closed=~np.isin(network.branch_ids, order["open_branches"])),
        steps=_moves(steps),
        remarks={n: "ALREADY DONE." for n, step in enumerate(steps) if step["state"] == "done"},
        heading=Heading(order["id"], order["state"].replace("_", " "), facts, _warning(order)),
    )
    return _as_html(write)


def _moves(steps: list[StepView]) -> list[tuple[str, str]]:
    return [(step["action"], step["branch"]) for step in steps]


def _warning(order: OrderView) -> str | None:
    if why := order["recalled"] or (order["state"] in ("aborted", "cancelled") and order["reason"]):
        return f"DO NOT CARRY THIS OUT: {why}."
    return "It is not approved yet. Do no step." if order["state"] == "proposed" else None


def _known(index: Mapping[str, int], ids: list[str]) -> list[int]:
    return [index[each] for each in ids if each in index]


def _time(ts: float) -> str:
    return datetime.fromtimestamp(ts).astimezone().strftime("%Y-%m-%d %H:%M:%S %Z")


def _as_html(write: Callable[[Path], None]) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "order.html"))
        return path.read_bytes()
