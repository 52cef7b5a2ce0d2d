"""From a proposal to commands.

`plan_start` starts a plan, and the `executor` takes its typed steps one at a time. A step, such as a
`transfer`, has its own precheck and its own way back, and moves each switch through the `command` machine.
"""

from sda_daemon.control.switching.executor import PlanExecutor
from sda_daemon.control.switching.plan_start import PlanStarter
from sda_daemon.control.switching.switchgear import Switchgear

__all__ = ["PlanExecutor", "PlanStarter", "Switchgear"]
