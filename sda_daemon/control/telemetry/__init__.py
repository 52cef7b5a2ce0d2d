"""What was reported, and how far it is believed.

`intake` checks a message as a whole, and `positions` and `readings` take it point by point. `quality` judges
each point, and `interrogation` asks for the positions in doubt. `estimation` fits the loads to the
measurements, and `drift` says whether anything has moved enough to solve again.
"""

from sda_daemon.control.telemetry.coverage import Picture
from sda_daemon.control.telemetry.live_state import LiveState
from sda_daemon.control.telemetry.quality import Quality

__all__ = ["LiveState", "Picture", "Quality"]
