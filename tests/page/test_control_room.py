"""An operator's ordinary jobs, on a grid whose names differ from its ids."""

import math
import os
import signal

import pytest
from playwright.sync_api import expect

from tests.page.rig import (
    PHONE,
    confirm,
    find,
    marked,
    named_grid,
    painted,
    pixel_of,
    running,
    serious_findings,
    visit,
)
from tests.support.daemon import wait

pytestmark = pytest.mark.timeout(600)


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    folder = tmp_path_factory.mktemp("named")
    with running(folder, named_grid(folder)) as (daemon, _, _):
        yield daemon


@pytest.fixture
def page(browser, daemon):
    with visit(browser, daemon, unlocked=True, has_touch=True, name="Kim") as page:
        yield page


def press(page, name):
    page.get_by_role("button", name=name).first.press("Enter")


def test_a_tap_brings_the_right_card_and_a_pinch_zooms(page):
    for name in ("Station 104", "Station 118", "LS 219", "Station 131", "LS 236", "LS East", "Station 123"):
        page.locator("#diagram").press("Escape")
        x, y = pixel_of(page, name)
        page.touchscreen.tap(x + 3, y - 3)
        expect(page.locator("#details h3")).to_have_text(name)

    before, touch = painted(page, "frame.scale"), page.context.new_cdp_session(page)
    for kind, apart in (("touchStart", 40), ("touchMove", 60), ("touchMove", 80)):
        points = [{"x": 300 + side * apart, "y": 600, "id": side + 1} for side in (-1, 1)]
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    touch.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    assert painted(page, "frame.scale") == pytest.approx(2 * before, rel=0.01)


def test_on_a_laptop_the_diagram_has_the_screen_its_names_are_in_place_and_no_card_covers_a_find(page):
    assert page.locator("#diagram").bounding_box()["height"] > 500
    labels = painted(page, "[...labels].map(([element, box]) => [element.kind, element.id, box])")
    stations = dict(painted(page, "grid.busbars.map((bus) => [bus.id, frame.pixel(bus)])"))

    def distance(box, at):
        across = max(box["x"] - at["x"], at["x"] - box["x"] - box["width"], 0)
        return math.hypot(across, max(box["y"] - at["y"], at["y"] - box["y"] - 13, 0))

    named = {id_: box for kind, id_, box in labels if kind == "bus" and not box["leader"]}
    assert len(named) >= 25
    assert all(
        min(stations, key=lambda each: distance(box, stations[each])) == id_ for id_, box in named.items()
    )
    for name in ("Station 119", "Station 118"):
        find(page, name)
        (x, _), card = pixel_of(page, name), page.locator("#details").bounding_box()
        assert not card["x"] <= x <= card["x"] + card["width"]
    expect(page.locator("#legend")).to_contain_text("Feeder LS 218")


def test_cards_give_values_with_their_source_and_a_cable_says_where_it_is_open(page):
    card = page.locator("#details")
    for name, facts in {
        "Station 118": ["11.56 kV, 0.913 p.u.", "90.0 kW, 40.0 kvar measured", "s ago", "Fed throughLS 201"],
        "LS 201": [
            "Closed reported",
            "210.4 A, 53% of its rating estimated from readings",
        ],  # 3,918 kW and 2,435 kvar at 12.66 kV
        "LS East": ["PositionOpen", "StationStation 129", "CableCable 237"],
        "Cable 237": ["Open at Station 129", "BetweenStation 125 and Station 129"],
    }.items():
        find(page, name)
        for fact in facts:
            expect(card).to_contain_text(fact)
    expect(card).not_to_contain_text("Closed")


def test_an_outage_is_planned_from_a_card_previewed_and_printed_by_keyboard(page, daemon):
    find(page, "LS 210")
    press(page, "Plan an outage")
    expect(page.locator("#preview")).to_contain_text("outage of LS 210")
    for _ in range(8):
        page.keyboard.press("Enter")  # on Next
    assert "10" in marked(page, "open")
    assert not marked(page, "dark")
    with page.expect_popup() as order:
        page.get_by_role("group", name="Preview").get_by_role("button", name="Print order").press("Enter")
    expect(order.value.locator("body")).to_contain_text("Open LS 210")
    press(page, "End preview")
    assert "10" not in marked(page, "open")
    assert daemon.status()["operations_24h"] == 0


def test_each_tab_shows_and_signs_with_its_own_name(page, daemon):
    press(page, "Kim")
    page.get_by_label("Your name").fill("Ann")
    confirm(page, "Sign with it")
    with page.context.expect_page() as second:
        page.evaluate("void open(location.href, '_blank', 'noopener')")
    other = second.value
    other.locator("#drawing").wait_for(state="hidden")
    press(other, "Unlock")
    other.get_by_label("Token", exact=True).fill(daemon.token)
    other.get_by_label("Your name").fill("Bo")
    confirm(other, "Unlock")
    expect(other.locator("#operator")).to_have_text("Bo")

    find(page, "LS 220")
    press(page, "Tag this switch")
    page.get_by_label("Reason").fill("trees")
    confirm(page, "Tag")
    press(other, "Lift")
    confirm(other, "Lift")
    wait(
        lambda: (
            [entry["text"] for entry in daemon.history("operator")[-2:]]
            == ["Ann tagged LS 220: trees", "Bo untagged LS 220 for Ann"]
        )
    )
    other.goto(f"{daemon.url}/#token={daemon.token}")
    expect(other.locator("#operator")).to_have_text("Give your name")
    expect(page.locator("#operator")).to_have_text("Ann")


def test_a_blank_reason_and_a_failing_history_are_said_plainly_and_a_reload_keeps_the_tag(page):
    page.route("**/api/history*", lambda route: route.fulfill(status=503, json={"error": "the disk is gone"}))
    expect(page.locator("#history-failure")).to_have_text("This list is not up to date: the disk is gone.")
    find(page, "LS 220")
    press(page, "Tag this switch")
    page.get_by_label("Reason").fill("  ")
    page.get_by_label("Owner").fill("crew 2")
    confirm(page, "Tag")
    expect(page.get_by_role("dialog")).to_contain_text("Fill in “Reason”.")
    page.get_by_label("Reason").fill("half a thou")
    page.reload()
    expect(page.get_by_label("Reason")).to_have_value("half a thou")
    expect(page.get_by_label("Owner")).to_have_value("crew 2")


def test_the_stop_is_in_reach_beside_a_dialog_on_a_phone_and_says_at_once_that_the_daemon_hangs(page, daemon):
    page.set_viewport_size(PHONE)
    press(page, "Auto")
    page.mouse.wheel(0, 2000)
    stop = page.get_by_role("button", name="Stop switching")
    expect(stop).to_be_in_viewport(ratio=1)
    os.kill(daemon.process.pid, signal.SIGSTOP)
    try:
        stop.tap()
        expect(page.get_by_role("status")).to_contain_text("NOT confirmed", timeout=10_000)
    finally:
        os.kill(daemon.process.pid, signal.SIGCONT)
    daemon.until(lambda: daemon.status()["stopped"])
    confirm(page, "Change mode")
    expect(page.get_by_role("dialog")).to_contain_text("an emergency stop was made since you looked")
    daemon.post("mode", mode="advisory")

    page.route("**/api/stop", lambda route: route.abort())
    stop.tap()
    expect(page.get_by_role("status")).to_contain_text("NOT confirmed")
    page.reload()
    expect(page.get_by_role("status")).to_contain_text("NOT confirmed")


def test_the_page_leads_from_a_trip_to_restored_supply_and_axe_finds_nothing_serious(browser, tmp_path):
    fault = '{kind = "fault", branch = "9", breaker = "6", at_s = 8}'
    settings = {"mode": "approve", "restoration": {"mode": "approve"}}
    with (
        running(tmp_path, named_grid(tmp_path), fault, **settings) as (daemon, _, testbed),
        visit(browser, daemon, unlocked=True, name="Kim") as page,
    ):
        first = page.locator("#alarms li").first
        expect(page.locator("#plan")).to_contain_text("Restores 1,015 of 1,075 kW")
        expect(first).to_contain_text("(1075 kW, 120 customers)")
        first.get_by_text("All 12 stations").press("Enter")
        expect(first.locator("details")).to_contain_text("Station 118")
        find(page, "LS 210")
        expect(page.locator("#details")).to_contain_text("No supply")
        expect(page.locator("#figures")).to_contain_text("Load measured71 %")  # of 3,715 kW
        press(page, "Preview restoration")
        for scheme in ("light", "dark"):
            page.emulate_media(color_scheme=scheme)
            assert serious_findings(page) == []
        press(page, "End preview")
        press(page, "Approve this plan")
        assert serious_findings(page) == []
        confirm(page, "Approve")
        wait(lambda: marked(page, "dark") == {"10"})
        expect(page.locator("#figures")).to_contain_text("Without supply60 kW")
        expect(page.locator("#plan")).not_to_contain_text("Switching now")
        press(page, "Fault found")
        page.get_by_label("Found on").select_option(label="LS 209 (indicated)")
        confirm(page, "Enter")
        expect(page.locator("#alarms")).to_contain_text("a crew has found the fault on LS 209")

        open_points = marked(page, "open")
        os.kill(testbed.process.pid, signal.SIGSTOP)  # it falls silent, and leaves no will
        wait(lambda: marked(page, "wasOpen") == open_points)
        wait(lambda: page.evaluate("document.getElementById('loss').data?.[1].y.at(-1) === null"))
        find(page, "LS 233")
        press(page, "Enter position")
        page.get_by_role("radio", name="Closed").press("Space")
        confirm(page, "Enter")
        expect(page.locator("#details")).to_contain_text("Closed entered by Kim")


def test_a_stuck_open_shows_its_loop_a_stop_says_that_it_finishes_and_a_clear_hands_the_loop_over(
    browser, tmp_path
):
    fault = '{kind = "transit", action = "open"}'
    settings = {"mode": "auto", "switching": {"confirm_timeout_s": 2}}
    with (
        running(tmp_path, named_grid(tmp_path), fault, **settings) as (daemon, _, _),
        visit(browser, daemon, unlocked=True, name="Kim") as page,
    ):
        expect(page.locator("#loop")).to_contain_text("A loop is closed through LS 235, for")
        expect(page.locator("#loop")).to_contain_text("Next: an open was not confirmed")
        press(page, "Stop switching")
        expect(page.locator("#banner")).to_contain_text("Stopping: finishing pair 1")
        expect(page.locator("#plan")).not_to_contain_text("Switching now")

        page.locator("#alarms li", has_text="may still stand").get_by_role("button", name="Clear").click()
        expect(page.get_by_role("dialog")).to_contain_text("becomes yours to open")
        confirm(page, "Take over")
        expect(page.locator("#history")).to_contain_text("took over the loop of LS 235")
        expect(page.locator("#alarms li", has_text="runs through")).to_contain_text("LS 235")
        expect(page.locator("#banner")).to_contain_text("Stopped, with a loop closed")
