"""What a person gets from a solve: names in every text, a switching order, and tables for a notebook."""

import csv
import html
import json

import openpyxl
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from click.testing import CliRunner

from sda_daemon import InputError, load_network, solve
from sda_daemon.cli import main
from sda_daemon.formats import IEEE33
from sda_daemon.study.report.order import write_order
from tests.support.grid_files import IEEE33_BEST_KW, ieee33, write

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def sda_solve(*arguments):
    return CliRunner().invoke(main, ["solve", *map(str, arguments)], catch_exceptions=False)


def rows_of(path):
    if path.suffix == ".xlsx":
        return pd.read_excel(path, dtype=str).to_dict("records")
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))


def test_oberrheins_order_names_switch_station_and_cable_as_pandapower_does(tmp_path):
    net = pp.networks.mv_oberrhein()
    net.switch["name"] = [f"Q{1000 - index}" for index in net.switch.index]
    net.line["name"] = [f"Kabel {index + 7}" for index in net.line.index]
    net.switch["remote"] = net.switch.closed
    path = write(tmp_path, pp.to_json(net))
    steps = json.loads(sda_solve(path, "--json", "--order", tmp_path / "order.csv").stdout)["steps"]
    text = sda_solve(path, "--order", tmp_path / "order.xlsx", "--report", tmp_path / "report.html").stdout
    sda_solve(path, "--order", tmp_path / "order.html")
    tables = zip(steps, rows_of(tmp_path / "order.csv"), rows_of(tmp_path / "order.xlsx"), strict=True)
    assert len(steps) > 4
    for number, (step, *rows) in enumerate(tables, start=1):
        switch = net.switch.loc[int(step["branch"])]
        line, action = net.line.loc[switch.element], step["action"].capitalize()
        station, towards = net.bus.name[[switch.bus, line.from_bus + line.to_bus - switch.bus]]
        assert (step["name"], step["remote"]) == (switch["name"], switch.remote)
        cells = [str(number), action, switch["name"], station, line["name"], towards]
        for row in rows:
            assert list(row.values())[:7] == [*cells, "remote" if switch.remote else "manual"]
        where = f"{switch['name']} at {station}, on {line['name']} towards {towards}"
        assert f"{action} {where}" in text
        assert all(where in (tmp_path / name).read_text() for name in ("order.html", "report.html"))


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "html"])
def test_a_name_stays_text(tmp_path, suffix):
    grid, name = ieee33(), '=HYPERLINK("x")<b>\x07'
    grid["branches"][32]["name"] = name
    order = tmp_path / f"order.{suffix}"
    write_order(order, load_network(write(tmp_path, grid)), [("close", "33")])
    shown = name.replace("\x07", r"\x07")
    if suffix == "html":
        assert "<b>\\x07" not in order.read_text() and shown in html.unescape(order.read_text())
    elif suffix == "xlsx":
        cell = openpyxl.load_workbook(order).active["C2"]
        assert (cell.value, cell.data_type) == (shown, "s")
    else:
        assert rows_of(order)[0]["Device"] == f"'{shown}"


def test_each_check_follows_from_what_the_step_does_to_the_supply(tmp_path):
    steps = [("close", "33"), ("open", "7"), ("open", "16"), ("close", "36")]
    write_order(tmp_path / "order.csv", load_network(IEEE33), steps, blocked="an overload", safe_steps=3)
    checks = [row["Check"] for row in rows_of(tmp_path / "order.csv")]
    parts = ("live and in phase", "Step 1 is confirmed", "takes supply from 2 buses", "comes back to 2 buses")
    assert all(part in check for part, check in zip(parts, checks, strict=True))
    assert ["NOT SAFE" in check for check in checks] == [False, False, False, True]


@pytest.mark.parametrize(("name", "cause"), [("order.pdf", "must end in"), ("grid.csv", "would overwrite")])
def test_an_order_that_cannot_be_written_is_refused_before_the_work(tmp_path, name, cause):
    run = sda_solve(write(tmp_path, ieee33(), "grid.csv"), "--order", tmp_path / name)
    assert (run.exit_code, run.stdout) == (2, "") and cause in run.stderr


def test_the_summary_says_first_that_opening_a_mesh_costs_and_that_buses_are_dark(tmp_path):
    grid = ieee33()
    grid["buses"].append({"id": "99", "name": "Mill", "p_kw": 70, "dark": True})
    for branch in grid["branches"]:
        branch["closed"] = True
    lines = sda_solve(write(tmp_path, grid)).stdout.splitlines()
    assert "opening its loops raises the loss by 16.26 kW" in lines[1]  # from 123.29 kW, as published
    assert lines[2] == "1 bus is dark, without supply for 70 kW of load: Mill."


def test_a_locked_switch_stays_as_it_is(tmp_path):
    grid = ieee33()
    grid["branches"][32]["name"] = "Quay tie"
    path = write(tmp_path, grid)
    answer = json.loads(sda_solve(path, "--json", "--lock", "Quay tie", "--lock", "9").stdout)
    assert answer["open_branches"] == solve(load_network(path), locked=["33", "9"]).open_branches
    assert "33" in answer["open_branches"] and "9" not in answer["open_branches"] and answer["steps"]
    with pytest.raises(InputError, match='no switch "99"'):
        solve(load_network(path), locked=["99"])


def test_a_result_gives_tables_and_a_figure():
    net = pp.networks.case33bw()
    result = solve(load_network(net))
    buses, branches = pd.DataFrame(result.buses), pd.DataFrame(result.branches)
    net.line.in_service = branches.closed
    pp.runpp(net, numba=False)
    assert buses.vm_pu.tolist() == pytest.approx(net.res_bus.vm_pu.tolist())
    assert branches.i_a.tolist() == pytest.approx((1000 * net.res_line.i_ka.fillna(0)).tolist(), abs=1e-3)
    assert branches.loss_kw.sum() == pytest.approx(IEEE33_BEST_KW, abs=1e-3)
    assert result.buses["feeder"][:2] == [None, "0"]
    marked = {trace.name: len(trace.x) for trace in result.plot().data if trace.name}
    assert marked == {"Source": 1, "Stays open": 1, "Open": 4, "Close": 4}
