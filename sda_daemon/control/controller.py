"""The controller: every event goes in here, and every effect comes out."""

import math
from collections.abc import Mapping
from dataclasses import replace

from sda_daemon.control import events
from sda_daemon.control.clock import Now
from sda_daemon.control.control_cycle import run_cycle, take_stock
from sda_daemon.control.effects import Advise, Effect, Solve
from sda_daemon.control.model_change import carried_over
from sda_daemon.control.operator import actions, orders, status
from sda_daemon.control.operator.grid_state import grid_state
from sda_daemon.control.operator.status_fields import GridView, OrderView, View
from sda_daemon.control.parts import Parts
from sda_daemon.control.persistent_state import Memory
from sda_daemon.control.places import within
from sda_daemon.control.settings import Mode, Policy, Settings
from sda_daemon.control.switching.inhibits import Process
from sda_daemon.control.telemetry.intake import Intake, Update
from sda_daemon.control.topology import Topology
from sda_daemon.grid import Network
from sda_daemon.grid.levels import on_levels
from sda_daemon.solver import Result

PAUSE_PER_BUS_S = 2e-6
"""Telemetry brings on a tick no sooner than this after the last, so that a flood leaves time to read it."""
ADVICE_FIRST_S = 0.02
"""For this long, a tick on the way to an advice may leave the accounts and the alarms to the next."""


class Controller:
    def __init__(
        self,
        network: Network,
        settings: Settings,
        memory: Memory | None = None,
        process: Process | None = None,
    ) -> None:
        self.check_policy(network, settings.policy)
        memory = within(memory or Memory(), network)
        self.network, self._settings = network, settings
        self._parts = parts = Parts(network, settings, memory, process or Process())
        self.live, self.belief, self.tie_limits = parts.live, parts.belief, parts.gear.tie_limits
        self._intake, self.users = Intake(self.live), parts.users
        self._stored: Memory | None = memory
        self._rested_s, self._stock_due_s = -math.inf, math.inf

    @staticmethod
    def check_policy(network: Network, policy: Policy) -> None:
        """Raise InputError if the policy cannot be kept on this grid."""
        on_levels(network, policy.levels_kv)

    @property
    def memory(self) -> Memory:
        return self._parts.memory

    @property
    def mode(self) -> Mode:
        return self._parts.inhibits.mode

    @property
    def idle(self) -> bool:
        """Whether no step is in progress."""
        return self._parts.executor.idle

    def successor(self, network: Network, renames: Mapping[str, str]) -> "Controller":
        """A controller for a new model, as after a restart. Ask while `idle`. Raises InputError."""
        settings = self._settings.model_copy(update={"policy": self._parts.planner.policy})
        memory = carried_over(self.memory, self.network, network, renames)
        successor = Controller(network, settings, memory, replace(self._parts.process, reloading=False))
        successor.live.counts, successor._stored = self.live.counts, None
        successor.live.delivery = self.live.delivery
        return successor

    def next_deadline(self) -> float | None:
        """The steady time at which to send a `Tick`. It may have passed."""
        due_s = self._parts.timer.due_s
        return None if due_s == math.inf else max(due_s, 0.0)

    def handle(self, event: events.Event, now: Now) -> list[Effect]:
        parts = self._parts
        if isinstance(event, events.TelemetryReceived):
            self._hear(self._intake.receive(event.ftu, event.payload, now, event.retained), now)
            return []
        if isinstance(event, events.Scan):
            self._hear(self._intake.scan(event.load_kva, event.closed, now, event.doubt), now)
            parts.timer.wake_at(now.steady_s)
            return []
        self._check_clock(now)
        self._note(event, now)
        if isinstance(event, events.Tick | events.Solved | events.Prepared):
            self._tick(event.result if isinstance(event, events.Solved) else None, now)
        else:
            parts.timer.wake_at(now.steady_s)
        before, self._stored = self._stored, self.memory
        return parts.outbox.take(None if self._stored == before else self._stored)

    def view(self, now: Now) -> View:
        return status.status(self._parts, now)

    def orders(self, now: Now) -> list[OrderView]:
        return orders.orders(self._parts, now)

    def present(self, now: Now) -> Topology:
        """The grid as best known, with the present loads, and with the positions that are not known."""
        topology = self._parts.topology
        network = topology.network.at(load_kva=self.live.picture(now).load_kva)
        return replace(topology, network=network, doubtful=self.belief.unknown | self.belief.in_flight)

    def grid_view(self, now: Now) -> GridView:
        return grid_state(self.live, self.belief, now)

    def _tick(self, result: Result | None, now: Now) -> None:
        parts = self._parts
        run_cycle(parts, result, now)
        self._rested_s = now.steady_s + PAUSE_PER_BUS_S * len(self.network.bus_ids)
        self._stock_due_s = min(self._stock_due_s, now.steady_s + ADVICE_FIRST_S)
        if now.steady_s < self._stock_due_s and parts.outbox.holds_only(Solve, Advise):
            parts.timer.wake_at(now.steady_s)
        else:
            self._stock_due_s = math.inf
            take_stock(parts, now)

    def _hear(self, update: Update, now: Now) -> None:
        self._parts.timer.wake_at(self._rested_s)
        if update.loads or update.switches:
            self._parts.planner.scheduler.note_news(now)

    def _note(self, event: events.Event, now: Now) -> None:
        parts, planner, process = self._parts, self._parts.planner, self._parts.process
        match event:
            case events.Tick() | events.Solved():
                pass
            case events.Acknowledged() | events.Prepared() | events.Unsent():
                parts.executor.hear(event, now)
            case events.RestorationPlanned():
                parts.restoration.offers.accept(event, now)
            case events.DeeperStateFound():
                planner.scheduler.renew()
            case events.SolveFailed():
                planner.fail(event.reason, now)
            case events.BrokerConnection() if event.up != process.connected:
                process.connected = event.up
                self.live.interrogator.start_over() if event.up else self.belief.lose_broker(now)
                self._interrupt("the connection to the broker was lost", now)
            case events.Backlog():
                self.live.delivery.broker_lag_s, self.live.delivery.broker_drops = event.lag_s, event.drops
            case events.JournalHealth():
                if process.journal_problem is not None and event.problem is None:
                    self._stored = None
                process.journal_problem = event.problem
            case events.Rival():
                process.rival = event.reason
            case events.Reload():
                planner.set_policy(event.policy)
                parts.processor.switch_on(event.policy.levels_kv)
                parts.outbox.record("operator", "the policy was reloaded", **event.policy.model_dump())
            case events.ModelPending():
                process.reloading = event.waiting
                planner.savings.store(now)
            case events.Shutdown():
                process.shutting_down = True
                planner.savings.store(now)
                planner.wear.store(now)
            case _ if isinstance(event, events.OperatorAction):
                actions.act(parts, event, now)

    def _check_clock(self, now: Now) -> None:
        parts = self._parts
        if (jump_s := parts.timer.jump_s(now)) == 0:
            return
        parts.gear.operations.follow_clock(jump_s or 0.0, now)
        parts.loss.follow_clock(jump_s or 0.0, now)
        if jump_s:
            self.live.delivery.start_over()
        if jump_s is None:
            parts.executor.recover(parts.desk_of, parts.topology, now)
        else:
            parts.outbox.record("decision", f"the clock jumped by {jump_s:.1f} s", jump_s=jump_s)
            self._interrupt("the clock jumped", now)

    def _interrupt(self, why: str, now: Now) -> None:
        self._parts.gear.interrupt(now)
        self._parts.dispatcher.lapse(why)
        self._parts.executor.interrupt(why)
