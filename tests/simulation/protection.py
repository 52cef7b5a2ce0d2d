"""Short circuits, the breakers that clear them, and the indicators that see them pass."""

from dataclasses import dataclass, field


@dataclass(eq=False)
class ShortCircuit:
    bus: str
    since: float
    path: set = field(default_factory=set)  # the branches that carried its current at the first trip
    misled: bool = False  # the daemon was told something untrue of an indicator
    closed_onto: int = 0


class Relays:
    """Each feeder's head is its breaker. It trips within 0.15 s, may reclose twice, and then locks out."""

    def __init__(self, rng, timeline, referee, field, wrong=None, fitted=None):
        self.rng, self.timeline, self.referee, self.field = rng, timeline, referee, field
        self.wiring, self._tripping = field.wiring, set()
        # The chance that an indicator says the opposite, and the share of the switches that have one.
        self.wrong = rng.choice((0, 0, 0.1)) if wrong is None else wrong
        fitted = fitted or rng.choice((1, 1, 0.7, 0.3))
        for switch in field.switches.values():
            switch.passed = False if rng.random() < fitted else None
        self.pulses = False  # the indicators reset by themselves
        self.longest_lag_s = 0.0  # by which a breaker's contact reports after its current has fallen
        field.dark_meters_read_zero, referee.on_close = True, self.watch

    def strike(self):
        if live := sorted(self.wiring.supplied() - {""} - {each.bus for each in self.referee.faults}):
            fault = ShortCircuit(self.rng.choice(live), self.timeline.now)
            self.timeline.log("FAULT at", fault.bus)
            self.referee.faulted(fault, set(self._path(fault)))
            self.watch(shots=self.rng.choice((0, 0, 1, 2)))

    def repair(self):
        self.referee.faults.clear()
        self._reset()

    def _reset(self):
        for switch in self.field.switches.values():
            switch.passed = None if switch.passed is None else False
        self._report()

    def watch(self, shots=0):
        """A switch has closed, or a fault has struck."""
        for fault in self.referee.faults:
            if (path := self._path(fault)) and path[-1] not in self._tripping:
                self._tripping.add(path[-1])
                for k, switch in self.field.switches.items():
                    if switch.passed is not None:
                        switch.passed |= (k in path) != (self.rng.random() < self.wrong)
                if self.pulses:
                    self._report()
                    self.timeline.after(self.rng.choice((0.02, 0.5, 3)), self._reset)
                self.timeline.after(self.rng.uniform(0.03, 0.15), self._trip, path[-1], shots)

    def _path(self, fault):
        found, bus, path = self.wiring.reach(""), fault.bus, []
        while found.get(bus):
            branch, bus = found[bus]
            path.append(branch)
        return path

    def _trip(self, breaker, shots):
        self._tripping.discard(breaker)
        self.timeline.log("trips:", breaker, "and recloses" if shots else "and locks out")
        self.referee.tripped(breaker)
        if self.longest_lag_s and not shots:
            self._report()
            return self.timeline.after(
                self.rng.uniform(0, self.longest_lag_s), self._show_trip, breaker, shots
            )
        return self._show_trip(breaker, shots)

    def _show_trip(self, breaker, shots):
        self.field.switches[breaker].lockout = not shots
        self.field.show(breaker, False, moving=False)
        self._report()
        if shots:
            self.timeline.after(self.rng.choice((0.3, 2, 8)), self._reclose, breaker, shots - 1)
        self.watch()  # a loop may feed it still

    def _reclose(self, breaker, shots):
        self.referee.moved(breaker, True, None, watched=False)
        self.field.show(breaker, True, moving=False)
        self.watch(shots)

    def _report(self):
        for ftu in self.field.ftus:
            self.field.report(ftu, loads=True)
