"""The structural decomposition approach, and the safe order of the steps to its answer.

    sda/          the stages of the decomposition
    constrained/  enumeration, annealing and beam search, for where more than loss binds
    ordering/     from one state to another, safely
    restoration/  supply after a fault or round an outage, and contingencies
    reliability/  how often each bus is dark, and for how long
    bound/        a proved lower bound on the loss
    paper/        our reading of the published method

All of them rank states by the `objective`. `method` states a `problem`, which `answer` takes through its
`stages`. Each stage is a `search`, which joins the first two.
"""

from sda_daemon.solver.jobs import INLINE, Answer, Job, Workers
from sda_daemon.solver.method import Solver, solve
from sda_daemon.solver.objective import LOSS, Objective, Rank
from sda_daemon.solver.ordering.order import Operation, Order, Step, step_objects
from sda_daemon.solver.ordering.orderer import order_between
from sda_daemon.solver.ordering.safety import TieLimits, check_dead, check_open, check_pair, worse_limit
from sda_daemon.solver.precompile import warm_up
from sda_daemon.solver.restoration.planning import outage, plan_restoration, plan_return, restore
from sda_daemon.solver.restoration.restored import PlannedOutage, Restoration
from sda_daemon.solver.restoration.security import Security, contingency_note
from sda_daemon.solver.result import Result
from sda_daemon.solver.sda.partition import regions
from sda_daemon.solver.standing import cures, eases, is_allowed

__all__ = [
    "INLINE",
    "LOSS",
    "Answer",
    "Job",
    "Objective",
    "Operation",
    "Order",
    "PlannedOutage",
    "Rank",
    "Restoration",
    "Result",
    "Security",
    "Solver",
    "Step",
    "TieLimits",
    "Workers",
    "check_dead",
    "check_open",
    "check_pair",
    "contingency_note",
    "cures",
    "eases",
    "is_allowed",
    "order_between",
    "outage",
    "plan_restoration",
    "plan_return",
    "regions",
    "restore",
    "solve",
    "step_objects",
    "warm_up",
    "worse_limit",
]
