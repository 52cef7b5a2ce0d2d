"""The checks before each move of a transfer, made on the newest telemetry and apart from the solver's."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

from sda_daemon.control.clock import Now
from sda_daemon.control.planning.operable import relied_on
from sda_daemon.control.switching.switchgear import Switchgear
from sda_daemon.control.telemetry.estimation.margins import checked_limits
from sda_daemon.control.topology.supply import Topology, switched
from sda_daemon.grid import Flow, Network, loop_of, power_flow
from sda_daemon.grid.network import Bools, Complexes
from sda_daemon.solver import LOSS, check_open, check_pair

Setting: TypeAlias = Callable[[Topology, Now], tuple[Bools, Complexes]]
"""Gives the branches that are frozen for a transfer, and the loads to check it on."""


class TransferChecks:
    """Each state on the way must be within limits, or no worse than the one that the plan began in."""

    def __init__(self, gear: Switchgear, tie: int, plan_start: Bools | None, setting: Setting | None) -> None:
        self._setting = setting or (lambda topology, now: (topology.frozen, gear.live.picture(now).load_kva))
        self._gear, self._tie, self._plan_start = gear, tie, plan_start
        self._keeps_margins = setting is None  # a restoration is planned without, and so is checked without
        self._last: tuple[tuple[object, ...], str | None] = (), None

    def against_close(self, opening: int, topology: Topology, now: Now) -> str | None:
        gear, tie, network, tagged = self._gear, self._tie, topology.network, self._gear.tagged()
        loop = [] if network.closed[tie] else loop_of(network, tie)
        if opening not in loop:
            return f"closing {gear.label(tie)} makes no loop through {gear.label(opening)}"
        barred = (
            self._setting(topology, now)[0] | topology.doubted | tagged | gear.failed.mask | gear.manual()
        )
        for k in (tie, opening):
            if barred[k] or not network.switchable[k]:
                return f"{gear.label(k)} may not be operated"
        if unknown := [k for k in loop if topology.unknown[k]]:
            return f"the position of {gear.label(unknown[0])} is not known"
        return self._relies_on_tag(network, opening) or self._by_power_flow(
            lambda loaded, start: check_pair(loaded, tie, opening, gear.tie_limits, start),
            opening,
            topology,
            now,
        )

    def against_open(self, opening: int, topology: Topology, now: Now) -> str | None:
        """Why this branch is a poor way to end the loop. None of the loop's exits would cut off a bus."""
        if self._setting(topology, now)[0][[opening, self._tie]].any():
            return "its feeder is frozen"
        return self._relies_on_tag(
            switched(topology.network, open=self._tie), opening
        ) or self._by_power_flow(
            lambda loaded, start: check_open(loaded, opening, start), opening, topology, now
        )

    def least_harmful(self, branches: Iterable[int], topology: Topology, now: Now) -> int:
        """The branch of the loop whose opening passes the checks and leaves the best state."""
        looped = topology.network.at(load_kva=self._setting(topology, now)[1])
        ranked = sorted(branches, key=lambda k: LOSS.rank(power_flow(switched(looped, open=k))))
        return next((k for k in ranked if not self.against_open(k, topology, now)), ranked[0])

    def _relies_on_tag(self, radial: Network, opening: int) -> str | None:
        k = relied_on(radial, self._tie, opening, self._gear.tagged())
        return None if k is None else f"load would come to hang on {self._gear.label(k)}, which is tagged"

    def _by_power_flow(
        self, check: Callable[[Network, Flow], str | None], opening: int, topology: Topology, now: Now
    ) -> str | None:
        """A move is checked when it is drafted and when it is sent, and mostly nothing changes between."""
        loaded = topology.network.at(load_kva=self._setting(topology, now)[1])
        inputs = (opening, loaded.closed.tobytes(), loaded.load_kva.tobytes(), self._gear.live.model)
        if inputs != self._last[0]:
            before = self._plan_start
            start = switched(loaded, open=self._tie) if before is None else loaded.at(closed=before)
            flow = power_flow(start)
            objection = check(loaded, flow)
            errors_kva = self._gear.live.picture(now).errors_kva if self._keeps_margins else None
            if objection is None and errors_kva is not None:
                looped = switched(loaded, close=self._tie)
                states = [switched(looped, open=opening).closed] + [looped.closed] * (
                    not loaded.closed[self._tie]
                )
                tight, start_within = checked_limits(flow, states, errors_kva)
                objection = check(tight.at(closed=loaded.closed), start_within)
                objection = objection and f"with a margin for the errors of the estimate: {objection}"
            self._last = inputs, objection
        return self._last[1]
