"""`sda assess`, and the table by feeder that the other studies print."""

import json
import math

import pandapower as pp
import pytest
from click.testing import CliRunner

import sda_daemon
from sda_daemon.cli import main
from tests.support import scripts
from tests.support.faults import net_with_fault_data
from tests.support.grid_files import write
from tests.support.grids import line, network_of, small_grid
from tests.support.outages import enumerated, faulty_grid, indices


@pytest.fixture
def sda(tmp_path):
    def run(command, document, *arguments):
        path = write(tmp_path, document, "grid.dss" if isinstance(document, str) else "grid.json")
        return CliRunner().invoke(main, [command, str(path), *map(str, arguments)], catch_exceptions=False)

    return run


def ring(**more):
    """The least loss moves b to the feeder of d, over a long remote tie, and opens a manual switch."""
    lines = (
        line("sa", "sa", 3, 0, length_km=1),
        line("ab", "ab", 3, 0, length_km=1, remote=False),
        line("sd", "sd", 1, 0, length_km=1, **more) | {"name": "<i>North</i>"},
        line("bd", "bd", 1.5, 0, length_km=9, closed=False),
    )
    return small_grid({"a": 500, "b": 500, "d": 100}, *lines)


def test_the_json_has_the_contracts_names_and_null_for_what_is_not_known(sda):
    found = json.loads(sda("assess", ring(), "--json").stdout)
    assert found["buses"]["id"] == ["s", "a", "b", "d"]
    assert found["buses"]["fault_ka_min"] == [None, *(pytest.approx(5 / ohm) for ohm in (3, 6, 1))]
    assert found["buses"]["fault_ka_max"][0] is found["buses"]["hosting_kw"][0] is None
    columns = "id name load_kw customers loss_kw v_min_pu max_loading fault_ka_min saifi saidi_h ens_kwh"
    assert set(columns.split()) <= found["feeders"].keys()
    assert (found["feeders"]["id"], found["feeders"]["load_kw"]) == (["sa", "sd"], [1000, 100])
    assert found["saifi"] == pytest.approx((0.13 * 2 + 0.065) / 3)
    assert (found["unserved_n1_kw"], found["violations"]) == (0, [])
    assert "infinitely strong" in found["assumed"][0]


def test_another_state_is_named_by_its_open_switches(sda):
    run = sda("assess", ring(min_fault_a=2500), "--open", "ab", "--json")
    (violation,) = json.loads(run.stdout)["violations"]
    expected = {"kind": "reach", "id": "sd", "value": pytest.approx(2000), "limit": 2500, "standing": False}
    assert (run.exit_code, violation) == (3, expected | {"name": "<i>North</i>"})
    text = sda("assess", ring(min_fault_a=2500), "--open", "ab", "bd").stdout
    assert "without supply" in text
    assert "may draw only" not in text


@pytest.mark.parametrize(
    ("arguments", "says"),
    [(["ab"], "after --open"), (["--open", "zz"], '"zz"'), (["--remote-h", 2], "above manual_h")],
)
def test_bad_arguments_are_named(sda, arguments, says):
    run = sda("assess", ring(), *arguments)
    assert run.exit_code == 2
    assert says in run.stderr


def test_each_feeders_indices_are_those_of_its_own_customers():
    for seed in range(40):
        document = faulty_grid(seed)
        network, outages = network_of(document), enumerated(document)
        found, buses = sda_daemon.assess(network).feeders, sda_daemon.evaluate(network).buses
        for n, head in enumerate(found["id"]):
            own = {bus for bus, feeder in zip(buses["id"], buses["feeder"], strict=True) if feeder == head}
            figures = [found[name][n] for name in ("saifi", "saidi_h", "ens_kwh")]
            assert figures == pytest.approx(indices(document, *outages, own)), seed


def test_a_real_grid_gives_its_own_buses_and_the_sum_of_its_contingencies():
    net = net_with_fault_data("cigre")
    found = sda_daemon.assess(net)
    assert found.buses["id"] == [str(bus) for bus in net.bus.index]
    assert found.unserved_n1_kw == pytest.approx(sum(c["unserved_kw"] for c in sda_daemon.contingencies(net)))
    pp.runpp(net)
    assert sum(found.feeders["loss_kw"]) == pytest.approx(1000 * net.res_line.pl_mw.sum(), rel=1e-4)
    assert max(found.feeders["max_loading"]) == pytest.approx(
        net.res_line.loading_percent.max() / 100, rel=1e-4
    )


def test_a_grid_that_cannot_carry_its_load_still_has_fault_levels(sda):
    run = sda("assess", small_grid({"a": 1e6}, line("1", "sa", 3, 4)), "--json")
    found = json.loads(run.stdout)
    assert (run.exit_code, found["buses"]["hosting_kw"], found["feeders"]["v_min_pu"]) == (
        3,
        [None] * 2,
        [None],
    )
    assert found["buses"]["fault_ka_min"][1] == pytest.approx(1)


def test_three_phases_say_what_is_not_known(sda):
    found = json.loads(sda("assess", scripts.RING, "--json").stdout)
    least_ka = dict(zip(found["buses"]["id"], found["buses"]["fault_ka_min"], strict=True))
    assert (least_ka["a"], least_ka["e"]) == (pytest.approx(12.47 / 2 / math.hypot(0.8, 0.8), rel=1e-4), None)
    assert set(found["buses"]["hosting_kw"]) == {None}
    assert "hosting capacity of a three-phase grid is not known" in " ".join(found["assumed"])


@pytest.mark.parametrize("command", ["solve", "plan"])
def test_an_answer_says_first_what_gets_worse(sda, tmp_path, command):
    text = sda(command, ring(), "--report", tmp_path / "report.html").stdout
    page = (tmp_path / "report.html").read_text()
    for said in (text, page):
        assert said.index("What gets worse") < said.index("oss (kW)" if said is text else 'class="tiles"')
        assert "from 5.00 to 2.00 kA (-60%)" in said
        assert "open points under remote control fall from 1 to 0" in said
        assert "infinitely strong" in said
    rows = [row.split() for row in text.splitlines() if " before " in row or " after " in row]
    assert rows[-4][:3] == ["<i>North</i>", "before", "100"]
    assert (rows[-3][1], rows[-3][3], rows[-3][5]) == ("600", "2.00*", "0*")
    assert "<i>" not in page


def test_the_reports_of_one_state_and_of_a_restoration_list_the_feeders(sda, tmp_path):
    for command, *more in (["assess"], ["restore", "--fault", "sa"]):
        sda(command, ring(), *more, "--report", tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text()
        assert "<td>&lt;i&gt;North&lt;/i&gt;</td>" in page
        assert "Least fault, kA" in page
