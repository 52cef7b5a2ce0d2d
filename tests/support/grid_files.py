"""Small helpers for the tests of file formats."""

import json
from unittest.mock import patch

import pytest

from sda_daemon import InputError, load_network
from sda_daemon.formats import IEEE33
from sda_daemon.grid import power_flow

IEEE33_KW, IEEE33_BEST_KW = 202.677, 139.551  # Baran and Wu's grid as it stands, and at its optimum


def ieee33():
    return json.loads(IEEE33.read_text())


_SIMBENCH_TABLES = {}


def simbench_net(kind, every=None):
    """One of its MV grids, with two steps of its profiles or one in `every` so many.

    SimBench would read all its grids and a year of profiles anew for each one.
    """
    import pandas as pd
    import simbench

    def read_once(path, read_csv=pd.read_csv, **options):
        if every and "Profile" in str(path):
            return read_csv(path, **options | {"skiprows": lambda row: row and row % every != 1})
        if path not in _SIMBENCH_TABLES:
            _SIMBENCH_TABLES[path] = read_csv(
                path, **options | {"nrows": 2 if "Profile" in str(path) else None}
            )
        return _SIMBENCH_TABLES[path].copy()

    with patch.object(pd, "read_csv", read_once):
        return simbench.get_simbench_net(f"1-MV-{kind}--0-sw")


def write(folder, content, name="grid.json"):
    """Write bytes, text or JSON, and return the path."""
    if not isinstance(content, str | bytes):
        content = json.dumps(content)
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def loss_kw(source):
    return power_flow(load_network(source)).loss_kw


def refusal(source):
    """Every problem for which a grid is refused, one a line."""
    with pytest.raises(InputError) as caught:
        load_network(source)
    return "\n".join(caught.value.problems)


def switched(network, *ids):
    """The network with these branches in their other state."""
    closed = network.closed.copy()
    closed[[network.branch_index[id_] for id_ in ids]] ^= True
    return network.at(closed=closed)


def pandapower_loss_kw(net):
    """Run pandapower's power flow, and return what its branches lose."""
    import pandapower as pp

    pp.runpp(net, numba=False, tolerance_mva=1e-9, enforce_q_lims=True)
    in_switches = (net.res_switch.p_from_mw + net.res_switch.p_to_mw)[net.switch.z_ohm > 0].sum()
    return 1000 * (
        sum(net[f"res_{table}"].pl_mw.sum() for table in ("line", "trafo", "trafo3w", "impedance"))
        + in_switches
    )
