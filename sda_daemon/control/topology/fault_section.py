"""What a lockout has cut off, once another open in its section comes to light."""

from dataclasses import replace
from itertools import compress

import numpy as np

from sda_daemon.control.persistent_state import FaultRecord
from sda_daemon.control.topology.fault_location import TrippedSection
from sda_daemon.control.topology.supply import touching
from sda_daemon.grid import Network


def up_to(fault: FaultRecord, k: int, network: Network) -> FaultRecord:
    """The record without what lies beyond this switch.

    An open that is reported soon after a lockout is no answer to it. It may have come first, by someone who
    is at work behind it.
    """
    branch, index = network.branch_ids[k], network.branch_index
    outside = ~np.isin(network.bus_ids, fault.section)
    if branch == fault.breaker or not touching(network, ~outside)[k]:
        return fault
    normal, closed = fault.normal | {branch: False}, network.closed.copy()
    closed[[index[each] for each in normal]] = list(normal.values())
    closed[index[fault.breaker]] = False
    left = TrippedSection(network.at(closed=closed), index[fault.breaker], outside).buses
    kept = np.isin([network.bus_index[bus] for bus in fault.section], left)
    return replace(
        fault,
        section=tuple(compress(fault.section, kept)),
        p_kw=tuple(compress(fault.p_kw, kept)),
        q_kvar=tuple(compress(fault.q_kvar, kept)),
        normal=normal,
    )
