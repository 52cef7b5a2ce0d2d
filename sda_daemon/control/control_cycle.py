"""One tick: look at the field, move the orders on, advise, decide and ask; and then take stock."""

from sda_daemon.control.clock import Now
from sda_daemon.control.operator.alarm_scan import scan_alarms
from sda_daemon.control.parts import Parts
from sda_daemon.solver import Result


def run_cycle(parts: Parts, result: Result | None, now: Now) -> None:
    live = parts.live
    parts.timer.restart()
    parts.gear.operations.forget_old(parts.timer, now)
    _watch_field(parts, now)
    parts.executor.advance(parts.topology, now)
    parts.outages.sweep()
    if live.heard_s is not None:
        _plan(parts, result, now)
    if parts.process.connected and (
        request := live.interrogator.request(parts.belief.wanted, bool(live.positions.answers.any()), now)
    ):
        parts.outbox.emit(request)


def take_stock(parts: Parts, now: Now) -> None:
    """Keep the accounts, and raise the alarms. No advice and no command depends on either."""
    topology = parts.topology
    # Nothing is booked while the field cannot be seen, and what an outage spares is no saving.
    blind = not parts.process.connected or parts.live.is_blind(now)
    parts.planner.book(not (blind or topology.dark_sections), now)
    scan_alarms(parts, topology, now)


def _watch_field(parts: Parts, now: Now) -> None:
    """In the modes that command nothing every move is an operator's, so none freezes a feeder."""
    before = parts.processor.present
    parts.live.review(now)
    if not (moved := parts.belief.review(now)) or before is None:
        return
    for k, expected in moved.items():
        if not (expected or parts.executor.owns_move(k, parts.topology, now)):
            text = parts.uncommanded.report(
                k, bool(parts.belief.closed[k]), parts.inhibits.mode.commands, now
            )
            parts.processor.end_first_reports()
            parts.faults.note_move(k, before, now)
            parts.executor.abort(text, [k], before)
    parts.faults.note_lost_supply(before.forest.supplied & ~parts.topology.forest.supplied)


def _plan(parts: Parts, result: Result | None, now: Now) -> None:
    """Supply comes before loss."""
    topology, executor, dispatcher = parts.topology, parts.executor, parts.dispatcher
    parts.restoration.update(topology, now)
    if (
        parts.faults.newest_s == now.steady_s
        and parts.restoration.mode.commands
        and (run := executor.run_of(parts.loss))
    ):
        run.abort("a fault is to be restored")
    for desk in parts.desks:
        if desk is parts.restoration or (desk is not parts.loss and dispatcher.is_approved(desk)):
            dispatcher.decide(desk, topology, now)
    parts.loss.second_reading.follow(now)
    parts.planner.update(topology, result, now)
    if not parts.restoration.has_priority and (wait := dispatcher.decide(parts.loss, topology, now)):
        parts.loss.record(wait, now)
    if result is not None:
        parts.planner.solve_again(topology, now)
