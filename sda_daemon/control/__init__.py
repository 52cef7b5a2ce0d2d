"""Events and the time in, effects out. No I/O and no clock.

    telemetry → belief → topology → planning → order → guard → command

`controller` passes every event to the `parts`, and `control_cycle` takes them through that order.
"""

from sda_daemon.control.clock import Now
from sda_daemon.control.controller import Controller
from sda_daemon.control.persistent_state import Memory
from sda_daemon.control.settings import Mode, Policy, Settings, Switching

__all__ = ["Controller", "Memory", "Mode", "Now", "Policy", "Settings", "Switching"]
