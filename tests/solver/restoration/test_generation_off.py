"""What was dark comes back without its generation. pandapower and OpenDSS judge the states."""

import json
from copy import deepcopy

import numpy as np
import pandapower as pp
import pytest
from dss import DSS

from sda_daemon import contingencies, from_pandapower, load_network, outage, restore
from sda_daemon.formats import convert
from sda_daemon.formats.detect import read
from sda_daemon.formats.difference import difference
from tests.support import cim, grids, scripts
from tests.support.grid_files import pandapower_loss_kw, write
from tests.support.restorations import ring

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def generation(network):
    kva = network.generation_kw + 1j * network.generation_kvar
    return {network.bus_ids[bus]: pytest.approx(kva[bus]) for bus in np.flatnonzero(kva)}


def ring_with_generators():
    """0-1-2-3-4, with a tie from 4 to 0. Every bus has a load, and each beyond 1 a generator."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, 20)
    pp.create_ext_grid(net, 0)
    for n in range(5):
        pp.create_line_from_parameters(net, n, (n + 1) % 5, 3, 0.3, 0.3, 0, 0.4, in_service=n < 4)
    pp.create_loads(net, range(1, 5), 1.0, 0.3)
    pp.create_sgen(net, 2, 1.2, 0.2, scaling=0.5)
    pp.create_sgen(net, 2, 9, in_service=False)
    pp.create_storage(net, 3, -0.4, 1)
    pp.create_storage(net, 3, 0.1, 1)
    pp.create_gen(net, 4, 0.7, vm_pu=0.99)
    return net


def test_pandapowers_generators_of_every_kind_are_off_with_their_reactive_power():
    net = ring_with_generators()
    result = restore(from_pandapower(net), ["1"])
    net.line["in_service"] = net.line.index != 1
    net.sgen["in_service"] = net.gen["in_service"] = False
    net.storage["in_service"] = net.storage.p_mw > 0

    assert (result.unserved_kw, result.loss_kw) == (0, pytest.approx(pandapower_loss_kw(net)))
    assert restore(result.network, ["1"], locked=["4"]).unserved_kw == pytest.approx(3100)


@pytest.mark.parametrize("name", ["grid.json", "grid.csv", "grid.xlsx"])
def test_generation_is_kept_by_a_conversion_and_seen_by_a_comparison(tmp_path, name):
    pp.runpp(net := ring_with_generators(), numba=False)
    pp.to_json(net, source := str(tmp_path / "net.json"))
    convert(source, tmp_path / name)
    expected = {"2": 600 + 100j, "3": 400, "4": pytest.approx(700 + 1000j * net.res_gen.q_mvar[0], rel=1e-4)}
    network = load_network(tmp_path / name)
    found = dict(zip(network.bus_ids, network.generation_kw + 1j * network.generation_kvar, strict=True))
    assert found == {"0": 0, "1": 0} | expected

    old = read(tmp_path / name).document
    (new := deepcopy(old)).buses[3].generation_kw = 0.0
    assert [(c.id, c.fields) for c in difference(old, new)] == [("3", {"generation_kw": (400, 0)})]


def test_the_other_formats_state_their_generation(tmp_path):
    matpower = """function mpc = two
        mpc.baseMVA = 1;
        mpc.bus = [1 3 0 0 0 0 1 1 0 10 1 1.1 0.9; 2 1 0.5 0.1 0 0 1 1 0 10 1 1.1 0.9];
        mpc.gen = [1 0 0 9 -9 1 1 1; 2 0.3 0.05 9 -9 1 1 1];
        mpc.branch = [1 2 0.01 0.01 0 0 0 0 0 0 1];"""
    power = {"node": 2, "status": 1, "type": 0}
    data = {
        "node": [{"id": n, "u_rated": 10e3} for n in (1, 2)],
        "link": [{"id": 3, "from_node": 1, "to_node": 2, "from_status": 1, "to_status": 1}],
        "source": [{"id": 4, "node": 1, "status": 1, "u_ref": 1.0}],
        "sym_load": [power | {"id": 5, "p_specified": 5e5, "q_specified": 1e5}],
        "sym_gen": [power | {"id": 6, "p_specified": 3e5, "q_specified": 5e4}],
    }
    model = {"version": "1.0", "type": "input", "is_batch": False, "attributes": {}, "data": data}
    tables = "bus,p_kw,q_kvar,base_kv,source\n1,0,0,10,yes\n2,500,100,10,no\n\n"
    tables += "Generators\nbus,p_kw,q_kvar\n2,300,50\n\nfrom,to,r_ohm,x_ohm\n1,2,1,1\n"
    for name, content in {"two.m": matpower, "two.json": model, "two.csv": tables}.items():
        network = load_network(write(tmp_path, content, name))
        assert generation(network) == {"2": 300 + 50j}
        assert network.load_kva.sum() == pytest.approx(200 + 50j)
    assert (
        load_network(write(tmp_path, cim.zipped(cim.ring().files()), "ring.zip")).generation_kw.sum() == 300
    )


def test_a_column_of_generation_beside_a_load_that_may_be_gross_is_named_and_not_used(tmp_path):
    tables = "bus,Load (kW),Q (kvar),Generation (kW),base_kv,source\n1,0,0,0,10,yes\n2,500,100,300,10,no\n\n"
    network = load_network(write(tmp_path, tables + "from,to,r_ohm,x_ohm\n1,2,1,1\n", "two.csv"))
    assert generation(network) == {} and "Generation (kW)" in " ".join(network.notes)


@pytest.mark.parametrize(
    "generator",
    [
        "PVSystem.g bus1=c.1 phases=1 kv=7.2 kva=500 pmpp=450",
        "Generator.g bus1=c kv=12.47 kw=400 model=3 vpu=0.97 maxkvar=900 minkvar=-900",
        "Generator.g bus1=c kv=12.47 kw=0.0 kvar=300",
        "Storage.g bus1=c kv=12.47 kwrated=400 kva=400 kwhrated=900 state=discharging",
        "Load.g bus1=c.2 phases=1 kv=7.2 kw=-300 kvar=-50",
    ],
)
def test_on_three_phases_the_loss_is_that_of_opendss_without_the_generator(tmp_path, generator):
    network = scripts.network_of(tmp_path, scripts.RING.replace("Open", f"New {generator}\nOpen", 1))
    result = restore(network, ["bc"])
    engine = DSS.NewContext()
    engine.Text.Commands([*scripts.RING.splitlines(), "Open Line.bc 1", "Close Line.ds 2"])
    engine.Text.Commands(["Set Tolerance=1e-9", "Solve"])
    expected_kw = engine.ActiveCircuit.Losses[0] / 1000

    assert set(result.open_branches) == {"bc", "ed"}
    assert [result.loss_kw, result.after.estimate().loss_kw] == pytest.approx([expected_kw] * 2, rel=1e-3)
    assert restore(network, ["bc"]).initial_loss_kw == pytest.approx(result.initial_loss_kw, rel=1e-3)


def solar_ring(bus, **changes):
    """The tie's feeder takes 15 A, or two buses. With 100 kW of sun it would take a third."""
    document = ring(rating_a=15, **changes)
    next(each for each in document["buses"] if each["id"] == "b").update(bus)
    return document


STATED = {"p_kw": 0, "q_kvar": 0, "generation_kw": 100, "generation_kvar": 50}


def test_contingencies_count_on_no_generation_whether_it_is_stated_or_a_net_load():
    dark_kw = [
        {case["branch"]: case["unserved_kw"] for case in contingencies(grids.network_of(solar_ring(bus)))}
        for bus in (STATED, {"p_kw": -100, "q_kvar": -50})
    ]
    assert [(each["sa"], each["ab"]) for each in dark_kw] == [(200, 100), (100, 0)]


def test_an_outage_keeps_the_generation_that_is_moved_live_and_loses_what_is_interrupted():
    document = solar_ring(STATED)
    assert outage(grids.network_of(document), ["ab"]).unserved_kw == 0

    apart = json.loads(json.dumps(document).replace('"from": "s", "to": "d"', '"from": "t", "to": "d"'))
    apart["buses"].append({"id": "t"})
    apart["sources"].append({"bus": "t", "va_deg": 14})
    result = outage(grids.network_of(apart), ["ab"])
    assert (result.interrupted_buses, result.unserved_buses, result.unserved_kw) == (["c"], ["b"], 100)


def test_generation_is_lost_where_a_breaker_opens_for_a_disconnector():
    document = ring(bc={"load_break": False}, ab={"load_break": False})
    document["buses"][1] |= STATED
    result = restore(grids.network_of(document), ["bc"])
    assert "b" in result.interrupted_buses and result.closed[:2].all()
    assert result.after.network.load_kva[1] == 100 + 50j


def test_a_tie_that_the_returning_generation_would_overload_is_passed_over_or_named():
    """Bus b then feeds in 600 kW, which is 35 A. The tie to d is the shorter, and its feeder takes 25 A."""
    document = ring(rating_a=25)
    document["buses"][2] |= {"p_kw": -600, "q_kvar": 0, "generation_kw": 700}
    document["buses"][3] |= {"p_kw": 0, "q_kvar": 0}
    document["branches"].append(grids.line("cs", "cs", 2, 2, closed=False))
    free, locked = (restore(grids.network_of(document), ["ab"], locked=each) for each in ([], ["cs"]))
    assert (free.open_branches, free.when_generation_returns) == (["ab", "cd"], None)
    assert locked.unserved_kw == 0 and 'branch "sd" would carry' in locked.when_generation_returns
