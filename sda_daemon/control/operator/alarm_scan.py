"""Goes through the alarm conditions at each tick, and knows which cannot be judged so soon after a start."""

from sda_daemon.control.clock import Now
from sda_daemon.control.operator import alarm_conditions as conditions
from sda_daemon.control.operator.alarms import AlarmKind, Annunciator
from sda_daemon.control.operator.controller_parts import ControllerParts
from sda_daemon.control.switching.step import Phase
from sda_daemon.control.topology import Topology

_NEED_TELEMETRY = {AlarmKind.LIMITS, AlarmKind.POSITION_UNKNOWN, AlarmKind.FTU_SILENT, AlarmKind.FTU_CLOCK}
_NEED_TELEMETRY |= {AlarmKind.MODEL_MISMATCH, AlarmKind.BAD_METER}
_NEED_POSITIONS = {AlarmKind.OUTAGE, AlarmKind.FOREIGN_LOOP}


def scan_alarms(annunciator: Annunciator, parts: ControllerParts, topology: Topology, now: Now) -> None:
    live, processor, planner, gear, executor, _, restoration = parts
    scheduler, step = planner.scheduler, executor.step
    found = [
        *conditions.of_the_daemon(gear.inhibits, scheduler.failure),
        *conditions.of_the_switches(gear, processor.uncommanded.latched),
        *conditions.of_the_loop(gear, executor, now),
        *conditions.of_faults(live.network, restoration.faults.all),
        *conditions.of_the_ftus(live, now),
    ]
    undecided: set[str] = set()
    if not gear.inhibits.connected:
        undecided.add(AlarmKind.RIVAL)
    if not (scheduler.solves or scheduler.failure or gear.inhibits.mode == "off"):
        undecided.add(AlarmKind.SOLVE_FAILED)
    if step and step.phase is Phase.RECOVERING:
        undecided.add(AlarmKind.LOOP_STANDING)
    reported_in = live.has_reported_in(now)
    if not reported_in or planner.savings.present is None:
        undecided |= _NEED_TELEMETRY
    else:
        found += conditions.of_limits(planner.savings.present, live)
        found += conditions.of_the_estimate(live) if live.metering.estimates else ()
    commanded = (
        step.command.k if step and step.phase in (Phase.CLOSING, Phase.OPENING) and step.command else None
    )
    found += conditions.of_the_positions(
        live, topology, commanded, reported_in and gear.inhibits.mode.commands
    )
    if topology.dark_sections or topology.foreign_loops or annunciator.active:
        at_best = processor.at_best(topology, now)
        most_supplied, least_looped = at_best or (topology, topology)
        found += [
            *conditions.of_supply(most_supplied, restoration.rules.pre_fault.kva, restoration.faults.all),
            *conditions.of_foreign_loops(least_looped),
        ]
        undecided |= _NEED_POSITIONS if at_best or live.heard_s is None else set()
    if found or annunciator.active:
        annunciator.show(found, undecided, now)
