"""The operator's actions. Each is done and journalled, or refused with its reason."""

from dataclasses import asdict, replace

import numpy as np

from sda_daemon.control import events
from sda_daemon.control.clock import Now
from sda_daemon.control.effects import Reply
from sda_daemon.control.operator import action_basis
from sda_daemon.control.operator.controller_parts import ControllerParts
from sda_daemon.control.persistent_state import ManualEntry
from sda_daemon.control.settings import Mode
from sda_daemon.control.telemetry import Quality
from sda_daemon.errors import InputError
from sda_daemon.grid import find_switch, switch_label

MAX_TAGS = 10_000
MAX_TEXT_CHARS = 500


class RefusedError(Exception):
    pass


def act(parts: ControllerParts, action: events.OperatorAction, now: Now) -> None:
    outbox = parts.gear.outbox
    try:
        action = _with_id(parts, action)
        text = _do(parts, action, now)
    except (RefusedError, InputError) as refusal:
        outbox.emit(Reply(False, str(refusal)))
        return
    outbox.record("operator", text, action=type(action).__name__, **asdict(action))
    if parts.gear.inhibits.journal_problem is not None:
        text += "; the journal cannot be written, so a restart may forget this"
    outbox.emit(Reply(True, text))


def _with_id(parts: ControllerParts, action: events.OperatorAction) -> events.OperatorAction:
    """A name will do for a switch. A tag may be lifted from one that the network no longer has."""
    if not isinstance(
        action, events.Tag | events.Untag | events.Clear | events.SetPosition | events.Repaired
    ):
        return action
    network, branch = parts.gear.network, action.branch
    if branch is None or branch in network.branch_index:
        return action
    if isinstance(action, events.Untag) and parts.gear.tags.on(branch):
        return action
    return replace(action, branch=network.branch_ids[find_switch(network, branch)])


def _do(parts: ControllerParts, action: events.OperatorAction, now: Now) -> str:
    match action:
        case events.SetMode():
            return _set_mode(parts, action)
        case events.Approve():
            return _approve(parts, action, now)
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


def _set_mode(parts: ControllerParts, action: events.SetMode) -> str:
    inhibits = parts.gear.inhibits
    change = "an emergency stop was made" if inhibits.stopped else f"the mode became {inhibits.mode}"
    _require(action.basis, action_basis.of_mode(parts), change)
    if action.mode != inhibits.mode:
        parts.abort(f"the mode was set to {action.mode}")
    released = ", which ends the emergency stop" if inhibits.stopped else ""
    inhibits.set_mode(Mode(action.mode))
    return f"{action.by} set the mode to {action.mode}{released}"


def _approve(parts: ControllerParts, action: events.Approve, now: Now) -> str:
    if (offer := parts.restoration.planner.offer) and offer.id == action.plan_id:
        if obstacle := parts.restoration.obstacle():
            raise RefusedError(f"plan {offer.id} cannot start: {obstacle.text}")
        parts.restoration.planner.approve(action.by)
        return f"{action.by} approved plan {offer.id}"
    proposal, mode = parts.planner.proposals.standing, parts.gear.inhibits.mode
    if offer and (proposal is None or proposal.id != action.plan_id):
        raise RefusedError(
            f'plan "{action.plan_id[:MAX_TEXT_CHARS]}" is stale or unknown; the restoration is {offer.id}'
        )
    if mode is not Mode.APPROVE:
        raise RefusedError(f"plans are approved in the mode approve, and the mode is {mode}")
    if proposal is None or proposal.id != action.plan_id:
        current = f"the present one is {proposal.id}" if proposal else "none is waiting"
        raise RefusedError(f'plan "{action.plan_id[:MAX_TEXT_CHARS]}" is stale or unknown; {current}')
    if obstacle := parts.starter.obstacle(now):
        raise RefusedError(f"plan {proposal.id} cannot start: {obstacle.text}")
    parts.planner.proposals.approve(action.by)
    return f"{action.by} approved plan {proposal.id}"


def _stop(parts: ControllerParts, action: events.Stop, now: Now) -> str:
    parts.abort(f"{action.by} made an emergency stop")
    parts.gear.inhibits.stop(now)
    pair = "; the pair in progress is ended first" if parts.executor.intent else ""
    return f"{action.by} made an emergency stop, which holds until a mode is set{pair}"


def _tag(parts: ControllerParts, action: events.Tag, now: Now) -> str:
    gear = parts.gear
    if not all(text.strip() and len(text) <= MAX_TEXT_CHARS for text in (action.owner, action.reason)):
        raise RefusedError(f"a tag needs an owner and a reason, each of at most {MAX_TEXT_CHARS} characters")
    if len(gear.tags.all) >= MAX_TAGS:
        raise RefusedError(f"there are {MAX_TAGS} tags already")
    gear.tags.add(action.branch, action.owner, action.reason, now)
    text = f"{action.by or action.owner} tagged {_label(parts, action.branch)}{_for(action)}: {action.reason}"
    if action.branch in gear.may_yet_move(now):
        text += "; a command that was sent to it before may still be obeyed"
    return text


def _untag(parts: ControllerParts, action: events.Untag) -> str:
    tags, label = parts.gear.tags, _label(parts, action.branch)
    owners = ", ".join(sorted({tag.owner for tag in tags.on(action.branch)} - {action.owner}))
    others = f"; it is still tagged by {owners}" if owners else ""
    if not tags.on(action.branch, action.owner):
        raise RefusedError(f"{label} bears no tag of {action.owner}{others}")
    _require(
        action.basis,
        action_basis.of_untag(parts, action.branch, action.owner),
        f"the tags of {label} changed",
    )
    tags.lift(action.branch, action.owner)
    return f"{action.by or action.owner} untagged {label}{_for(action)}{others}"


def _clear(parts: ControllerParts, action: events.Clear, now: Now) -> str:
    failed, uncommanded, branch = parts.gear.failed, parts.processor.uncommanded, action.branch
    _require(action.basis, action_basis.of_clear(parts, branch), "a switch moved, failed or was cleared")
    marked = sorted({each.branch for each in failed.all + uncommanded.latched})
    if cleared := [each for each in marked if branch in (None, each)]:
        failed.clear(cleared)
        uncommanded.clear(cleared)
        return f"{action.by} cleared " + ", ".join(_label(parts, each) for each in cleared)
    if branch is None:
        raise RefusedError("no switch has failed or moved uncommanded")
    if (loop := parts.executor.loop) and branch == loop.intent.tie and parts.executor.may_release(now):
        parts.executor.release(loop)
        return f"{action.by} took over the loop of {_label(parts, branch)}, and is to open it by hand"
    faults = parts.restoration.faults
    if repaired := [fault for fault in faults.all if fault.breaker == branch and fault.repaired]:
        parts.abort(f"{action.by} cleared the fault")
        for fault in repaired:
            faults.forget(fault)
        return (
            f"{action.by} cleared the fault behind {_label(parts, branch)}; the way back is no longer offered"
        )
    raise RefusedError(f"{_label(parts, branch)} has neither failed nor moved uncommanded")


def _repaired(parts: ControllerParts, action: events.Repaired) -> str:
    faults, label = parts.restoration.faults, _label(parts, action.branch)
    if not any(fault.breaker == action.branch and not fault.repaired for fault in faults.all):
        raise RefusedError(f"no fault behind {label} waits for its repair")
    parts.abort("the fault was repaired")
    faults.mark_repaired(action.branch)
    return f"{action.by} reported the fault behind {label} repaired"


def _set_position(parts: ControllerParts, action: events.SetPosition, now: Now) -> str:
    live, label = parts.live, _label(parts, action.branch)
    k, loop = live.network.branch_index[action.branch], parts.executor.loop
    if not live.network.switchable[k]:
        raise RefusedError(f"{label} is not switchable in the network file")
    if live.quality.of[k] in (Quality.GOOD, Quality.UNCONFIRMED):
        raise RefusedError(f"{label} reports its own position, which is {live.positions.state[k]}")
    if loop and action.branch in loop.intent.loop and live.network.remote[k]:
        raise RefusedError(
            f"{label} is on the daemon's loop, and a command may still move it; take the loop over"
        )
    parts.abort(f"a position was entered for {label}")
    live.enter(ManualEntry(action.branch, action.closed, action.by, now.epoch_s))
    parts.processor.end_first_reports()
    return f"{action.by} entered {label} as {'closed' if action.closed else 'open'}"


def _confirm_normal(parts: ControllerParts, action: events.ConfirmNormal, now: Now) -> str:
    live, network = parts.live, parts.live.network
    unplaced = np.flatnonzero(network.switchable & ~network.remote & (live.quality.of == Quality.ASSUMED))
    if not len(unplaced):
        raise RefusedError("every manual switch has a position already")
    for k in unplaced.tolist():
        live.enter(ManualEntry(network.branch_ids[k], bool(network.closed[k]), action.by, now.epoch_s))
    return f"{action.by} entered {len(unplaced)} manual switches as they are in the network file"


def _require(seen: str | None, present: str, change: str) -> None:
    if seen not in (None, present):
        raise RefusedError(f"{change} since you looked; look again")


def _for(action: events.Tag | events.Untag) -> str:
    return "" if action.by in (None, action.owner) else f" for {action.owner}"


def _label(parts: ControllerParts, branch: str) -> str:
    network = parts.gear.network
    return (
        switch_label(network, network.branch_index[branch])
        if branch in network.branch_index
        else f'"{branch}"'
    )
