import csv
import json

import pytest
from click.testing import CliRunner

from sda_daemon import solve
from sda_daemon.cli import main
from tests.support.grids import network_of
from tests.support.restorations import insecure_optimum, ring


@pytest.fixture
def sda(tmp_path):
    def run(command, document, *arguments):
        (path := tmp_path / "grid.json").write_text(json.dumps(document))
        return CliRunner().invoke(main, [command, str(path), *map(str, arguments)])

    return run


def test_restore_has_the_fields_of_solve_and_exits_with_0_though_load_stays_dark(sda):
    run = sda("restore", ring(rating_a=15), "--fault", "sa", "--json")
    answer = json.loads(run.stdout)
    assert run.exit_code == 0 and answer.keys() >= solve(network_of(ring())).to_dict().keys()
    assert (answer["unserved_kw"], answer["unserved_buses"]) == (200, ["a", "b"])
    assert [step["kind"] for step in answer["steps"]] == ["isolate", "isolate", "energise"]


def test_several_faults_may_follow_one_option_or_each_have_their_own(sda):
    one = sda("restore", ring(), "--fault", "sa", "bc", "--json").stdout
    assert one == sda("restore", ring(), "--fault", "sa", "--fault", "bc", "--json").stdout
    assert json.loads(one)["unserved_buses"] == ["a", "b"]


def test_an_outage_says_first_who_goes_dark_and_its_order_holds_the_way_back(sda, tmp_path):
    order = tmp_path / "order.csv"
    run = sda("outage", ring(ab={"switchable": False}), "--branch", "ab", "--order", order)
    assert run.stdout.splitlines()[1].endswith('200.0 kW at bus "a", bus "b".')
    rows = list(csv.DictReader(order.read_text("utf-8-sig").splitlines()))
    assert [row["Device id"] for row in rows] == ["cd", "bc", "sa", "sa", "bc", "cd"]
    assert rows[0]["Check"].startswith("Dark throughout") and rows[3]["Check"].startswith("THE WAY BACK")


@pytest.mark.parametrize(
    "arguments", [("restore", "--fault", "sa"), ("outage", "--branch", "sa"), ("contingency",)]
)
def test_a_report_keeps_a_name_as_text(sda, tmp_path, arguments):
    report = tmp_path / "report.html"
    run = sda(arguments[0], ring(15, sa={"name": "<i>Mill"}), *arguments[1:], "--report", report)
    assert run.exit_code == 0 and "&lt;i&gt;Mill" in report.read_text() and "<i>" not in report.read_text()


def test_an_unknown_branch_exits_with_2_and_limits_that_cannot_be_met_with_3(sda):
    assert sda("restore", ring(), "--fault", "nowhere").exit_code == 2
    assert sda("restore", ring(rating_a=1), "--fault", "ab").exit_code == 3


def test_solve_and_plan_note_worse_contingencies_unless_secure(sda):
    assert "contingencies worse" in sda("solve", insecure_optimum()).stderr
    assert "contingencies worse" in sda("plan", insecure_optimum(), "--no-secure").stderr
    secure = sda("solve", insecure_optimum(), "--secure", "--json")
    assert (
        "was passed over" in secure.stderr
        and json.loads(secure.stdout)["loss_kw"] > solve(network_of(insecure_optimum())).loss_kw
    )
