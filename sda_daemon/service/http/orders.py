"""Planned outages and switching orders, for the grid as it is now."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from sda_daemon.control.operator.status_fields import StepView, View
from sda_daemon.errors import InputError
from sda_daemon.grid import Network
from sda_daemon.solver import PlannedOutage, outage
from sda_daemon.study.report.order import write_order
from sda_daemon.study.report.restoration import write_restoration_order


def planned_outage(present: Network, view: View, branch: str) -> PlannedOutage:
    """It keeps off the switches that are tagged, failed or in local control."""
    held = {*view["local"], *view["failed"], *(tag["branch"] for tag in view["tags"])}
    return outage(present, [branch], locked=sorted(held & present.branch_index.keys()))


def order_of_outage(present: Network, view: View, branch: str) -> bytes:
    return _as_html(partial(write_restoration_order, result=planned_outage(present, view, branch)))


def order_of_plan(present: Network, view: View, plan_id: str) -> bytes:
    """The steps that are still to be done. The advice for crews goes by the id `crews`."""
    plans = view["plan"], view["restoration"]["plan"] if view["restoration"] else None
    known: dict[str, list[StepView]] = {plan["id"]: plan["steps"] for plan in plans if plan}
    known |= {"crews": view["crew_advice"]["steps"]} if view["crew_advice"] else {}
    if plan_id not in known:
        raise InputError(f'plan "{plan_id}" is stale or unknown')
    steps = [(step["action"], step["branch"]) for step in known[plan_id] if step["state"] != "done"]
    return _as_html(partial(write_order, network=present, steps=steps))


def _as_html(write: Callable[[Path], None]) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "order.html"))
        return path.read_bytes()
