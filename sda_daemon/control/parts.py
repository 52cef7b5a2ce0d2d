"""The parts of a running controller. Each takes what it owns from the memory, and gives it back."""

from sda_daemon.control.belief import Belief
from sda_daemon.control.clock import Timer
from sda_daemon.control.effects import Outbox
from sda_daemon.control.persistent_state import Alarm, Memory
from sda_daemon.control.planning import Dispatcher, LossDesk, Planner, RestorationDesk
from sda_daemon.control.settings import Settings
from sda_daemon.control.switching import Executor, Switchgear
from sda_daemon.control.switching.inhibits import Process
from sda_daemon.control.telemetry import LiveState
from sda_daemon.control.topology import Topology, TopologyProcessor
from sda_daemon.control.topology.faults import Faults
from sda_daemon.control.topology.uncommanded import UncommandedMoves
from sda_daemon.grid import Network
from sda_daemon.solver import regions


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
        self.gear = gear = Switchgear(live, settings, memory, process, self.faults)
        self.inhibits, self.tags, self.failed = gear.inhibits, gear.tags, gear.failed
        self.executor = Executor(gear, belief, outbox, timer, memory)
        self.planner = Planner(live, gear, settings, outbox, timer, memory)
        self.loss = LossDesk(self.planner, live, belief, gear, outbox, memory.last_plan_at)
        self.restoration = RestorationDesk(
            self.faults, live, belief, gear, settings.restoration, outbox, timer
        )
        self.dispatcher = Dispatcher(self.executor, outbox, timer)

    @property
    def topology(self) -> Topology:
        loop = self.executor.loop
        return self.processor.update(loop.step.close if loop else None)

    def memory(self, alarms: tuple[Alarm, ...], alarms_raised: int) -> Memory:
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
            order=self.executor.stored,
            intent=self.executor.intent,
            last_plan_at=self.loss.last_plan_at,
            commands_sent=operations.commands_sent,
            energy_saved_kwh=self.planner.savings.stored_kwh,
            manual_entries=tuple(self.live.positions.entries.values()),
            alarms=alarms,
            alarms_raised=alarms_raised,
            experience=self.planner.wear.stored,
            faults=self.faults.orphans + self.faults.all,
        )

    def abort(self, why: str) -> None:
        """Let an approval lapse, and begin no further step."""
        self.dispatcher.lapse(why)
        self.executor.abort(why)
