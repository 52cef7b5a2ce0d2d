"""The policy's strategy: the daemon's own controller in `auto` mode, in virtual time.

The field is ideal: a switch obeys at once. Every load is measured at the start of each step, or else comes
with the coverage and the errors of its estimate.
The solver's answer for each step has been found already, and serves every policy that is free to reach it.
"""

from collections import deque
from collections.abc import Iterable
from functools import cache, partial

from sda_daemon.control import Controller, Mode, Now, Settings
from sda_daemon.control.effects import Interrogate, Prepare, Send, Solve
from sda_daemon.control.events import Doubt, Event, Prepared, Scan, Solved, SolveFailed, Tick
from sda_daemon.errors import NoSolutionError
from sda_daemon.grid import Network
from sda_daemon.grid.network import Bools
from sda_daemon.solver import LOSS, Result, Solver, order_between
from sda_daemon.solver.trace import Trace
from sda_daemon.study import baselines
from sda_daemon.study.measured.estimate import KnownErrors
from sda_daemon.study.outcome import Strategy
from sda_daemon.study.track import StudyCase, Track


def under_policy(case: StudyCase, settings: Settings, solved: Iterable[baselines.SolvedStretch]) -> Strategy:
    run = _Run(case, settings)
    for step, best in enumerate(baselines.best_states(solved)):
        run.live_through(step, best)
    return run.track.strategy("policy")


class _Run:
    def __init__(self, case: StudyCase, settings: Settings) -> None:
        # A profile is the truth, however far apart its steps are and however unlike the file's loads.
        lenient = {"stale_after_s": 2 * float(case.profiles.durations_s.max()), "plausible_factor": 1e12}
        telemetry = settings.telemetry.model_copy(update=lenient)
        settings = settings.model_copy(update={"mode": Mode.AUTO, "telemetry": telemetry})
        self.track = Track(case)
        self._case, self._step = case, 0
        self._errors = KnownErrors(case.estimate) if case.estimate else None
        self._best = case.network.closed
        self._failure: SolveFailed | None = None  # of this step
        self._controller = Controller(case.network, settings)
        self._solver = Solver(tie_limits=self._controller.tie_limits)
        self._start_s = float(case.profiles.times_s[0])

    def live_through(self, step: int, best: Bools) -> None:
        """Report the step's loads, then wake the controller whenever it asks, until the next step."""
        network, self._best, self._failure = self._case.at(step, self.track.closed), best, None
        duration_s = float(self._case.profiles.durations_s[step])
        now_s = since_s = float(self._case.profiles.times_s[step]) - self._start_s
        end_s = now_s + duration_s
        self._step, scan = step, Scan(network.load_kva, network.closed)
        if (estimate := self._case.estimate) and self._errors:
            doubt = Doubt(estimate.seen(step), cache(partial(self._errors.at, step)))
            scan = Scan(estimate.profiles.load_kva(step), network.closed, doubt)
        self._tell(scan, now_s)
        while (deadline_s := self._controller.next_deadline()) is not None and deadline_s < end_s:
            now_s, before = max(now_s, deadline_s), self.track.closed
            self._tell(Tick(), now_s)
            if self.track.closed is not before:
                if now_s > since_s:
                    self.track.add(step, self.track.flow(network), (now_s - since_s) / duration_s)
                network, since_s = network.at(closed=self.track.closed), now_s
        self.track.add(step, self.track.flow(network), (end_s - since_s) / duration_s)

    def _tell(self, event: Event, now_s: float) -> None:
        now, events = Now(now_s, self._start_s + now_s), deque([event])
        while events:
            for effect in self._controller.handle(events.popleft(), now):
                if isinstance(effect, Solve):
                    events.append(self._solve(effect))
                elif isinstance(effect, Prepare):
                    events.append(Prepared(effect.command_id))
                elif isinstance(effect, Interrogate):
                    events.append(Scan(closed=self.track.closed))
                elif isinstance(effect, Send):
                    events.append(self._obey(effect))

    def _solve(self, effect: Solve) -> Event:
        if self._failure is not None:  # the controller tries again and again, and the loads are the same
            return self._failure
        try:
            if effect.chosen is None:  # nobody here takes the advice for crews, so that needs no study
                effect = Solve(effect.network, chosen=self._known_answer(effect.network))
            return Solved(effect.answer(self._solver))
        except NoSolutionError as error:
            self._failure = SolveFailed(str(error))
            return self._failure

    def _known_answer(self, network: Network) -> Result | None:
        """The way to the step's best state, unless a spent budget or an unsafe pair stands in it."""
        moves = self._best != network.closed
        if (moves & ~network.switchable).any() or not (start := self.track.flow(network)).converged:
            return None
        end = self.track.flow(network.at(closed=self._best)) if moves.any() else start
        if LOSS.best(start, [end, start]) is not end:
            return None
        plan = order_between(start, self._best, self._controller.tie_limits)
        return Result(start, end, plan, Trace()) if plan.blocked is None else None

    def _obey(self, effect: Send) -> Event:
        closed = self.track.closed.copy()
        closed[self._case.network.branch_index[effect.command.branch]] = effect.command.action == "close"
        self.track.switch(self._step, closed)
        return Scan(closed=closed)
