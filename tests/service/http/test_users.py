"""Users and their roles, and the history that names them."""

import csv
import io
import json

import pytest

from sda_daemon.formats import IEEE33
from sda_daemon.service.http.requests import ACTIONS, ORDER_ACTIONS
from tests.service.field import Field
from tests.service.http.test_operator import sda
from tests.support.broker import Mosquitto
from tests.support.daemon import INLINE, Daemon

FOR_OPERATORS = [*ACTIONS, "orders", *(f"orders/any/{action}" for action in ORDER_ACTIONS)]
FOR_ADMINS = ["reload", "users", "users/remove", "%75sers"]


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    """One that other machines may reach by name."""
    folder = tmp_path_factory.mktemp("users")
    with (
        Mosquitto(folder) as broker,
        Daemon(folder, broker.url, workers=INLINE, http={"hosts": ["grid.example"]}) as daemon,
        Field(broker, IEEE33),
    ):
        daemon.tokens = {
            name: add(daemon, name, role) for name, role in (("vi", "viewer"), ("=op", "operator"))
        }
        yield daemon


def add(daemon, name, role):
    return json.loads(sda(daemon, "user", "add", name, "--role", role, "--json").stdout)["token"]


def ask(daemon, token, route, method="POST", **body):
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    path = route if route.startswith("/") else f"/api/{route}"
    return daemon.request(method, path, json.dumps(body) if method == "POST" else None, headers)[0]


def test_a_role_reaches_no_route_of_a_higher_one(daemon):
    viewer, operator = daemon.tokens.values()
    assert {ask(daemon, viewer, route) for route in FOR_OPERATORS + FOR_ADMINS} == {403}
    assert {ask(daemon, operator, route) for route in FOR_ADMINS} == {403}
    assert [ask(daemon, token, "users", "GET") for token in (None, viewer, operator)] == [401, 403, 403]
    assert (ask(daemon, viewer, "unlock"), daemon.status()["stopped"]) == (200, False)


def test_reading_needs_a_token_where_others_may_reach_the_daemon(daemon):
    for route in ("status", "grid", "grid/state", "history", "orders", "losses", "/metrics"):
        assert [ask(daemon, token, route, "GET") for token in (None, daemon.tokens["vi"])] == [401, 200]
    assert {ask(daemon, None, route, "GET") for route in ("/", "/healthz", "/readyz")} == {200}


def test_the_journal_has_the_name_of_the_token_and_can_be_filtered_and_exported(daemon, monkeypatch):
    assert ask(daemon, daemon.tokens["=op"], "tag", branch="7", reason="dig", by="somebody else") == 200
    assert ask(daemon, daemon.token, "tag", branch="17", reason="dig", by="=op") == 200
    monkeypatch.setenv("SDA_TOKEN", daemon.tokens["=op"])
    assert sda(daemon, "untag", "7", "--basis", "outdated").exit_code == 1
    assert sda(daemon, "untag", "7").exit_code == 0
    rows = list(
        csv.DictReader(
            io.StringIO(sda(daemon, "history", "--switch", "7", "--kind", "operator", "--csv").stdout)
        )
    )
    assert [row["text"] for row in rows] == ['\'=op untagged switch "7"', '\'=op tagged switch "7": dig']
    assert json.loads(rows[0]["details"])["basis"]
    earlier = daemon.get(f"/api/history?kind=operator&limit=1&before={rows[0]['id']}")["entries"]
    assert earlier[0]["details"]["by"] == "=op (by the shared token)"


def test_a_token_is_stored_hashed_outlives_a_kill_and_fails_once_removed(daemon):
    token = add(daemon, "ad", "admin")
    assert sda(daemon, "user", "add", "AD", "--role", "viewer").exit_code == 1
    daemon.kill()
    assert not any(token.encode() in path.read_bytes() for path in daemon.state_dir.iterdir())
    daemon.start().ready()
    assert "admin" in sda(daemon, "user", "list").stdout
    assert ask(daemon, token, "users/remove", name="ad") == 200
    assert [ask(daemon, token, "stop"), ask(daemon, token, "status", "GET")] == [401, 401]
