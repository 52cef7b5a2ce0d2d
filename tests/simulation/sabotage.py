"""Safeguards broken on purpose, to show that the simulation reaches them and the referee notices."""

import contextlib
import math
from unittest import mock

from sda_daemon.control import effects
from sda_daemon.control.switching.command import CommandMachine
from sda_daemon.control.switching.command_expiry import Expiry, Proof
from sda_daemon.control.switching.executor import PlanExecutor
from sda_daemon.control.switching.inhibits import Inhibits
from sda_daemon.control.switching.operations import OperationLog
from sda_daemon.control.switching.own_loop import OwnLoop
from sda_daemon.control.switching.prechecks import TransferChecks
from sda_daemon.control.switching.switchgear import Switchgear
from sda_daemon.control.switching.transfer import Transfer
from sda_daemon.control.telemetry.intake import Intake
from sda_daemon.control.telemetry.interrogation import Interrogator
from sda_daemon.control.telemetry.quality import PositionQuality

_message, _draft, _begin = CommandMachine._message, CommandMachine.__init__, Transfer.begin
_note_changes, _accept, _exits = PositionQuality.note_changes, PositionQuality._accept, OwnLoop.exits


def _sends_at_once(command, gear, k, action, why, now, **options):
    _draft(command, gear, k, action, why, now, **options)
    gear.outbox._records.insert(0, effects.Send(command._message(now)))


def _long_lived(command, now):
    return _message(command, now).model_copy(update={"expires": now.epoch_s + 14})


def _timed_from_its_draft(command, now):
    return vars(command).setdefault("drafted", _message(command, now))


def _open_at_once(transfer, topology, now):
    _begin(transfer, topology, now)
    transfer.command = CommandMachine(transfer._gear, transfer._opening, "open", "at once", now)
    transfer._last_check = lambda *_: None


def _forget_pair(executor, now):
    executor._left, executor._gear.operations.all = None, ()


def _one_report_will_do(quality, switches, stamp=None):
    _note_changes(quality, switches, stamp)
    quality._confirmed_ts[:] = -math.inf


def _no_settling(quality, switches, stamp=None):
    _note_changes(quality, switches)


def _no_debouncing(quality, settled):
    return _accept(quality, settled | True)


def _no_second_try(loop, topology, now):
    return [k for k in _exits(loop, topology, now) if not loop._gear.failed.mask[k]]


CUTS = {"rule 1", "rule 2"}
# name -> (class, attribute, replacement, the rules whose breach shows it)
SABOTAGES = {
    "falls-back-at-the-timeout": (Proof, "is_final", lambda *_: True, CUTS),
    "trusts-silence": (PositionQuality, "silence_counts", PositionQuality.is_proved, CUTS),
    "allows-no-time-to-travel": (Expiry, "travel_s", 0.0, CUTS),
    "reverses-a-live-command": (Proof, "free_s", lambda *_: -math.inf, {*CUTS, "rule 7"}),
    "forgets-its-pair": (PlanExecutor, "recover", _forget_pair, {"rule 2", "rule 7", "budget"}),
    "opens-before-it-sees-the-close": (Transfer, "begin", _open_at_once, {"rule 3"}),
    "sends-before-it-writes": (CommandMachine, "__init__", _sends_at_once, {"rule 4"}),
    "commands-live-long": (CommandMachine, "_message", _long_lived, {"rule 5"}),
    "times-a-command-from-its-draft": (CommandMachine, "_message", _timed_from_its_draft, {"rule 5"}),
    "ignores-tags": (Switchgear, "tagged", lambda gear: gear.live.positions.local.copy(), {"rule 6"}),
    "never-falls-back": (Transfer, "_go_back", lambda *_: False, {"rule 7"}),
    "never-tries-a-failed-switch-again": (OwnLoop, "exits", _no_second_try, {"rule 7"}),
    "ignores-the-stop": (Inhibits, "stopped", False, {"mode"}),
    "ignores-budgets": (OperationLog, "spent", lambda log, _: log._network.closed & False, {"budget"}),
    "trusts-retained-reports": (Intake, "_take_retained", Intake._take, {"rule 6", "rule 1"}),
    "trusts-what-it-knew-before-a-lost-broker": (PositionQuality, "lose_broker", lambda *_: None, {"rule 6"}),
    "does-not-let-a-tie-settle": (PositionQuality, "note_changes", _no_settling, {"rule 3", "rule 1"}),
    "does-not-ask-whether-a-tie-held": (PositionQuality, "note_changes", _one_report_will_do, {"rule 1"}),
    "does-not-debounce": (PositionQuality, "_accept", _no_debouncing, {"debounce"}),
    "does-not-ask-before-a-step": (PositionQuality, "ask_again", lambda *_: None, {"asks first"}),
    "does-not-ask-after-a-timeout": (Interrogator, "want", lambda *_: None, {"rule 7"}),
    "checks-no-limits": (TransferChecks, "_by_power_flow", lambda *_: None, {"limits"}),
}


def sabotaged(name):
    return mock.patch.object(*SABOTAGES[name][:3]) if name else contextlib.nullcontext()
