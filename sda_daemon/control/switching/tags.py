"""Marks that keep a switch out of plans: operators' tags, and the daemon's own for a switch that failed."""

from collections.abc import Container
from dataclasses import replace

from sda_daemon.control.clock import Now
from sda_daemon.control.ids import branches_named
from sda_daemon.control.persistent_state import Failure, Tagged
from sda_daemon.control.places import place_of
from sda_daemon.grid import Network
from sda_daemon.protocol.messages import Action


class Tags:
    """Tags stack, and each owner lifts their own. An orphan's switch is no longer in the model as it was."""

    def __init__(self, network: Network, tags: tuple[Tagged, ...]) -> None:
        self._network = network
        self._keep(tags)

    def on(self, branch: str, owner: str | None = None) -> list[Tagged]:
        return [tag for tag in self.all if tag.branch == branch and owner in (None, tag.owner)]

    def of(self, owner: str) -> list[Tagged]:
        return [tag for tag in self.all if tag.owner == owner]

    def add(self, branch: str, owner: str, reason: str, since: float) -> None:
        if all(tag.reason != reason for tag in self.on(branch, owner)):
            self._keep((*self.all, Tagged(branch, owner, reason, since)))

    def lift(self, branch: str, owner: str, reason: str | None = None) -> None:
        lifted = [tag for tag in self.on(branch, owner) if reason in (None, tag.reason)]
        self._keep(tuple(tag for tag in self.all if tag not in lifted))

    def _keep(self, tags: tuple[Tagged, ...]) -> None:
        self.all = tuple(
            tag if tag.ends else replace(tag, ends=place_of(self._network, tag.branch)) for tag in tags
        )
        self.orphans = [
            tag for tag in self.all if not tag.ends or tag.ends != place_of(self._network, tag.branch)
        ]
        self.mask = branches_named(self._network, (tag.branch for tag in tags))


class FailedSwitches:
    def __init__(self, network: Network, failures: tuple[Failure, ...]) -> None:
        self._network = network
        self._keep(failures)

    def add(self, branch: str, action: Action, reason: str, now: Now) -> None:
        others = (each for each in self.all if each.branch != branch)
        self._keep((*others, Failure(branch, action, reason, now.epoch_s)))

    def clear(self, branches: Container[str]) -> None:
        self._keep(tuple(each for each in self.all if each.branch not in branches))

    def _keep(self, failures: tuple[Failure, ...]) -> None:
        self.all, self.mask = failures, branches_named(self._network, (each.branch for each in failures))
