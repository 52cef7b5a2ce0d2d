"""`sda status`: what a running daemon sees and intends."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from sda_daemon.cli._operator import Answer, asks_daemon, local_time
from sda_daemon.cli._order_text import in_full as order_lines
from sda_daemon.errors import InputError
from sda_daemon.text import printable

if TYPE_CHECKING:
    from sda_daemon.service.http.client import Client

_COLOURS = {"problem": "red", "alarm": "red", "tag": "yellow", "warning": "yellow"}
_MAX_IDS = 20
_STANDING = ("proposed", "approved", "running", "in_force")
_AIMS = {"restore": ", restores supply", "return": ", leads back to normal"}


def _show(status: Answer) -> Iterator[str]:
    status = _in_names(status)
    for label, text in (*_grid(status), *_plan(status), *_troubles(status)):
        yield click.style(f"{label:10}", bold=True, fg=_COLOURS.get(label)) + printable(text)


def _in_names(status: Answer) -> Answer:
    """The status with what people call each switch in place of its id, as far as the daemon can tell yet."""
    from sda_daemon.service.http.client import Client, RequestRefusedError

    options = click.get_current_context().params
    try:
        branches = {
            each["id"]: each for each in Client.of(options["config"], options["url"]).get("grid")["branches"]
        }
    except (InputError, RequestRefusedError):
        return status

    def label(id_: str) -> str:
        return str(branches.get(id_, {}).get("label", id_))

    def in_full(item: Answer) -> Answer:
        branch = branches.get(item["branch"], {})
        parts = label(item["branch"]), branch.get("place"), "" if branch.get("remote", True) else "(manual)"
        return item | {"branch": " ".join(filter(None, parts))}

    plan = status["plan"] and status["plan"] | {"steps": list(map(in_full, status["plan"]["steps"]))}
    lists = {key: list(map(label, status[key])) for key in ("open_branches", "local")}
    return status | lists | {"plan": plan, "tags": list(map(in_full, status["tags"]))}


def _grid(status: Answer) -> Iterator[tuple[str, str]]:
    telemetry, age_s = status["telemetry"], status["telemetry_age_s"]
    yield "grid", status["network"]
    yield "mode", status["mode"] + (", under an emergency stop" if status["stopped"] else "")
    if age_s is None:
        yield "telemetry", "none yet"
    else:
        ftus = f"FTUs: {telemetry['ftus']}, stale: {len(telemetry['stale_ftus'])}"
        yield "telemetry", f"{age_s:.0f} s old, covers {telemetry['coverage']:.0%}; {ftus}"
    if losses := [f"{kw:.2f} kW {state}" for state, kw in status["loss_kw"].items() if kw is not None]:
        yield "loss", ", ".join(losses)
    if status["v_min_pu"] is not None:
        yield "voltage", f"{status['v_min_pu']:.4f} p.u. at the lowest"
    yield "open", _some(status["open_branches"])
    operations = f"{status['operations_24h']} of {status['grid_budget']} operations used in the last 24 h"
    yield "saved", f"{status['energy_saved_kwh']:.1f} kWh; {operations}"
    wear = f"net of {status['wear_cost']:,.2f} of wear" if status["wear_cost"] else "with no wear counted"
    yield (
        "money",
        f"{abs(status['money_saved']):,.2f} {'lost' if status['money_saved'] < 0 else 'saved'}, {wear}",
    )
    if missed_kwh := status["energy_missed_kwh"]:
        worth = f"{status['money_missed']:z,.2f} net of wear"
        yield "missed", f"following the advice would have saved {missed_kwh:z,.1f} kWh more, or {worth}"
    if listening := telemetry["listen_only_ftus"]:
        yield "listening", f"no command is sent to these, as their gateway is listen_only: {_some(listening)}"


def _plan(status: Answer) -> Iterator[tuple[str, str]]:
    if plan := status["plan"]:
        saving = "" if plan["saving_kw"] is None else f", saves {plan['saving_kw']:.2f} kW"
        saving += _AIMS.get(plan["kind"], "")
        yield "plan", f"{plan['id']}: {plan['state']}{saving}" + (", eases a limit" if plan["relief"] else "")
        for number, step in enumerate(plan["steps"], 1):
            loss = "" if step["loss_kw"] is None else f" -> {step['loss_kw']:.2f} kW"
            state = "" if step["state"] == "pending" else f" ({step['state']})"
            yield "", f"{number:2}. {step['action']:5} {step['branch']}{loss}{state}"
        if plan["blocked"]:
            yield "blocked", plan["blocked"]
        if plan["approvable"]:
            yield "", f"to carry it out: sda approve {plan['id']}"
    if waiting := status["waiting"]:
        yield (
            "waiting",
            waiting["text"] + (f" (until {local_time(waiting['until'])})" if waiting["until"] else ""),
        )
    if (restoration := status["restoration"]) and restoration["holds_note"]:
        yield "warning", f"the restored state may not hold: {restoration['holds_note']}"
    shown = {each["id"] for each in (plan, status["crew_advice"]) if each}
    for order in status["orders"]:
        at_work = order["state"] in ("running", "in_force") and not all(s["remote"] for s in order["steps"])
        if order["state"] in _STANDING and (at_work or order["id"] not in shown):
            first, *rest = order_lines(order)
            yield from (("order", first), *(("", line) for line in rest))
    if advice := status["crew_advice"]:
        gain = "ease a limit" if advice["relief"] else f"save {advice['saving_kw']:.2f} kW more"
        yield "crews", f"could {gain} with these steps; sda plan says whether that pays"
        for number, step in enumerate(advice["steps"], 1):
            yield "", f"{number:2}. {step['text']}{'' if step['remote'] else ' (manual)'}"
        if any(each["id"] == advice["id"] and each["approvable"] for each in status["orders"]):
            yield "", f"to have them do it: sda approve {advice['id']}"


def _troubles(status: Answer) -> Iterator[tuple[str, str]]:
    for tag in status["tags"]:
        yield "tag", f"{tag['label']}: {tag['reason']} ({tag['owner']}, {local_time(tag['since'])})"
    if entered := status["manual_positions"]:
        yield "entered", _some([f"{each['label']} {each['state']}" for each in entered])
    if status["local"]:
        yield "local", _some(status["local"])
    for alarm in status["alarms"]:
        seen = f", seen by {alarm['acknowledged_by']}" if alarm["acknowledged_by"] else ""
        since = local_time(alarm["since"])
        yield "alarm", f"{alarm['text']} (no. {alarm['id']}, {alarm['kind']}, since {since}{seen})"
        yield "", alarm["remedy"]
    for warning in status["warnings"]:
        yield "warning", warning["text"]
    for problem in status["problems"]:
        yield "problem", problem


def _some(ids: list[str]) -> str:
    more = len(ids) - _MAX_IDS
    return (", ".join(ids[:_MAX_IDS]) or "none") + (f" and {more} more" if more > 0 else "")


@click.command()
@asks_daemon(_show)
def command(daemon: "Client") -> Answer:
    """Show a running daemon's mode, losses, plan, alarms and tags."""
    return daemon.get("status")
