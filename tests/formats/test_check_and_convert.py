import json

import numpy as np
import openpyxl
import pytest
from click.testing import CliRunner

from sda_daemon import load_network
from sda_daemon.cli import main
from sda_daemon.formats import IEEE33
from tests.support.grid_files import IEEE33_KW, ieee33, write


def sda(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def checked(path):
    run = sda("check", path, "--json")
    report = json.loads(run.stdout)
    assert (run.exit_code, report["ok"]) == ((2, False) if report["problems"] else (0, True))
    return report


def test_a_sound_grid_passes_with_its_figures():
    report = checked(IEEE33)
    assert report["problems"] == report["warnings"] == []
    assert report["grid"]["loss_kw"] == pytest.approx(IEEE33_KW, abs=1e-3)
    assert "33 buses, 37 switches (5 open), load 3715.0 kW" in sda("check", IEEE33).stdout


def test_all_faults_are_listed_at_once(tmp_path):
    grid = ieee33()
    del grid["base_kv"]
    grid["buses"] += [{"id": "lonely", "p_kw": 5}, {"id": "12"}]
    grid["branches"][36]["to"] = "B9"
    grid["buses"][1]["p_kw"] *= 1000
    grid["branches"][34]["r_ohm"] *= 1000
    grid["branches"][35]["id"] = "35"
    grid["branches"][3] |= {"r_ohm": -1, "rating": 100}
    grid["branches"][0]["switchable"] = False
    grid["branches"].append(grid["branches"][0] | {"id": "twin"})
    run = sda("check", write(tmp_path, grid))
    assert run.exit_code == 2
    faults = [
        "no base voltage",
        '"lonely"',
        'bus "12" is listed 2',
        '"B9"',
        '"35" is listed 2',
        '"r_ohm" must',
    ]
    for fault in [
        *faults,
        'bus "2" draws 100000 kVA',
        'branch "35" has 2000 ohms',
        'mean "rating_a"',
        '"twin" has no switch',
    ]:
        assert run.stdout.count(fault) == 1, fault
    assert run.stdout.endswith("7 problems, 3 warnings\n")


@pytest.mark.parametrize(
    ("table", "fields", "factor", "hint"),
    [
        ("buses", ("p_kw", "q_kvar"), 1e3, "loads in W"),
        ("buses", ("p_kw", "q_kvar"), 1e-3, "loads in MW"),
        ("branches", ("r_ohm", "x_ohm"), 1e3, "milliohms"),
        ("branches", ("rating_a",), 1e-3, "in kA"),
        ("branches", ("min_fault_a",), 1e-3, "in kA"),
        ("branches", ("breaking_ka",), 40, "in A"),
        ("sources", ("vm_pu",), 12.66, "vm_pu is 12.66"),
        (None, ("base_kv",), 1e3, "base_kv is 12660"),
    ],
)
@pytest.mark.parametrize("has_other_faults", [False, True])
def test_figures_in_the_wrong_unit_are_pointed_out(tmp_path, table, fields, factor, hint, has_other_faults):
    grid = ieee33()
    for element in grid[table] if table else [grid]:
        element |= {field: element.get(field, 400) * factor for field in fields}
    if has_other_faults:
        grid["branches"][36]["to"] = "B9"
    warnings = checked(write(tmp_path, grid))["warnings"]
    assert any("wrong unit" in text and hint in text for text in warnings)


def test_a_file_that_cannot_be_read_is_one_problem(tmp_path):
    assert checked(tmp_path / "none.json")["problems"] == ["cannot be read: No such file or directory"]


def with_every_field():
    grid = ieee33() | {"v_min_pu": 0.85}
    grid["sources"][0] |= {"vm_pu": 1.025, "va_deg": 30}
    grid["buses"][0]["base_kv"] = 110
    grid["buses"][5] |= {"shunt_kw": 1, "shunt_kvar": -300, "v_max_pu": 1.05, "ftu": "F1", "profile": "homes"}
    grid["buses"] += [{"id": "=1+1", "dark": True}, {"id": "'007", "dark": True}, {"id": "1.0", "dark": True}]
    unit = {"ratio": 0.985, "shift_deg": 150, "rating_kva": 9e3, "iron_loss_kw": 9, "magnetising_kvar": 20}
    grid["branches"][0] |= {"transformer": unit, "switchable": False}
    grid["branches"][2]["transformer"] = {}
    switches = [
        {"id": "-Q1", "end": "from", "switchable": False},
        {"id": "@Q2", "end": "to", "closed": False},
    ]
    grid["branches"][32] |= {"closed": True, "b_us": 90, "g_us": 1, "rating_a": 200, "switches": switches}
    grid["sources"][0] |= {"fault_mva": 3000, "fault_mva_min": 2000, "rx": 0.2, "rx_min": 0.3}
    grid["buses"][6] |= {"converter_fault_mva": 1.2, "machine_fault_mva": 9, "machine_rx": 0.15}
    unit |= {"rated_ratio": 0.95, "to_tap": 1.02, "uk_percent": 12}
    switches[0] |= {"protective": True, "min_fault_a": 450, "breaking_ka": 12.5}
    grid["branches"][1] |= {"protective": False, "breaking_ka": 16, "end_temperature_c": 160}
    grid["branches"][3] |= {"length_km": 1.5, "faults_per_year": 0.1, "repair_h": 4, "of_source": True}
    return grid


@pytest.mark.parametrize("name", ["out.json", "out.csv", "out.xlsx", "out"])
def test_a_converted_grid_is_the_same_grid(tmp_path, name):
    path = write(tmp_path, with_every_field())
    assert sda("convert", path, tmp_path / name).exit_code == 0
    before, after = vars(load_network(path)), vars(load_network(tmp_path / name))
    np.testing.assert_equal(vars(after.pop("equipment")), vars(before.pop("equipment")))
    np.testing.assert_equal(after, before)


def test_an_id_never_becomes_a_formula(tmp_path):
    path = write(tmp_path, with_every_field())
    sda("convert", path, tmp_path / "out.xlsx")
    sda("convert", path, tmp_path / "out.csv")
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    assert {cell.data_type for sheet in book for row in sheet for cell in row} == {"s", "n", "b"}
    assert not any(
        line.startswith(("=", "@", "-")) for line in (tmp_path / "out.csv").read_text().splitlines()
    )


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("grid.json", "this is the input"),
        ("out.m", "converts to .json"),
        ("no/out.json", "cannot be written"),
    ],
)
def test_a_bad_target_is_refused_and_nothing_is_written(tmp_path, name, cause):
    path = write(tmp_path, IEEE33.read_bytes())
    run = sda("convert", path, tmp_path / name)
    assert (run.exit_code, cause in run.stderr) == (2, True)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [IEEE33.read_bytes()]
