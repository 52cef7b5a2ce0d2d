"""The Python interface, with pandapower as the judge."""

import re
import subprocess
import sys

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest

import sda_daemon as sda
from sda_daemon.formats import IEEE33
from tests.support.needs import ROOT


def test_the_page_of_the_docs_runs():
    cells, names = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S), {}
    exec("\n".join(cells), names)
    assert len(names["results"]) == 100


def test_other_loads_in_another_state_lose_what_pandapower_says():
    net = pp.networks.mv_oberrhein()
    net.load.scaling, net.sgen.scaling = 1.0, 0.0
    network = sda.from_pandapower(net)
    net.load[["p_mw", "q_mvar"]] *= np.random.default_rng(0).uniform(0.2, 0.7, (len(net.load), 2))
    loads = 1000 * net.load.groupby("bus")[["p_mw", "q_mvar"]].sum()
    by_id = network.with_loads(loads.p_mw, loads.q_mvar)
    in_order = loads.reindex(net.bus.index, fill_value=0).to_numpy().T
    assert np.array_equal(network.with_loads(*in_order).load_kva, by_id.load_kva)

    result = sda.evaluate(by_id, sda.solve_many(network, [in_order[0]], [in_order[1]])[0].open_branches)
    sda.apply_to_pandapower(result, net)
    pp.runpp(net, numba=False)
    assert result.loss_kw == pytest.approx(
        1000 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()), rel=1e-5
    )
    assert (len(result.buses["id"]), result.loss_kw < sda.evaluate(by_id).loss_kw) == (179, True)


@pytest.mark.parametrize(
    ("opened", "dark"), [([], 0), (["1"], 32), (["17", "33", "34", "35", "36", "37"], 1)]
)
def test_a_meshed_or_partly_dark_state_can_be_evaluated(opened, dark):
    result = sda.evaluate(IEEE33, opened)
    assert (result.to_dict()["open_branches"], np.isnan(result.buses["vm_pu"]).sum()) == (opened, dark)


def test_a_data_frame_does_for_a_table_of_branches():
    table = pd.DataFrame(
        {"from": [1, 2], "to": [2, 3], "r_ohm": 1.0, "x_ohm": 1.0, "p_kw": 100, "base_kv": 10}
    )
    assert sda.solve(table).loss_kw == pytest.approx((0.2**2 + 0.1**2) / 100 * 1000, rel=0.02)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda grid: grid.with_loads([1, 2]), "p_kw must be 33 real numbers"),
        (lambda grid: grid.with_loads(["1"] * 33), "real numbers"),
        (lambda grid: grid.with_loads({"99": 1}), 'no bus "99"'),
        (lambda grid: grid.with_loads({2: 1, "2": 2}), "twice"),
        (lambda grid: grid.with_loads({}, {"5": np.nan}), 'q_kvar: bus "5" has nan'),
        (lambda grid: sda.solve_many(grid, [[0] * 33, [0] * 3]), "row 1 of p_kw"),
        (lambda grid: sda.solve_many(grid, [[0] * 33], []), "1 rows, and q_kvar has 0"),
        (lambda grid: sda.evaluate(grid, ["nowhere"]), "nowhere"),
        (lambda grid: sda.solve(7), "not a int"),
        (lambda grid: sda.replay(grid, None), "a path or a DataFrame"),
        (lambda grid: sda.replay(grid, "any.csv", policy={"sustain": 1}), "sustain"),
        (lambda grid: sda.plan(grid, pd.DataFrame({"hour": [0, 1], "2 kW": [1, "x"]})), "the DataFrame"),
    ],
)
def test_a_bad_argument_is_named(call, words):
    with pytest.raises(sda.InputError, match=words):
        call(sda.load_network(IEEE33))


def test_the_studies_need_no_module_that_windows_lacks():
    lacking = "import sys; sys.modules.update(fcntl=None, resource=None)"
    studies = "import sda_daemon.library, sda_daemon.study.report; from sda_daemon.cli import main; main()"
    command = [sys.executable, "-c", f"{lacking}; {studies}", "solve", str(IEEE33)]
    assert "139.55" in subprocess.run(command, capture_output=True, text=True, check=True).stdout
