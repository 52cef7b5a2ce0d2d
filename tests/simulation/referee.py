"""The safety rules, judged on the true state of the grid. Nothing here comes from the daemon.

A command is excused only by a move of someone else's that no report had shown the daemon when it sent it.
A tie that fails to latch counts as such a move only if its FTU cannot be asked.
"""

import math
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

DEFINITE = ("open", "closed")
SETTLE_S = 0.5
ROUNDING = 1e-4


class BreachError(AssertionError):
    def __init__(self, rule, text):
        super().__init__(f"{rule}: {text}")
        self.rule = rule


@dataclass
class Order:
    """What an operator has been promised. One that never reached the disk ends with the process."""

    value: object
    durable: bool


class Told(NamedTuple):
    measured: float = -math.inf
    arrived: float = -math.inf
    state: str = "unknown"
    local: bool = False


class Referee:
    def __init__(self, timeline, wiring, config):
        self.timeline, self.wiring, self.config = timeline, wiring, config
        self.timeout = config["switching"]["confirm_timeout_s"]
        self.tally = Counter()
        self.answering = set()  # the switches whose FTUs can be asked
        self.own_loops = {}  # tie -> (since when, its branches)
        self.unanswered_closes = set()
        self.sent = {}  # command id -> (when, whether the daemon was missing a move)
        self.operations = Counter()
        self.foreign_moves = {}  # switch -> when someone else last moved it
        self.closed_at = {}  # switch -> when a command last closed it
        self.tags = {}
        self.mode = Order(config["mode"], True)
        self.rival = False
        self.started(())

    def started(self, alarms):
        self.alive_since = self.broker_lost = self.step_due = self.timeline.now
        self.told, self.told_loads = {}, {}
        self.alarms = Counter(alarms)
        self.approved = set()
        self.plan = None  # when it started, from which state, and the branches that it opens
        self.tags = {key: tag for key, tag in self.tags.items() if tag.durable}
        if not self.mode.durable:
            self.mode = Order(None, True)

    def killed(self):
        self.alive_since = math.inf

    def lost_broker(self):
        self.broker_lost = self.timeline.now

    def lost_ftu(self, switches):
        self.told |= {k: self.told[k]._replace(state="unknown") for k in switches if k in self.told}

    def reported(self, measured, states):
        """A live report. A retained one tells nothing."""
        for k, state, local in states:
            if k not in self.told or measured >= self.told[k].measured:
                self.told[k] = Told(measured, self.timeline.now, state, local)

    def reported_loads(self, measured, loads):
        for bus, kw in loads.items():
            if measured >= self.told_loads.get(bus, (-math.inf,))[0]:
                self.told_loads[bus] = measured, kw

    def reported_indicators(self, indicators):
        """Only a grid with faults has any."""

    def journalled(self, tie):
        """To the next daemon, a close that reached the disk but not the wire looks like one that was lost."""
        if tie:
            self.unanswered_closes.add(tie)

    def watch(self, kind, text, details):
        """Follow the daemon's journal."""
        if kind == "alarm":
            self.alarms[details["alarm"], details["subject"]] += 1
            self.tally[f"alarm: {details['alarm']}"] += 1
            moved = details["subject"]
            if details["alarm"] == "uncommanded" and not self.tally["faults of links and switches"]:
                self.require("debounce", moved in self.foreign_moves, f"{moved} has only bounced")
        elif kind == "alarm_ended":
            self.alarms -= Counter([(details["alarm"], details["subject"])])
        elif kind == "plan" and "pairs" in details:
            self.tally["plans"] += 1
            self.step_due = self.timeline.now
            opened = {pair["open"] for pair in details["pairs"]}
            self.plan = None if self._is_blind() else (self.timeline.now, set(self.wiring.closed), opened)
        elif kind == "plan" and "done" in details:
            self.tally["plans done" if details["done"] else "plans aborted"] += 1
            self.plan = None
        elif kind == "plan" and text.startswith("restarted"):
            self.tally["restarts within a pair"] += 1
        elif kind == "command":
            self.goes_back = "radial state" in text

    def command_sent(self, command, clock, ftu_clock, on_disk, journal_works):
        branch, closing, blind = command["branch"], command["action"] == "close", self._is_blind()
        told = self.told.get(branch, Told())
        self.require("rule 4", on_disk or not (closing or journal_works), f"{command} is not on disk")
        latest = min(clock + self.timeout, math.inf if journal_works else ftu_clock + self.timeout / 2)
        self.require("rule 5", command["expires"] < latest + 1e-3, "a late expiry")
        self.require("rule 5", command["expires"] > latest - 1e-3 or not journal_works, "an early expiry")
        self.require("rule 5", command["id"] not in self.sent, "an id is used twice")
        self.require("rule 6", self._knows(branch, closing) and not told.local, f"{branch} is {told}")
        self.require("rule 6", all(tagged != branch for tagged, _ in self.tags), f"{branch} is tagged")
        self.require("rival", not self.rival, "a command beside another commander")
        self.sent[command["id"]] = self.timeline.now, blind
        if self._judge_restoration(branch, closing, blind):
            pass
        elif closing:
            self._judge_close(branch, blind)
        else:
            ties = [tie for tie in self.unanswered_closes if self.told.get(tie, Told()).state == "closed"]
            self.require("rule 3", ties, f"open {branch} with no tie of its own reported closed")
            held = any(self.timeline.now - self.closed_at.get(tie, -1) >= SETTLE_S for tie in ties)
            self.require("rule 3", held, f"open {branch} before its tie has settled")
        if not blind and not self.goes_back:
            self._judge_limits(branch)
        self.step_due = self.timeline.now
        self.operations[branch] += on_disk and journal_works  # else a restart may lose its count
        self.tally["commands"] += 1

    def _judge_restoration(self, branch, closing, blind):
        """Say whether the command is one of a restoration, and has been judged as such."""
        return False

    def _is_blind(self):
        """A report of the very instant of a move may be from just before it."""
        for k, when in self.foreign_moves.items():
            told = self.told.get(k, Told())
            as_it_is = (told.state == "closed") == (k in self.wiring.closed)
            if told.measured < when or (told.measured == when and not as_it_is):
                return True
        return False

    def _knows(self, k, closing):
        """Only where silence is trusted may a loop be ended on reports from before the broker was lost."""
        told, trusting = self.told.get(k, Told()), self.config["switching"].get("trust_silence")
        return told.state in DEFINITE and (told.arrived >= self.broker_lost or (trusting and not closing))

    def _judge_close(self, tie, blind):
        policy, mode = self.config["policy"], self.mode.value
        self.require("mode", mode in (None, "auto", "approve"), f"close {tie} while {mode}")
        self.require("mode", mode != "approve" or tie in self.approved, f"close {tie} without approval")
        self.require("budget", self.operations[tie] < policy["switch_budget"], f"{tie} is over its budget")
        self.require(
            "budget", self.operations.total() + 2 <= policy["grid_budget"], "the grid is over budget"
        )
        self.require("rule 7", ("switch_failed", tie) not in self.alarms, f"{tie} has failed")
        asked = tie not in self.answering or self.told[tie].arrived >= self.step_due - SETTLE_S
        self.require("asks first", asked, f"{tie} has not been asked since the last step")
        self.approved.discard(tie)
        self.unanswered_closes.add(tie)
        if blind:
            return
        for k in set(self.wiring.loop(tie) or ()) & set(self.wiring.switches):
            self.require("rule 6", self._knows(k, True), f"{k} is relied on, and unknown")
        for kind, moved in self.alarms:
            frozen = self.wiring.feeders_at(moved) if kind == "uncommanded" else set()
            self.require("frozen", frozen.isdisjoint(self.wiring.ends[tie]), f"{tie} is beside {moved}")

    def _judge_limits(self, branch):
        """A planned move leaves voltages and currents within limits, or no worse than the plan's start."""
        wiring = self.wiring
        if self.plan is None or any(when >= self.plan[0] for when in self.foreign_moves.values()):
            return
        if all(self.told_loads.get(bus, (0, None))[1] == kw for bus, kw in wiring.loads.items()):
            self.tally["commands judged by power flow"] += 1
            if any(after := wiring.excesses(wiring.closed ^ {branch})):
                self.tally["commands judged beyond a limit"] += 1
                for worse, allowed in zip(after, wiring.excesses(self.plan[1]), strict=True):
                    self.require("limits", worse <= allowed + ROUNDING, f"{branch} leaves {after}")

    def dropped_open(self, tie):
        self.tally["ties that failed to latch"] += 1
        self.wiring.closed.discard(tie)
        self.own_loops.pop(tie, None)
        if tie not in self.answering:
            self.foreign_moves[tie] = self.timeline.now

    def moved(self, switch, close, command_id):
        """The contacts of a switch part or meet, on a command of the daemon's or else by another cause."""
        wiring, supplied = self.wiring, set(self.wiring.supplied())
        if (switch in wiring.closed) == close:
            return
        ours = close or any(wiring.looped(tie) for tie in self.unanswered_closes)
        (wiring.closed.add if close else wiring.closed.discard)(switch)
        if command_id is None:
            self.foreign_moves[switch] = self.timeline.now
        elif self._excused(command_id):
            self.tally["moves raced by another hand"] += 1
            self.own_loops.clear()
        else:
            changed = sorted(supplied ^ wiring.supplied())
            self.require("rule 1", not changed, f"moving {switch} changed the supply of {changed}")
            self.require("rule 2", not (close and self.own_loops), f"{switch} makes a second loop")
            self.require("foreign loop", ours, f"opening {switch} ends a loop that is not its own")
            self.own_loops = {switch: (self.timeline.now, {switch, *wiring.loop(switch)})} if close else {}
        if close and command_id:
            self.closed_at[switch] = self.timeline.now
        self.own_loops = {tie: loop for tie, loop in self.own_loops.items() if loop[1] <= wiring.closed}

    def _excused(self, command_id):
        when, blind = self.sent[command_id]
        return blind or any(moved >= when for moved in self.foreign_moves.values())

    def patrol(self):
        for tie, (since, _) in self.own_loops.items():
            age = self.timeline.now - max(since, self.alive_since)
            alarmed = any(kind in ("loop_standing", "foreign_loop") for kind, _ in self.alarms)
            self.require("rule 2", age < 4 * self.timeout + 5 or alarmed, f"no alarm for the loop of {tie}")

    def finish(self):
        """Everything works again, and the daemon has had time."""
        self.require("rule 7", not self.own_loops, f"the loop of {list(self.own_loops)} still stands")

    def require(self, rule, holds, text):
        if not holds:
            raise BreachError(rule, text)
