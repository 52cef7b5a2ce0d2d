"""SimBench's profiles, judged by the simbench package itself."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import simbench

from sda_daemon.errors import InputError
from sda_daemon.formats import load_network
from sda_daemon.formats.profiles import load_own_profiles, load_profiles
from sda_daemon.formats.profiles.simbench import FILES

TIMES = ["13.01.2016 00:00", "13.01.2016 00:15", "13.01.2016 00:30"]


@pytest.fixture(scope="module")
def net():
    """One bus with two loads, a generator and a store, each on its own profile."""
    net = pp.create_empty_network()
    source, bus = pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, source)
    pp.create_line(net, source, bus, 1, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_load(net, bus, 0.3, 0.1, profile="H0")
    pp.create_load(net, bus, 0.2, 0.05, profile="G1")
    pp.create_sgen(net, bus, 0.4, profile="H0")  # as in SimBench, a name may serve in two tables
    pp.create_storage(net, bus, -0.1, 1, profile="S")
    random = np.random.default_rng(2)
    columns = {
        "load": ["H0_pload", "H0_qload", "G1_pload", "G1_qload"],
        "renewables": ["H0"],
        "storage": ["S"],
    }
    net["profiles"] = {
        group: pd.DataFrame({"time": TIMES} | {name: random.random(3) for name in columns.get(group, [])})
        for group in FILES
    }
    return net


@pytest.mark.parametrize("given", [None, "grid.json", ".", "LoadProfile.csv"])
def test_each_element_follows_its_own_profile(net, tmp_path, given):
    pp.to_json(net, str(grid := tmp_path / "grid.json"))
    for group, name in FILES.items():
        net.profiles[group].to_csv(tmp_path / name, sep=";", index=False)
    network = load_network(grid)
    profiles = load_profiles(tmp_path / given, network, grid) if given else load_own_profiles(grid, network)

    mva = {key: table.sum(axis=1) for key, table in simbench.get_absolute_values(net, True).items()}
    p_mw = mva["load", "p_mw"] - mva["sgen", "p_mw"] + mva["storage", "p_mw"]
    found = [profiles.load_kva(step)[network.bus_index["1"]] for step in range(3)]
    assert found == pytest.approx((1000 * (p_mw + 1j * mva["load", "q_mvar"])).tolist())


def test_a_profile_that_is_missing_is_named_with_its_element(net, tmp_path):
    pp.to_json(net, str(grid := tmp_path / "grid.json"))
    net.profiles["load"].to_csv(tmp_path / FILES["load"], sep=";", index=False)
    with pytest.raises(InputError, match=r'sgen 0 follows profile "H0", which RESProfile\.csv must hold'):
        load_profiles(tmp_path, load_network(grid), grid)
