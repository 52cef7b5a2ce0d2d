"""The way from one switch state to another: the fewest operations, in a safe order where there is one."""

from sda_daemon.grid import Flow
from sda_daemon.grid.network import Bools
from sda_daemon.solver.ordering.depth_first import order_any_steps
from sda_daemon.solver.ordering.order import Order, OrderKind
from sda_daemon.solver.ordering.safety import TieLimits
from sda_daemon.solver.ordering.transfers import order_transfers


def order_between(
    start: Flow,
    target: Bools,
    tie_limits: TieLimits,
    kind: OrderKind = "loss",
    *,
    may_interrupt: Bools | None = None,
    end: Flow | None = None,
) -> Order:
    """Order the switches that differ. `end` is the target's flow, for a caller that has it.

    A `loss` order is all transfers, to a target that must supply the same buses from above. It always leads
    there, and `safe` says how far it may be followed live.

    Any other may change who has supply, and has safe steps only: if `blocked`, it goes part of the way.
    A bus that has supply at both ends never loses it on the way, unless it is one that `may_interrupt`.
    """
    if kind == "loss":
        return order_transfers(start, target, tie_limits)
    steps, blocked = order_any_steps(start, end or start.at(target), tie_limits, may_interrupt)
    return Order(kind, start.network.closed, steps, len(steps), blocked)
