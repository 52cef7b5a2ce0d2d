"""pandapower's nets with what its short-circuit calculation needs, and its answers."""

import warnings
from functools import cache

import numpy as np

from tests.support.grid_files import simbench_net

NETS = ("mv_oberrhein", "cigre", "rural", "semiurb", "urban", "comm")


@cache
def _net(name):
    import pandapower.networks as pn

    if name == "cigre":
        return pn.create_cigre_network_mv(with_der="all")
    return pn.mv_oberrhein() if name == "mv_oberrhein" else simbench_net(name)


def net_with_fault_data(name):
    from copy import deepcopy

    net = deepcopy(_net(name))
    net.ext_grid[["s_sc_max_mva", "s_sc_min_mva", "rx_max", "rx_min"]] = 2000.0, 800.0, 0.1, 0.3
    net.line["endtemp_degree"], net.sgen["k"], net.sgen["current_source"] = 80.0, 1.2, True
    return net


def pandapower_ka(net):
    """The highest and the least current, by bus."""
    from pandapower.shortcircuit import calc_sc

    found = []
    for fault, case in (("3ph", "max"), ("2ph", "min")):
        with warnings.catch_warnings(action="ignore"):
            calc_sc(net, fault=fault, case=case)
        found.append(net.res_bus_sc.ikss_ka[net.bus.index].to_numpy())
    return np.array(found)


def own_ka(network):
    from sda_daemon.grid import feeders
    from sda_daemon.grid.fault_levels import FaultLevels

    levels, forest = FaultLevels(network), feeders(network)
    return (np.array([levels.highest(forest), levels.least(forest)]) * levels.base_ka)[:, ~network.internal]
