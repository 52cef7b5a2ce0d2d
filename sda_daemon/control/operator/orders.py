"""Orders as an operator sees them: those on offer, those that run or are in force, and the latest past."""

from collections.abc import Iterator
from dataclasses import replace

from sda_daemon.control.clock import Now
from sda_daemon.control.ids import buses_named, ids_of
from sda_daemon.control.operator.status_fields import OrderView, StepView, WaitView
from sda_daemon.control.parts import Parts
from sda_daemon.control.persistent_state import StoredOrder
from sda_daemon.control.planning.dispatcher import Desk
from sda_daemon.control.planning.outages import Outage
from sda_daemon.control.settings import Mode
from sda_daemon.control.switching import Run
from sda_daemon.control.switching.stored_orders import record_of, restored, stored
from sda_daemon.grid import Network, step_sentence
from sda_daemon.solver import Order, step_objects
from sda_daemon.solver.ordering.order import finite


def orders(parts: Parts, now: Now) -> list[OrderView]:
    return [
        *_standing(parts, now),
        *(_view(parts, record, None, None, now) for record in parts.executor.ended),
    ]


def approval_refusal(parts: Parts, desk: Desk, now: Now) -> str | None:
    if desk is parts.loss and (mode := parts.inhibits.mode) is not Mode.APPROVE:
        return f"plans are approved in the mode approve, and the mode is {mode}"
    obstacle = parts.dispatcher.obstacle(desk, parts.topology, now)
    return obstacle and obstacle.text


def waiting(parts: Parts, desk: Desk, now: Now) -> WaitView | None:
    if parts.dispatcher.run_of(desk) or not (wait := parts.dispatcher.wait(desk, parts.topology, now)):
        return None
    return WaitView(
        code=wait.reason.value, text=wait.text, until=finite(now.epoch_s + wait.until_s - now.steady_s)
    )


def steps_of(network: Network, order: Order, run: Run | None, done: int = 0) -> list[StepView]:
    """A crew's step that has been recalled is pending again."""
    views, done, crew = [], run.done if run else done, run and run.crew
    for n, fields in enumerate(step_objects(network, order.steps)):
        k, state = network.branch_index[fields["branch"]], "done" if n < done else "pending"
        if run and n == done and run.command and not run.command.is_over and run.command.move.k == k:
            state = "running" if not crew or (crew.is_entered and not crew.questioned) else "waiting"
            state = "pending" if crew and crew.recalled else state
        views.append(
            fields | {"step": n + 1, "text": step_sentence(network, fields["action"], k), "state": state}
        )
    return views


def _standing(parts: Parts, now: Now) -> Iterator[OrderView]:
    executor, network = parts.executor, parts.network
    for run in executor.runs:
        if run.order.id:
            yield _view(parts, record_of(run, network), run.terms, run, now)
    for desk in parts.desks:
        order = parts.dispatcher.order_of(desk)
        if isinstance(desk, Outage) and not executor.run_of(desk):
            yield _view(
                parts,
                replace(desk.record.order, state=order.state) if order else desk.record.order,
                desk,
                None,
                now,
            )
        elif order and order.steps and not parts.dispatcher.run_of(desk):
            yield _view(parts, stored(order, network, now.epoch_s), desk, None, now)


def _view(parts: Parts, record: StoredOrder, source: object, run: Run | None, now: Now) -> OrderView:
    network, crew = parts.network, run and run.crew
    desk = next((each for each in parts.desks if each is source), None)
    order = run.order if run else (desk and parts.dispatcher.order_of(desk)) or restored(record, network)
    proposed = desk is not None and record.state == "proposed"
    outage, dark = desk if isinstance(desk, Outage) else None, buses_named(network, ())
    if outage:
        dark = outage.stays_dark if record.state == "in_force" else outage.dark
    return OrderView(
        id=record.id,
        kind=record.kind,
        state=record.state,
        steps=steps_of(network, order, run, record.done) if order else [],
        since=record.since,
        by=record.by,
        reason=record.reason,
        approvable=bool(desk and proposed and not approval_refusal(parts, desk, now)),
        waiting=waiting(parts, desk, now) if desk and proposed else None,
        crew_since=record.waiting_since,
        recalled=crew.recalled if crew else None,
        questioned=crew.questioned if crew else None,
        open_branches=network.at(closed=order.start).open_branches if order else [],
        branches=list(outage.record.branches) if outage else [],
        dark_buses=list(ids_of(network.bus_ids, dark & ~network.internal)),
        released=bool(outage and outage.record.released),
    )
