"""Hosting capacity by a bisection in pandapower."""

import warnings

import pandapower as pp


def fits(net, bus, added_kw):
    """Whether the net stays within its limits, which are 0.9 to 1.1 p.u. where it states none."""
    index = pp.create_sgen(net, bus, added_kw / 1000)
    try:
        with warnings.catch_warnings(action="ignore"):
            pp.runpp(net, numba=False)
    except pp.LoadflowNotConverged:
        return False
    finally:
        net.sgen.drop(index, inplace=True)
    low, high = net.bus.get("min_vm_pu", 0.9), net.bus.get("max_vm_pu", 1.1)
    overloaded = (
        (net[f"res_{kind}"].loading_percent > net[kind].get("max_loading_percent", 100)).any()
        for kind in ("line", "trafo")
    )
    return not any(overloaded) and net.res_bus.vm_pu.between(low, high).all()


def bisected_kw(net, bus, precision=1e-3):
    low, high = 0.0, 250.0
    while fits(net, bus, high):
        low, high = high, 4 * high
    while high - low > precision * high:
        middle = (low + high) / 2
        low, high = (middle, high) if fits(net, bus, middle) else (low, middle)
    return low
