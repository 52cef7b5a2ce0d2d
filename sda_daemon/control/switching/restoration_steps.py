"""The steps of a restoration that move one switch: an open among dark buses, and a close onto dark ones.

Neither leaves a loop, so neither waits out a command that has failed. Its switch then counts as unsure,
and the sections on both its sides stay dark.
"""

from abc import abstractmethod

import numpy as np

from sda_daemon.control.clock import Now
from sda_daemon.control.switching.command import CommandMachine, CommandState
from sda_daemon.control.switching.restoration_rules import RestorationRules
from sda_daemon.control.switching.step import SwitchingStep
from sda_daemon.control.topology.supply import Topology, switched, touching
from sda_daemon.grid import bus_label, feeders, power_flow
from sda_daemon.grid.network import Bools
from sda_daemon.protocol.messages import Action
from sda_daemon.solver.ordering.safety import worse_limit


class SingleMove(SwitchingStep):
    def __init__(self, rules: RestorationRules, action: Action, k: int, why: str) -> None:
        super().__init__(rules.gear, [(action, k)])
        self._rules, self._action, self._k, self._why = rules, action, k, why

    def objection(self, topology: Topology, now: Now) -> str | None:
        if not self._rules.scope(topology, now).movable[self._k]:
            return f"{self._gear.label(self._k)} may not be operated"
        return self._objection_to_effect(topology, now)

    def begin(self, topology: Topology, now: Now) -> None:
        self.command = CommandMachine(self._gear, self._k, self._action, self._why, now)

    def advance(self, topology: Topology, called_off: str | None, now: Now) -> bool:
        command, objection = self.command, None
        assert command is not None
        if command.state is CommandState.JOURNALLED:
            changing = "a position is changing" if self._gear.quality.unconfirmed.any() else None
            objection = called_off or changing or self.objection(topology, now)
        return self._run_command(objection, now) is not None or command.state is CommandState.FAILED

    @abstractmethod
    def _objection_to_effect(self, topology: Topology, now: Now) -> str | None:
        """Why the state that the move leads to will not do."""


class Isolate(SingleMove):
    def __init__(self, rules: RestorationRules, k: int) -> None:
        super().__init__(rules, "open", k, "to part a section without supply")

    def _objection_to_effect(self, topology: Topology, now: Now) -> str | None:
        if touching(topology.network, topology.forest.supplied)[self._k]:
            return f"opening {self._gear.label(self._k)} would take supply from a bus"
        return None


class Energise(SingleMove):
    def __init__(self, rules: RestorationRules, k: int) -> None:
        super().__init__(rules, "close", k, "to restore supply")
        self._section: Bools | None = None

    def begin(self, topology: Topology, now: Now) -> None:
        self._section = self._newly_supplied(topology)
        self._rules.faults.mark_energised(self._section, True, now)
        super().begin(topology, now)

    def advance(self, topology: Topology, called_off: str | None, now: Now) -> bool:
        command, over = self.command, super().advance(topology, called_off, now)
        if command and command.state is CommandState.WITHDRAWN and self._section is not None:
            self._rules.faults.mark_energised(self._section, False, now)
        return over

    def _objection_to_effect(self, topology: Topology, now: Now) -> str | None:
        network, label = topology.network, self._gear.label(self._k)
        scope, section = self._rules.scope(topology, now), self._newly_supplied(topology)
        if not section.any() or not (self._section is None or np.array_equal(section, self._section)):
            return f"closing {label} would no longer supply the section that it was meant to"
        after = switched(network, close=self._k)
        if (scope.faulted & after.closed & touching(network, section)).any():
            return f"closing {label} would give supply to the fault"
        if (barred := np.flatnonzero(section & scope.keep_dark)).size:
            return f"{bus_label(network, int(barred[0]))} must stay dark, and closing {label} would supply it"
        load_kva = self._rules.loads(topology, now, cold=True)
        worse = worse_limit(
            power_flow(after.at(load_kva=load_kva)), power_flow(network.at(load_kva=load_kva))
        )
        return worse and f"with {label} closed, {worse}"

    def _newly_supplied(self, topology: Topology) -> Bools:
        return feeders(switched(topology.network, close=self._k)).supplied & ~topology.forest.supplied
