"""Control authority: which daemon may command a grid, settled on its `status` topic. No I/O and no clock.

A daemon listens first. If no other is online it publishes its own status, and commands once the broker
has handed that back. The broker puts all messages in one order, so of two that start together just one
hears itself first. The other stands down until it is restarted: it lacks the first one's tags, and must
not take over merely because the first is being restarted.
"""

import math
import secrets
from enum import Enum, auto
from typing import Any

HEARTBEAT_S = 5.0
LAPSE_S = 3 * HEARTBEAT_S
"""A retained status that no heartbeat follows is a leftover, from a will that never fired."""
ECHO_S = 5.0


class Role(Enum):
    LISTENING = auto()
    WAITING = auto()  # another daemon's status is retained, and may be a leftover
    CLAIMING = auto()
    COMMANDING = auto()
    STOOD_DOWN = auto()


class Authority:
    """`identity` names the state folder, so that a daemon knows the status of its own former run."""

    def __init__(self, identity: str) -> None:
        self.role = Role.LISTENING
        self.objection: str | None = None  # why this daemon may not command
        self._identity, self._run = identity, secrets.token_hex(8)
        self._since: float | None = None
        self._awaited_run: object = None
        self._entered_s = 0.0
        self._published_s = -math.inf

    @property
    def publishes(self) -> bool:
        """Whether the retained topics are ours to write."""
        return self.role in (Role.CLAIMING, Role.COMMANDING)

    @property
    def commands(self) -> bool:
        return self.role is Role.COMMANDING

    @property
    def settled(self) -> bool:
        """Whether it is known if this daemon may command."""
        return self.commands or self.objection is not None

    def status(self, online: bool) -> dict[str, Any]:
        mine: dict[str, Any] = {"online": online, "daemon": self._identity, "run": self._run}
        return {**mine, "commander_since": self._since} if online else mine

    def disconnected(self) -> None:
        if self.role is not Role.STOOD_DOWN:
            self.role, self._since = Role.LISTENING, None

    def listened(self, steady_s: float) -> None:
        """The retained status, if there is one, has been heard."""
        if self.role is Role.LISTENING:
            self._enter(Role.CLAIMING, steady_s)

    def hear(self, status: dict[str, Any], retained: bool, steady_s: float, epoch_s: float) -> None:
        online = status.get("online") is True
        if status.get("run") == self._run:
            if not online:  # the will of a connection that we have already replaced
                self._published_s = -math.inf
            elif self.role is Role.CLAIMING:
                self._since, self.objection = epoch_s, None
                self._enter(Role.COMMANDING, steady_s)
        elif self.role is Role.COMMANDING:
            since = status.get("commander_since")
            if online and isinstance(since, float) and self._since is not None and since <= self._since:
                self._stand_down(status, steady_s)
            self._published_s = -math.inf
        elif not online:
            if self.role is Role.WAITING and status.get("run", "") == self._awaited_run:
                self._stand_down(status, steady_s)  # that is its will, so it was no leftover
        elif not retained:
            self._stand_down(status, steady_s)
        elif status.get("daemon") != self._identity and self.role is not Role.STOOD_DOWN:
            self.objection = f"{_name(status)} is online on the same topics"
            self._awaited_run = status.get("run")
            self._enter(Role.WAITING, steady_s)

    def due(self, steady_s: float) -> bool:
        """Let time pass, and say whether to publish our status now."""
        waited_s = steady_s - self._entered_s
        if self.role is Role.WAITING and waited_s > LAPSE_S:
            self._enter(Role.CLAIMING, steady_s)
        elif self.role is Role.CLAIMING and waited_s > ECHO_S:
            self.objection = (
                "the broker does not hand back this daemon's status, so a second daemon would go "
                "unnoticed; its ACL must let the daemon write and read the status topic"
            )
        if not self.publishes or steady_s - self._published_s < HEARTBEAT_S:
            return False
        self._published_s = steady_s
        return True

    def _stand_down(self, status: dict[str, Any], steady_s: float) -> None:
        if self.role is not Role.STOOD_DOWN:
            self.objection = (
                f"{_name(status)} was on the same topics first; to command from here, "
                "stop that one and restart this one"
            )
            self._enter(Role.STOOD_DOWN, steady_s)

    def _enter(self, role: Role, steady_s: float) -> None:
        self.role, self._entered_s, self._published_s = role, steady_s, -math.inf


def _name(status: dict[str, Any]) -> str:
    host = status.get("host")
    return f"another daemon (on {host[:64]})" if isinstance(host, str) else "another daemon"
