"""What to switch, and when.

Two desks offer orders: `loss_desk` those that save loss or ease a limit, and `restoration_desk` those that
follow a fault. The `dispatcher` takes approvals, and hands an order that may start to the executor.
"""

from sda_daemon.control.planning.dispatcher import Dispatcher
from sda_daemon.control.planning.loss_desk import LossDesk
from sda_daemon.control.planning.planner import Planner
from sda_daemon.control.planning.restoration_desk import RestorationDesk

__all__ = ["Dispatcher", "LossDesk", "Planner", "RestorationDesk"]
