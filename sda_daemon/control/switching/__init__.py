"""From an order to commands.

The `executor` holds a `run` for each order, which takes its steps one move at a time. For each it asks the
field, has the `guard` judge the move in every state that the answers allow, and sends a `command` or clears a
`crew_move`. `own_loop` is what it must end.
"""

from sda_daemon.control.switching.executor import Executor
from sda_daemon.control.switching.guard import Rules
from sda_daemon.control.switching.run import Run, Terms
from sda_daemon.control.switching.switchgear import Switchgear

__all__ = ["Executor", "Rules", "Run", "Switchgear", "Terms"]
