"""Why a command was not carried out. The name of the cause opens the `reason` of the ack."""

from enum import StrEnum


class RefusalCause(StrEnum):
    LISTEN_ONLY = "listen_only"
    EXPIRED = "expired"
    RETAINED = "retained"
    WRONG_TOPIC = "wrong_topic"
    NO_LINK = "no_link"
    LOCAL = "local"
    BUSY = "busy"
    SELECT_REFUSED = "select_refused"
    SELECT_UNANSWERED = "select_unanswered"
    EXECUTE_REFUSED = "execute_refused"
    UNKNOWN_TO_STATION = "unknown_to_station"


class NotOperatedError(Exception):
    """It is certain that this command has not moved the switch, and will not."""

    def __init__(self, cause: RefusalCause, detail: str) -> None:
        super().__init__(f"{cause}: {detail}")
