"""What an action was based on, as a short token. The status shows it, and the action may send it back."""

import zlib

from sda_daemon.control.parts import Parts


def of_mode(parts: Parts) -> str:
    inhibits = parts.inhibits
    return _token(inhibits.mode, inhibits.stopped_since, inhibits.last_stop_at)


def of_clear(parts: Parts, branch: str | None) -> str:
    """All that a clear of this switch, or of every switch, would take back: its marks, or else its loop."""
    marks = parts.failed.all + parts.uncommanded.latched
    own, intent = [mark for mark in marks if branch in (None, mark.branch)], parts.executor.intent
    loop = intent.close_expires if intent and intent.tie == branch and not own else None
    return _token(loop, *own)


def of_untag(parts: Parts, branch: str, owner: str) -> str:
    return _token(*parts.tags.on(branch, owner))


def _token(*facts: object) -> str:
    return f"{zlib.crc32(ascii(facts).encode()):08x}"
