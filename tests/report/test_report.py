import json
import re
from dataclasses import replace
from html.parser import HTMLParser
from itertools import combinations

import numpy as np
import pytest
from click.testing import CliRunner

from sda_daemon.cli import main
from sda_daemon.formats import IEEE33, load_network
from sda_daemon.grid.network import frozen
from sda_daemon.solver import Order, TieLimits, order_between, outage, solve
from sda_daemon.study.contingencies import contingencies
from sda_daemon.study.outcome import TITLES, Replay, Strategy
from sda_daemon.study.report import replay_report, solve_report
from sda_daemon.study.report.chart import number_axis, time_axis
from sda_daemon.study.report.diagram import diagrams
from sda_daemon.study.report.restoration import contingency_report, restoration_report
from sda_daemon.study.tariff import Tariff
from tests.study.test_plan import write_profiles

NEW_YEAR_2016_S = 1_451_606_400
MARKUP = '<script>alert("&")</script>'


class Page(HTMLParser):
    """A report as a reader gets it: its words, its elements and the rows of its tables."""

    def __init__(self, html):
        super().__init__()
        self.elements, self.rows, self.pieces = [], [], []
        self.feed(re.sub(r"<style>.*?</style>", "", html, flags=re.DOTALL))
        self.text = " ".join("".join(self.pieces).split())
        assert not re.search(r"\b(nan|inf|None)\b", html)

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))
        if tag in ("td", "th", "text", "dd", "title"):
            self.pieces.append(" ")
        if tag == "tr":
            self.row_start = len(self.pieces)

    def handle_endtag(self, tag):
        if tag == "tr":
            self.rows.append(" ".join("".join(self.pieces[self.row_start :]).split()))

    def rows_below(self, title):
        """Of the last table, whose first column has this title."""
        return self.rows[1 + [row.split()[0] for row in self.rows].index(title) :]

    def handle_data(self, data):
        self.pieces.append(data)


@pytest.fixture(scope="module")
def ieee33():
    return load_network(IEEE33)


def replay_of(network, steps, start_s=NEW_YEAR_2016_S, losses_kw=(100, 80, 75, 70, 70), operation_cost=0):
    operations = np.zeros(len(network.branch_ids), dtype=np.int64)
    operations[:2] = 3, 5
    strategies = {
        name: Strategy(
            name=name,
            loss_kw=np.full(steps, float(loss_kw)),
            v_min_pu=np.full(steps, 0.93),
            violated=np.zeros(steps, dtype=bool),
            switch_operations=operations * (name != "normal") // (1 + 2 * (name == "best_fixed")),
            closed=network.closed,
        )
        for name, loss_kw in zip(TITLES, losses_kw, strict=True)
    }
    times_s = start_s + 900.0 * np.arange(steps)
    return Replay(
        network,
        times_s,
        np.full(steps, 0.25),
        strategies,
        {"sustain_s": 300},
        Tariff(0.2, operation_cost),
        Order("loss", network.closed, (), 0),
    )


def test_the_solve_report_gives_the_published_figures_of_ieee33(ieee33):
    page = Page(solve_report(solve(ieee33)))
    assert "8 switch operations can cut the loss by 31.1%, from 202.7 kW to 139.6 kW." in page.text
    assert "0.938 p.u. before: 0.913 p.u." in page.text
    pairs = [row.split() for row in page.rows_below("Pair")]
    assert {pair[1] for pair in pairs} == {"33", "34", "35", "36"}
    assert {pair[2] for pair in pairs} == {"7", "9", "14", "32"}
    assert sum(float(pair[5]) for pair in pairs) == pytest.approx(202.68 - 139.55, abs=0.03)


def test_the_diagrams_mark_the_open_points_before_and_after(ieee33):
    diagrams = re.findall(r'<svg class="diagram".*?</svg>', solve_report(solve(ieee33)), flags=re.DOTALL)
    before, after = (set(re.findall(r"<title>(\d+)</title>", diagram)) for diagram in diagrams)
    assert before == {"33", "34", "35", "36", "37"}
    assert after == {"7", "9", "14", "32", "37"}


def test_a_diagram_names_stations_and_each_leader_starts_at_its_own(tmp_path):
    grid = json.loads(IEEE33.read_text())
    for number, bus in enumerate(grid["buses"]):
        bus |= {"name": f"Station {500 - number}", "x": number % 11, "y": number // 11}
    (tmp_path / "named.json").write_text(json.dumps(grid))
    network = load_network(tmp_path / "named.json")
    stations = diagrams(network, solve(network).after.network)[0].stations
    starts = {500 - int(label.text[-3:]): float(label.leader[1:].split()[0]) for label in stations}
    assert len(starts) >= 25
    assert np.corrcoef([number % 11 for number in starts], list(starts.values()))[0, 1] > 0.9999


def test_reports_need_nothing_from_outside_and_show_markup_as_text(ieee33):
    ids = tuple(MARKUP + name for name in ieee33.branch_ids)
    network = replace(ieee33, name=MARKUP, branch_ids=ids, notes=(MARKUP,))
    for html in (solve_report(solve(network)), replay_report(replay_of(network, 4))):
        page = Page(html)
        assert page.text.count(MARKUP) > 5
        assert not [tag for tag, attrs in page.elements if tag == "script" or {"src", "href"} & set(attrs)]
        assert "url(" not in html


def test_a_grid_in_its_best_state_is_said_to_be_so(ieee33):
    page = Page(solve_report(solve(ieee33.at(closed=solve(ieee33).closed))))
    assert "No better switch state was found. The grid loses 139.6 kW" in page.text
    assert not page.rows


def test_a_state_outside_the_limits_comes_with_a_warning(ieee33):
    strict = replace(ieee33, circuit=ieee33.circuit._replace(v_min=frozen(np.full(33, 0.95))))
    assert "No state within the limits was found" in Page(solve_report(solve(strict))).text


def test_steps_without_a_safe_order_are_flagged(ieee33):
    result = solve(ieee33)
    unsafe = order_between(result.before, result.closed, TieLimits(max_voltage_pu=1e-6))
    page = Page(solve_report(replace(result, order=unsafe)))
    assert unsafe.blocked in page.text
    assert all("no safe order" in row for row in page.rows_below("Pair"))


def test_a_grid_without_a_power_flow_still_gets_a_report(ieee33):
    result = solve(ieee33)
    collapsed = replace(result.before, score=result.before.score._replace(diverged=1))
    page = Page(solve_report(replace(result, before=collapsed)))
    assert "The grid cannot carry its load as it stands" in page.text
    assert "The power flow has no solution" in page.text


def test_the_replay_report_of_a_year_adds_up_and_stays_small(ieee33):
    html = replay_report(replay_of(ieee33, 35_136))
    page = Page(html)
    # 25 kW less for 8,784 hours, at 0.20 a kWh.
    assert "would have saved 43,920 EUR, but the wear of its 8 operations is priced at 0" in page.text
    assert "219.6 MWh" in page.text
    # 5 kW less than the best single state, with 6 operations more.
    assert "moving the open points once, this live switching breaks even at 1,464 EUR" in page.text
    assert "366 days from 1 January 2016" in page.text
    assert "Normal state 878.4 MWh 0.0% 0 0 0.00 0.00" in page.rows
    assert len(html) < 150_000


def test_the_loss_of_a_few_steps_is_drawn_level_through_each(ieee33):
    replay = replay_of(ieee33, 2)
    replay.strategies["normal"].loss_kw[1] = 50
    paths = [attrs for tag, attrs in Page(replay_report(replay)).elements if tag == "path"]
    drawn = next(a["d"] for a in paths if "normal" in a.get("class", "").split() and "L" in a["d"])
    x, y = np.array(re.findall(r"[ML]([\d.]+) ([\d.]+)", drawn), float).T
    assert y[0] == y[1] < y[2] == y[3]
    assert x[1] == x[2] == pytest.approx((x[0] + x[3]) / 2, abs=0.1)


def test_a_policy_whose_wear_outweighs_its_energy_is_not_called_a_saving(ieee33):
    page = Page(replay_report(replay_of(ieee33, 4, operation_cost=1)))  # 25 kWh at 0.20, less 8 operations
    assert "would have lost 3.00 EUR, with 8 operations" in page.text and "Money lost" in page.text
    assert ("p", {"class": "finding deficit"}) in page.elements


@pytest.mark.parametrize(("steps", "failed"), [(1, 0), (1, 1), (96, 3), (900, 900)])
def test_steps_without_a_power_flow_are_counted_and_leave_gaps(ieee33, steps, failed):
    replay = replay_of(ieee33, steps, start_s=0)
    replay.strategies["normal"].loss_kw[:failed] = np.nan
    replay.strategies["normal"].v_min_pu[:failed] = np.nan
    page = Page(replay_report(replay))
    assert bool(re.search(rf"\b{failed} steps? left out", page.text)) == bool(failed)
    assert "1970" not in page.text


def test_axes_have_round_ticks():
    assert list(number_axis("", np.array([0.913, np.nan, 1.0])).ticks.values())[:2] == ["0.90", "0.92"]
    day = time_axis(NEW_YEAR_2016_S, NEW_YEAR_2016_S + 86_400)
    assert list(day.ticks.values())[:3] == ["00:00", "03:00", "06:00"]
    year = time_axis(NEW_YEAR_2016_S, NEW_YEAR_2016_S + 366 * 86_400)
    assert year.ticks[NEW_YEAR_2016_S + 60 * 86_400] == "Mar"


@pytest.mark.parametrize("target", ["grid.json", "best.json"])
def test_a_report_never_takes_the_place_of_the_grid(tmp_path, monkeypatch, target):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "grid.json").write_bytes(IEEE33.read_bytes())
    run = CliRunner().invoke(main, ["solve", "grid.json", "--out", "best.json", "--report", target])
    assert (run.exit_code, "would overwrite" in run.stderr) == (2, True)
    assert (tmp_path / "grid.json").read_bytes() == IEEE33.read_bytes()


def test_a_label_is_whole_inside_the_drawing_and_clear_of_its_neighbours(ieee33):
    names = tuple(f"Q{n + 110}" + " of the WESTERN RING MAIN" * (n % 2) for n in range(37))
    network = replace(ieee33, branch_names=names)
    drawings = re.findall(r'<svg class="diagram".*?</svg>', solve_report(solve(network)), flags=re.DOTALL)
    for drawing in drawings:
        width = float(re.search(r'viewBox="0 0 (\d+)', drawing)[1])
        found = re.findall(r'<text.*? x="(.*?)" y="(.*?)".*?textLength="(.*?)".*?>(.*?)<', drawing)
        assert len([text for *_, text in found if text in names]) >= 3
        assert all(text in names + network.bus_ids for *_, text in found)
        boxes = [tuple(map(float, box)) for *box, _ in found]
        assert all(wide / 2 < x < width - wide / 2 for x, _, wide in boxes)
        for (x, y, wide), (x2, y2, wide2) in combinations(boxes, 2):
            assert abs(y - y2) >= 11 or abs(x - x2) > (wide + wide2) / 2


def test_the_plan_and_the_replay_say_the_same_of_what_live_switching_adds(ieee33, tmp_path):
    profiles = write_profiles(
        tmp_path / "loads.csv", json.loads(IEEE33.read_text()), [[1] * 33, [0.9] * 33] * 6
    )
    pages = []
    for command in ("plan", "replay"):
        given = [str(IEEE33), str(profiles), "--operation-cost", "0.1"]
        run = CliRunner().invoke(main, [command, *given, "--report", str(tmp_path / "report.html")])
        assert run.exit_code == 0, run.output
        pages.append(Page((tmp_path / "report.html").read_text()).text)
    assert "After this plan, live switching of the remote switches would add nothing." in pages[0]
    assert re.search(r"policy would have saved .* Live switching adds nothing to that\.", pages[1])
    # 5 kW less than the best single state for an hour, at 0.20 a kWh.
    assert "Live switching adds 1.00 EUR to that." in Page(replay_report(replay_of(ieee33, 4))).text


def test_the_contingency_report_says_which_limit_binds(ieee33):
    rows = Page(contingency_report(ieee33, contingencies(ieee33))).rows
    assert re.match(r'branch "1" .* has no other way to a source', rows[1])
    assert re.match(r'branch "2" .* With more supplied over .*would be at 0\.8\d+ p\.u\.$', rows[2])


def test_an_outages_report_says_who_is_dark_from_which_step_and_lists_them_all(ieee33):
    page = Page(restoration_report(outage(ieee33, ["1"])))
    everyone = ", ".join(f'bus "{n}"' for n in range(2, 34))
    assert any(re.match(f"1 isolate Open .* Goes dark: 32 buses {everyone}$", row) for row in page.rows)
    assert any(row.endswith(f"Gets supply: 32 buses {everyone}") for row in page.rows)
    assert "and 2 more (the report ends with all)" in page.text
    assert f"all 32 {everyone}" in page.text
