"""power-grid-model judges our reading of its files."""

import json

import numpy as np
import pytest
from power_grid_model import PowerGridModel
from power_grid_model.utils import json_deserialize, json_serialize

from sda_daemon import load_network, solve
from sda_daemon.formats import save_state
from sda_daemon.grid import power_flow
from tests.support.grid_files import IEEE33_BEST_KW, ieee33, refusal, switched, write

CLOSED = {"from_status": 1, "to_status": 1}


def components(c1=0.0, sk=1e30):
    """The 33-bus grid. Line 107 is branch 7."""
    grid = ieee33()
    return {
        "node": [{"id": int(bus["id"]), "u_rated": 12660} for bus in grid["buses"]],
        "line": [
            {"id": 100 + int(b["id"]), "from_node": int(b["from"]), "to_node": int(b["to"])}
            | {
                "from_status": int(b["closed"]),
                "to_status": int(b["closed"]),
                "r1": b["r_ohm"],
                "x1": b["x_ohm"],
            }
            | {"c1": c1, "tan1": 0.02, "i_n": 400}
            for b in grid["branches"]
        ],
        "sym_load": [
            appliance(200 + int(bus["id"]), int(bus["id"]), 1000 * bus["p_kw"], 1000 * bus["q_kvar"])
            for bus in grid["buses"]
        ],
        "source": [{"id": 300, "node": 1, "status": 1, "u_ref": 1.0, "sk": sk}],
    }


def appliance(id_, node, p, q, kind=0):
    return {"id": id_, "node": node, "status": 1, "type": kind, "p_specified": p, "q_specified": q}


def dataset(data):
    return {"version": "1.0", "type": "input", "is_batch": False, "attributes": {}, "data": data}


def assert_same_flow(path, within=1e-5):
    output = PowerGridModel(json_deserialize(path.read_text())).calculate_power_flow(error_tolerance=1e-7)
    branches = [output[kind] for kind in ("line", "transformer", "generic_branch") if kind in output]
    theirs_kw = sum((kind["p_from"] + kind["p_to"]).sum() for kind in branches) / 1000
    network = load_network(path)
    flow = power_flow(network)
    for unit in output.get("three_winding_transformer", ()):
        theirs_kw += (unit["p_1"] + unit["p_2"] + unit["p_3"]) / 1000
        sides = [network.branch_index[f"{unit['id']} side {n}"] for n in "123"]
        assert flow.loading[sides].max() == pytest.approx(unit["loading"], rel=within)
    for unit in output.get("transformer", ()):
        assert flow.loading[network.branch_index[str(unit["id"])]] == pytest.approx(
            unit["loading"], rel=within
        )
    assert flow.loss_kw == pytest.approx(theirs_kw, rel=within)
    ours = np.abs(flow.voltage_pu[[network.bus_index[str(id_)] for id_ in output["node"]["id"]]])
    np.testing.assert_allclose(ours, output["node"]["u_pu"], atol=within)
    return theirs_kw


def solved_and_saved(path):
    result = solve(load_network(path))
    save_state(path, result.network.at(closed=result.closed), path)
    assert assert_same_flow(path) == pytest.approx(result.loss_kw, rel=1e-5)
    return result


@pytest.mark.parametrize("compact", [False, True])
def test_the_best_state_goes_back_into_the_file(tmp_path, compact):
    def as_the_library_writes(data):
        return json_serialize(json_deserialize(json.dumps(dataset(data))), use_compact_list=compact)

    data = components()
    path = write(tmp_path, as_the_library_writes(data))
    result = solved_and_saved(path)
    assert result.loss_kw == pytest.approx(IEEE33_BEST_KW, abs=1e-3)
    assert result.open_branches == ["107", "109", "114", "132", "137"]
    for line in data["line"]:
        line["from_status"] = line["to_status"] = int(str(line["id"]) not in result.open_branches)
    assert path.read_text() == as_the_library_writes(data)


def test_a_cable_that_is_open_at_one_end_stays_charged(tmp_path):
    data = components(c1=1e-6)
    data["line"][32]["from_status"] = data["line"][33]["to_status"] = 1
    path = write(tmp_path, dataset(data))
    assert_same_flow(path)
    assert {step.branch for step in solved_and_saved(path).steps} <= {
        str(line["id"]) for line in data["line"]
    }


@pytest.mark.parametrize("sk", [None, 2e8, 3e7])
def test_a_weak_source_lowers_the_voltage_and_adds_no_loss_of_its_own(tmp_path, sk):
    data = components(sk=sk)
    data["source"][0]["rx_ratio"] = 0.8
    assert_same_flow(write(tmp_path, dataset(data)))


def test_load_that_moves_to_a_weak_source_gets_the_librarys_voltage(tmp_path):
    data = components()
    data["node"].append({"id": 40, "u_rated": 12660})
    data["source"].append({"id": 301, "node": 40, "status": 1, "u_ref": 1.0, "sk": 1e7, "rx_ratio": 0.6})
    data["link"] = [{"id": 400, "from_node": 40, "to_node": 30, "from_status": 0, "to_status": 0}]
    path = write(tmp_path, dataset(data))
    moved = switched(load_network(path), "400", "125")
    assert "resistance of source 301" in " ".join(moved.notes)
    save_state(path, moved, path)
    nodes = PowerGridModel(json_deserialize(path.read_text())).calculate_power_flow()["node"]
    assert power_flow(moved).v_min_pu == pytest.approx(nodes["u_pu"].min(), abs=1e-5)


@pytest.mark.parametrize(
    "tap",
    [
        {"tap_side": 0, "tap_pos": -3, "tap_size": 1500, "uk_min": 0.1, "pk_min": 50e3},
        {"tap_side": 1, "tap_pos": 2, "tap_size": 200, "uk_max": 0.14},
        {
            "tap_side": 0,
            "tap_pos": 4,
            "tap_size": 1500,
            "tap_min": 9,
            "tap_max": -9,
            "tap_nom": 1,
            "uk_min": 0.1,
        },
    ],
)
def test_a_tapped_transformer_gives_the_librarys_flow(tmp_path, tap):
    data = components()
    data["node"].append({"id": 50, "u_rated": 110e3})
    data["source"][0]["node"] = 50
    plate = {"u1": 115e3, "u2": 13e3, "sn": 10e6, "uk": 0.12, "pk": 60e3, "i0": 0.01, "p0": 15e3, "clock": 5}
    rest = {"winding_from": 2, "winding_to": 1, "tap_min": -9, "tap_max": 9}
    data["transformer"] = [{"id": 400, "from_node": 50, "to_node": 1} | CLOSED | plate | rest | tap]
    assert_same_flow(write(tmp_path, dataset(data)))


@pytest.mark.parametrize(("tap_side", "status_3"), [(0, 1), (1, 1), (2, 1), (0, 0)])
def test_three_windings_give_the_librarys_flow(tmp_path, tap_side, status_3):
    data = components()
    data["node"] += [{"id": 50, "u_rated": 110e3}, {"id": 51, "u_rated": 6e3}]
    data["source"][0]["node"] = 50
    data["sym_load"].append(appliance(401, 51, 2e6, 5e5))
    unit = {"id": 400, "node_1": 50, "node_2": 1, "node_3": 51, "status_1": 1, "status_2": 1}
    unit |= {
        "u1": 115e3,
        "u2": 13e3,
        "u3": 6.3e3,
        "sn_1": 12e6,
        "sn_2": 9e6,
        "sn_3": 4e6,
        "i0": 0.01,
        "p0": 9e3,
    }
    unit |= {"uk_12": 0.09, "uk_13": 0.06, "uk_23": 0.03, "pk_12": 50e3, "pk_13": 20e3, "pk_23": 16e3}
    unit |= {"winding_1": 2, "winding_2": 1, "winding_3": 1, "clock_12": 5, "clock_13": 11, "uk_12_max": 0.1}
    unit |= {
        "status_3": status_3,
        "tap_side": tap_side,
        "tap_pos": 2,
        "tap_min": -9,
        "tap_max": 9,
        "tap_size": 150,
    }
    assert_same_flow(write(tmp_path, dataset(data | {"three_winding_transformer": [unit]})))


def test_the_other_components_give_the_librarys_flow(tmp_path):
    data = components()
    data["node"] += [{"id": id_, "u_rated": 12660} for id_ in (50, 51, 52)]
    data["link"] = [{"id": 400, "from_node": 18, "to_node": 50} | CLOSED]
    figures = {"r1": 1.0, "x1": 2.0, "g1": 1e-5, "b1": -2e-5, "k": 1.03, "theta": 0.1}
    data["generic_branch"] = [{"id": 401, "from_node": 22, "to_node": 51} | CLOSED | figures]
    data["sym_gen"] = [appliance(402, 50, 4e5, -1e5), appliance(403, 52, 1e5, 0)]
    data["asym_load"] = [appliance(404, 51, [1e5, 2e5, 3e5], [0, 1e5, 0])]
    data["shunt"] = [{"id": 405, "node": 30, "status": 1, "g1": 1e-5, "b1": 4e-3}]
    data["sym_load"][23]["type"], data["sym_load"][24]["status"] = 1, 0
    data["sym_load"][29]["type"] = 2
    data["sym_voltage_sensor"] = [{"id": 406, "measured_object": 1, "u_sigma": 1, "u_measured": 12660}]
    assert_same_flow(write(tmp_path, dataset(data)))


@pytest.mark.parametrize(
    ("more", "named"),
    [
        ({"asym_line": [{"id": 400, "from_status": 1}]}, "asym_line 400: cannot be modelled"),
        ({"sym_gen": [appliance(400, 77, 1, 1)]}, 'sym_gen 400 is at bus "77", which is not listed'),
        ({"link": [[400, 1, 2]]}, '"link" number 1 does not match'),
    ],
)
def test_what_cannot_be_modelled_is_named(tmp_path, more, named):
    assert named in refusal(write(tmp_path, dataset(components() | more)))


def test_a_file_of_results_is_refused(tmp_path):
    assert 'type "input"' in refusal(write(tmp_path, dataset({}) | {"type": "sym_output"}))
