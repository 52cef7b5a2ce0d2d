"""An order of a running daemon, in lines of text."""

from collections.abc import Iterator

from sda_daemon.cli._operator import Answer, local_time

_AIMS = {"loss": "saves loss", "restore": "restores supply", "return": "leads back to normal"}


def headline(order: Answer) -> str:
    outage = f"{'ends the outage of' if order['released'] else 'isolates'} {', '.join(order['branches'])}"
    aim = _AIMS.get(order["kind"], outage if order["branches"] else "an outage")
    reason = f": {order['reason']}" if order["reason"] else ""
    return f"{order['id']}: {order['state'].replace('_', ' ')}, {aim} ({local_time(order['since'])}){reason}"


def in_full(order: Answer) -> Iterator[str]:
    yield headline(order)
    for step in order["steps"]:
        state = "" if step["state"] == "pending" else f" ({step['state']})"
        yield f"{step['step']:2}. {step['text']}{'' if step['remote'] else ' (manual)'}{state}"
    if order["dark_buses"] and not order["released"]:
        yield f"dark: {', '.join(order['dark_buses'])}"
    if order["recalled"]:
        yield f"call the crew back: {order['recalled']}"
    if order["questioned"]:
        yield f"the entry is questioned: {order['questioned']}"
    for step in order["steps"]:
        if step["state"] == "waiting":
            yield f"when the crew has done it: sda order done {order['id']} {step['step']}"
    if order["approvable"]:
        yield f"to carry it out: sda approve {order['id']}"
    elif order["waiting"]:
        yield f"it waits: {order['waiting']['text']}"
    if order["state"] == "in_force":
        yield f"when the work is over: sda order release {order['id']}"
