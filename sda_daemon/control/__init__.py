"""Events and the time in, effects out. No I/O and no clock.

    telemetry → topology → planning → switching → operator

Each room imports only from those before it, and `controller` passes every event through them in that order.
"""

from sda_daemon.control.clock import Now
from sda_daemon.control.controller import Controller
from sda_daemon.control.persistent_state import Memory
from sda_daemon.control.settings import Mode, Policy, Settings, Switching

__all__ = ["Controller", "Memory", "Mode", "Now", "Policy", "Settings", "Switching"]
