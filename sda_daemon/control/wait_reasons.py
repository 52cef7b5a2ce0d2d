"""The reasons for which nothing is being switched."""

import math
from enum import StrEnum
from typing import NamedTuple


class WaitReason(StrEnum):
    MODE = "mode"
    STOPPED = "stopped"
    SHUTDOWN = "shutdown"
    RIVAL = "rival"
    JOURNAL = "journal"
    BROKER = "broker"
    PAIR = "pair"
    TELEMETRY = "telemetry"
    SOLVE = "solve"
    RESTRICTED = "restricted"
    BUDGET = "budget"
    SAVING = "saving"
    APPROVAL = "approval"
    SUSTAIN = "sustain"
    INTERVAL = "interval"
    RECENT_COMMAND = "recent_command"


class Wait(NamedTuple):
    reason: WaitReason
    text: str
    until_s: float = math.inf  # steady; infinite if time alone will not end it
