"""The network model, its topology, its power flow, and what people call its parts."""

from sda_daemon.grid.flow import Flow
from sda_daemon.grid.labels import (
    branch_label,
    bus_label,
    find_branch,
    find_bus,
    find_switch,
    step_fields,
    step_sentence,
    switch_in_full,
    switch_label,
)
from sda_daemon.grid.network import Network
from sda_daemon.grid.solving import power_flow
from sda_daemon.grid.topology import DARK, SOURCE, Feeders, feeders, loop_of

__all__ = [
    "DARK",
    "SOURCE",
    "Feeders",
    "Flow",
    "Network",
    "branch_label",
    "bus_label",
    "feeders",
    "find_branch",
    "find_bus",
    "find_switch",
    "loop_of",
    "power_flow",
    "step_fields",
    "step_sentence",
    "switch_in_full",
    "switch_label",
]
