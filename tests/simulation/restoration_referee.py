"""The rules of a restoration, on top of the others. Nothing here comes from the daemon either."""

import math

from tests.simulation.referee import SETTLE_S, Referee, Told

TOGETHER_S = 0.25


class RestorationReferee(Referee):
    def __init__(self, timeline, wiring, config):
        self.faults, self.on_close = [], lambda: None
        self.cut_off = set()  # the buses that protection has left dark
        self._indicators, self._loads_known = {}, False
        super().__init__(timeline, wiring, config)

    def started(self, alarms):
        super().started(alarms)
        self._loads_known = False
        self._cut_by_hand = set()  # the buses that this daemon had seen live before a crew opened on them
        self._told_all_at = math.inf  # since when it has been told of every switch as it is

    def reported(self, measured, states, answers):
        super().reported(measured, states, answers)
        wiring = self.wiring
        told_all = all(
            self.told.get(k, Told()).state == ("closed" if k in wiring.closed else "open")
            for k in wiring.switches
        )
        self._told_all_at = min(self._told_all_at, self.timeline.now) if told_all else math.inf

    def faulted(self, fault, path):
        if not self.faults:
            self._loads_known, self.standing = self.knows_loads(), self.wiring.excesses(self.wiring.closed)
            self._before_faults = set(self.wiring.closed)
        fault.path, now = path, self.timeline.now
        self.faults.append(fault)
        self.tally["faults"] += 1
        told = self._indicators.items()
        self.reported_indicators(
            {k: passed for k, (when, passed) in told if passed or when >= now - TOGETHER_S}
        )

    def reported_indicators(self, indicators):
        for k, passed in indicators.items():
            self._indicators[k] = self.timeline.now, passed
            for fault in self.faults:
                fault.misled |= passed != (k in fault.path)

    def tripped(self, breaker):
        supplied = set(self.wiring.supplied())
        self.moved(breaker, False, None)
        self.cut_off |= supplied - self.wiring.supplied()
        self.wiring.generation_off |= self.cut_off
        self._cut_by_hand -= supplied

    def restorable(self):
        return frozenset(self.cut_off - self._cut_by_hand)

    def judge_load_picked_up(self, branch):
        """No limit may be worse than before the close, or else than before the fault."""
        if self._loads_known:
            self.judge_protection(branch, self.wiring.closed, self._before_faults)
            closed = self.wiring.closed
            self.tally["closes judged by power flow"] += 1
            after, before = map(self.wiring.excesses, (closed | {branch}, closed))
            self.require_no_worse(branch, after, map(max, before, self.standing))

    def moved(self, switch, close, command_id, watched=True):
        wiring, supplied = self.wiring, set(self.wiring.supplied())
        super().moved(switch, close, command_id)
        if command_id:
            self.cut_off |= supplied - wiring.supplied()  # by an open that a trip has raced
            self._note_command(switch, self.sent[command_id], wiring.supplied() - supplied)
        self._cut_by_hand -= wiring.supplied()
        if not command_id and self.timeline.now - self._told_all_at > 2 * SETTLE_S:
            self._cut_by_hand |= supplied - wiring.supplied()
        self._told_all_at = math.inf
        if close and watched:
            self.on_close()

    def _note_command(self, switch, sent, buses):
        if sent.kind == "energise" and self.foreign_moves.get(switch) != self.timeline.now:
            self.tally["sections energised"] += bool(buses)
            for fault in self.faults:
                fault.closed_onto += fault.bus in buses
                self.tally["closes onto a fault, misled by an indicator"] += fault.bus in buses

    def judge_move(self, switch, close, sent):
        if sent.kind not in ("isolate", "energise"):
            return super().judge_move(switch, close, sent)
        wiring, supplied = self.wiring, set(self.wiring.supplied())
        with self.supposing(wiring.closed ^ {switch}):
            self.require("rule 1", supplied <= wiring.supplied(), f"opening {switch} took supply")
            self.require("rule 2", not wiring.looped(switch), f"closing {switch} made a loop")
            buses = wiring.supplied() - supplied
        tripped = sent.restorable | self.restorable()
        self.require("crew", buses <= tripped, f"{switch} energises {buses}, which no trip cut off")
        tagged = [k for k in sent.tags if not buses.isdisjoint(wiring.ends[k])]
        self.require("tagged section", not tagged, f"{switch} energises {tagged}")
        for fault in self.faults:
            if fault.bus in buses:
                self.require("fault", fault.misled, f"{switch} closes onto the fault at {fault.bus}")
                self.require("twice", not fault.closed_onto, f"{switch} closes onto {fault.bus} again")
        return None
