"""What befalls a running daemon. Each mishap also arranges its own end, so that plans go on being made."""

from sda_daemon.control import Mode, events
from tests.simulation.referee import Promise


class Mishaps:
    def __init__(self, rng, timeline, referee, field, host, only=()):
        self.rng, self.timeline, self.referee, self.field, self.host = rng, timeline, referee, field, host
        self.wiring, self.timeout = field.wiring, field.timeout
        self.mode = Mode(referee.mode.value)
        every = [
            *[self.crash, self.break_switch, self.fill_disk] * 2,
            *(self.lose_broker, self.cut_off_ftu, self.jump_clock, self.move_by_hand),
            *(self.go_local, self.tag, self.stop, self.change_mode, self.meet_rival),
            *(self.unlatch, self.slow_down, self.shift_loads),
        ]
        # An episode with few kinds of fault meets their rare combinations sooner than one with all.
        self.kinds = rng.sample(every, rng.choice((2, 3, 5, len(every))))
        self.chance = rng.choice((0.05, 0.15, 0.4))
        if only:
            self.kinds, self.chance = [getattr(self, name) for name in only], 0.5
        host.crash_chance = 0.03 if self.crash in self.kinds else 0.0
        host.on_crash, host.on_command = self.crash, self.around_command

    def around_command(self, command):
        """Strike while a command is on its way, while it acts, or while its fate is in doubt."""
        while self.rng.random() < self.chance:
            delay = self.rng.choice((0.005, 0.1, self.timeout, 3 * self.timeout)) * self.rng.random()
            self.timeline.after(delay, self.strike, command["branch"])
        if self.chance and not self.host.journal_works and self.rng.random() < 0.4:
            self.timeline.after(0.001, self.crash)  # the next daemon knows nothing of this command

    def strike(self, near=None):
        if self.chance:
            loop = [k for k in (near and self.wiring.loop(near)) or () if k in self.field.switches]
            k = self.rng.choice([near] * len(loop) + loop or self.wiring.switches)
            kind = self.rng.choice(self.kinds)
            self.timeline.log("MISHAP", kind.__name__, k)
            self.referee.tally.update((f"mishap: {kind.__name__}", "faults of links and switches"))
            kind(k)

    def calm_down(self):
        self.chance = self.host.crash_chance = self.host.slow_chance = self.field.noise = 0.0
        self.field.spiteful = False

    def clear_alarms(self):
        if any(kind in ("switch_failed", "uncommanded") for kind, _ in self.referee.alarms):
            self.host.tell(events.Clear(None, "operator"))

    def send_crew(self):
        """A crew puts right what other hands have done, which the daemon leaves alone."""
        if not self.referee.foreign_moves:
            return
        for k in self.wiring.switches:
            supplied = self.wiring.supplied()
            restores = (
                k not in self.wiring.closed and sum(end in supplied for end in self.wiring.ends[k]) == 1
            )
            if restores or (not self.referee.own_loops and self.wiring.looped(k)):
                self.field.move_by_hand(k)

    def approve(self):
        plan = self.host.controller and self.host.controller.view(self.host.now())["plan"]
        if plan and plan["approvable"]:
            self.host.tell(events.Approve(plan["id"], "operator"))

    def crash(self, _=None):
        self.host.kill()
        self.referee.tally["faults of links and switches"] += 1
        self.timeline.after(
            self.rng.choice((0.01, 0.3, 3)) * self.timeout * self.rng.random(), self.host.start
        )

    def break_switch(self, k):
        switch = self.field.switches[k]
        switch.fault = self.rng.choice(("deaf", "refuses", "stuck", "jams"))
        self._later(setattr, switch, "fault", None, longest=8)

    def deafen_all(self, _):
        for switch in self.field.switches.values():
            switch.fault = "deaf"
            self.timeline.after(60 * self.timeout, setattr, switch, "fault", None)

    def unlatch(self, _):
        for k in self.wiring.ends.keys() - self.wiring.closed:
            self.field.switches[k].fault = "unlatches"
        self._later(self._mend_switches, "unlatches", longest=4)

    def slow_down(self, _):
        self.host.slow_chance = 0.3
        self._later(setattr, self.host, "slow_chance", 0.0, longest=6)

    def shift_loads(self, _):
        self.field.shift_loads()

    def lose_broker(self, _):
        self.host.connect(False)
        self._later(self.host.connect, True)

    def blink(self, _):
        """The disk is slow, and the broker is lost for a moment only."""
        self.slow_down(_)
        self.host.connect(False)
        self.timeline.after(0.1, self.host.connect, True)

    def hide_all_but_a_bounce(self, _):
        """From now on a switch jams as it opens, and of all that it shows only the bounce is reported."""
        self.host.on_command = self._hide_open

    def work_on(self, _):
        """A crew mends the fault, resets the breaker, and opens it again to go on working."""
        self._reset(open_after_s=3)

    def work_unseen(self, _):
        """The same while no daemon runs."""
        self.host.kill()
        self._reset(open_after_s=0.1)
        self.timeline.after(1, self.host.start)

    def cut_off_ftu(self, k):
        """Its switch may move meanwhile, while the broker retains the old position."""
        will = self.rng.random() < 0.5
        self.field.cut_off(self.field.switches[k].ftu, self.rng.uniform(0, 6) * self.timeout, will)
        if self.rng.random() < 0.3:
            self.field.move_by_hand(k)

    def jump_clock(self, _):
        self.host.clock_error = self.rng.choice((-1, 1)) * self.rng.choice((2, 8, 25, 100, 400))
        self._later(setattr, self.host, "clock_error", 0.0)

    def fill_disk(self, _):
        self.host.journal_works = False
        self._later(self.host.mend_journal, longest=6)

    def restart_behind_ftus(self, _):
        """From now on an open fails as the disk fills. The next is unjournalled, and the daemon dies."""
        self.host.on_command = self._around_open

    def move_by_hand(self, k):
        self.field.move_by_hand(k)

    def go_local(self, k):
        self._set_local(k, True)
        self._later(self._set_local, k, False)

    def tag(self, k):
        owner = self.rng.choice(("ann", "bo"))
        if self.host.tell(events.Tag(k, owner, "work")):
            self.referee.tags[k, owner] = Promise(None, self.host.is_written)
        self._later(self.untag, k, owner, longest=6)

    def untag(self, k, owner):
        self.referee.tags.pop((k, owner), None)
        self.host.tell(events.Untag(k, owner))

    def halt(self):
        self._order(events.Stop("operator"), "stopped")

    def stop(self, _):
        self.halt()
        self._later(self.resume)

    def change_mode(self, _):
        mode = self.rng.choice(list(Mode))
        self._order(events.SetMode(mode, "operator"), mode.value)
        self._later(self.resume)

    def resume(self):
        self._order(events.SetMode(self.mode, "operator"), self.mode.value)

    def meet_rival(self, _):
        self._set_rival("another daemon commands")
        self._later(self._set_rival, None)

    def _around_open(self, command):
        if command["action"] != "open" or not self.chance:
            return
        host, after, switch = self.host, self.timeline.after, self.field.switches[command["branch"]]
        if host.journal_works:
            switch.fault, host.journal_works = "deaf", False
            after(1.5 * self.timeout, setattr, switch, "fault", None)
            after(8 * self.timeout, host.mend_journal)
        else:
            after(0.001, self._restart_behind)
            after(self.rng.uniform(0.9, 1.2) * self.timeout, self._lose_arrival, switch)

    def _reset(self, open_after_s):
        self.referee.faults.clear()
        for breaker in [k for k, switch in self.field.switches.items() if switch.lockout]:
            self.field.move_by_hand(breaker)
            self.timeline.after(open_after_s, self._open_for_work, breaker)

    def _open_for_work(self, breaker):
        supplied = set(self.wiring.supplied())
        self.field.move_by_hand(breaker)
        self.referee.cut_off -= supplied - self.wiring.supplied()

    def _hide_open(self, command):
        k, field = command["branch"], self.field
        if command["action"] == "open" and self.chance:
            field.switches[k].fault = "jams"
            field.loses = lambda states: any(each == k and state != "closed" for each, state, _ in states)
            self.timeline.after(8 * self.timeout, setattr, field, "loses", lambda states: False)
            self.timeline.after(self.timeout, self._mend_switches, "jams")

    def _restart_behind(self):
        """The clock comes back as far behind as still lets some FTU take a command."""
        self.host.kill()
        self.host.clock_error = min(ftu.skew for ftu in self.field.ftus) - self.timeout + 0.2
        self.timeline.after(0.01, self.host.start)
        self.timeline.after(5 * self.timeout, setattr, self.host, "clock_error", 0.0)

    def _lose_arrival(self, switch):
        """A switch on its way is reported twice, a settle time apart, and its arrival not at all."""
        if switch.moving:
            ftu, after = switch.ftu, self.timeline.after
            self.field.report(ftu)
            after(0.6, self.field.report, ftu)
            after(0.61, setattr, ftu, "cut_off_until", self.timeline.now + 0.7 * self.timeout)

    def _mend_switches(self, fault):
        for switch in self.field.switches.values():
            switch.fault = None if switch.fault == fault else switch.fault

    def _order(self, event, mode):
        if self.host.controller:
            self.referee.mode = Promise(None, True)  # an order that gets no reply may or may not stand
            if self.host.tell(event):
                self.referee.mode = Promise(mode, self.host.is_written)

    def _set_rival(self, reason):
        self.referee.rival = reason is not None
        self.host.tell(events.Rival(reason))

    def _set_local(self, k, local):
        self.field.switches[k].local = local
        self.field.report(self.field.switches[k].ftu)

    def _later(self, action, *arguments, longest=3):
        self.timeline.after(self.rng.uniform(0, longest) * self.timeout, action, *arguments)
