"""The scrape config, the alerts and the dashboard, judged by promtool and by a real Prometheus."""

import json
import math
import re
import subprocess
import sys
from itertools import combinations
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import pytest
import yaml

from sda_daemon.control.alarms import AlarmKind
from sda_simulators.broker import free_port
from tests.support.crews import until
from tests.support.deployed import edit, init, running, wait_for_port
from tests.support.needs import ROOT, program

PROMETHEUS = ROOT / "configs/prometheus"
DASHBOARD = json.loads((ROOT / "configs/grafana/dashboards/sda.json").read_text())
RULES = yaml.safe_load((PROMETHEUS / "alerts.yml").read_text())["groups"][0]["rules"]


def promtool(*arguments, **options):
    done = subprocess.run([program("promtool"), *arguments], capture_output=True, **options)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()


def get(url):
    with build_opener(ProxyHandler({})).open(url, timeout=60) as response:
        return response.read()


def test_promtool_passes_the_config_as_shipped_and_as_written(tmp_path, assigned):
    promtool("check", "config", PROMETHEUS / "prometheus.yml")
    init(tmp_path, "--network", assigned)
    promtool("check", "config", tmp_path / "prometheus/prometheus.yml")


def test_each_alert_has_a_unit_test_that_fires_it_and_passes():
    tests = yaml.safe_load((PROMETHEUS / "alerts.test.yml").read_text())["tests"]
    fired = {check["alertname"] for test in tests for check in test["alert_rule_test"] if check["exp_alerts"]}
    assert fired == {rule["alert"] for rule in RULES}
    promtool("test", "rules", PROMETHEUS / "alerts.test.yml")


def test_each_alarm_raises_exactly_one_alert():
    critical, others = (re.search(r'kind[=!]~"(.*)"', r["expr"]) for r in RULES if "sda_alarms" in r["expr"])
    assert critical[1] == others[1]
    assert set(critical[1].split("|")) <= set(AlarmKind)


def test_the_panels_fit_the_page_and_do_not_overlap():
    boxes = [panel["gridPos"] for panel in DASHBOARD["panels"]]
    assert all(box["x"] + box["w"] <= 24 for box in boxes)
    for a, b in combinations(boxes, 2):
        assert any(a[at] + a[size] <= b[at] or b[at] + b[size] <= a[at] for at, size in ("xw", "yh"))


@pytest.fixture
def watched_demo(tmp_path):
    """A demo, and a Prometheus that scrapes it. Gives the address of each."""
    server, port = program("prometheus"), free_port()
    program("mosquitto")
    init(tmp_path)
    config = tmp_path / "prometheus/prometheus.yml"
    options = [f"--storage.tsdb.path={tmp_path / 'data'}", f"--web.listen-address=127.0.0.1:{port}"]
    with running(tmp_path / "demo.log", sys.executable, "-m", "sda_daemon", "demo") as demo:
        until(lambda: "/metrics" in demo.log.read_text() or not demo.running)
        address = re.search(r"http://(\S+)/metrics", demo.log.read_text())[1]
        edit(config, "127.0.0.1:9464", address)
        edit(config, "15s", "1s")
        with running(tmp_path / "prometheus.log", server, f"--config.file={config}", *options) as prometheus:
            wait_for_port(prometheus, port)
            yield f"http://{address}", f"http://127.0.0.1:{port}"


def test_every_query_of_the_dashboard_and_every_metric_of_the_alerts_has_data(watched_demo):
    demo, prometheus = watched_demo

    def has_data(query):
        query = query.replace("$grid", "ieee33").replace("$__rate_interval", "5m")
        try:
            reply = json.loads(get(f"{prometheus}/api/v1/query?{urlencode({'query': query})}"))
        except HTTPError as error:
            assert error.code == 503, f"{query}: {error.read()}"  # 503 while Prometheus starts
            return False
        return any(math.isfinite(float(series["value"][1])) for series in reply["data"]["result"])

    empty = {target["expr"] for panel in DASHBOARD["panels"] for target in panel.get("targets", [])}
    empty |= {name for rule in RULES for name in re.findall(r"sda_\w+", rule["expr"])}
    empty = {query for query in empty if "sda_gateway_" not in query}  # tests/gateway has those
    assert len(empty) > 40
    try:
        until(lambda: not empty, lambda: empty.difference_update(list(filter(has_data, empty))), pause_s=0.5)
    finally:
        print("without data:", *empty, sep="\n")
    promtool("check", "metrics", input=get(f"{demo}/metrics"))
