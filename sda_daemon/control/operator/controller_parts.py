"""The rooms of a running controller, as the operator's side reaches them."""

from typing import NamedTuple

from sda_daemon.control.planning import Planner
from sda_daemon.control.switching import PlanExecutor, PlanStarter, Switchgear
from sda_daemon.control.switching.restoration_start import RestorationStarter
from sda_daemon.control.telemetry import LiveState
from sda_daemon.control.topology import TopologyProcessor


class ControllerParts(NamedTuple):
    live: LiveState
    processor: TopologyProcessor
    planner: Planner
    gear: Switchgear
    executor: PlanExecutor
    starter: PlanStarter
    restoration: RestorationStarter

    def abort(self, why: str) -> None:
        """Let an approval lapse, and begin no further step."""
        self.planner.proposals.lapse(why)
        self.restoration.planner.drop()
        self.executor.abort(why)
