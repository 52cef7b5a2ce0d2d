"""The rules of a restoration, on top of the others. Nothing here comes from the daemon either."""

import math

from tests.simulation.referee import ROUNDING, SETTLE_S, Referee, Told

TOGETHER_S = 0.25


class RestorationReferee(Referee):
    def __init__(self, timeline, wiring, config):
        self.faults, self.on_close = [], lambda: None
        self.cut_off = set()  # the buses that protection has left dark
        self.restoring = False
        self.single_moves = {}  # switch -> the tags that stood when it was commanded
        self.single_commands, self._single = set(), False
        self._indicators, self._loads_known = {}, False
        super().__init__(timeline, wiring, config)

    def started(self, alarms):
        super().started(alarms)
        self.restoring = self._loads_known = False
        self._cut_by_hand = set()  # the buses that this daemon had seen live before a crew opened on them
        self._told_all_at = math.inf  # since when it has been told of every switch as it is

    def reported(self, measured, states):
        super().reported(measured, states)
        wiring = self.wiring
        told_all = all(
            self.told.get(k, Told()).state == ("closed" if k in wiring.closed else "open")
            for k in wiring.switches
        )
        self._told_all_at = min(self._told_all_at, self.timeline.now) if told_all else math.inf

    def faulted(self, fault, path):
        if not self.faults:
            self._loads_known = all(
                self.told_loads.get(bus, (0, None))[1] == kw for bus, kw in self.wiring.loads.items()
            )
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
        self._cut_by_hand -= supplied

    def watch(self, kind, text, details):
        super().watch(kind, text, details)
        if kind == "plan" and "aim" in details:
            self.tally["restorations" if details["aim"] == "restore" else "returns to normal"] += 1
            self.step_due, self.restoring = self.timeline.now, True
            self.require("mode", self.mode.value != "approve" or details["approved_by"], "no approval")
            self.require(
                "mode", details["aim"] == "restore" or details["approved_by"], "a return, unapproved"
            )
        elif kind == "plan" and "done" in details:
            self.restoring = False
        elif kind == "command":
            self._single = "restore supply" in text or "without supply" in text

    def _judge_restoration(self, branch, closing, blind):
        if not self.restoring or not (closing or self._single):
            return False
        self.require(
            "mode", self.mode.value in (None, "auto", "approve"), f"{branch} while {self.mode.value}"
        )
        if not self._single:
            self.unanswered_closes.add(branch)
            return True
        wiring = self.wiring
        self.single_moves[branch] = {k for k, _ in self.tags if k in wiring.closed}
        if closing and not blind and self._loads_known:
            self.tally["closes judged by power flow"] += 1
            after, before = wiring.excesses(wiring.closed | {branch}), wiring.excesses(wiring.closed)
            within = all(now <= was + ROUNDING for now, was in zip(after, before, strict=True))
            self.require("limits", within, f"{branch} leaves {after}")
        self.single_commands.add(next(reversed(self.sent)))
        return True

    def moved(self, switch, close, command_id, watched=True):
        wiring, supplied = self.wiring, set(self.wiring.supplied())
        if command_id not in self.single_commands:
            super().moved(switch, close, command_id)
            if command_id:  # the open of a pair that a trip has raced
                self.cut_off |= supplied - wiring.supplied()
        elif (switch in wiring.closed) != close:
            (wiring.closed.add if close else wiring.closed.discard)(switch)
            self.closed_at[switch] = self.timeline.now
            if self._excused(command_id):
                self.tally["moves raced by another hand"] += 1
                self.cut_off |= supplied - wiring.supplied()
                if close and wiring.looped(switch):  # a crew gave supply first, and the loop is the daemon's
                    self.unanswered_closes.add(switch)
            else:
                self.require("rule 1", supplied <= wiring.supplied(), f"opening {switch} took supply")
                self.require("rule 2", not wiring.looped(switch), f"closing {switch} made a loop")
                self._judge_energising(switch, wiring.supplied() - supplied)
        self._cut_by_hand -= wiring.supplied()
        if not command_id and self.timeline.now - self._told_all_at > 2 * SETTLE_S:
            self._cut_by_hand |= supplied - wiring.supplied()
        self._told_all_at = math.inf
        if close and watched:
            self.on_close()

    def _judge_energising(self, switch, buses):
        tripped = self.cut_off - self._cut_by_hand
        self.require("crew", buses <= tripped, f"{switch} energises {buses}, which no trip cut off")
        tagged = [k for k in self.single_moves[switch] if not buses.isdisjoint(self.wiring.ends[k])]
        self.require("tagged section", not tagged, f"{switch} energises {tagged}")
        self.tally["sections energised"] += bool(buses)
        for fault in self.faults:
            if fault.bus in buses:
                fault.closed_onto += 1
                self.tally["closes onto a fault, misled by an indicator"] += 1
                self.require("fault", fault.misled, f"{switch} closes onto the fault at {fault.bus}")
                self.require("twice", fault.closed_onto == 1, f"{switch} closes onto {fault.bus} again")
