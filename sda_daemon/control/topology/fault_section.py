"""What a lockout has cut off, by its record."""

from dataclasses import replace
from itertools import compress

import numpy as np

from sda_daemon.control.belief import Belief
from sda_daemon.control.ids import buses_named, with_positions
from sda_daemon.control.persistent_state import FaultRecord
from sda_daemon.control.telemetry import LiveState
from sda_daemon.control.topology.fault_location import TrippedSection
from sda_daemon.control.topology.supply import touching
from sda_daemon.grid import Network


def as_tripped(fault: FaultRecord, network: Network) -> TrippedSection:
    """The section as it hung on its breaker, whatever has been switched since."""
    closed = with_positions(network, network.closed, fault.normal | {fault.breaker: False})
    outside = ~buses_named(network, fault.section)
    return TrippedSection(network.at(closed=closed), network.branch_index[fault.breaker], outside)


def up_to(fault: FaultRecord, k: int, network: Network) -> FaultRecord:
    """The record without what lies beyond this switch.

    An open that is reported soon after a lockout is no answer to it. It may have come first, by someone who
    is at work behind it.
    """
    branch = network.branch_ids[k]
    if branch == fault.breaker or not touching(network, buses_named(network, fault.section))[k]:
        return fault
    fault = replace(fault, normal=fault.normal | {branch: False})
    left = as_tripped(fault, network).buses
    kept = np.isin([network.bus_index[bus] for bus in fault.section], left)
    return replace(
        fault,
        section=tuple(compress(fault.section, kept)),
        p_kw=tuple(compress(fault.p_kw, kept)),
        q_kvar=tuple(compress(fault.q_kvar, kept)),
    )


def with_opens(fault: FaultRecord, live: LiveState, belief: Belief, unseen: set[str]) -> FaultRecord:
    """The record with its switches as they stand. Those `unseen` had not reported since the restart.

    If one has been closed or reset meanwhile, someone has been at work. What is dark may be so by their hand.
    """
    network, opened = live.network, []
    for branch in compress(fault.normal, fault.normal.values()):
        k = network.branch_index[branch]
        left_open = branch in unseen and branch in fault.opened
        is_open = not belief.closed[k] and (branch != fault.breaker or live.protection.lockout[k])
        if is_open or (left_open and belief.unsure[k]):
            opened.append(branch)
        elif left_open and not _was_energising(fault, k, network):
            fault = replace(fault, cut_again=fault.section)
    return replace(fault, opened=tuple(opened))


def _was_energising(fault: FaultRecord, k: int, network: Network) -> bool:
    """Whether a close of this switch may be the last daemon's own."""
    others = buses_named(network, fault.section) & ~buses_named(network, fault.energised)
    return not touching(network, others)[k]
