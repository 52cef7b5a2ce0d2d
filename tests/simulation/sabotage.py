"""Safeguards broken on purpose, to show that the simulation reaches them and the referee notices."""

import contextlib
import math
from typing import NamedTuple
from unittest import mock

import numpy as np

from sda_daemon.control import effects
from sda_daemon.control.belief import Belief
from sda_daemon.control.belief.live_commands import LiveCommand, LiveCommands
from sda_daemon.control.belief.report_times import ReportTimes
from sda_daemon.control.planning import RestorationDesk, restoration_scope
from sda_daemon.control.switching import Executor, Switchgear, guard
from sda_daemon.control.switching.command import Command
from sda_daemon.control.switching.inhibits import Inhibits
from sda_daemon.control.switching.operations import OperationLog
from sda_daemon.control.switching.own_loop import OwnLoop
from sda_daemon.control.switching.question import Question
from sda_daemon.control.telemetry.intake import Intake
from sda_daemon.control.telemetry.protection import ProtectionSignals
from sda_daemon.control.topology import faults
from sda_daemon.control.topology.faults import Faults
from sda_daemon.grid.protection import Protection

_message, _draft, _believe, _judge = Command._message, Command.__init__, Belief.__init__, Belief._judge
_evidence, _exits = ProtectionSignals.evidence, OwnLoop.exits
_excess, _duty = Protection.excess, Protection._duty


def _sends_at_once(command, move, why, travel_s, gear, now):
    _draft(command, move, why, travel_s, gear, now)
    gear.outbox._records.insert(0, effects.Send(command._message(now)))


def _long_lived(command, now):
    return _message(command, now).model_copy(update={"expires": now.epoch_s + 14})


def _timed_from_its_draft(command, now):
    return vars(command).setdefault("drafted", _message(command, now))


def _forget_pair(executor, *_):
    executor._left, executor._gear.operations.all = ((), None), ()


def _one_report_will_do(belief, *arguments):
    _believe(belief, *arguments)
    belief._settle_s = 0.0


def _never_shown_dead(commands, held, now):
    for command in commands.all:
        command.answered |= bool(held[command.k])


def _no_second_try(loop, now):
    return [k for k in _exits(loop, now) if not loop._gear.failed.mask[k]]


def _only_as_planned(loop, now):
    return [k for k in _no_second_try(loop, now) if k == loop.step.open]


def _trusts_the_last_report(question, switches, now):
    belief = question._belief
    return None if (belief.awaited & switches).any() else belief.expected()


def _doubt_is_no_move(belief, now):
    _judge(belief, now)
    belief.doubtful = belief.in_flight
    belief._proved |= belief.unknown & belief._positions.reported


def _forgets_its_commands(belief, network, positions, settings, timer, operations):
    _believe(belief, network, positions, settings, timer, ())


def _silence_is_no(protection, among, *tripped):
    yes, _ = _evidence(protection, among, *tripped)
    return yes, among & ~yes


def _blind_to_reach(protection, closed):
    excess = _excess(protection, closed)
    return excess * (np.arange(len(excess)) >= len(protection.reaching))


def _blind_in_a_loop(protection, forest):
    return _duty(protection, forest) * (not len(forest.links))


class Sabotage(NamedTuple):
    owner: object
    attribute: str
    replacement: object
    rules: set  # whose breach shows it
    episode: dict  # the conditions under which that is soonest


def sabotage(owner, attribute, replacement, rules, *mishaps, **conditions):
    return Sabotage(owner, attribute, replacement, set(rules.split(", ")), {"mishaps": mishaps, **conditions})


def nothing(*_):
    return None


CUTS = "rule 1, rule 2"
ASKED = {"periodic": False, "answering": 1}
LOSSY = ASKED | {"noise": 0.25, "spiteful": True}
PROTECTED = ASKED | {"noise": 0, "settings": True}
CALM_FAULTS = ASKED | {"kind": "restorations", "noise": 0, "spiteful": False}
SABOTAGES = {
    "falls-back-at-the-timeout": sabotage(
        LiveCommand, "dead_ts", lambda each, _: each.expires - 3, CUTS, **LOSSY
    ),
    "allows-no-time-to-travel": sabotage(
        LiveCommand, "dead_ts", lambda each, _: each.expires + 1, CUTS, **ASKED, noise=0.01, spiteful=True
    ),
    "reverses-a-live-command": sabotage(
        LiveCommands,
        "switches",
        property(lambda commands: commands._positions.closed & False),
        "rule 5",
        "shift_loads",
        **ASKED,
        noise=0,
        spiteful=True,
    ),
    "takes-a-bounce-for-a-stay": sabotage(
        LiveCommands,
        "discount_early_reports",
        nothing,
        CUTS,
        "hide_all_but_a_bounce",
        **ASKED,
        bounces=1,
        noise=0,
        spiteful=False,
    ),
    "forgets-its-commands-at-a-restart": sabotage(
        Belief, "__init__", _forgets_its_commands, "rule 5", "crash", **ASKED, noise=0
    ),
    "trusts-silence": sabotage(Question, "answer", _trusts_the_last_report, "rule 3, rule 6", **ASKED),
    "takes-a-doubtful-switch-for-unmoved": sabotage(
        Belief, "_judge", _doubt_is_no_move, "rule 1, rule 3, rule 6", "cut_off_ftu", **ASKED
    ),
    "takes-a-late-report-for-an-answer": sabotage(
        ReportTimes,
        "read_since",
        lambda times, since_s: times._positions.heard_s >= since_s,
        "rule 3, rule 6",
        **LOSSY,
    ),
    "takes-one-report-for-proof": sabotage(
        Belief, "__init__", _one_report_will_do, "rule 1, rule 3", "unlatch", **LOSSY
    ),
    "takes-its-own-move-for-a-hands": sabotage(
        LiveCommands, "explains", nothing, "debounce", "tag", **ASKED, noise=0, spiteful=False, bounces=1
    ),
    "trusts-retained-reports": sabotage(
        Intake, "_take_retained", Intake._take, "rule 3, rule 6, rule 1", "lose_broker", "crash", **ASKED
    ),
    "trusts-what-it-knew-before-a-lost-broker": sabotage(
        Belief, "lose_broker", nothing, "rule 3, rule 6", "blink", **ASKED
    ),
    "forgets-its-pair": sabotage(
        Executor, "recover", _forget_pair, "rule 2, rule 7, budget", "crash", **ASKED
    ),
    "sends-before-it-writes": sabotage(Command, "__init__", _sends_at_once, "rule 4", **ASKED),
    "commands-live-long": sabotage(Command, "_message", _long_lived, "rule 5", **ASKED),
    "times-a-command-from-its-draft": sabotage(
        Command, "_message", _timed_from_its_draft, "rule 5", "slow_down", **ASKED
    ),
    "times-an-unjournalled-open-by-its-own-clock": sabotage(
        ReportTimes, "clock_ts", lambda *_: math.inf, "rule 5", "fill_disk", **ASKED
    ),
    "does-not-wait-out-an-unjournalled-open": sabotage(
        OwnLoop, "recover", nothing, CUTS, "restart_behind_ftus", **ASKED, noise=0.01, spiteful=True
    ),
    "ignores-tags": sabotage(
        Switchgear, "tagged", property(lambda gear: gear.local.copy()), "rule 6", "tag", **ASKED
    ),
    "never-falls-back": sabotage(OwnLoop, "exits", _only_as_planned, "rule 7", "break_switch", **ASKED),
    "never-tries-a-failed-switch-again": sabotage(
        OwnLoop, "exits", _no_second_try, "rule 7", "deafen_all", **ASKED
    ),
    "never-finds-a-command-dead": sabotage(
        LiveCommands, "bury", _never_shown_dead, "rule 7", "break_switch", **ASKED
    ),
    "ignores-the-stop": sabotage(Inhibits, "stopped", False, "mode", "stop", **ASKED),
    "ignores-budgets": sabotage(
        OperationLog, "spent", lambda log, _: log._network.closed & False, "budget", **ASKED, noise=0
    ),
    "checks-no-limits": sabotage(guard, "against_limits", nothing, "limits", "shift_loads", **ASKED, noise=0),
    "checks-no-reach": sabotage(Protection, "excess", _blind_to_reach, "reach", "shift_loads", **PROTECTED),
    "checks-no-breaking-capacity-in-a-loop": sabotage(
        Protection, "_duty", _blind_in_a_loop, "breaking", "shift_loads", **PROTECTED
    ),
    "restores-beyond-a-breakers-reach": sabotage(
        Protection, "excess", _blind_to_reach, "reach", "meet_rival", **CALM_FAULTS, settings=True
    ),
    "isolates-beside-a-doubtful-tie": sabotage(
        Belief, "_judge", _doubt_is_no_move, "rule 6", "cut_off_ftu", **CALM_FAULTS
    ),
    "trusts-a-record-from-before-a-restart": sabotage(
        faults, "with_opens", lambda fault, *_: fault, "crew", "work_unseen", **CALM_FAULTS
    ),
    "takes-a-silent-indicator-for-a-no": sabotage(
        ProtectionSignals,
        "evidence",
        _silence_is_no,
        "fault",
        "meet_rival",
        **CALM_FAULTS,
        wrong=0,
        fitted=0.6,
    ),
    "tries-a-section-twice": sabotage(
        Faults, "mark_energised", nothing, "twice", "meet_rival", **CALM_FAULTS, wrong=0.3, fitted=1
    ),
    "restores-what-a-crew-has-opened": sabotage(
        Faults, "cut_off", lambda each: ~each.buses(()), "crew", "move_by_hand", **CALM_FAULTS
    ),
    "restores-what-a-crew-has-opened-since": sabotage(
        Faults, "note_lost_supply", nothing, "crew", "work_on", **CALM_FAULTS
    ),
    "energises-a-tagged-section": sabotage(
        restoration_scope,
        "at_work",
        lambda topology, *_: topology.network.closed & False,
        "tagged section",
        "tag",
        **CALM_FAULTS,
    ),
    "restores-without-an-approval": sabotage(RestorationDesk, "wait", nothing, "mode", **CALM_FAULTS),
}


def sabotaged(name):
    return mock.patch.object(*SABOTAGES[name][:3]) if name else contextlib.nullcontext()
