"""The operator's commands and the JSON API, against a running daemon."""

import json
import re
import socket
import stat
import subprocess

import pytest
from click.testing import CliRunner

from sda_daemon.cli import main
from sda_daemon.formats import IEEE33
from sda_simulators.broker import free_port
from tests.service.field import BEST_33, NORMAL_33, Field
from tests.support.broker import Mosquitto
from tests.support.daemon import INLINE, Daemon
from tests.support.needs import ROOT, program


def sda(daemon, *arguments):
    return CliRunner().invoke(main, [*arguments, "-c", str(daemon.config)], catch_exceptions=False)


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    """An advising daemon that no test changes."""
    folder = tmp_path_factory.mktemp("advising")
    with (
        Mosquitto(folder) as broker,
        Daemon(folder, broker.url, workers=INLINE, http={"hosts": ["grid.example"]}) as daemon,
        Field(broker, IEEE33),
    ):
        daemon.until(lambda: daemon.status()["plan"])
        yield daemon


def test_an_approved_plan_runs_and_tags_and_the_stop_survive_a_kill(tmp_path, broker):
    with Daemon(tmp_path, broker.url, workers=INLINE) as daemon, Field(broker, IEEE33, every_s=0.2) as field:
        assert sda(daemon, "mode", "approve").exit_code == 0
        plan = daemon.until(lambda: (plan := daemon.status()["plan"]) and plan["approvable"] and plan)
        assert f"sda approve {plan['id']}" in sda(daemon, "status").stdout
        refused = sda(daemon, "approve", "another", "--json")
        assert (refused.exit_code, list(json.loads(refused.stdout))) == (1, ["error"])
        assert field.open == NORMAL_33

        assert json.loads(sda(daemon, "approve", plan["id"], "--json").stdout)["ok"]
        daemon.until(lambda: field.open == BEST_33 and daemon.status()["phase"] == "idle")
        for owner in ("north crew", "south crew"):
            assert sda(daemon, "tag", "7", "--owner", owner, "--reason", "[b]dig\x1b[2J").exit_code == 0
        assert sda(daemon, "stop").exit_code == 0
        token = daemon.token
        daemon.kill()

        assert sda(daemon, "status").exit_code == 1
        commands = json.loads(sda(daemon, "history", "--kind", "command", "--json").stdout)["entries"]
        assert [entry["details"]["id"] for entry in commands[::-1]] == [each["id"] for each in field.commands]

        daemon.start().ready()
        assert sda(daemon, "untag", "7", "--owner", "north crew").exit_code == 0
        status = json.loads(sda(daemon, "status", "--json").stdout)
        assert (status["mode"], status["stopped"], daemon.token) == ("approve", True, token)
        assert [(tag["branch"], tag["owner"]) for tag in status["tags"]] == [("7", "south crew")]
        for command in ("status", "history"):
            assert "[b]dig\\x1b[2J" in sda(daemon, command).stdout
        assert token not in daemon.log


def test_the_token_is_readable_by_its_user_alone(daemon):
    assert stat.S_IMODE((daemon.state_dir / "token").stat().st_mode) == 0o600


@pytest.mark.parametrize(
    ("headers", "code"),
    [
        ({"Authorization": ""}, 401),
        ({"Authorization": "Bearer wrong"}, 401),
        ({"Authorization": "Bearer é"}, 401),
        ({"Origin": "http://elsewhere.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Host": "rebound.example", "Origin": "http://rebound.example"}, 403),
        ({"Host": "["}, 403),
    ],
)
def test_an_action_without_the_token_or_from_another_site_is_refused(daemon, headers, code):
    status, body, _ = daemon.request(
        "POST", "/api/stop", "{}", {"Authorization": f"Bearer {daemon.token}", **headers}
    )

    assert (status, list(json.loads(body))) == (code, ["error"])
    assert not daemon.status()["stopped"]


def test_only_known_names_may_read_the_grid_but_any_may_scrape(daemon):
    def code(path, host):
        return daemon.request("GET", path, headers={"Host": host, "Authorization": f"Bearer {daemon.token}"})[
            0
        ]

    assert [code("/api/status", host) for host in ("localhost:80", "[::1]:80", "Grid.example")] == [200] * 3
    assert [code(path, "rebound.example") for path in ("/", "/api/status", "/metrics")] == [403, 403, 200]


@pytest.mark.parametrize(
    ("route", "body", "code", "words"),
    [
        ("mode", '{"mode": "turbo"}', 400, "mode"),
        ("mode", "{", 400, "JSON"),
        ("mode", "[" * 10_000, 400, "JSON"),
        ("tag", '{"branch": "7", "owner": " ", "reason": "x"}', 400, "owner"),
        ("clear", '{"switch": "7"}', 400, "switch"),
        ("tag", '{"branch": "nowhere", "owner": "a", "reason": "x"}', 409, "nowhere"),
        ("stop", " " * 20_000, 413, "16000"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_action_is_answered_with_its_cause(daemon, route, body, code, words):
    status, answer, _ = daemon.request(
        "POST", f"/api/{route}", body, {"Authorization": f"Bearer {daemon.token}"}
    )

    assert status == code
    assert words in json.loads(answer)["error"]


@pytest.mark.parametrize("query", ["history?limit=0", "history?before=1e99", "losses?since=nan"])
def test_a_bad_query_is_a_bad_request(daemon, query):
    assert (
        daemon.request("GET", f"/api/{query}", headers={"Authorization": f"Bearer {daemon.token}"})[0] == 400
    )


@pytest.mark.parametrize("junk", [b"\x16\x03\x01 not HTTP\r\n\r\n", b"GET / HTTP/1.1\r\nbad header\r\n\r\n"])
def test_a_request_that_is_not_http_leaves_no_traceback(daemon, junk):
    with socket.create_connection(("127.0.0.1", daemon.port)) as connection:
        connection.sendall(junk)
        assert b" 400 " in connection.recv(100)

    assert "Traceback" not in daemon.log


def test_the_page_is_served_under_a_strict_policy_and_no_other_file_is(daemon):
    status, _, headers = daemon.request("GET", "/")

    assert (status, headers.get_content_type()) == (200, "text/html")
    assert "default-src 'none'; script-src 'self'" in headers["Content-Security-Policy"]
    assert [daemon.request("GET", path)[0] for path in ("/..%2Fapi.py", "/../api.py", "/token")] == [404] * 3


def test_the_diagram_gets_the_grid_its_state_and_its_losses(daemon):
    grid, state = daemon.get("/api/grid"), daemon.get("/api/grid/state")
    losses = daemon.until(
        lambda: (losses := daemon.get("/api/losses"))["best"] and losses["best"][-1] and losses
    )

    first = grid["branches"][0]
    assert [grid["buses"][first[end]]["id"] for end in ("from", "to")] == ["1", "2"]
    positions = zip(grid["branches"], state["position"], strict=True)
    assert {branch["id"] for branch, position in positions if position == "open"} == NORMAL_33
    assert min(state["voltage_pu"]) == pytest.approx(0.9131, abs=1e-4)
    assert (losses["present"][-1], losses["best"][-1]) == pytest.approx((202.68, 139.55), abs=0.01)
    assert losses["ts"][-1] not in daemon.get(f"/api/losses?since={losses['ts'][-1]}")["ts"]


def test_the_metrics_pass_promtool_and_are_those_of_the_manual(daemon):
    text = daemon.metrics()
    checked = subprocess.run(
        [program("promtool"), "check", "metrics"], input=text, capture_output=True, text=True
    )

    assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")
    documented = re.findall(
        r"^\| `(sda_(?!gateway)\w+).*?` \| (\w+)", (ROOT / "docs/metrics.md").read_text(), re.MULTILINE
    )
    assert set(re.findall(r"# TYPE (sda_\w+) (\w+)", text)) == set(documented)
    assert "process_resident_memory_bytes" in text


def test_the_manual_names_every_field_of_the_status(daemon):
    manual, status = (ROOT / "docs/api.md").read_text(), daemon.status()

    assert [field for field in (*status, *status["plan"], *status["telemetry"]) if field not in manual] == []


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["status", "--url", "http://127.0.0.1:{port}"], 1, "no daemon answers"),
        (["status", "--url", "127.0.0.1:{port}"], 2, "--url must look like"),
        (["stop", "--url", "http://127.0.0.1:{port}"], 2, "needs the daemon's token"),
    ],
)
def test_a_command_that_cannot_reach_a_daemon_says_why(arguments, code, words):
    nothing = dict.fromkeys(["SDA_CONFIG", "SDA_TOKEN"])
    result = CliRunner(env=nothing).invoke(main, [each.format(port=free_port()) for each in arguments])

    assert result.exit_code == code
    assert words in result.stderr


def test_no_outage_is_planned_or_printed_over_unknown_positions(tmp_path, broker):
    routes = ("/api/outage?branch=9", "/api/order?outage=9")
    with Daemon(tmp_path, broker.url, workers=INLINE) as daemon:
        assert [daemon.request("GET", route)[0] for route in routes] == [409, 409]
        with Field(broker, IEEE33, per_bus=True) as field:
            daemon.until(lambda: [daemon.request("GET", route)[0] for route in routes] == [200, 200])
            field.answers = False
            field.publish(field.root + "telemetry/ftu%2015", {"online": False})
            daemon.until(lambda: [daemon.request("GET", route)[0] for route in routes] == [409, 409])
            assert "is not known" in daemon.get(routes[1])["error"]
