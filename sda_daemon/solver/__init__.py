"""The structural decomposition approach, and the safe order of the steps to its answer.

    partition → compress → equivalent → merge → correct → plans

`search` runs the rounds of the default method, `paper` holds the published one, and `method` the way in.
"""

from sda_daemon.solver.jobs import INLINE, Answer, Job, Workers
from sda_daemon.solver.method import Solver, solve
from sda_daemon.solver.ordering.plans import Pair, Plan, plan
from sda_daemon.solver.ordering.safety import TieLimits, check_open, check_pair
from sda_daemon.solver.precompile import warm_up
from sda_daemon.solver.result import Result, Step
from sda_daemon.solver.sda.partition import regions

__all__ = [
    "INLINE",
    "Answer",
    "Job",
    "Pair",
    "Plan",
    "Result",
    "Solver",
    "Step",
    "TieLimits",
    "Workers",
    "check_open",
    "check_pair",
    "plan",
    "regions",
    "solve",
    "warm_up",
]
