"""The operator's page in headless Chromium, against the real daemon, broker and testbed."""

import json
import re
import sys
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from click.testing import CliRunner
from playwright.sync_api import expect

from sda_daemon.cli import main
from sda_daemon.formats import IEEE33
from sda_simulators.child import SupervisedProcess
from tests.support.broker import Mosquitto
from tests.support.browser import chromium
from tests.support.daemon import NO_WAITS, Daemon, wait
from tests.support.needs import case

pytestmark = pytest.mark.timeout(600)

PATIENCE_MS = 120_000
DESK = {"width": 1600, "height": 1000}
SCRIPT = "<script>"
MARKUP = "<b>&amp;</b><br>"
NORMALLY_OPEN = {"33", "34", "35", "36", "37"}
BEST_OPEN = {"7", "9", "14", "32", "37"}  # Baran and Wu's grid, by enumeration

expect.set_options(timeout=PATIENCE_MS)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@contextmanager
def running(folder, network=IEEE33, faults="", **settings):
    """A broker, a daemon, and FTUs that hold the file's loads."""
    scenario = folder / "scenario.toml"
    scenario.write_text(f"format = 1\nfaults = [{faults}]\n")
    with (
        Mosquitto(folder) as broker,
        Daemon(folder, broker.url, network, policy=NO_WAITS, **settings) as daemon,
    ):
        simulate = [
            "simulate",
            str(daemon.config),
            "--speed",
            "0",
            "--interval",
            "0.5",
            "--ftus",
            "4",
            "--scenario",
            str(scenario),
        ]
        testbed = SupervisedProcess([sys.executable, "-m", "sda_daemon", *simulate], folder / "testbed.log")
        try:
            daemon.until(lambda: daemon.status()["ready"], 120)
            yield daemon, broker, testbed
        finally:
            testbed.stop(grace_s=0)


@contextmanager
def visit(browser, daemon, unlocked=False):
    """The page, once it has drawn. It must raise no error, and ask nobody but the daemon."""
    page = browser.new_page(viewport=DESK)
    page.set_default_timeout(PATIENCE_MS)
    errors, addresses = [], []
    page.on("pageerror", errors.append)
    page.on("console", lambda message: "Content Security" in message.text and errors.append(message.text))
    page.on("request", lambda request: addresses.append(request.url))
    try:
        page.goto(f"{daemon.url}/#token={daemon.token}" if unlocked else daemon.url)
        expect(page.locator("#diagram .tracesource .point").first).to_be_attached()
        yield page
    finally:
        page.close()
    assert not errors
    assert all(address.startswith(f"{daemon.url}/") for address in addresses)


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
    odd_page.locator("#diagram").press("Escape")
    return odd_page


def drawn_open(page, daemon):
    """The branches at whose middle the diagram draws the sign of an open switch."""
    grid = daemon.get("/api/grid")
    xs, ys, signs = page.evaluate("""() => {
        const { x, y } = document.getElementById("diagram").data.find((trace) => trace.uid === "open");
        return [x, y, document.querySelectorAll("#diagram .traceopen .point").length];
    }""")
    assert signs == len(xs)

    def middle(branch):
        return [
            (grid["buses"][branch["from"]][axis] + grid["buses"][branch["to"]][axis]) / 2 for axis in "xy"
        ]

    places = [pytest.approx(place) for place in zip(xs, ys, strict=True)]
    return {branch["id"] for branch in grid["branches"] if tuple(middle(branch)) in places}


def confirm(page, label):
    page.get_by_role("dialog").get_by_role("button", name=label, exact=True).click()


def find(page, text):
    page.keyboard.press("/")
    page.keyboard.type(text)
    page.keyboard.press("Enter")


def test_an_approved_plan_moves_the_open_points_on_the_diagram(browser, tmp_path):
    with running(tmp_path, mode="approve") as (daemon, _, _), visit(browser, daemon) as page:
        expect(page.locator("#plan")).to_contain_text("Saves 63.1 kW")
        wait(lambda: drawn_open(page, daemon) == NORMALLY_OPEN, 120)

        page.get_by_role("button", name="Approve this plan").click()
        page.get_by_label("Token").fill(daemon.token)
        page.get_by_label("Your name").fill("night shift")
        confirm(page, "Unlock")
        expect(page.get_by_role("dialog").get_by_role("listitem")).to_have_count(4)
        assert daemon.status()["plans_started"] == 0
        confirm(page, "Approve")

        wait(lambda: drawn_open(page, daemon) == BEST_OPEN, 120)
        expect(page.locator("#figures")).to_contain_text(re.compile(r"Present loss139\.6"))
        expect(page.locator("#history")).to_contain_text("night shift", ignore_case=True)
        wait(lambda: page.evaluate("document.getElementById('loss').data?.[1].y.at(-1) < 140"), 120)


def test_an_action_without_the_right_token_is_refused(page, odd):
    page.get_by_role("button", name="Lock", exact=True).click()
    assert page.evaluate("fetch('api/stop', {method: 'POST'}).then((answer) => answer.status)") == 401
    page.get_by_role("button", name="Stop switching").click()
    page.get_by_label("Token").fill("a-guess")
    confirm(page, "Unlock")
    expect(page.get_by_role("status")).to_contain_text("Refused: the token is missing or wrong")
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
        expect(page.locator("#diagram .tracelabel-urgent text")).to_contain_text([name])
    expect(page.locator("body script, main br, #diagram tspan")).to_have_count(0)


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
    expect(page.locator("#restrictions")).to_contain_text(f"Switch 20: {MARKUP}")
    expect(page.locator("#diagram .tracetagged .point")).to_have_count(1)

    page.get_by_role("button", name="Lift").click()
    confirm(page, "Lift")
    expect(page.locator("#diagram .tracetagged .point")).to_have_count(0)
    assert odd.status()["tags"] == []


def test_the_stop_takes_one_click_on_a_phone_and_a_mode_releases_it(page, odd):
    page.set_viewport_size({"width": 360, "height": 740})
    wait(lambda: page.evaluate("document.documentElement.scrollWidth") == 360)
    page.get_by_role("button", name="Stop switching").click()
    expect(page.get_by_role("alert")).to_contain_text("Switching is stopped")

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
        visit(browser, daemon, unlocked=True) as page,
    ):

        def approve_until_a_switch_fails():
            status = daemon.status()
            if not status["failed"] and status["plan"] and status["plan"]["approvable"]:
                daemon.post("approve", plan=status["plan"]["id"])
            return status["failed"]

        daemon.until(approve_until_a_switch_fails, 120)
        expect(page.locator("#diagram .tracealarm .point")).to_have_count(1)
        page.locator("#alarms li", has_text="has failed").get_by_role("button", name="Clear").click()
        confirm(page, "Clear")
        daemon.until(lambda: not daemon.status()["failed"])

        testbed.stop(grace_s=0)
        expect(page.get_by_role("alert")).to_contain_text("Every FTU has gone quiet")
        expect(page.locator("#restrictions")).to_contain_text("stale FTUs")
        expect(page.locator("#diagram .tracestale .point").first).to_be_attached()
        broker.stop()
        expect(page.get_by_role("alert")).to_contain_text("no link to the broker")
        daemon.kill()
        expect(page.get_by_role("alert")).to_contain_text("The daemon does not answer")
        expect(page).to_have_title(re.compile("^Not live"))


def test_on_ten_thousand_buses_one_is_found_and_the_drawing_stays_light(browser, tmp_path):
    with (
        Mosquitto(tmp_path) as broker,
        Daemon(tmp_path, broker.url, case("synthetic10000")) as daemon,
        visit(browser, daemon) as page,
    ):
        expect(page.get_by_role("alert")).to_contain_text("No telemetry has come in yet")
        assert page.locator("#diagram .trace").count() < 30
        assert page.locator("#diagram .point").count() < 3000
        page.get_by_role("searchbox").fill("7777")
        page.get_by_role("button", name="Bus 7777").click()
        expect(page.locator("#details h3")).to_have_text("Bus 7777")
        expect(page.locator("#diagram .traceselected .point")).to_be_in_viewport()
        expect(page.locator("#diagram .tracelabel-buses text").first).to_be_attached()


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
