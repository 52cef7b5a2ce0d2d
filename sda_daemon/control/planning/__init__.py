"""When to solve, what may be operated, and whether a plan pays."""

from sda_daemon.control.planning.operable import Operable, Restrictions
from sda_daemon.control.planning.planner import Planner, Situation
from sda_daemon.control.planning.policy import Proposal
from sda_daemon.control.planning.wait_reasons import Wait, WaitReason

__all__ = ["Operable", "Planner", "Proposal", "Restrictions", "Situation", "Wait", "WaitReason"]
