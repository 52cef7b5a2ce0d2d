"""Safeguards broken on purpose, to show that the simulation reaches them and the referee notices."""

import contextlib
import math
from typing import NamedTuple
from unittest import mock

from sda_daemon.control import effects
from sda_daemon.control.planning.restoration_scope import scope_of
from sda_daemon.control.switching import restoration_rules
from sda_daemon.control.switching.command import CommandMachine
from sda_daemon.control.switching.command_expiry import Expiry, Proof
from sda_daemon.control.switching.executor import PlanExecutor
from sda_daemon.control.switching.inhibits import Inhibits
from sda_daemon.control.switching.operations import OperationLog
from sda_daemon.control.switching.own_loop import OwnLoop
from sda_daemon.control.switching.prechecks import TransferChecks
from sda_daemon.control.switching.restart_doubt import RestartDoubt
from sda_daemon.control.switching.restoration_start import RestorationStarter
from sda_daemon.control.switching.switchgear import Switchgear
from sda_daemon.control.switching.transfer import Transfer
from sda_daemon.control.telemetry.intake import Intake
from sda_daemon.control.telemetry.interrogation import Interrogator
from sda_daemon.control.telemetry.protection import ProtectionSignals
from sda_daemon.control.telemetry.quality import PositionQuality
from sda_daemon.control.topology import faults
from sda_daemon.control.topology.faults import Faults

_message, _draft, _begin = CommandMachine._message, CommandMachine.__init__, Transfer.begin
_request, _evidence, _expiry = Interrogator.request, ProtectionSignals.evidence, RestartDoubt.expiry
_note_changes, _accept, _exits = PositionQuality.note_changes, PositionQuality._accept, OwnLoop.exits


def _sends_at_once(command, gear, k, action, why, now, **options):
    _draft(command, gear, k, action, why, now, **options)
    gear.outbox._records.insert(0, effects.Send(command._message(now)))


def _long_lived(command, now):
    return _message(command, now).model_copy(update={"expires": now.epoch_s + 14})


def _timed_from_its_draft(command, now):
    return vars(command).setdefault("drafted", _message(command, now))


def _doubts_by_its_own_clock(doubt, now):
    with mock.patch.object(Proof, "unjournalled_ts", lambda *_: -math.inf):
        return _expiry(doubt, now)


def _open_at_once(transfer, topology, now):
    _begin(transfer, topology, now)
    transfer.command = CommandMachine(transfer._gear, transfer._opening, "open", "at once", now)
    transfer._last_check = lambda *_: None


def _forget_pair(executor, now):
    executor._left, executor._gear.operations.all = None, ()


def _one_report_will_do(quality, switches, stamp=None):
    _note_changes(quality, switches, stamp)
    quality._confirmed_ts[:] = -math.inf


def _any_age_will_do(quality, switches, stamp=None):
    quality._past_ts[:] = -math.inf
    _note_changes(quality, switches, stamp)


def _no_settling(quality, switches, stamp=None):
    _note_changes(quality, switches)


def _no_debouncing(quality, settled):
    return _accept(quality, settled | True)


def _no_second_try(loop, topology, now):
    return [k for k in _exits(loop, topology, now) if not loop._gear.failed.mask[k]]


def _asks_only_what_is_in_doubt(interrogator, in_doubt, _, now):
    interrogator._wanted.clear()
    return _request(interrogator, in_doubt, False, now)


def _silence_is_no(protection, among, *tripped):
    yes, _ = _evidence(protection, among, *tripped)
    return yes, among & ~yes


def _all_dark_is_restorable(topology, faults, *rest, **options):
    zones = faults.buses(bus for fault in faults.all for bus in fault.zone_buses)
    return scope_of(topology, faults, *rest, **options)._replace(keep_dark=zones)


def _any_late_move_is_ours(gear, k, in_step, now):
    last = gear.operations.unanswered(gear.network.branch_ids[k])
    return bool(last) and gear.quality.closed[k] == (last.action == "close")


def _tags_shield_nobody(topology, standing, held, at_work, unsure, **options):
    return scope_of(topology, standing, held, at_work & False, unsure, **options)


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
LOSSY = {"noise": 0.25, "spiteful": True}
SABOTAGES = {
    "falls-back-at-the-timeout": sabotage(Proof, "is_final", lambda *_: True, CUTS, **LOSSY),
    "trusts-silence": sabotage(
        PositionQuality,
        "silence_counts",
        PositionQuality.is_proved,
        CUTS,
        periodic=False,
        answering=0,
        noise=0.25,
    ),
    "allows-no-time-to-travel": sabotage(
        Expiry, "travel_s", 0.0, CUTS, answering=1, noise=0.01, spiteful=True
    ),
    "reverses-a-live-command": sabotage(
        Proof,
        "free_s",
        lambda *_: -math.inf,
        f"{CUTS}, rule 7",
        "shift_loads",
        answering=1,
        noise=0,
        spiteful=True,
    ),
    "forgets-its-pair": sabotage(PlanExecutor, "recover", _forget_pair, "rule 2, rule 7, budget", "crash"),
    "opens-before-it-sees-the-close": sabotage(Transfer, "begin", _open_at_once, "rule 3"),
    "sends-before-it-writes": sabotage(CommandMachine, "__init__", _sends_at_once, "rule 4"),
    "commands-live-long": sabotage(CommandMachine, "_message", _long_lived, "rule 5"),
    "times-a-command-from-its-draft": sabotage(CommandMachine, "_message", _timed_from_its_draft, "rule 5"),
    "times-an-unjournalled-open-by-its-own-clock": sabotage(
        Proof, "unjournalled_ts", lambda *_: math.inf, "rule 5", "fill_disk"
    ),
    "waits-out-an-unjournalled-open-by-its-own-clock": sabotage(
        RestartDoubt,
        "expiry",
        _doubts_by_its_own_clock,
        "rule 1",
        "restart_behind_ftus",
        periodic=False,
        answering=1,
        noise=0.01,
        spiteful=True,
    ),
    "ignores-tags": sabotage(
        Switchgear, "tagged", lambda gear: gear.live.positions.local.copy(), "rule 6", "tag"
    ),
    "never-falls-back": sabotage(Transfer, "_go_back", lambda *_: False, "rule 7", "break_switch"),
    "never-tries-a-failed-switch-again": sabotage(
        OwnLoop, "exits", _no_second_try, "rule 7", "deafen_all", answering=1
    ),
    "ignores-the-stop": sabotage(Inhibits, "stopped", False, "mode", "stop"),
    "ignores-budgets": sabotage(
        OperationLog, "spent", lambda log, _: log._network.closed & False, "budget", noise=0
    ),
    "trusts-retained-reports": sabotage(
        Intake,
        "_take_retained",
        Intake._take,
        "rule 6, rule 1",
        "crash",
        "cut_off_ftu",
        periodic=False,
        answering=0,
    ),
    "trusts-what-it-knew-before-a-lost-broker": sabotage(
        PositionQuality, "lose_broker", nothing, "rule 6", "lose_broker", periodic=False, answering=0
    ),
    "does-not-let-a-tie-settle": sabotage(PositionQuality, "note_changes", _no_settling, "rule 3, rule 1"),
    "does-not-ask-whether-a-tie-held": sabotage(
        PositionQuality,
        "note_changes",
        _one_report_will_do,
        "rule 1",
        "unlatch",
        periodic=False,
        answering=1,
        noise=0.25,
    ),
    "does-not-debounce": sabotage(
        PositionQuality, "_accept", _no_debouncing, "debounce", "tag", noise=0, spiteful=False, bounces=1
    ),
    "does-not-ask-before-a-step": sabotage(
        PositionQuality, "ask_again", nothing, "asks first", periodic=False, answering=1
    ),
    "does-not-ask-after-a-timeout": sabotage(
        Interrogator,
        "request",
        _asks_only_what_is_in_doubt,
        "rule 7",
        "break_switch",
        periodic=False,
        answering=1,
    ),
    "forgets-a-command-that-a-hand-has-undone": sabotage(
        Proof, "_undone_until_s", lambda _: -math.inf, "frozen"
    ),
    "takes-a-bounce-for-a-stay": sabotage(
        PositionQuality,
        "has_rested_since",
        lambda quality, k, ts: quality.is_proved(k) and quality._positions.ts[k] > ts,
        "rule 1, rule 2",
        "break_switch",
        bounces=1,
        noise=0.25,
    ),
    "takes-an-old-bounce-for-an-answer": sabotage(
        PositionQuality, "note_changes", _any_age_will_do, "rule 1"
    ),
    "trusts-a-record-from-before-a-restart": sabotage(
        faults, "with_opens", lambda fault, *_: fault, "crew", faults=True
    ),
    "takes-a-late-open-for-its-own": sabotage(
        Switchgear,
        "answers_command",
        _any_late_move_is_ours,
        "crew",
        "break_switch",
        faults=True,
        inspected=True,
        periodic=False,
        answering=0,
        noise=0.25,
    ),
    "takes-a-silent-indicator-for-a-no": sabotage(
        ProtectionSignals,
        "evidence",
        _silence_is_no,
        "fault",
        "meet_rival",
        faults=True,
        wrong=0,
        fitted=0.6,
        noise=0,
        spiteful=False,
    ),
    "tries-a-section-twice": sabotage(
        Faults,
        "mark_energised",
        nothing,
        "twice",
        "meet_rival",
        faults=True,
        wrong=0.3,
        fitted=1,
        noise=0,
        spiteful=False,
    ),
    "restores-what-a-crew-has-opened": sabotage(
        restoration_rules, "scope_of", _all_dark_is_restorable, "crew", "move_by_hand", faults=True, noise=0
    ),
    "restores-what-a-crew-has-opened-since": sabotage(
        Faults, "note_lost_supply", nothing, "crew", "move_by_hand", faults=True, noise=0
    ),
    "energises-a-tagged-section": sabotage(
        restoration_rules, "scope_of", _tags_shield_nobody, "tagged section", "tag", faults=True, noise=0
    ),
    "restores-without-an-approval": sabotage(
        RestorationStarter, "wait", lambda starter, _: starter.obstacle(), "mode", faults=True, noise=0
    ),
    "checks-no-limits": sabotage(TransferChecks, "_by_power_flow", nothing, "limits", "shift_loads", noise=0),
}


def sabotaged(name):
    return mock.patch.object(*SABOTAGES[name][:3]) if name else contextlib.nullcontext()
