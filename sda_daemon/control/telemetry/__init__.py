"""What was reported, and the loads that follow from it.

`intake` checks a message as a whole, and `positions` and `readings` take it point by point. `interrogation`
asks for positions. `estimation` fits the loads to the measurements, and `drift` says whether anything has
moved enough to solve again.
"""

from sda_daemon.control.telemetry.coverage import Picture
from sda_daemon.control.telemetry.live_state import LiveState

__all__ = ["LiveState", "Picture"]
