"""The controller: every event goes in here, and every effect comes out."""

import math
from collections.abc import Mapping

from sda_daemon.control import events, model_change
from sda_daemon.control.assembly import assemble, snapshot
from sda_daemon.control.clock import Now, Timer
from sda_daemon.control.control_cycle import run_cycle
from sda_daemon.control.effects import Effect, Outbox
from sda_daemon.control.operator import actions, status
from sda_daemon.control.operator.alarms import Annunciator
from sda_daemon.control.operator.status_fields import GridView, View
from sda_daemon.control.persistent_state import Memory
from sda_daemon.control.settings import Mode, Policy, Settings
from sda_daemon.control.telemetry.intake import Intake, Update
from sda_daemon.grid import Network

PAUSE_PER_BUS_S = 2e-6
"""Telemetry brings on a tick no sooner than this after the last, so that a flood leaves time to read it."""


class Controller:
    def __init__(self, network: Network, settings: Settings, memory: Memory | None = None) -> None:
        self.check_policy(network, settings.policy)
        memory = (memory or Memory()).within(network.branch_index)
        self.network, self._settings = network, settings
        self._outbox, self._timer = Outbox(), Timer()
        self._parts = assemble(network, settings, memory, self._outbox, self._timer)
        self.live, self.tie_limits = self._parts.live, self._parts.gear.tie_limits
        self._intake, self._annunciator = Intake(self.live), Annunciator(self._outbox, memory)
        self._stored: Memory | None = memory
        self._rested_s = -math.inf

    @staticmethod
    def check_policy(network: Network, policy: Policy) -> None:
        """Raise InputError if the policy cannot be kept on this grid."""
        if policy.operation_cost:
            network.require_balanced("policy.operation_cost")

    @property
    def secure_reference(self) -> Network | None:
        """The model, if no solve may end in a state with worse contingencies than its own."""
        return self.network if self._parts.planner.proposals.policy.secure else None

    @property
    def memory(self) -> Memory:
        return snapshot(self._parts, self._annunciator)

    @property
    def mode(self) -> Mode:
        return self._parts.gear.inhibits.mode

    @property
    def idle(self) -> bool:
        """Whether no step is in progress."""
        return self._parts.executor.step is None and self._parts.executor.intent is None

    def successor(self, network: Network, renames: Mapping[str, str]) -> "Controller":
        """A controller for a new model, that goes on from here. Ask while `idle`. Raises InputError."""
        ids = model_change.new_ids(self.network, network, self.memory, renames)
        settings = self._settings.model_copy(update={"policy": self._parts.planner.proposals.policy})
        successor = Controller(network, settings, model_change.carried_over(self.memory, network, ids))
        successor._inherit(self, ids)
        return successor

    def next_deadline(self) -> float | None:
        """The steady time at which to send a `Tick`. It may have passed."""
        return None if self._timer.due_s == math.inf else max(self._timer.due_s, 0.0)

    def handle(self, event: events.Event, now: Now) -> list[Effect]:
        if isinstance(event, events.TelemetryReceived):
            self._hear(self._intake.receive(event.ftu, event.payload, now, event.retained), now)
            return []
        if isinstance(event, events.Scan):
            self._hear(self._intake.scan(event.load_kva, event.closed, now), now)
            self._timer.wake_at(now.steady_s)
            return []
        self._check_clock(now)
        self._note(event, now)
        if isinstance(event, events.Tick | events.Solved | events.Prepared):
            run_cycle(
                self._parts,
                self._annunciator,
                event.result if isinstance(event, events.Solved) else None,
                now,
            )
            self._rested_s = now.steady_s + PAUSE_PER_BUS_S * len(self.network.bus_ids)
        else:
            self._timer.wake_at(now.steady_s)
        before, self._stored = self._stored, self.memory
        return self._outbox.take(None if self._stored == before else self._stored)

    def view(self, now: Now) -> View:
        return status.status(self._parts, self._annunciator.active, now)

    def present_network(self, now: Now) -> Network:
        """The grid with its switches and its loads as best known."""
        topology = self._parts.processor.present
        return (topology.network if topology else self.network).at(load_kva=self.live.picture(now).load_kva)

    def grid_view(self, now: Now) -> GridView:
        return status.grid_state(self.live, now)

    def _inherit(self, old: "Controller", ids: Mapping[str, str]) -> None:
        self.live.inherit(old.live, ids)
        self._parts.gear.inhibits.inherit(old._parts.gear.inhibits)
        self._stored = None

    def _hear(self, update: Update, now: Now) -> None:
        self._timer.wake_at(self._rested_s)
        if update.loads or update.switches:
            self._parts.planner.scheduler.note_news(now)

    def _note(self, event: events.Event, now: Now) -> None:
        live, _, planner, gear, executor, _, _ = self._parts
        match event:
            case events.Tick() | events.Solved():
                pass
            case events.Acknowledged() | events.Prepared() | events.Unsent():
                executor.hear(event, now)
            case events.RestorationPlanned():
                self._parts.restoration.planner.accept(event, now)
            case events.DeeperStateFound():
                planner.scheduler.renew()
            case events.SolveFailed():
                planner.fail(event.reason, now)
            case events.BrokerConnection() if event.up != gear.inhibits.connected:
                gear.inhibits.set_connected(event.up)
                live.interrogator.start_over() if event.up else live.quality.lose_broker(now)
                self._interrupt("the connection to the broker was lost", now)
            case events.JournalHealth():
                if gear.inhibits.journal_problem is not None and event.problem is None:
                    self._stored = None
                gear.inhibits.set_journal_problem(event.problem)
            case events.Rival():
                gear.inhibits.set_rival(event.reason)
            case events.Reload():
                planner.proposals.set_policy(event.policy)
            case events.ModelPending():
                gear.inhibits.hold_for_reload(event.waiting)
                planner.savings.store(now)
            case events.Shutdown():
                gear.inhibits.shut_down()
                planner.savings.store(now)
                planner.wear.store(now)
            case _ if isinstance(event, events.OperatorAction):
                actions.act(self._parts, event, now)

    def _check_clock(self, now: Now) -> None:
        if (jump_s := self._timer.jump_s(now)) == 0:
            return
        self._parts.gear.operations.follow_clock(jump_s or 0.0, now)
        self._parts.planner.proposals.follow_clock(jump_s or 0.0, now)
        if jump_s is None:
            self._parts.executor.recover(now)
        else:
            self._outbox.record("decision", f"the clock jumped by {jump_s:.1f} s", jump_s=jump_s)
            self._interrupt("the clock jumped", now)

    def _interrupt(self, why: str, now: Now) -> None:
        self._parts.gear.interrupt(now)
        self._parts.abort(why)
