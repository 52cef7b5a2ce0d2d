"""The tally of what was accepted, and of what was not, by cause."""

from collections import Counter
from collections.abc import Sequence

from sda_daemon.protocol.payload import MAX_ID_CHARS, Cause

ACCEPTED = "accepted"

_HARMLESS = (Cause.DUPLICATE, Cause.OUT_OF_ORDER)


class Verdict:
    """What became of the readings in one message."""

    __slots__ = ("rejected", "taken")

    def __init__(self, unreadable: Sequence[str] = ()) -> None:
        self.taken = 0
        self.rejected = [(Cause.MALFORMED, why) for why in unreadable] if unreadable else []  # with the id

    def first_fault(self) -> tuple[Cause, str] | None:
        """The rejection that the message is counted under. News beside a repeated reading is no fault."""
        for rejection in self.rejected:
            if rejection[0] not in _HARMLESS:
                return rejection
        return self.rejected[0] if self.rejected and not self.taken else None


class Counts:
    """Each message counts once in `messages`, and each reading that was looked at once in `readings`."""

    def __init__(self) -> None:
        results = dict.fromkeys([ACCEPTED, *(cause.value for cause in Cause)], 0)
        self.messages = Counter(results)
        self.readings = Counter(results)
        self.last_rejection: dict[str, str] | None = None

    def accept(self) -> str:
        self.messages[ACCEPTED] += 1
        return ACCEPTED

    def reject(self, ftu: str, cause: Cause, detail: str = "") -> str:
        """Count a message under a cause, and return that."""
        self.messages[cause] += 1
        self.last_rejection = {
            "ftu": ftu[:MAX_ID_CHARS],
            "cause": cause.value,
            "detail": detail[:MAX_ID_CHARS],
        }
        return cause

    def record(self, ftu: str, verdict: Verdict) -> str:
        """Count a message and its readings, and return the message's result."""
        self.readings[ACCEPTED] += verdict.taken
        if verdict.rejected:
            self.readings.update(cause for cause, _ in verdict.rejected)
            if fault := verdict.first_fault():
                return self.reject(ftu, *fault)
        return self.accept()
