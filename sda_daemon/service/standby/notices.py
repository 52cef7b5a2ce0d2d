"""What one of a pair tells its operator."""

from collections.abc import Iterator
from typing import Any

from sda_daemon.service.standby.election import Election
from sda_daemon.service.standby.own_copy import OwnCopy, Verdict


def whereabouts(election: Election, commands: bool) -> str:
    view = election.recent_view
    if commands:
        ready = [each.name for each in (view.others if view else ()) if each.fit]
        return f"this daemon commands, and {' and '.join(ready) or 'no other'} stands by"
    if view is None:
        return f"this daemon cannot command, as it has no lease ({election.problem or 'it is late'})"
    if view.commander:
        return f"this daemon stands by, and the one on {view.commander.name} commands"
    return "this daemon stands by, and none commands just now"


def status(election: Election, commands: bool) -> dict[str, Any]:
    view, name = election.recent_view, election.member.name
    return {
        "role": "commander" if commands else "standby",
        "name": name,
        "commander": name if commands else view and view.commander and view.commander.name,
        "others": [{"name": each.name, "fit": each.fit} for each in (view.others if view else ())],
        "text": whereabouts(election, commands),
    }


def warnings(election: Election, commands: bool, copy: OwnCopy, other_model: bool) -> Iterator[str]:
    if (view := election.recent_view) is None:
        return
    if some := ", ".join(sorted(copy.unshared)[:5]):
        remedy = "Enter that at the commander; or, to drop it, restart this daemon without the folder"
        if copy.verdict is Verdict.OWN:
            remedy = "Stop the other daemon, and this one takes over with all of it"
        yield f"this daemon's state folder holds what etcd does not: {some}. {remedy}"
    if other_model:
        yield "this daemon's network file is not the commander's; copy that one over it"
    if commands and not view.has_fit_other:
        yield "no other daemon could take over"
    ours = election.member.settings
    for other in view.others:
        if differing := [name for name, digest in ours.items() if other.settings.get(name) != digest]:
            yield f"the daemon on {other.name} has other settings of {', '.join(differing)}"
