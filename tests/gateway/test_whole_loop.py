"""The daemon, the gateway and stations, each as users run them."""

import json
import re
import signal
import sys
import threading
import time
from contextlib import contextmanager
from functools import partial
from urllib.request import ProxyHandler, build_opener

import pytest
from prometheus_client.parser import text_string_to_metric_families

from sda_daemon.formats import IEEE33
from sda_simulators.broker import free_port
from tests.gateway.stations import C104Grid
from tests.service.field import BEST_33
from tests.support.daemon import INLINE, NO_WAITS, Daemon, toml
from tests.support.deployed import edit, init, mosquitto, running
from tests.support.needs import ROOT
from tests.support.relay import Relay

SDA = (sys.executable, "-m", "sda_daemon")
AUTO = {"mode": "auto", "policy": NO_WAITS, "workers": INLINE}


@contextmanager
def plant(tmp_path, broker, on_command=lambda relay, command: None, tables=None, capture=None, **settings):
    """The daemon, the grid and the gateway. `capture` gets all that the gateway sends to the station."""
    capture = bytearray() if capture is None else capture
    with (
        Daemon(tmp_path, broker.url, **AUTO | settings) as daemon,
        C104Grid(IEEE33) as grid,
        Relay(grid, alter=lambda data: capture.extend(data) or data) as relay,
    ):
        grid.on_command = partial(on_command, relay)
        (tmp_path / "points.csv").write_text(grid.point_list())
        (tmp_path / "gateway.toml").write_text(
            toml(
                {"network": str(IEEE33), "points": "points.csv", "broker": {"url": broker.url}}
                | (tables or {})
            )
            + f'[[stations]]\nname = "rtu"\nhost = "127.0.0.1"\nport = {relay.port}\ncommon_address = 7\n'
        )
        with running(
            tmp_path / "gateway.log", *SDA, "gateway", "iec104", tmp_path / "gateway.toml"
        ) as gateway:
            yield daemon, grid, gateway


def scrape(address):
    with build_opener(ProxyHandler({})).open(f"http://{address}/metrics") as response:
        families = text_string_to_metric_families(response.read().decode())
    samples = [sample for family in families if family.name.startswith("sda_") for sample in family.samples]
    return {(sample.name, *sample.labels.values()): sample.value for sample in samples}


def test_the_33_bus_grid_reaches_its_optimum_through_the_gateway(tmp_path, broker):
    listen = f"127.0.0.1:{free_port()}"
    with plant(tmp_path, broker, tables={"metrics": {"listen": listen}}) as (daemon, grid, gateway):
        daemon.until(lambda: grid.open == BEST_33 and set(daemon.status()["open_branches"]) == BEST_33)
        status = daemon.status()

        assert round(status["loss_kw"]["present"], 2) == 139.55
        assert (grid.faults, len(grid.commands), status["alarms"]) == ([], 16, [])
        assert {cause for cause, count in status["telemetry"]["readings"].items() if count} == {"accepted"}

        daemon.until(lambda: scrape(listen)["sda_gateway_commands_total", "accepted"] == 8)
        metrics = scrape(listen)
        assert (metrics["sda_gateway_stations", "up"], metrics["sda_gateway_stations", "down"]) == (1, 0)
        watched = (ROOT / "configs/grafana/dashboards/sda.json").read_text()
        watched += (ROOT / "configs/prometheus/alerts.yml").read_text()
        assert set(re.findall(r"sda_gateway_\w+", watched)) == {name for name, _ in metrics}

        gateway.process.send_signal(signal.SIGTERM)
        assert gateway.process.wait(30) == 0
        daemon.until(lambda: daemon.status()["telemetry"]["stale_ftus"] == ["rtu"])


@pytest.mark.parametrize("moment", ["close", "open"])
def test_a_link_cut_in_mid_pair_ends_radial_with_no_bus_dark(tmp_path, broker, moment):
    was_cut, mended = threading.Event(), threading.Event()

    def cut(relay, command):
        if command[:2] == ("execute", moment) and not was_cut.is_set():
            was_cut.set()
            relay.down = True
            threading.Timer(2.5, mend, [relay]).start()

    def mend(relay):
        relay.down = False
        mended.set()

    def at_rest():
        status = daemon.status()
        return grid.loops == 0 and status["phase"] == "idle" and set(status["open_branches"]) == grid.open

    settings = {"policy": {"sustain_s": 0}, "switching": {"confirm_timeout_s": 2}}
    with plant(tmp_path, broker, cut, **settings) as (daemon, grid, _):
        daemon.until(mended.is_set)
        daemon.until(lambda: not daemon.status()["telemetry"]["stale_ftus"] and at_rest())
        time.sleep(0.2)  # for a move that is under way

    assert grid.faults == []


def test_a_deployment_runs_over_tls_against_the_testbeds_stations(tmp_path):
    grid, port = json.loads(IEEE33.read_text()), free_port()
    for element in grid["buses"] + grid["branches"]:
        element["ftu"] = "=odd/é" if int(element["id"]) % 2 else "even"
    (tmp_path / "grid.json").write_text(json.dumps(grid))
    site = tmp_path / "site"
    assert (
        init(site, "--network", tmp_path / "grid.json", "--broker", f"mqtts://localhost:{port}").exit_code
        == 0
    )
    for example in (2404, 2405):
        edit(site / "gateway.toml", f"port = {example}\n", f"port = {free_port()}\n")
    edit(site / "gateway.toml", '# time_zone = "UTC"', 'time_zone = "America/Lima"')
    tls = {
        name: str(site / "tls" / file)
        for name, file in (("ca_file", "ca.crt"), ("cert_file", "daemon.crt"), ("key_file", "daemon.key"))
    }
    simulate = ("simulate", site / "gateway.toml", "--protocol", "iec104", "--speed", 0, "--json")
    with (
        mosquitto(site, port),
        running(tmp_path / "stations.log", *SDA, *simulate) as stations,
        Daemon(tmp_path, f"mqtts://localhost:{port}", site / "network.json", broker=tls, **AUTO) as daemon,
        running(tmp_path / "gateway.log", *SDA, "gateway", "iec104", site / "gateway.toml"),
    ):
        daemon.until(lambda: set(daemon.status()["open_branches"]) == BEST_33)
        stations.process.terminate()
        assert stations.process.wait(30) == 0

    (summary,) = (json.loads(line) for line in stations.log.read_text().splitlines() if line.startswith("{"))
    assert (summary["operations"], summary["lost_supply"], round(summary["loss_kw"], 2)) == (8, [], 139.55)
