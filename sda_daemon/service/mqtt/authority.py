"""Control authority: which daemon may command a grid, settled on its `status` topic. No I/O and no clock.

A daemon listens first. If nobody is in its way it publishes a claim, and holds what it claimed once the
broker has handed that back. The broker puts all messages in one order, so of two that start together just one
hears itself first. What follows for the other depends on what the first one holds:

| The other holds | A daemon that would command | A daemon that only advises |
|-----------------|-----------------------------|----------------------------|
| `advice`        | takes its place             | waits until it is gone     |
| `loop`          | waits until that has ended  | waits until it is gone     |
| `command`       | stands down                 | stands down                |

One that has stood down stays so until it is restarted: it lacks the commander's tags, and must not take over
merely because the commander is being restarted.

The two daemons of a pair share their tags, and etcd decides between them. Here they count as one daemon.
"""

import math
import secrets
from enum import Enum, StrEnum, auto
from typing import Any, NamedTuple

HEARTBEAT_S = 5.0
LAPSE_S = 3 * HEARTBEAT_S
"""A status that no heartbeat follows is a leftover, from a will that never fired."""
ECHO_S = 5.0
OVERWRITTEN_S = 1.0
"""A stranger's will or advice may have just replaced a commander's status, which is then published again."""


class Claim(StrEnum):
    """What a daemon needs the topics for."""

    ADVICE = "advice"  # its mode cannot command
    LOOP = "loop"  # its mode cannot command, but it has a step of its own to end
    COMMAND = "command"


class Role(Enum):
    STANDING_BY = auto()  # one of a pair, and not elected
    LISTENING = auto()
    WAITING = auto()  # while another daemon is in the way
    CLAIMING = auto()
    HOLDING = auto()
    STOOD_DOWN = auto()


class _Other(NamedTuple):
    claim: Claim
    name: str
    heard_s: float


_ASIDE = (Role.STANDING_BY, Role.STOOD_DOWN)
_IN_THE_WAY = {
    Claim.ADVICE: "{} publishes the advice on the same topics",
    Claim.LOOP: "{} on the same topics is ending a step of its own",
    Claim.COMMAND: "{} is online on the same topics",
}


class Authority:
    """`identity` names the state folder, so that a daemon knows the status of its own former run."""

    def __init__(self, identity: str, claim: Claim) -> None:
        self.role, self.claim = Role.LISTENING, claim
        self.objection: str | None = None  # why this daemon may not publish, nor command
        self._identity, self._run = identity, secrets.token_hex(8)
        self._pair: str | None = None
        self._turn = 0  # counts our claims, so that the echo of an old one is not taken for the new one's
        self._since: float | None = None
        self._others: dict[str, _Other] = {}  # by run
        self._entered_s = 0.0
        self._published_s = self._quiet_until_s = -math.inf

    @property
    def publishes(self) -> bool:
        """Whether the retained topics are ours to write."""
        return self.role in (Role.CLAIMING, Role.HOLDING)

    @property
    def commands(self) -> bool:
        return self.role is Role.HOLDING and self.claim is not Claim.ADVICE

    @property
    def settled(self) -> bool:
        """Whether it has been found out, on this connection, where this daemon stands."""
        return self._since is not None or self.objection is not None

    def status(self, online: bool) -> dict[str, Any]:
        mine: dict[str, Any] = {"online": online, "daemon": self._identity, "run": self._run}
        if not online:
            return mine
        since, pair = self._since if self.role is Role.HOLDING else None, self._pair and {"pair": self._pair}
        return {**mine, "claim": self.claim, "turn": self._turn, "commander_since": since, **(pair or {})}

    def stand_by(self) -> None:
        if self.role is not Role.STOOD_DOWN:
            self.role, self._since, self.objection = Role.STANDING_BY, None, "it has no lease in etcd"

    def take_over(self, pair: str) -> None:
        """Begin as at a start. `pair` names the state that this daemon shares with another."""
        if self.role is Role.STANDING_BY:
            self.role, self.objection, self._pair, self._others = Role.LISTENING, None, pair, {}

    def need(self, claim: Claim, steady_s: float) -> None:
        """Giving up the right to command takes effect at once. Gaining it takes a new claim."""
        if claim is not self.claim:
            if self.claim is Claim.ADVICE and self.publishes:
                self._enter(Role.CLAIMING, steady_s)
            self.claim, self._published_s = claim, -math.inf

    def disconnected(self) -> None:
        if self.role not in _ASIDE:
            self.role, self._since = Role.LISTENING, None

    def listened(self, steady_s: float) -> None:
        """The retained status, if there is one, has been heard."""
        if self.role is Role.LISTENING:
            self._enter(Role.WAITING, steady_s)

    def hear(self, status: dict[str, Any], retained: bool, steady_s: float, epoch_s: float) -> None:
        run, online = str(status.get("run")), status.get("online") is True
        is_kin = status.get("daemon") == self._identity and status.get("pair") in (None, self._pair)
        if self.role in _ASIDE or (retained and is_kin):
            return
        if retained and status:
            self._quiet_until_s = steady_s + OVERWRITTEN_S
        if run == self._run:
            if not online:  # the will of a connection that we have already replaced
                self._published_s = -math.inf
            elif self.role is Role.CLAIMING and status.get("turn") == self._turn:
                self._since, self.objection = epoch_s, None
                self._enter(Role.HOLDING, steady_s)
        elif is_kin and self._pair:  # sent by the last commander before its lease ended
            self._published_s = -math.inf
        elif not online:
            if (gone := self._others.pop(run, None)) and gone.claim is Claim.COMMAND:
                self._stand_down(gone.name, steady_s)  # that is its will, so it was no leftover
            self._published_s = -math.inf
        else:
            self._meet(run, status, retained, steady_s)

    def due(self, steady_s: float) -> bool:
        """Let time pass, and say whether to publish our status now."""
        self._others = {run: each for run, each in self._others.items() if steady_s - each.heard_s <= LAPSE_S}
        if self.role is Role.WAITING:
            if rival := next((each for each in self._others.values() if self._yields_to(each.claim)), None):
                self.objection = _IN_THE_WAY[rival.claim].format(rival.name)
            elif steady_s >= self._quiet_until_s:
                self._enter(Role.CLAIMING, steady_s)
        elif self.role is Role.CLAIMING and steady_s - self._entered_s > ECHO_S:
            self.objection = (
                "the broker does not hand back this daemon's status, so a second daemon would go "
                "unnoticed; its ACL must let the daemon write and read the status topic"
            )
        if not self.publishes or steady_s - self._published_s < HEARTBEAT_S:
            return False
        self._published_s = steady_s
        return True

    def _meet(self, run: str, status: dict[str, Any], retained: bool, steady_s: float) -> None:
        theirs = next((claim for claim in Claim if claim == status.get("claim")), Claim.COMMAND)
        host, since = status.get("host"), status.get("commander_since")
        name = f"another daemon (on {host[:64]})" if isinstance(host, str) else "another daemon"
        outranked = self.claim is Claim.ADVICE and theirs is not Claim.ADVICE
        older = isinstance(since, float) and self._since is not None and since <= self._since
        self._others.pop(run, None)
        if self.role is Role.HOLDING and not (self._yields_to(theirs) and (outranked or older)):
            self._published_s = -math.inf  # it gives way, but its status has replaced ours
        elif theirs is Claim.COMMAND and not retained:
            self._stand_down(name, steady_s)
        else:
            self._others[run] = _Other(theirs, name, steady_s)
            if self.publishes and self._yields_to(theirs):
                self._enter(Role.WAITING, steady_s)

    def _yields_to(self, theirs: Claim) -> bool:
        return theirs is not Claim.ADVICE or self.claim is Claim.ADVICE

    def _stand_down(self, name: str, steady_s: float) -> None:
        self.objection = (
            f"{name} commands on the same topics; to work from here, stop that one and restart this one"
        )
        self._enter(Role.STOOD_DOWN, steady_s)

    def _enter(self, role: Role, steady_s: float) -> None:
        self.role, self._entered_s, self._published_s = role, steady_s, -math.inf
        self._turn += role is Role.CLAIMING
