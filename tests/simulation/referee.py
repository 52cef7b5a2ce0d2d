"""The safety rules, judged on the true state of the grid. Nothing here comes from the daemon.

It has one excuse: another hand moved a switch after the report that the daemon had asked for was read, or
after the command had left. The command must then keep every rule with that move undone.
"""

import math
from collections import Counter, defaultdict
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

DEFINITE = ("open", "closed")
SETTLE_S = 0.5
ROUNDING = 1e-4
TRIFLES = (0.001, 0.01)
"""By which a voltage or a loading that is outside its limit already may get worse."""
REMEMBERED_S = 100
"""A report that is no later than the quickest of this long cannot be told from a slow clock."""


class BreachError(AssertionError):
    def __init__(self, rule, text):
        super().__init__(f"{rule}: {text}")
        self.rule = rule


@dataclass
class Promise:
    """What an operator has been told. One that never reached the disk ends with the process."""

    value: object
    durable: bool


class Told(NamedTuple):
    measured: float = -math.inf
    arrived: float = -math.inf
    state: str = "unknown"
    local: bool = False


class Sent(NamedTuple):
    when: float
    kind: str  # of its step, or "back" for a way back to radial
    closed: frozenset  # as the grid was, but for the moves that came after the daemon's answers
    unheard: frozenset  # those moves
    tags: frozenset
    restorable: frozenset  # the buses that a trip had cut off


class Referee:
    def __init__(self, timeline, wiring, config):
        self.timeline, self.wiring, self.config = timeline, wiring, config
        self.timeout = config["switching"]["confirm_timeout_s"]
        self.tally = Counter()
        self.own_loops = {}  # tie -> (since when, its branches)
        self.ties = set()  # that the daemon has told to close
        self.sent, self.last_command = {}, None
        self.operations = Counter()
        self.foreign_moves = {}  # switch -> when someone else last moved it
        self.closed_at = {}  # switch -> when a command last closed it
        self.tags = {}
        self.mode = Promise(config["mode"], True)
        self.rival = self.goes_back = False
        self.expiries = {}  # (switch, action) -> the latest, by the FTU's clock
        self.started(())

    def started(self, alarms):
        self.alive_since = self.broker_lost = self.question_due = self.timeline.now
        self.told, self.told_loads, self.delays = {}, {}, defaultdict(list)
        self.longest_gap, self.news_at = 0.0, {}  # between two reports of an FTU that cannot be asked
        self.alarms = Counter(alarms)
        self.plan = None  # the journal's entry of the one that runs
        self.tags = {key: tag for key, tag in self.tags.items() if tag.durable}
        if not self.mode.durable:
            self.mode = Promise(None, True)

    def killed(self):
        self.alive_since = math.inf

    def lost_broker(self):
        self.broker_lost = self.timeline.now

    def lost_ftu(self, switches):
        self.told |= {k: self.told[k]._replace(state="unknown") for k in switches if k in self.told}

    def reported(self, measured, states, answers):
        """A live report. A retained one tells nothing."""
        now = self.timeline.now
        for k, state, local in states:
            if k not in self.told or measured >= self.told[k].measured:
                if not answers and measured > self.told.get(k, Told()).measured:  # a copy is no news
                    self.longest_gap = max(self.longest_gap, now - self.news_at.get(k, now))
                    self.news_at[k] = now
                self.told[k] = Told(measured, now, state, local)
                self.delays[k].append((now, now - measured))

    def reported_loads(self, measured, loads):
        for bus, kw in loads.items():
            if measured >= self.told_loads.get(bus, (-math.inf,))[0]:
                self.told_loads[bus] = measured, kw

    def reported_indicators(self, indicators):
        """Only a grid with faults has any."""

    def journalled(self, tie):
        """To the next daemon, a close that reached the disk but not the wire looks like one that was lost."""
        if tie:
            self.ties.add(tie)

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
        elif kind == "plan" and "aim" in details:
            counted = {"loss": "plans", "restore": "restorations", "return": "returns to normal"}
            self.tally[counted[details["aim"]]] += 1
            self.plan, self.question_due, self.last_command = details, self.timeline.now, None
            needs_approval = self.mode.value == "approve" or details["aim"] == "return"
            self.require("mode", details["approved_by"] or not needs_approval, "a plan without its approval")
        elif kind == "plan" and "done" in details:
            self.tally["plans done" if details["done"] else "plans aborted"] += 1
            self.plan = None
        elif kind == "plan" and text.startswith("restarted"):
            self.tally["restarts within a pair"] += 1
        elif kind == "command":
            self.goes_back = "radial state" in text

    def command_sent(self, command, clock, ftu_clock, on_disk, journal_works):
        branch, closing, now = command["branch"], command["action"] == "close", self.timeline.now
        steps = self.plan["steps"] if self.plan else ()
        kinds = {(step["action"], step["branch"]): step["kind"] for step in steps}
        kind = "back" if self.goes_back else kinds.get((command["action"], branch), "transfer")
        ends_loop = not closing and kind in ("transfer", "back")
        self.require("rule 4", on_disk or (ends_loop and not journal_works), f"{command} is not on disk")
        latest = min(clock + self.timeout, math.inf if journal_works else ftu_clock + self.timeout / 2)
        self.require("rule 5", command["expires"] < latest + 1e-3, "a late expiry")
        self.require("rule 5", command["expires"] > latest - 1e-3 or not journal_works, "an early expiry")
        self.require("rule 5", command["id"] not in self.sent, "an id is used twice")
        reversed_until = self.expiries.get((branch, not closing), -math.inf)
        self.require("rule 5", ftu_clock > reversed_until, f"a copy of the last command may undo {command}")
        self.expiries[branch, closing] = max(command["expires"], self.expiries.get((branch, closing), 0))
        self.require("rule 3", self.has_answered(branch), f"{branch} is {self.told.get(branch)}")
        self.require("rule 6", not self.told[branch].local, f"{branch} is in local control")
        self.require("rule 6", all(tagged != branch for tagged, _ in self.tags), f"{branch} is tagged")
        self.require("rival", not self.rival, "a command beside another commander")
        unheard = frozenset(
            k
            for k, when in self.foreign_moves.items()
            if self.has_answered(k)
            and when >= self.told[k].measured
            and (self.told[k].state == "closed") != (k in self.wiring.closed)
        )
        tags = frozenset(k for k, _ in self.tags if k in self.wiring.closed)
        closed = frozenset(self.wiring.closed ^ unheard)
        sent = self.sent[command["id"]] = Sent(now, kind, closed, unheard, tags, self.restorable())
        with self.supposing(sent.closed):
            self._judge_end_of_loop(branch) if ends_loop else self._judge_beginning(command, kinds)
            if kind == "transfer" and self.plan and self.plan["aim"] == "loss":
                self._judge_limits(branch)
            elif kind == "energise":
                self.judge_load_picked_up(branch)
        self.question_due, self.last_command = now, command["id"]
        self.operations[branch] += on_disk and journal_works  # else a restart may lose its count
        self.tally["commands"] += 1

    def restorable(self):
        return frozenset()

    def has_answered(self, k):
        """Whether a definite position was read for this command, as far as any receiver could tell."""
        told, due = self.told.get(k, Told()), max(self.question_due, self.broker_lost)
        if told.state not in DEFINITE or told.arrived < due:
            return False
        self.delays[k] = [each for each in self.delays[k] if each[0] >= told.arrived - REMEMBERED_S]
        return told.measured >= self.question_due - min(delay for _, delay in self.delays[k]) - 2e-3

    @contextmanager
    def supposing(self, closed):
        actual, self.wiring.closed = self.wiring.closed, set(closed)
        try:
            yield
        finally:
            self.wiring.closed = actual

    def _judge_end_of_loop(self, branch):
        ties = [tie for tie in self.ties if self.told.get(tie, Told()).state == "closed"]
        self.require("rule 3", ties, f"open {branch} with no tie of its own reported closed")
        held = any(self.timeline.now - self.closed_at.get(tie, -1) >= SETTLE_S for tie in ties)
        self.require("rule 3", held, f"open {branch} before its tie has settled")

    def _judge_beginning(self, command, kinds):
        policy, mode, k = self.config["policy"], self.mode.value, command["branch"]
        self.require("mode", mode in (None, "auto", "approve"), f"{command} while {mode}")
        self.require("mode", (command["action"], k) in kinds, f"{command} is no step of a running plan")
        self.require("rule 7", ("switch_failed", k) not in self.alarms, f"{k} has failed")
        if kinds[command["action"], k] != "transfer":
            wiring, supplied = self.wiring, self.wiring.supplied()
            unasked = {other for other in wiring.switches if not self.has_answered(other)} - wiring.closed
            with self.supposing(wiring.closed | unasked):
                live = (wiring.supplied() - supplied) & set(wiring.ends[k])
            self.require("rule 6", not live, f"{live} is dark only if {sorted(unasked)} are open")
            return
        self.ties.add(k)
        for other in set(self.wiring.loop(k) or ()) & set(self.wiring.switches):
            self.require("rule 6", self.has_answered(other), f"{other} is relied on, and has not answered")
        if self.plan["aim"] != "loss":
            return
        self.require("budget", self.operations[k] < policy["switch_budget"], f"{k} is over its budget")
        self.require(
            "budget", self.operations.total() + 2 <= policy["grid_budget"], "the grid is over budget"
        )
        for kind, moved in self.alarms:
            frozen = self.wiring.feeders_at(moved) if kind == "uncommanded" else set()
            self.require("frozen", frozen.isdisjoint(self.wiring.ends[k]), f"{k} is beside {moved}")

    def knows_loads(self):
        return all(self.told_loads.get(bus, (0, None))[1] == kw for bus, kw in self.wiring.loads.items())

    def _judge_limits(self, branch):
        """A planned move leaves voltages and currents within limits, or no worse than the plan's start."""
        wiring, steps = self.wiring, self.plan["steps"]
        opened = {step["branch"] for step in steps if step["action"] == "open"}
        start = wiring.closed - {step["branch"] for step in steps} | opened
        self.judge_protection(branch, start)
        if not self.knows_loads():
            return
        self.tally["commands judged by power flow"] += 1
        if any(after := wiring.excesses(wiring.closed ^ {branch})):
            self.tally["commands judged beyond a limit"] += 1
            self.require_no_worse(branch, after, wiring.excesses(start))

    def judge_protection(self, branch, *starts):
        """Each device reaches its buses and can break a fault, or is no worse than in one of the starts."""
        wiring = self.wiring
        if any(
            self.told.get(k, Told()).state == ("open" if k in wiring.closed else "closed")
            for k in wiring.switches
        ):
            return  # a far switch, which no step asks for, has moved unreported
        after, *before = map(wiring.protection_excesses, (wiring.closed ^ {branch}, *starts))
        self.tally["commands judged by fault currents"] += bool(after)
        for (rule, device), now in after.items():
            if now and None not in (stood := [each[rule, device] for each in before]):
                most = max(stood) + ROUNDING + TRIFLES[1] * any(stood)
                self.require(rule, now <= most, f"{branch} takes {device} {now:.1%} past its limit")

    def require_no_worse(self, branch, after, start):
        for now, was, trifle in zip(after, start, TRIFLES, strict=True):
            self.require("limits", now <= was + ROUNDING + trifle * (was > 0), f"{branch} leaves {after}")

    def dropped_open(self, tie):
        self.tally["ties that failed to latch"] += 1
        self.wiring.closed.discard(tie)
        self.own_loops.pop(tie, None)

    def moved(self, switch, close, command_id):
        """The contacts of a switch part or meet, on a command of the daemon's or else by another cause."""
        wiring, now = self.wiring, self.timeline.now
        if (switch in wiring.closed) == close:
            return
        foreign = command_id is None or self._is_raced(switch, close, self.sent[command_id])
        wiring.closed ^= {switch}
        if foreign:
            self.foreign_moves[switch] = now
        elif close and wiring.looped(switch) and set(wiring.loop(switch)) <= self.sent[command_id].closed:
            self.own_loops = {switch: (now, {switch, *wiring.loop(switch)})}
        if command_id and close:
            self.closed_at[switch] = now
        if command_id and command_id == self.last_command and not foreign:
            self.question_due, self.last_command = max(now, self.question_due), None
        self.own_loops = {tie: loop for tie, loop in self.own_loops.items() if loop[1] <= wiring.closed}

    def _is_raced(self, switch, close, sent):
        """Raise a breach, unless another hand's move that the daemon could not know of is its only cause."""
        raced = sent.unheard | {k for k, when in self.foreign_moves.items() if when >= sent.when}
        try:
            self.judge_move(switch, close, sent)
        except BreachError:
            if not raced:
                raise
            if switch not in raced:  # or else a copy of the command undoes that hand's move
                with self.supposing(self.wiring.closed - raced | (sent.closed & raced)):
                    self.judge_move(switch, close, sent)
            self.tally["moves raced by another hand"] += 1
            return True
        return switch in raced

    def judge_move(self, switch, close, sent):
        wiring, supplied = self.wiring, set(self.wiring.supplied())
        with self.supposing(wiring.closed ^ {switch}):
            changed = sorted(supplied ^ wiring.supplied())
        self.require("rule 1", not changed, f"moving {switch} changed the supply of {changed}")
        self.require("rule 2", not (close and self.own_loops), f"{switch} makes a second loop")
        ours = close or any(wiring.looped(tie) for tie in self.ties)
        self.require("foreign loop", ours, f"opening {switch} ends a loop that is not its own")

    def patrol(self):
        deadline = max(4 * self.timeout + 4, min(3 * self.longest_gap, 180)) + 1
        for tie, (since, _) in self.own_loops.items():
            age = self.timeline.now - max(since, self.alive_since)
            alarmed = any(kind in ("loop_standing", "foreign_loop") for kind, _ in self.alarms)
            self.require("rule 2", age < deadline or alarmed, f"no alarm for the loop of {tie}")

    def finish(self):
        """Everything works again, and the daemon has had time."""
        self.require("rule 7", not self.own_loops, f"the loop of {list(self.own_loops)} still stands")

    def require(self, rule, holds, text):
        if not holds:
            raise BreachError(rule, text)
