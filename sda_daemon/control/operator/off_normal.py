"""All that a new shift must know is not as the network file has it."""

from collections.abc import Iterator

import numpy as np

from sda_daemon.control.ids import label_of
from sda_daemon.control.operator.status_fields import OffNormalView
from sda_daemon.control.parts import Parts


def off_normal(parts: Parts) -> Iterator[OffNormalView]:
    network, gear, closed = parts.network, parts.gear, parts.belief.closed
    ids, entries = network.branch_ids, parts.live.positions.entries
    for outage in parts.outages.all:
        if outage.holds_section:
            order = outage.record.order
            text = f"the outage of {outage.names} is {order.state.replace('_', ' ')}"
            yield OffNormalView(kind="outage", subject=order.id, text=text, since=outage.record.since)
    for k in np.flatnonzero(closed != network.closed).tolist():
        text = (
            f"{gear.label(k)} is {'closed, and normally open' if closed[k] else 'open, and normally closed'}"
        )
        if entry := entries.get(k):
            yield OffNormalView(
                kind="entry", subject=ids[k], text=f"{text}; entered by {entry.by}", since=entry.since
            )
        else:
            yield OffNormalView(kind="position", subject=ids[k], text=text, since=None)
    for k, entry in entries.items():
        if network.remote[k] and closed[k] == network.closed[k]:
            text = f"{gear.label(k)} does not report; its position was entered by {entry.by}"
            yield OffNormalView(kind="entry", subject=ids[k], text=text, since=entry.since)
    for tag in gear.tags.all:
        text = f"{label_of(network, tag.branch)} is tagged by {tag.owner}: {tag.reason}"
        yield OffNormalView(kind="tag", subject=tag.branch, text=text, since=tag.since)
    for each in gear.failed.all:
        text = f"{label_of(network, each.branch)} has failed: its {each.action} was {each.reason}"
        yield OffNormalView(kind="failed", subject=each.branch, text=text, since=each.since)
    for k in np.flatnonzero(gear.local).tolist():
        yield OffNormalView(
            kind="local", subject=ids[k], text=f"{gear.label(k)} is in local control", since=None
        )
