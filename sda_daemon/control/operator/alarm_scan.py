"""Goes through the alarm conditions at each tick, and knows which cannot be judged so soon after a start."""

from sda_daemon.control.alarms import AlarmKind
from sda_daemon.control.clock import Now
from sda_daemon.control.operator import alarm_conditions as conditions
from sda_daemon.control.parts import Parts
from sda_daemon.control.topology import Topology

_NEED_TELEMETRY = {AlarmKind.LIMITS, AlarmKind.POSITION_UNKNOWN, AlarmKind.FTU_SILENT, AlarmKind.FTU_CLOCK}
_NEED_TELEMETRY |= {AlarmKind.MODEL_MISMATCH, AlarmKind.BAD_METER, AlarmKind.WRONG_UNIT}
_NEED_POSITIONS = {AlarmKind.OUTAGE, AlarmKind.FOREIGN_LOOP}


def scan_alarms(parts: Parts, topology: Topology, now: Now) -> None:
    live, planner, executor, mode = parts.live, parts.planner, parts.executor, parts.inhibits.mode
    scheduler = planner.scheduler
    found = [
        *conditions.of_the_daemon(parts.inhibits, parts.process, scheduler.failure),
        *conditions.of_the_switches(parts.gear, parts.uncommanded.latched),
        *conditions.of_the_loop(parts, now),
        *conditions.of_crews(parts),
        *conditions.of_faults(live.network, parts.faults),
        *conditions.of_the_delivery(live, now),
        *conditions.of_the_ftus(live, now),
    ]
    undecided: set[str] = set()
    if not parts.process.connected:
        undecided.add(AlarmKind.RIVAL)
    if not (scheduler.solves or scheduler.failure or mode == "off"):
        undecided.add(AlarmKind.SOLVE_FAILED)
    if executor.phase == "recovering":
        undecided.add(AlarmKind.LOOP_STANDING)
    reported_in = live.has_reported_in(now)
    if not reported_in or planner.savings.present is None:
        undecided |= _NEED_TELEMETRY
    else:
        found += conditions.of_limits(planner.savings.present, live)
        found += conditions.of_the_estimate(live) if live.metering.estimates else ()
    if reported_in:
        found += conditions.of_outages(parts)
    else:
        undecided.add(AlarmKind.NOT_ISOLATED)
    commanded = {run.command.move.k for run in executor.runs if run.command and not run.command.is_over}
    found += conditions.of_the_positions(live, parts.belief.unknown, commanded, reported_in and mode.commands)
    if topology.dark_sections or topology.foreign_loops or parts.alarms.active:
        at_best = parts.processor.at_best(topology, now)
        most_supplied, least_looped = at_best or (topology, topology)
        found += [
            *conditions.of_supply(most_supplied, parts.restoration.pre_fault.kva, parts.faults.all),
            *conditions.of_foreign_loops(least_looped),
        ]
        undecided |= _NEED_POSITIONS if at_best or live.heard_s is None else set()
    if found or parts.alarms.active:
        parts.alarms.show(found, undecided, now)
