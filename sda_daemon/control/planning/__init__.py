"""What to switch, and when.

Desks offer orders: `loss_desk` those that save loss or ease a limit, `crew_desk` those that need crews for
that, `restoration_desk` those that follow a fault, and each of the `outages` its own. The `dispatcher` takes
approvals, and hands an order that may start to the executor.
"""

from sda_daemon.control.planning.dispatcher import Desk, Dispatcher
from sda_daemon.control.planning.loss_desk import LossDesk
from sda_daemon.control.planning.outages import Outages
from sda_daemon.control.planning.planner import Planner
from sda_daemon.control.planning.restoration_desk import RestorationDesk

__all__ = ["Desk", "Dispatcher", "LossDesk", "Outages", "Planner", "RestorationDesk"]
