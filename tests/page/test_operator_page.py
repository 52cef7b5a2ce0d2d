"""The operator's page in headless Chromium, against the real daemon, broker and testbed."""

import json
import re
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from click.testing import CliRunner
from playwright.sync_api import expect

from sda_daemon.cli import main
from sda_daemon.formats import IEEE33
from tests.page.rig import confirm, find, marked, painted, running, sign, visit
from tests.support.broker import Mosquitto
from tests.support.daemon import Daemon, wait
from tests.support.needs import case

pytestmark = pytest.mark.timeout(600)

DESK = {"width": 1600, "height": 1000}
SCRIPT = "<script>"
MARKUP = "<b>&amp;</b><br>"
NORMALLY_OPEN = {"33", "34", "35", "36", "37"}
BEST_OPEN = {"7", "9", "14", "32", "37"}  # Baran and Wu's grid, by enumeration


@pytest.fixture(scope="module")
def odd(tmp_path_factory):
    """An advising daemon on ieee33, with markup for the names of a bus and a tie, and switches on a line."""
    folder = tmp_path_factory.mktemp("odd")
    grid = json.loads(IEEE33.read_text())
    for element in grid["buses"] + grid["branches"]:
        for key in ("from", "to") if "from" in element else ("id",):
            element[key] = SCRIPT if element[key] == "18" else element[key]
    grid["branches"][34]["id"] = MARKUP
    grid["branches"][22]["switches"] = [{"id": "west", "end": "from"}, {"id": "east", "end": "to"}]
    (folder / "odd.json").write_text(json.dumps(grid))
    with running(folder, folder / "odd.json") as (daemon, _, _):
        yield daemon


@pytest.fixture(scope="module")
def odd_page(browser, odd):
    with visit(browser, odd) as page:
        yield page


@pytest.fixture
def page(odd_page, odd):
    """The page of that daemon, unlocked by its address. Tests share it, since loading takes seconds."""
    odd_page.set_viewport_size(DESK)
    odd_page.evaluate("(token) => { location.hash = `token=${token}`; }", odd.token)
    wait(lambda: odd_page.evaluate("location.hash") == "")
    sign(odd_page, "Kim")
    odd_page.locator("#diagram").press("Escape")
    return odd_page


def test_an_approved_plan_moves_the_open_points_on_the_diagram(browser, tmp_path):
    with running(tmp_path, mode="approve") as (daemon, _, _), visit(browser, daemon) as page:
        expect(page.locator("#plan")).to_contain_text("Saves 63.1 kW")
        wait(lambda: marked(page, "open") == NORMALLY_OPEN, 120)

        page.get_by_role("button", name="Approve this plan").click()
        page.get_by_label("Token", exact=True).fill(daemon.token)
        page.get_by_label("Your name").fill("night shift")
        confirm(page, "Unlock")
        expect(page.get_by_role("dialog").get_by_role("listitem")).to_have_count(4)
        assert daemon.status()["plans_started"] == 0
        confirm(page, "Approve")

        wait(lambda: marked(page, "open") == BEST_OPEN, 120)
        expect(page.locator("#figures")).to_contain_text(re.compile(r"Present loss139\.6"))
        expect(page.locator("#history")).to_contain_text("night shift", ignore_case=True)
        wait(lambda: page.evaluate("document.getElementById('loss').data?.[1].y.at(-1) < 140"), 120)


def test_an_action_without_the_right_token_is_refused(page, odd):
    page.get_by_role("button", name="Lock", exact=True).click()
    assert page.evaluate("fetch('api/stop', {method: 'POST'}).then((answer) => answer.status)") == 401
    page.get_by_role("button", name="Stop switching").click()
    page.get_by_label("Token", exact=True).fill("a-guess")
    confirm(page, "Unlock")
    expect(page.get_by_role("dialog")).to_contain_text("The token is missing or wrong")
    confirm(page, "Cancel")
    expect(page.locator("#lock")).to_have_text("Unlock")
    assert not odd.status()["stopped"]


def test_a_page_of_another_origin_cannot_act_even_with_the_token(browser, odd, tmp_path):
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as elsewhere, browser.new_page() as page:
        threading.Thread(target=elsewhere.serve_forever, daemon=True).start()
        origin = f"http://127.0.0.1:{elsewhere.server_port}"
        headers = {"Authorization": f"Bearer {odd.token}"}
        try:
            page.goto(origin)
            answered = page.evaluate(
                "([url, headers]) => fetch(url, {method: 'POST', headers}).then(() => true, () => false)",
                [f"{odd.url}/api/stop", headers],
            )
        finally:
            elsewhere.shutdown()
    assert not answered
    assert odd.request("POST", "/api/stop", "{}", {**headers, "Origin": origin})[0] == 403
    assert not odd.status()["stopped"]


def test_names_that_look_like_markup_show_as_text(page):
    expect(page.locator("#plan").get_by_role("button", name=MARKUP)).to_be_visible()
    for name, kind in ((SCRIPT, "Bus"), (MARKUP, "Switch")):
        find(page, name)
        expect(page.locator("#details h3")).to_have_text(f"{kind} {name}")
        assert painted(page, "labels.get(marked.selected[0]).text").endswith(name)
    expect(page.locator("body script, main br")).to_have_count(0)


def test_voltage_colours_span_the_published_range_and_nothing_is_outside_limits(page):
    page.get_by_role("button", name="Voltage").click()
    expect(page.locator("#legend")).to_contain_text(re.compile(r"below 0\.93 p\.u\..*from 0\.99 p\.u\.$"))
    expect(page.locator("#legend")).not_to_contain_text("Outside limits")


def test_a_tag_shows_on_the_diagram_until_it_is_lifted(page, odd):
    find(page, "20")
    page.get_by_role("button", name="Tag this switch").click()
    page.get_by_label("Reason").fill(MARKUP)
    page.get_by_label("Owner").fill("crew 2")
    confirm(page, "Tag")
    expect(page.locator("#off-normal")).to_contain_text(f"is tagged by crew 2: {MARKUP}")
    wait(lambda: marked(page, "tagged") == {"20"})

    page.get_by_role("button", name="Lift").click()
    confirm(page, "Lift")
    wait(lambda: not marked(page, "tagged"))
    assert odd.status()["tags"] == []


def test_the_stop_takes_one_click_on_a_phone_and_a_mode_releases_it(page, odd):
    page.set_viewport_size({"width": 360, "height": 740})
    wait(lambda: page.evaluate("document.documentElement.scrollWidth") == 360)
    page.get_by_role("button", name="Stop switching").click()
    expect(page.get_by_role("alert")).to_contain_text("Stopped, radial")

    page.get_by_role("button", name="Auto").click()
    page.keyboard.press("Enter")  # a stray key must not agree to it
    page.get_by_role("button", name="Advisory").click()
    confirm(page, "Change mode")
    expect(page.get_by_role("alert")).to_be_hidden()
    assert not odd.status()["stopped"]
    assert not [entry for entry in odd.history("operator") if "auto" in entry["text"]]


def test_trouble_is_shown_from_a_failed_switch_to_a_dead_daemon(browser, tmp_path):
    faults = '{kind = "refused", action = "close", count = 1}'
    settings = {"mode": "approve", "telemetry": {"stale_after_s": 5}, "switching": {"confirm_timeout_s": 3}}
    with (
        running(tmp_path, faults=faults, **settings) as (daemon, broker, testbed),
        visit(browser, daemon, unlocked=True, name="Kim") as page,
    ):

        def approve_until_a_switch_fails():
            status = daemon.status()
            if not status["failed"] and status["plan"] and status["plan"]["approvable"]:
                daemon.post("approve", plan=status["plan"]["id"])
            return status["failed"]

        daemon.until(approve_until_a_switch_fails, 120)
        wait(lambda: marked(page, "alarm") == set(daemon.status()["failed"]))
        page.locator("#alarms li", has_text="has failed").get_by_role("button", name="Clear").click()
        confirm(page, "Clear")
        daemon.until(lambda: not daemon.status()["failed"])

        testbed.stop(grace_s=0)
        expect(page.get_by_role("alert")).to_contain_text("Every FTU has gone quiet")
        expect(page.locator("#off-normal")).to_contain_text("stale FTUs")
        wait(lambda: marked(page, "stale"))
        broker.stop()
        expect(page.get_by_role("alert")).to_contain_text("no link to the broker")
        daemon.kill()
        expect(page.get_by_role("alert")).to_contain_text("The daemon does not answer")
        expect(page).to_have_title(re.compile("^Not live"))


def test_on_ten_thousand_buses_one_is_found_and_a_few_notches_bring_up_names(browser, tmp_path):
    with (
        Mosquitto(tmp_path) as broker,
        Daemon(tmp_path, broker.url, case("synthetic10000")) as daemon,
        visit(browser, daemon) as page,
    ):
        expect(page.get_by_role("alert")).to_contain_text("No telemetry has come in yet")
        whole = painted(page, "frame.scale")
        page.mouse.move(500, 450)
        page.mouse.wheel(0, 1000)
        assert painted(page, "frame.scale") == whole, "zooming out ends at the whole grid"
        for _ in range(7):
            page.mouse.wheel(0, -100)
        wait(lambda: painted(page, "labels.size") > 20)
        page.get_by_role("searchbox").fill("7777")
        page.get_by_role("button", name="Bus 7777").click()
        expect(page.locator("#details h3")).to_have_text("Bus 7777")
        assert painted(page, "frame.shows(marked.selected[0]) && labels.size > 1")


def test_a_named_grid_is_shown_by_its_names_on_the_page_and_in_the_terminal(browser, tmp_path):
    grid = json.loads(IEEE33.read_text())
    for number, element in enumerate(grid["buses"] + grid["branches"], start=101):
        element["name"] = f"{'Cable' if 'from' in element else 'Station'} {number}"
    grid["buses"][7] |= {"name": "Café <b>", "customers": 1200}
    (tmp_path / "named.json").write_text(json.dumps(grid))
    tie = "Cable 166 between Station 121 and Café <b>"  # branch 33
    with running(tmp_path, tmp_path / "named.json") as (daemon, _, _), visit(browser, daemon) as page:
        expect(page.locator("#plan")).to_contain_text(f"Close {tie}")
        assert tie in CliRunner().invoke(main, ["status", "--url", daemon.url]).stdout
        page.fill("#search", "cafe\u0301")
        page.keyboard.press("Enter")
        expect(page.locator("#details h3")).to_have_text("Café <b>")
        for fact in ("Fed throughCable 134", "Customers1,200", "Id8"):
            expect(page.locator("#details")).to_contain_text(fact)
