"""pandapower's converter judges our reading of CGMES, and reads back what we write."""

import numpy as np
import pytest
from pandapower.converter.cim.cim2pp.from_cim import from_cim

from sda_daemon import load_network, solve
from sda_daemon.formats import save_state
from sda_daemon.formats.cgmes import archive
from sda_daemon.grid import power_flow
from tests.support.cim import ring, zipped
from tests.support.grid_files import loss_kw, pandapower_loss_kw, refusal, switched, write
from tests.support.needs import CASES

pytestmark = pytest.mark.filterwarnings("ignore")


def in_pandapower(path):
    return from_cim(file_list=[str(path)])


def edited(name, old, new):
    files = ring().files()
    assert old in files[f"ring_{name}.xml"]
    return files | {f"ring_{name}.xml": files[f"ring_{name}.xml"].replace(old, new, 1)}


@pytest.mark.parametrize("detailed", [True, False])
def test_a_model_gives_pandapowers_flow_before_and_after(tmp_path, detailed):
    path = write(tmp_path, zipped(ring("2.4.15", detailed).files()), "ring.zip")
    newer = write(tmp_path, zipped(ring("3.0", detailed).files()), "newer.zip")  # which pandapower fails on
    result = solve(load_network(path))
    expected_kw = pandapower_loss_kw(in_pandapower(path))
    assert [result.initial_loss_kw, loss_kw(newer)] == pytest.approx([expected_kw] * 2)
    assert result.open_branches == ["scd" if detailed else "cd"]
    for each in (path, newer):
        save_state(each, result.network.at(closed=result.closed), each)
    net = in_pandapower(path)
    assert [result.loss_kw, loss_kw(newer)] == pytest.approx([pandapower_loss_kw(net)] * 2)
    buses = [result.network.bus_index[id_[1:]] for id_ in net.bus.origin_id]
    ours = np.abs(power_flow(load_network(path)).voltage_pu[buses])
    np.testing.assert_allclose(ours, net.res_bus.vm_pu, atol=1e-7)


def test_the_simbench_grid_gives_pandapowers_loss_and_takes_new_positions(tmp_path):
    if not (path := CASES / "cgmes" / "simbench-hvmv.zip").exists():
        pytest.skip(f"no benchmark grids at {CASES}")
    network = load_network(path)
    assert power_flow(network).loss_kw == pytest.approx(13336.86, abs=0.01)
    ties = np.flatnonzero(~network.closed & (network.base_kv[network.circuit.to_bus] == 20))
    moved = switched(network, network.branch_ids[ties[0]])
    save_state(path, moved, tmp_path / "out.zip")
    net = in_pandapower(tmp_path / "out.zip")
    assert {id_[1:] for id_ in net.switch.origin_id[~net.switch.closed]} == set(moved.open_branches)


def test_kinds_limits_names_and_places_come_along(tmp_path):
    model = ring()
    model.node("bay", 20)
    for kind in ("Disconnector", "Fuse"):
        model.equipment(kind, kind, ["b", "bay"], Switch_normalOpen=kind == "Fuse")
    model.equipment(
        "Breaker",
        "Locked",
        ["c", "bay"],
        {"Switch_open": True, "Switch_locked": True},
        Switch_normalOpen=False,
    )
    network = load_network(write(tmp_path, zipped(model.files())))
    at, d = network.branch_index, network.bus_index["d"]
    assert network.open_branches == ["sad", "Locked", "Fuse"]
    assert (
        not network.load_break[at["Disconnector"]]
        and not network.switchable[[at["Fuse"], at["Locked"]]].any()
    )
    flow, rated = power_flow(network), [at["ab"], at["sab"]]
    assert flow.current_a[rated] / flow.loading[rated] == pytest.approx([250, 630])
    assert (network.bus_names[d], network.xy[d].tolist(), network.circuit.v_min[d]) == ("D", [2, 50], 0.93)
    assert 'not the normal one: switch "Locked"' in network.notes[0]


def test_a_model_may_lie_in_a_folder_or_in_zips_within_a_zip(tmp_path):
    files = edited("ssh", "<cim:Switch.open>true</cim:Switch.open>", "")  # so its normal position counts
    nested = write(tmp_path, zipped({f"a/{name}.zip": zipped({name: text}) for name, text in files.items()}))
    moved = switched(load_network(nested), "sad", "scd")
    for out in ("folder", "again.zip", "ssh.xml"):
        save_state(nested, moved, tmp_path / out)
    assert (tmp_path / "ssh.xml").read_text() == (tmp_path / "folder" / "ring_ssh.xml").read_text()
    assert (tmp_path / "folder" / "ring_eq.xml").read_text() == files["ring_eq.xml"]
    assert loss_kw(tmp_path / "folder") == loss_kw(tmp_path / "again.zip") == power_flow(moved).loss_kw
    save_state(tmp_path / "folder", switched(moved, "sad", "scd"), tmp_path / "folder")
    assert load_network(tmp_path / "folder").open_branches == ["sad"]


def with_equipment(kind, **state):
    model = ring()
    model.equipment(kind, "extra", ["b"], state)
    return model.files()


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        (edited("eq", "?>", '?><!DOCTYPE r [<!ENTITY a "b">]>'), "ring_eq.xml: line 1: a DOCTYPE"),
        (edited("eq", "</rdf:RDF>", ""), "ring_eq.xml: not valid XML"),
        (edited("eq", "</rdf:RDF>", "<a>" * 99), "nested deeper than"),
        (
            edited("eq", ">0.9</cim:ACLineSegment.r", ">0,9</cim:ACLineSegment.r"),
            '"ab" ("Ab"): r must be a number',
        ),
        (edited("ssh", "<cim:EnergyConsumer.p>1.2</cim:EnergyConsumer.p>", ""), '("Loadb"): p is missing'),
        (
            ring().files() | {"later.xml": edited("ssh", ">1.2<", ">1.3<")["ring_ssh.xml"]},
            "one version of each",
        ),
        ({"eq.xml": ring().files()["ring_eq.xml"]}, "no steady-state hypothesis"),
        (with_equipment("VsConverter"), '"extra" ("Extra"): cannot be modelled'),
        (with_equipment("GroundDisconnector", Switch_open=False), "earths a live bus"),
        ({"a.zip": zipped({"b.zip": zipped({"c.zip": zipped({"d.xml": ""})})})}, "deeper than the limit"),
        (ring().files() | {"blank.xml": " " * 200_000}, "unpacks to more than the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_refused_with_its_cause(tmp_path, monkeypatch, files, cause):
    monkeypatch.setattr(archive, "MAX_FILE_BYTES", 200_000)
    assert cause in refusal(write(tmp_path, zipped(files), "ring.zip"))
