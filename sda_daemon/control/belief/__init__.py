"""For each switch, the positions that it may be in: open, closed, or either.

It is either until reports prove otherwise, and again while a command can still move it. `report_times` says
how new a report is, and `live_commands` when a command is dead. `belief` puts the two together.
"""

from sda_daemon.control.belief.belief import Belief, States

__all__ = ["Belief", "States"]
