"""From an order to commands.

The `executor` takes the steps of any order, one move at a time. For each it asks the field, has the `guard`
judge the move in every state that the answers allow, and sends a `command`. `own_loop` is what it must end.
"""

from sda_daemon.control.switching.executor import Executor, Run, Terms
from sda_daemon.control.switching.guard import Rules
from sda_daemon.control.switching.switchgear import Switchgear

__all__ = ["Executor", "Rules", "Run", "Switchgear", "Terms"]
