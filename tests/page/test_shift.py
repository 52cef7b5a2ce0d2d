"""Orders with crews and a change of shift, on mv_oberrhein with four in five switches manual."""

import csv
import math
import re
import time

import pandapower as pp
import pytest
from playwright.sync_api import expect

from tests.page.rig import LAPTOP, TABLET, confirm, find, marked, painted, pixel_of, serious_findings, visit
from tests.service.pandapower_field import PandapowerField
from tests.service.test_crews import mostly_manual
from tests.support.broker import Mosquitto
from tests.support.daemon import INLINE, QUICK, Daemon, wait

pytestmark = pytest.mark.timeout(600)

STATION, STATION_ID = "Müller Straße Nord", "190"


@pytest.fixture(scope="module")
def room(browser, tmp_path_factory):
    folder = tmp_path_factory.mktemp("oberrhein")
    net, path = mostly_manual(folder)
    net.bus.loc[int(STATION_ID), "name"] = STATION
    pp.to_json(net, str(path))
    settings = {"mode": "approve", "workers": INLINE, "switching": QUICK | {"confirm_timeout_s": 2}}
    with (
        Mosquitto(folder) as broker,
        Daemon(folder, broker.url, path, **settings) as daemon,
        PandapowerField(broker, net) as field,
        visit(browser, daemon, unlocked=True, has_touch=True) as page,
    ):
        yield daemon, field, page


@pytest.fixture
def page(room):
    page = room[2]
    page.set_viewport_size(LAPTOP)
    page.locator("#diagram").press("Escape")
    return page


@pytest.fixture
def daemon(room):
    return room[0]


@pytest.fixture
def field(room):
    return room[1]


def click(within, name):
    within.get_by_role("button", name=name).first.click()


def carry_out(page, card, field, before_a_crew=lambda: None):
    """Approve, and do as a crew what the page says, until it has no more steps."""
    click(card, "Approve this order")
    confirm(page, "Approve")
    expect(card).not_to_contain_text("Proposed")
    turn, crews = card.locator(".crew", has_text="The crew may go ahead"), 0

    def has_ended():
        return all("In force" in text for text in card.all_inner_texts())

    while wait(lambda: turn.count() or has_ended()) and not has_ended():
        before_a_crew()
        number, action, name = re.search(r"Step (\d+): (\w+) (.+?) at ", turn.inner_text()).groups()
        field.move(field.net.switch.index[field.net.switch.name == name].item(), action)
        click(turn, f"Step {number} is done")
        confirm(page, "It is done")
        expect(turn.filter(has_text=f"Step {number}:")).to_have_count(0)
        crews += 1
    return crews


def test_a_stop_does_not_claim_a_radial_grid_while_positions_are_unknown(page, daemon):
    click(page, "Stop switching")
    expect(page.locator("#banner")).to_contain_text("Stopped. A loop may be closed")
    daemon.post("mode", mode="approve")


def test_no_action_goes_without_a_name(page, daemon):
    click(page, "Confirm normal positions")
    confirm(page, "Sign with it")
    expect(page.get_by_role("dialog")).to_contain_text("Fill in “Your name")
    page.get_by_label("Your name").fill("Ann")
    confirm(page, "Sign with it")
    confirm(page, "They are")
    expect(page.locator("#off-normal")).to_have_text("✓ Nothing")
    assert daemon.history("operator")[-1]["text"].startswith("Ann entered 257 manual switches")


def test_an_outage_is_ordered_carried_out_with_a_crew_through_a_kill_and_returned(page, daemon, field):
    normal, alarms, seen = field.net.switch.closed.copy(), daemon.history("alarm"), []

    def kill_once():
        if not seen:
            seen.append(page.inner_text("#loop"))
            daemon.kill()
            expect(page.locator("#details")).to_contain_text("Not live. This is how it was at")
            expect(page.locator("#details")).not_to_contain_text(" ago")
            daemon.start().ready()
            expect(page.locator("#pulse")).to_be_visible()
            expect(page.locator("#details")).to_be_hidden()

    find(page, "Line 24")
    click(page, "Order an outage")
    card = page.locator(".plan", has_text=re.compile("outage of Line 24", re.IGNORECASE))
    with page.expect_popup() as popup:
        click(card, "Print order")
    order = next(each for each in daemon.status()["orders"] if each["kind"] == "outage")
    expect(popup.value.locator("body")).to_contain_text(f"Order {order['id']} is proposed")
    sheet = popup.value.inner_text("body")
    assert time.strftime("Proposed: %Y-%m-%d %H:%M:%S", time.localtime(order["since"])) in sheet
    start = re.search("It starts with these open.*", sheet)[0]
    assert all(name in start for name in field.net.switch.name[~normal])
    popup.value.close()

    assert carry_out(page, card, field, kill_once) == 2
    assert not field.net.res_line.i_ka.fillna(0)[24]
    assert seen[0].startswith("A loop may be closed through Switch 107")
    wait(lambda: marked(page, "dark") == set(order["dark_buses"]) != set())
    expect(page.locator("#off-normal")).to_contain_text("The outage of Line 24 is in force")
    expect(page.locator("#off-normal").get_by_role("button", name="Lift")).to_have_count(0)
    assert serious_findings(page) == []

    click(card, "Release")
    confirm(page, "Release")
    assert carry_out(page, card, field, lambda: seen.extend(page.locator("#loop").all_inner_texts())) == 2
    assert re.fullmatch(r"A loop is closed .* Switch 107.*\. It raises an alarm in \d\d min\.", seen[-1])
    expect(page.locator("#off-normal")).to_have_text("✓ Nothing")
    assert field.net.switch.closed.equals(normal)
    assert field.ever_dark == set(order["dark_buses"])
    assert daemon.history("alarm") == alarms


def test_a_false_entry_is_questioned_a_crew_is_recalled_and_the_aborted_order_stays(page, daemon, field):
    find(page, "Line 11")
    click(page, "Plan an outage")
    click(page, "Order this outage")
    card = page.locator(".plan", has_text="Outage of Line 11")
    click(card, "Approve this order")
    confirm(page, "Approve")
    click(card, "is done")
    confirm(page, "It is done")  # and nobody has moved it
    expect(card).to_contain_text("The meters contradict the entry")
    expect(page.locator("#legend")).to_contain_text("May be live")
    assert not marked(page, "dark")
    alarm = page.locator("#alarms li").first
    expect(alarm).to_contain_text("The meters do not show")
    click(alarm, "Acknowledge")
    expect(alarm).to_contain_text("acknowledged by Ann")
    click(card, "Enter position")
    page.get_by_role("radio", name="Closed").check()
    confirm(page, "Enter")
    expect(page.locator(".ended")).to_contain_text(re.compile(r"Aborted: .*Switch 17"))

    find(page, "Line 11")
    click(page, "Order an outage")
    click(card, "Approve this order")
    confirm(page, "Approve")
    expect(card).to_contain_text("The crew may go ahead")
    daemon.post("tag", branch="17", owner="crew 2", reason="jammed")
    expect(card).to_contain_text("Call the crew back")
    click(card, "Cancel order")
    confirm(page, "Cancel the order")
    expect(card).to_have_count(0)
    daemon.post("untag", branch="17", owner="crew 2")


def test_a_tap_near_an_open_switch_or_on_a_name_brings_its_card_and_a_tablet_shows_it(page):
    page.locator("#diagram").press("0")
    wait(lambda: not marked(page, "tagged") | marked(page, "alarm") | marked(page, "unsure"))
    box, title = page.locator("#diagram").bounding_box(), page.locator("#details h3")
    opens = painted(page, "marked.open.map((each) => [each.label, frame.pixel(each)])")
    taps = [
        (name, at["x"] + 4 * math.cos(turn), at["y"] + 4 * math.sin(turn))
        for name, at in opens
        for turn in (0.5, 2.5, 4.5)
    ]
    assert len(taps) == 18
    for name, x, y in taps:
        page.touchscreen.tap(box["x"] + x, box["y"] + y)
        assert title.inner_text() == name
        page.keyboard.press("Escape")
    for n in (0, 3, 6):
        name, at = painted(page, "[...labels].map(([{ label }, box]) => [label, box])")[n]
        page.touchscreen.tap(box["x"] + at["x"] + at["width"] / 2, box["y"] + at["y"] + 6)
        assert title.inner_text() == name
        page.keyboard.press("Escape")
    for name in ("Switch 47", "Switch 35", "Switch 72"):  # closed, and so without a mark
        find(page, name)
        page.keyboard.press("Escape")
        x, y = pixel_of(page, name)
        page.touchscreen.tap(x + 4, y)
        assert title.inner_text() == name
    page.set_viewport_size(TABLET)
    find(page, STATION)
    expect(page.locator("#details")).to_be_in_viewport(ratio=1)


@pytest.mark.parametrize("typed", ["Muller", "mueller strasse", "nord müller"])
def test_search_needs_no_accents_and_no_order_of_words(page, typed):
    find(page, typed)
    expect(page.locator("#details h3")).to_have_text(STATION)


def test_lift_takes_one_tag_and_cancel_sends_nothing_or_is_not_offered(page, daemon):
    for reason in ("trees", "<b>digging</b>"):
        daemon.post("tag", branch="20", owner="crew 2", reason=reason)
    row, held = page.locator("#off-normal li", has_text="trees"), []
    click(row, "Lift")
    confirm(page, "Cancel")
    assert len(daemon.status()["tags"]) == 2
    page.route("**/api/untag", lambda route: held.append(route), times=1)
    click(row, "Lift")
    confirm(page, "Lift")
    expect(page.get_by_role("dialog").get_by_role("button", name="Cancel")).to_be_disabled()
    page.keyboard.press("Escape")
    expect(page.get_by_role("dialog")).to_contain_text("It cannot be called back")
    wait(lambda: page.title() and held)[0].continue_()
    expect(row).to_have_count(0)
    expect(page.locator("#off-normal")).to_contain_text("tagged by crew 2: <b>digging</b>")
    daemon.post("untag", branch="20", owner="crew 2")


def test_the_history_pages_filters_by_switch_and_exports(page, daemon, field):
    for n in range(101):
        daemon.post("tag", branch="21", owner="crew 3", reason=f"job {n}.")
    daemon.post("untag", branch="21", owner="crew 3")
    panel, entries = page.locator("#history-panel"), page.locator("#history li")
    find(page, field.net.switch.name[21])
    click(page.locator("#details"), "History")
    expect(panel).to_contain_text(f"History of {field.net.switch.name[21]}")
    expect(entries).to_have_count(100)
    click(panel, "Older")
    expect(entries).to_have_text([re.compile(r"job 1\.$"), re.compile(r"job 0\.$")])
    with page.expect_download() as download:
        click(panel, "Export")
    rows = list(csv.DictReader(download.value.path().read_text("utf-8-sig").splitlines()))
    assert [row["text"].split(": ")[-1] for row in rows[1:]] == [f"job {n}." for n in range(100, -1, -1)]
    click(panel, "All")


def test_a_preview_that_has_gone_stale_says_so_in_words(page, daemon, field):
    find(page, "Line 24")
    click(page, "Plan an outage")
    expect(page.locator("#preview")).to_be_visible()
    page.route(
        "**/api/order?*", lambda route: route.fulfill(status=409, json={"error": "it is stale"}), times=1
    )
    click(page.locator("#preview"), "Print order")
    expect(page.get_by_role("status")).to_contain_text("The order cannot be printed: it is stale.")
    click(page, "Dismiss")

    tie = str(field.net.switch.query("~closed and ~remote").index[0])
    daemon.post("set", branch=tie, state="closed")
    expect(page.get_by_role("status")).to_contain_text("A switch has moved, so the preview has ended")
    expect(page.locator("#preview")).to_be_hidden()
    daemon.post("stop")
    expect(page.locator("#banner")).to_contain_text("Stopped, with a loop closed")
    daemon.post("set", branch=tie, state="open")
    daemon.post("mode", mode="approve")


def test_a_card_gives_the_meters_own_value_and_what_is_measured_dead_is_dark(page, field):
    def measure(kv):
        reading = {"ts": time.time(), "voltages": [{"bus": STATION_ID, "u_kv": kv}]}
        field.publish(f"{field.root}telemetry/station", reading)

    find(page, STATION)
    measure(17.6)
    expect(page.locator("#details")).to_contain_text(re.compile(r"17\.60 kV measured.*p\.u\.[^.]* estimated"))
    measure(0)
    expect(page.locator("#details")).to_contain_text("VoltageNo supply")
    assert STATION_ID in marked(page, "dark")
    expect(page.locator("#figures")).to_contain_text(re.compile(r"Load measured\d\d? %.*some load dark"))
