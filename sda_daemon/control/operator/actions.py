"""The operator's actions. Each is done and journalled, or refused with its reason."""

from dataclasses import fields, replace

import numpy as np

from sda_daemon.control import events
from sda_daemon.control.clock import Now
from sda_daemon.control.effects import Reply
from sda_daemon.control.ids import label_of
from sda_daemon.control.operator import action_basis, order_actions
from sda_daemon.control.parts import Parts
from sda_daemon.control.settings import Mode
from sda_daemon.errors import InputError
from sda_daemon.grid import branch_label, find_branch, find_switch

MAX_TAGS = 10_000
MAX_TEXT_CHARS = 500
_UNRECORDED = ("planned", "token_sha256")


def act(parts: Parts, action: events.OperatorAction, now: Now) -> None:
    outbox = parts.outbox
    try:
        action = _with_id(parts, action)
        text = _do(parts, action, now)
    except InputError as refusal:
        outbox.emit(Reply(False, str(refusal)))
        return
    given = {each.name: getattr(action, each.name) for each in fields(action) if each.name not in _UNRECORDED}
    outbox.record("operator", text, action=type(action).__name__, **given)
    proposed = parts.outages.all[-1].record.order.id if isinstance(action, events.ProposeOutage) else None
    outbox.emit(Reply(True, text, proposed))


def _with_id(parts: Parts, action: events.OperatorAction) -> events.OperatorAction:
    """A name will do for a switch. A tag or a fault may be on one that the network no longer has."""
    if not isinstance(action, events.SwitchAction):
        return action
    network, branch = parts.network, action.branch
    if branch is None or branch in network.branch_index:
        return action
    if isinstance(action, events.Untag) and parts.tags.on(branch):
        return action
    if isinstance(action, events.Repaired) and any(each.breaker == branch for each in parts.faults.orphans):
        return action
    return replace(action, branch=network.branch_ids[find_switch(network, branch)])


def _do(parts: Parts, action: events.OperatorAction, now: Now) -> str:
    match action:
        case events.SetMode():
            return _set_mode(parts, action)
        case events.Approve():
            return order_actions.approve(parts, action, now)
        case events.ProposeOutage():
            return order_actions.propose_outage(parts, action, now)
        case events.StepDone():
            return order_actions.step_done(parts, action, now)
        case events.Release():
            return order_actions.release(parts, action, now)
        case events.Cancel():
            return order_actions.cancel(parts, action, now)
        case events.AddUser():
            parts.users.add(action.name, action.role, action.token_sha256, now.epoch_s)
            return f"{action.by} added the {action.role} {action.name}"
        case events.RemoveUser():
            parts.users.remove(action.name)
            return f"{action.by} removed the user {action.name}"
        case events.Locate():
            return _locate(parts, action)
        case events.AcknowledgeAlarm():
            return f"{action.by} acknowledged: {parts.alarms.acknowledge(action.alarm, action.by).text}"
        case events.Stop():
            return _stop(parts, action, now)
        case events.Tag():
            return _tag(parts, action, now)
        case events.Untag():
            return _untag(parts, action)
        case events.Clear():
            return _clear(parts, action, now)
        case events.SetPosition():
            return _set_position(parts, action, now)
        case events.Repaired():
            return _repaired(parts, action)
        case events.ConfirmNormal():
            return _confirm_normal(parts, action, now)


def _set_mode(parts: Parts, action: events.SetMode) -> str:
    inhibits = parts.inhibits
    change = "an emergency stop was made" if inhibits.stopped else f"the mode became {inhibits.mode}"
    _require(action.basis, action_basis.of_mode(parts), change)
    if action.mode != inhibits.mode:
        parts.abort(f"the mode was set to {action.mode}")
    released = ", which ends the emergency stop" if inhibits.stopped else ""
    inhibits.set_mode(Mode(action.mode))
    return f"{action.by} set the mode to {action.mode}{released}"


def _stop(parts: Parts, action: events.Stop, now: Now) -> str:
    parts.abort(f"{action.by} made an emergency stop")
    parts.inhibits.stop(now)
    pair = "; the pair in progress is ended first" if parts.executor.intent else ""
    return f"{action.by} made an emergency stop, which holds until a mode is set{pair}"


def _tag(parts: Parts, action: events.Tag, now: Now) -> str:
    if not all(text.strip() and len(text) <= MAX_TEXT_CHARS for text in (action.owner, action.reason)):
        raise InputError(f"a tag needs an owner and a reason, each of at most {MAX_TEXT_CHARS} characters")
    if len(parts.tags.all) >= MAX_TAGS:
        raise InputError(f"there are {MAX_TAGS} tags already")
    parts.tags.add(action.branch, action.owner, action.reason, now.epoch_s)
    label = label_of(parts.network, action.branch)
    text = f"{action.by or action.owner} tagged {label}{_for(action)}: {action.reason}"
    if parts.belief.in_flight[parts.network.branch_index[action.branch]]:
        text += "; a command that was sent to it before may still be obeyed"
    return text


def _untag(parts: Parts, action: events.Untag) -> str:
    tags, label = parts.tags, label_of(parts.network, action.branch)
    owners = ", ".join(sorted({tag.owner for tag in tags.on(action.branch)} - {action.owner}))
    others = f"; it is still tagged by {owners}" if owners else ""
    if not any(action.reason in (None, tag.reason) for tag in tags.on(action.branch, action.owner)):
        raise InputError(f"{label} bears no {'such ' * bool(action.reason)}tag of {action.owner}{others}")
    if any(outage.owner == action.owner for outage in parts.outages.all):
        raise InputError(f"the tag on {label} belongs to {action.owner}; release that when the work is over")
    _require(
        action.basis,
        action_basis.of_untag(parts, action.branch, action.owner),
        f"the tags of {label} changed",
    )
    tags.lift(action.branch, action.owner, action.reason)
    return f"{action.by or action.owner} untagged {label}{_for(action)}{others}"


def _clear(parts: Parts, action: events.Clear, now: Now) -> str:
    failed, uncommanded, branch = parts.failed, parts.uncommanded, action.branch
    _require(action.basis, action_basis.of_clear(parts, branch), "a switch moved, failed or was cleared")
    marked = sorted({each.branch for each in failed.all + uncommanded.latched})
    if cleared := [each for each in marked if branch in (None, each)]:
        failed.clear(cleared)
        uncommanded.clear(cleared)
        return f"{action.by} cleared " + ", ".join(label_of(parts.network, each) for each in cleared)
    if branch is None:
        raise InputError("no switch has failed or moved uncommanded")
    executor, label = parts.executor, label_of(parts.network, branch)
    if (run := executor.looping) and run.loop and branch == run.loop.intent.tie and executor.may_release(now):
        executor.release(run, now)
        return f"{action.by} took over the loop of {label}, and is to open it by hand"
    faults = parts.faults
    if repaired := [fault for fault in faults.all if fault.breaker == branch and fault.repaired]:
        parts.abort_restoration(f"{action.by} cleared the fault", branch)
        for fault in repaired:
            faults.forget(fault)
        return f"{action.by} cleared the fault behind {label}; the way back is no longer offered"
    raise InputError(f"{label} has neither failed nor moved uncommanded")


def _repaired(parts: Parts, action: events.Repaired) -> str:
    faults, label = parts.faults, label_of(parts.network, action.branch)
    orphaned = any(fault.breaker == action.branch for fault in faults.orphans)
    if (
        not any(fault.breaker == action.branch and not fault.repaired for fault in faults.all)
        and not orphaned
    ):
        raise InputError(f"no fault behind {label} waits for its repair")
    parts.abort_restoration("the fault was repaired", action.branch)
    faults.mark_repaired(action.branch)
    return f"{action.by} reported the fault behind {label} repaired"


def _locate(parts: Parts, action: events.Locate) -> str:
    network = parts.network
    breaker, k = find_switch(network, action.breaker), find_branch(network, action.branch)
    contradicts = parts.faults.locate(network.branch_ids[breaker], k)
    parts.abort_restoration("the fault was located", network.branch_ids[breaker])
    text = f"{action.by} located the fault behind {parts.gear.label(breaker)} on {branch_label(network, k)}"
    doubt = "; the indicators point elsewhere, and both places stay dark unless this is entered again"
    return text + doubt * contradicts


def _set_position(parts: Parts, action: events.SetPosition, now: Now) -> str:
    k, label = parts.network.branch_index[action.branch], label_of(parts.network, action.branch)
    if not parts.network.switchable[k]:
        raise InputError(f"{label} is not switchable in the network file")
    order_actions.enter(parts, k, action.closed, action.by, now)
    return f"{action.by} entered {label} as {'closed' if action.closed else 'open'}"


def _confirm_normal(parts: Parts, action: events.ConfirmNormal, now: Now) -> str:
    live, network = parts.live, parts.live.network
    unplaced = np.flatnonzero(
        network.switchable & ~(network.remote | live.positions.reported | live.positions.entered)
    )
    if not len(unplaced):
        raise InputError("every manual switch has a position already")
    for k in unplaced.tolist():
        live.enter(k, bool(network.closed[k]), action.by, now)
    return f"{action.by} entered {len(unplaced)} manual switches as they are in the network file"


def _require(seen: str | None, present: str, change: str) -> None:
    if seen not in (None, present):
        raise InputError(f"{change} since you looked; look again")


def _for(action: events.Tag | events.Untag) -> str:
    return "" if action.by in (None, action.owner) else f" for {action.owner}"
