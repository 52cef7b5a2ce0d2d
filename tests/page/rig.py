"""A real daemon, broker and testbed, and the page in headless Chromium."""

import json
import sys
from contextlib import contextmanager

from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from sda_daemon.formats import IEEE33
from sda_simulators.child import SupervisedProcess
from tests.support.broker import Mosquitto
from tests.support.daemon import INLINE, NO_WAITS, Daemon

PATIENCE_MS = 120_000
LAPTOP = {"width": 1366, "height": 768}
TABLET = {"width": 820, "height": 1180}
PHONE = {"width": 360, "height": 740}

expect.set_options(timeout=PATIENCE_MS)


def named_grid(folder):
    """ieee33 with names unlike its ids. Branch 23 is a cable with a switch at each end, and open at one."""
    grid = json.loads(IEEE33.read_text())
    for bus in grid["buses"]:
        bus |= {"name": f"Station {100 + int(bus['id'])}", "customers": 10}
    for branch in grid["branches"]:
        branch |= {"name": f"LS {200 + int(branch['id'])}", "rating_a": 400}
    ends = [{"id": "west", "name": "LS West", "end": "from"}, {"id": "east", "name": "LS East", "end": "to"}]
    grid["branches"][36] |= {
        "name": "Cable 237",
        "closed": True,
        "switches": [ends[0], ends[1] | {"closed": False}],
    }
    (folder / "named.json").write_text(json.dumps(grid))
    return folder / "named.json"


@contextmanager
def running(folder, network=IEEE33, faults="", **settings):
    """A broker, a daemon, and FTUs that hold the file's loads."""
    scenario = folder / "scenario.toml"
    scenario.write_text(f"format = 1\nfaults = [{faults}]\n")
    settings = {"policy": NO_WAITS, "workers": INLINE} | settings
    with Mosquitto(folder) as broker, Daemon(folder, broker.url, network, **settings) as daemon:
        options = ["--speed", "0", "--interval", "0.5", "--ftus", "4", "--scenario", str(scenario)]
        command = [sys.executable, "-m", "sda_daemon", "simulate", str(daemon.config), *options]
        testbed = SupervisedProcess(command, folder / "testbed.log")
        try:
            daemon.until(lambda: daemon.status()["ready"], 120)
            yield daemon, broker, testbed
        finally:
            testbed.stop(grace_s=0)


@contextmanager
def visit(browser, daemon, unlocked=False, name="", **options):
    """The page, once it has drawn. It must raise no error, and ask nobody but the daemon."""
    page = browser.new_page(**{"viewport": LAPTOP} | options)
    page.set_default_timeout(PATIENCE_MS)
    errors, addresses = [], []
    page.on("pageerror", errors.append)
    page.on("console", lambda message: "Content Security" in message.text and errors.append(message.text))
    page.on("request", lambda request: addresses.append(request.url))
    try:
        page.goto(f"{daemon.url}/#token={daemon.token}" if unlocked else daemon.url)
        page.locator("#drawing").wait_for(state="hidden")
        if name:
            sign(page, name)
        yield page
    finally:
        page.close()
        assert not errors
    assert all(address.startswith(f"{daemon.url}/") for address in addresses)


def painted(page, expression, argument=None):
    """Ask about the diagram's last painting, after the one that is due."""
    return page.evaluate(
        f"""async (given) => {{
            await new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)));
            const {{ grid, marked, labels, frame }} = document.getElementById("diagram").painted;
            return {expression};
        }}""",
        argument,
    )


def marked(page, mark):
    return set(painted(page, "marked[given].map(({ id }) => id)", mark))


def pixel_of(page, name):
    """Where on the page the element of this name is drawn."""
    at = painted(page, "frame.pixel(grid.find(given)[0])", name)
    box = page.locator("#diagram").bounding_box()
    return box["x"] + at["x"], box["y"] + at["y"]


def serious_findings(page):
    findings = Axe().run(page).response["violations"]
    return [
        (each["id"], each["nodes"][0]["target"])
        for each in findings
        if each["impact"] in ("serious", "critical")
    ]


def confirm(page, label):
    page.get_by_role("dialog").get_by_role("button", name=label, exact=True).click()


def sign(page, name):
    page.locator("#operator").click()
    page.get_by_label("Your name").fill(name)
    confirm(page, "Sign with it")


def find(page, text):
    page.locator("#diagram").press("/")
    page.keyboard.type(text)
    page.keyboard.press("Enter")
