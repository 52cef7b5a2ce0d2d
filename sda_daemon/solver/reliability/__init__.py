"""How often each bus loses its supply, and for how long.

A fault trips the nearest protective device. Remote switches then isolate it as closely as they can, and
supply what they can. Later a crew does the same with all switches. The rest waits for the repair.

rates    how often each branch fails, and what is assumed where a file does not say
outages  who is dark at each stage, by topology alone
model    joins the two for any state of one grid
indices  asks the restoration wherever a limit may bind, and `lost_load` puts a price on that
"""

from sda_daemon.solver.reliability.model import ReliabilityModel, SwitchingTimes

__all__ = ["ReliabilityModel", "SwitchingTimes"]
