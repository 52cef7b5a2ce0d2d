"""A daemon that shows nothing without a token, on a grid of three phases."""

import json
import re

import pytest
from playwright.sync_api import expect

from tests.page.rig import LAPTOP, confirm, find
from tests.support.broker import Mosquitto
from tests.support.daemon import INLINE, Daemon

pytestmark = pytest.mark.timeout(600)

UNBALANCED = """
new circuit.village basekv=11 bus1=grid
new line.main bus1=grid bus2=green r1=0.5 x1=0.4 r0=1.5 x0=1.2 c1=0 c0=0 length=1
new load.farm bus1=green.1 phases=1 kv=6.35 kw=300 kvar=0
new load.mill bus1=green.2 phases=1 kv=6.35 kw=100 kvar=0
set voltagebases=[11]
calcvoltagebases
"""


def test_a_viewer_sees_values_by_phase_and_no_action_until_the_token_is_removed(browser, tmp_path):
    (tmp_path / "village.dss").write_text(UNBALANCED)
    settings = {"workers": INLINE, "http": {"hosts": ["sda.example"]}}
    with (
        Mosquitto(tmp_path) as broker,
        Daemon(tmp_path, broker.url, tmp_path / "village.dss", **settings) as daemon,
        browser.new_page(viewport=LAPTOP) as page,
    ):
        token = json.loads(daemon.cli("user", "add", "vera", "--role", "viewer", "--json").stdout)["token"]
        page.goto(daemon.url)
        page.get_by_label("Token", exact=True).fill(token)
        confirm(page, "Unlock")
        expect(page.locator("#operator")).to_have_text("vera (viewer)")
        expect(page.locator("#drawing")).to_be_hidden()
        card = page.locator("#details")
        find(page, "green")
        expect(card).to_contain_text("L1 300.0, L2 100.0, L3 0.0 kW")
        expect(card).to_contain_text(re.compile(r"L1 0\.99\d, L2 \d\.\d+, L3 \d\.\d+ p\.u\."))
        find(page, "main")
        expect(card).to_contain_text(re.compile(r"L1 47\.\d, L2 15\.\d, L3 0\.0 A"))  # at 6.35 kV
        expect(page.get_by_role("button", name=re.compile("Stop switching|Order an outage"))).to_have_count(0)
        expect(page.get_by_role("button", name="Auto")).to_be_disabled()

        daemon.cli("user", "remove", "vera")
        expect(page.get_by_role("dialog")).to_contain_text("Unlock the page")
        expect(page.locator("body")).not_to_contain_text("village")
