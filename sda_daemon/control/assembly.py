"""Hands each part of the memory to its owner in the rooms, and collects it from them again."""

from sda_daemon.control.clock import Timer
from sda_daemon.control.effects import Outbox
from sda_daemon.control.operator.alarms import Annunciator
from sda_daemon.control.operator.controller_parts import ControllerParts
from sda_daemon.control.persistent_state import Memory
from sda_daemon.control.planning import Planner
from sda_daemon.control.planning.restoration import RestorationPlanner
from sda_daemon.control.settings import Settings
from sda_daemon.control.switching import PlanExecutor, PlanStarter, Switchgear
from sda_daemon.control.switching.restoration_rules import RestorationRules
from sda_daemon.control.switching.restoration_start import RestorationStarter
from sda_daemon.control.telemetry import LiveState
from sda_daemon.control.topology import TopologyProcessor
from sda_daemon.control.topology.faults import Faults
from sda_daemon.control.topology.uncommanded import UncommandedMoves
from sda_daemon.grid import Network
from sda_daemon.solver import regions


def assemble(
    network: Network, settings: Settings, memory: Memory, outbox: Outbox, timer: Timer
) -> ControllerParts:
    live = LiveState(network, settings, regions(network), timer, memory)
    processor = TopologyProcessor(live, UncommandedMoves(network, outbox, memory.disturbances), timer)
    gear = Switchgear(live, settings, outbox, timer, memory)
    planner = Planner(live, settings.policy, gear.tie_limits, outbox, timer, memory, settings.effort)
    executor = PlanExecutor(gear, memory.intent)
    rules = RestorationRules(gear, Faults(live, outbox, timer, memory.faults), settings.restoration.cold_load)
    restorer = RestorationPlanner(settings.restoration, gear.tie_limits, outbox, timer)
    starters = PlanStarter(gear, planner, executor), RestorationStarter(rules, restorer, executor)
    return ControllerParts(live, processor, planner, gear, executor, *starters)


def snapshot(parts: ControllerParts, annunciator: Annunciator) -> Memory:
    live, processor, planner, gear, executor, _, restoration = parts
    inhibits = gear.inhibits
    return Memory(
        mode=inhibits.chosen_mode,
        configured_mode=inhibits.chosen_mode and inhibits.configured_mode,
        stopped_since=inhibits.stopped_since,
        last_stop_at=inhibits.last_stop_at,
        tags=gear.tags.all,
        failures=gear.failed.all,
        disturbances=processor.uncommanded.latched,
        operations=gear.operations.all,
        intent=executor.intent,
        last_plan_at=planner.proposals.last_plan_at,
        commands_sent=gear.operations.commands_sent,
        energy_saved_kwh=planner.savings.stored_kwh,
        manual_entries=tuple(live.positions.entries.values()),
        alarms=annunciator.active,
        experience=planner.wear.stored,
        faults=restoration.faults.all,
        alarms_raised=annunciator.raised,
    )
