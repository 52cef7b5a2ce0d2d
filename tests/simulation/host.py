"""The machine the daemon runs on: its clock, its disk, its link and its solver, any of which may fail."""

import math

from sda_daemon.control import Controller, Memory, Now, Settings, effects, events
from sda_daemon.errors import NoSolutionError
from sda_daemon.protocol.messages import Ack
from sda_daemon.solver import Solver
from tests.simulation.field import WILL
from tests.simulation.timeline import EPOCH

TICK = events.Tick()


class Host:
    def __init__(self, rng, timeline, referee, field, network, config):
        self.rng, self.timeline, self.referee, self.field = rng, timeline, referee, field
        self.network, self.settings = network, Settings.model_validate(config)
        self.controller = None
        self.clock_error = 0.0
        self.connected = self.journal_works = True
        self.crash_chance = 0.0  # before each effect of a batch that writes
        self.slow_chance = 0.0  # that a write takes long
        self.on_command = self.on_crash = lambda *_: None
        self.disk_memory, self.disk_commands = None, set()
        self._booted = self._disk_busy_until = 0.0
        self._tick_at = math.inf
        self._knows_journal_broken, self._journalled = False, True

    @property
    def is_written(self):
        return self.journal_works and self._disk_busy_until < self.timeline.now

    def now(self):
        return Now(self.timeline.now - self._booted + 100.0, EPOCH + self.timeline.now + self.clock_error)

    def start(self):
        if self.controller is None:
            self.timeline.log("START")
            memory = self.disk_memory and Memory.decode(self.disk_memory.encode())
            self.controller, self._booted = Controller(self.network, self.settings, memory), self.timeline.now
            self._solver = Solver(tie_limits=self.controller.tie_limits)
            self._tick_at, self._knows_journal_broken, self._disk_busy_until = math.inf, False, -1.0
            self.referee.started({(alarm.kind, alarm.subject) for alarm in memory.alarms} if memory else ())
            self.tell(events.BrokerConnection(False))
            if self.referee.rival:
                self.tell(events.Rival("another daemon commands"))
            self.timeline.after(1e-3, lambda: self.connect(self.connected))

    def kill(self):
        self.timeline.log("KILL")
        self.controller = None
        self.referee.killed()

    def connect(self, up):
        """An FTU that cannot be asked reports when it sees the daemon come, as a rule."""
        was_up, self.connected = self.connected, up
        if was_up and not up:
            self.referee.lost_broker()
        self.tell(events.BrokerConnection(up))
        for ftu in self.field.ftus if up else ():
            if ftu.retained:
                self.tell(events.TelemetryReceived(ftu.name, ftu.retained.payload, True))
                self.referee.reported_loads(ftu.retained.measured, dict.fromkeys(ftu.retained.loads))
            if not ftu.answers and self.rng.random() < 0.8:
                self.field.report(ftu)

    def mend_journal(self):
        self.journal_works, self._knows_journal_broken = True, False
        self.tell(events.JournalHealth(None))

    def receive_report(self, report):
        if self.controller and self.connected:
            limits = self.settings.telemetry
            if -limits.max_ahead_s <= self.now().epoch_s - report.ts <= limits.max_delay_s:
                self.referee.reported(report.measured, report.states, report.ftu.answers)
                self.referee.reported_loads(report.measured, report.loads)
                self.referee.reported_indicators(report.indicators)
            self.tell(events.TelemetryReceived(report.ftu.name, report.payload))

    def receive_will(self, ftu):
        if self.controller and self.connected:
            self.referee.lost_ftu(ftu.switches)
            self.tell(events.TelemetryReceived(ftu.name, WILL))

    def receive_ack(self, branch, command_id, result):
        if self.connected:
            self.tell(events.Acknowledged(branch, Ack(id=command_id, result=result)))

    def tell(self, event):
        """Hand over an event and carry out the effects. Return the reply, if the process lives to give it."""
        controller, reply = self.controller, None
        if controller is None:
            return None
        batch = controller.handle(event, self.now())
        for effect in batch:
            if self.dies_before(effect, batch):
                return None
            reply = effect if isinstance(effect, effects.Reply) else reply
            self._carry_out(effect)
        self._set_timer()
        return reply

    def dies_before(self, effect, batch):
        risky = self.crash_chance and any(isinstance(each, effects.Remember) for each in batch)
        if dies := risky and self.rng.random() < self.crash_chance:
            self.on_crash()
        return dies

    def _carry_out(self, effect):
        match effect:
            case effects.Record():
                self.timeline.log(f"  {effect.kind}:", effect.text)
                self.referee.watch(effect.kind, effect.text, effect.details)
                if effect.kind == "command":
                    self._queue_write(effect)
            case effects.Remember():
                self._queue_write(effect)
            case effects.Solve():
                self._later(self.rng.choice((0.003, 0.003, 0.003, 0.5)), self._solve, effect)
            case effects.PlanRestoration(job):
                self._later(0.01, lambda: self.tell(job()))
            case effects.Prepare():
                self._later(self._disk_busy_until - self.timeline.now + 1e-6, self._prepared, effect)
            case effects.Interrogate() if self.connected:
                self.timeline.log("  asks", effect.branches)
                self.field.interrogate(effect.branches)
            case effects.Send() if self.connected:
                command = effect.command.model_dump()
                memory = self.disk_memory
                intended = memory and (
                    memory.intent or any(each.state == "running" for each in memory.orders)
                )
                on_disk = bool(intended) and command["id"] in self.disk_commands
                ftu_clock = EPOCH + self.timeline.now + self.field.switches[command["branch"]].ftu.skew
                self.referee.command_sent(command, self.now().epoch_s, ftu_clock, on_disk, self._journalled)
                self.field.publish(command)
                self.on_command(command)
            case effects.Send():
                self._later(0, self.tell, events.Unsent(effect.command.id))

    def _queue_write(self, effect):
        """Writes reach the disk in order, and those that have not are lost with the process."""
        if self.slow_chance and self.rng.random() < self.slow_chance:
            self.referee.tally["slow writes"] += 1
            self._disk_busy_until = max(self._disk_busy_until, self.timeline.now + self.rng.uniform(0, 20))
        if self._disk_busy_until < self.timeline.now:
            self._write(effect)
        else:
            self._disk_busy_until += 1e-6
            self._later(self._disk_busy_until - self.timeline.now, self._write, effect)

    def _write(self, effect):
        if not self.journal_works:
            if not self._knows_journal_broken:
                self._knows_journal_broken = True
                self._later(0, self.tell, events.JournalHealth("the disk is full"))
        elif isinstance(effect, effects.Remember):
            self.disk_memory = effect.memory
            self.referee.journalled(effect.memory.intent and effect.memory.intent.tie)
        else:
            self.disk_commands.add(effect.details["id"])

    def _prepared(self, effect):
        self._journalled = self.journal_works and effect.command_id in self.disk_commands
        self.tell(events.Prepared(effect.command_id, self._journalled))

    def _solve(self, asked):
        try:
            answer = events.Solved(asked.answer(self._solver))
        except NoSolutionError as error:
            answer = events.SolveFailed(str(error))
        self.tell(answer)

    def _later(self, delay, action, *arguments):
        self.timeline.after(delay, self._if_alive, self.controller, action, arguments)

    def _if_alive(self, controller, action, arguments):
        if controller is self.controller:
            action(*arguments)

    def _set_timer(self):
        deadline = self.controller and self.controller.next_deadline()
        if deadline is not None:
            delay = max(deadline - (self.timeline.now - self._booted + 100.0), 0.0) + 1e-4
            if self.timeline.now + delay < self._tick_at:
                self._tick_at = self.timeline.now + delay
                self.timeline.after(delay, self._tick, self._tick_at)

    def _tick(self, due):
        if due == self._tick_at:
            self._tick_at = math.inf
            if self.controller and (deadline := self.controller.next_deadline()) is not None:
                self.tell(TICK) if deadline <= self.now().steady_s else self._set_timer()
