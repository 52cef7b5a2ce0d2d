"""The parts of a running controller. Each takes what it owns from the memory, and gives it back."""

from sda_daemon.control.alarms import Annunciator
from sda_daemon.control.belief import Belief
from sda_daemon.control.clock import Timer
from sda_daemon.control.effects import Outbox
from sda_daemon.control.persistent_state import Memory
from sda_daemon.control.planning import (
    Desk,
    Dispatcher,
    LossDesk,
    Outages,
    Planner,
    RestorationDesk,
)
from sda_daemon.control.settings import Settings
from sda_daemon.control.switching import Executor, Switchgear
from sda_daemon.control.switching.inhibits import Process
from sda_daemon.control.telemetry import LiveState
from sda_daemon.control.topology import Topology, TopologyProcessor
from sda_daemon.control.topology.faults import Faults
from sda_daemon.control.topology.uncommanded import UncommandedMoves
from sda_daemon.control.users import Users
from sda_daemon.grid import Network
from sda_daemon.solver import Order, regions


class Parts:
    def __init__(self, network: Network, settings: Settings, memory: Memory, process: Process) -> None:
        self.network, self.process = network, process
        self.outbox, self.timer = outbox, timer = Outbox(), Timer()
        self.live = live = LiveState(network, settings, regions(network), timer, memory)
        self.belief = belief = Belief(network, live.positions, settings.switching, timer, memory.operations)
        self.uncommanded = UncommandedMoves(network, outbox, memory.disturbances)
        self.processor = TopologyProcessor(live, belief, self.uncommanded, timer)
        self.processor.switch_on(settings.policy.levels_kv)
        self.faults = Faults(live, belief, outbox, timer, memory.faults)
        self.gear = gear = Switchgear(live, belief, self.faults, settings, memory, process, outbox, timer)
        self.inhibits, self.tags, self.failed = gear.inhibits, gear.tags, gear.failed
        self.executor = executor = Executor(gear, memory)
        self.planner = Planner(gear, executor, settings, memory)
        self.loss, self.crews = LossDesk(self.planner, gear, memory.last_plan_at), self.planner.crews
        self.restoration = RestorationDesk(self.faults, gear, executor, settings.restoration)
        self.outages = Outages(gear, self.faults, executor, memory.outages)
        self.users, self.alarms = Users(memory.users), Annunciator(outbox, memory)
        self.dispatcher = Dispatcher(executor, gear)

    @property
    def desks(self) -> list[Desk]:
        """The most urgent first."""
        return [self.restoration, *self.outages.all, self.loss, self.crews]

    def desk_of(self, order: Order) -> Desk:
        if order.kind in ("restore", "return"):
            return self.restoration
        return self.outages.find(order.id) or (
            self.crews if self.gear.manual[order.switches].any() else self.loss
        )

    @property
    def topology(self) -> Topology:
        loop = self.executor.loop
        return self.processor.update(loop.step.close if loop else None, self.outages.dark)

    @property
    def memory(self) -> Memory:
        inhibits, operations = self.inhibits, self.gear.operations
        return Memory(
            mode=inhibits.chosen_mode,
            configured_mode=inhibits.chosen_mode and inhibits.configured_mode,
            stopped_since=inhibits.stopped_since,
            last_stop_at=inhibits.last_stop_at,
            tags=self.tags.all,
            failures=self.failed.all,
            disturbances=self.uncommanded.latched,
            operations=operations.all,
            orders=self.executor.orders,
            outages=tuple(outage.record for outage in self.outages.all),
            intent=self.executor.intent,
            last_plan_at=self.loss.last_plan_at,
            commands_sent=operations.commands_sent,
            energy_saved_kwh=self.planner.savings.stored_kwh,
            energy_missed_kwh=self.planner.savings.stored_missed[0],
            wear_missed=self.planner.savings.stored_missed[1],
            manual_entries=tuple(self.live.positions.entries.values()),
            alarms=self.alarms.active,
            alarms_raised=self.alarms.raised,
            experience=self.planner.wear.stored,
            users=self.users.all,
            faults=self.faults.orphans + self.faults.all,
        )

    def abort(self, why: str, k: int | None = None) -> None:
        """Let an approval lapse, and begin no further step: of any order, or of those that rely on `k`."""
        self.dispatcher.lapse(why)
        self.executor.abort(why, None if k is None else [k], self.topology)

    def abort_restoration(self, why: str, breaker: str) -> None:
        """Of the fault behind this breaker."""
        records = [each for each in self.faults.all if each.breaker == breaker]
        fault = self.faults.around(records[-1], self.topology) if records else None
        if self.dispatcher.is_approved(self.restoration):
            self.dispatcher.lapse(why)
        for run in self.executor.runs:
            if run.terms is self.restoration and (fault is None or fault[run.order.switches].any()):
                run.abort(why)
