"""One tick: look at the field, move the step and the plan on, advise, decide, raise the alarms, and ask."""

from sda_daemon.control.clock import Now
from sda_daemon.control.operator.alarm_scan import scan_alarms
from sda_daemon.control.operator.alarms import Annunciator
from sda_daemon.control.operator.controller_parts import ControllerParts
from sda_daemon.control.planning import Situation
from sda_daemon.control.topology import Topology
from sda_daemon.solver import Result


def run_cycle(parts: ControllerParts, annunciator: Annunciator, result: Result | None, now: Now) -> None:
    live, _, planner, gear, _, starter, _ = parts
    gear.timer.restart()
    gear.operations.forget_old(gear.timer, now)
    _watch_field(parts, now)
    _switch(parts, now)
    if live.heard_s is not None:
        parts.restoration.update(_topology(parts), now)
        situation = _situation(parts, now)
        if planner.update(situation, result, now) and not parts.restoration.has_priority():
            starter.decide(situation, now)
        if result is not None:
            planner.solve_again(_situation(parts, now), now)
    topology = _topology(parts)
    # Nothing is booked while the field cannot be seen, and what an outage spares is no saving.
    planner.savings.book(gear.inhibits.connected and not (live.is_blind(now) or topology.dark_sections), now)
    scan_alarms(annunciator, parts, topology, now)
    if gear.inhibits.connected:
        request = live.interrogator.request(live.quality.in_doubt(now), bool(live.ftus.interrogable), now)
        if request:
            gear.outbox.emit(request)


def _watch_field(parts: ControllerParts, now: Now) -> None:
    """In the modes that command nothing every move is an operator's, so none freezes a feeder."""
    live, processor, _, gear, executor, _, _ = parts
    before, loop = processor.present, executor.intent.loop if executor.intent else ()
    for k in (moved := live.review(now)):
        in_step = live.network.branch_ids[k] in loop or bool(executor.step and k in executor.step.switches)
        if not gear.answers_command(k, in_step, now):
            closed = bool(live.quality.closed[k])
            parts.abort(processor.uncommanded.report(k, closed, gear.inhibits.mode.commands, now))
            processor.end_first_reports()
            parts.restoration.faults.note_move(k, now)
    topology = _topology(parts)
    if before and moved:
        parts.restoration.faults.note_lost_supply(before.forest.supplied & ~topology.forest.supplied)
    if (
        before
        and topology is not before
        and topology.dark_sections
        and (topology.outage & ~before.outage).any()
    ):
        parts.abort("a section has gone dark")


def _switch(parts: ControllerParts, now: Now) -> None:
    executor, planner, running = parts.executor, parts.planner, parts.executor.run
    executor.advance(_topology(parts), now)
    if executor.step is None and executor.adopt_late_close(_topology(parts), now):
        executor.advance(_topology(parts), now)
    if executor.step is None and executor.run:
        situation = _situation(parts, now)
        executor.go_on(situation.topology, planner.restrict(situation, now), situation.pairs_left, now)
    if running and not executor.run:
        planner.note_switching(now)


def _topology(parts: ControllerParts) -> Topology:
    loop = parts.executor.loop
    return parts.processor.update(loop.tie if loop else None)


def _situation(parts: ControllerParts, now: Now) -> Situation:
    gear, policy, executor = parts.gear, parts.planner.proposals.policy, parts.executor
    return Situation(
        _topology(parts),
        gear.restrictions(policy.switch_budget, now),
        gear.inhibits.mode,
        gear.operations.pairs_left(policy.grid_budget),
        switching=bool(executor.step or executor.run),
    )
