import json
from importlib.resources import files

import numpy as np
import pytest
from click.testing import CliRunner

from benchmarks.generate import lattice
from sda_daemon.cli import main
from tests.support.judges import judge, random_grid

IEEE33 = files("sda_daemon") / "data" / "ieee33.json"


def explain(path, *options):
    return CliRunner().invoke(main, ["explain", str(path), *options], catch_exceptions=False)


@pytest.fixture
def written(tmp_path):
    def write(document):
        (tmp_path / "grid.json").write_text(json.dumps(document))
        return tmp_path / "grid.json"

    return write


def test_the_text_shows_the_papers_figures():
    lines = [line.split() for line in explain(IEEE33, "--method", "paper").stdout.splitlines()]
    assert ["2", "34", "18", "22"] in [line[:4] for line in lines]
    assert ["2.078", "1.990", "175.5", "76.7"] in [line[:4] for line in lines]
    assert ["E_1", "33", "34", "9,10,11", "36", "25,26,27,28"] in lines
    assert ["Consistent", "yes", "yes", "no", "yes", "yes"] in lines


@pytest.mark.parametrize("method", ["sda", "paper"])
def test_the_stages_lead_from_the_normal_loss_to_the_best(method):
    told = json.loads(explain(IEEE33, "--method", method, "--json").stdout)
    assert {stage["name"] for stage in told["stages"]} >= {
        "partition",
        "compress",
        "solve",
        "merge",
        "correct",
    }
    assert told["stages"][0]["loss_kw"] == pytest.approx(202.68, abs=0.005)
    assert told["stages"][-1]["loss_kw"] == pytest.approx(139.55, abs=0.005)
    assert len(told["loops"]) == 5


@pytest.mark.parametrize("seed", range(25))
def test_each_row_of_the_default_matrix_is_a_state_with_the_stated_change_of_loss(seed, written):
    document = random_grid(seed)
    loops = json.loads(explain(written(document), "--json").stdout)["loops"]
    ids = [branch["id"] for branch in document["branches"]]
    fixed_open = [b["id"] for b in document["branches"] if not (b["closed"] or b["switchable"])]
    ties = {str(loop["number"]): [loop["tie"]] for loop in loops}

    def loss_kw(opened):
        return judge(document, ~np.isin(ids, [*fixed_open, *(ids[0] for ids in opened.values())])).loss_kw[0]

    for loop in loops:
        assert loop["change_kw"] == pytest.approx(loss_kw(ties | loop["solution"]) - loss_kw(ties), abs=1e-5)
        assert all(switch in loops[int(y) - 1]["branches"] for y, (switch,) in loop["solution"].items())


def test_a_large_grid_fits_a_few_screens_and_its_json_is_whole(written):
    path = written(lattice(2000))
    lines = explain(path).stdout.splitlines()
    assert len(lines) < 160
    assert "  … and 22 more; --json has them all" in lines
    assert len(json.loads(explain(path, "--json").stdout)["loops"]) == 52


@pytest.mark.parametrize("method", ["sda", "paper"])
def test_a_grid_of_one_bus_is_explained(method, written):
    assert "Open: none" in explain(written(lattice(1)), "--method", method).stdout


def test_an_id_cannot_act_on_the_terminal(written):
    document = json.loads(IEEE33.read_text())
    document["branches"][33]["id"] = "\x1b]0;x\x07"
    told = explain(written(document), "--method", "paper").stdout
    assert r"\x1b]0;x\x07" in told
    assert "\x07" not in told


def test_the_exit_status_is_that_of_solve(written):
    assert explain(written(lattice(1000)), "--method", "paper").exit_code == 2
    assert explain(written(json.loads(IEEE33.read_text()) | {"v_min_pu": 0.95})).exit_code == 3
