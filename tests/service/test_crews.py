"""A cable's outage on a mostly manual grid, over a real broker and by the commands alone."""

import json
import os

import pandapower as pp
import pandapower.networks
import pytest

from tests.service.http.test_operator import sda
from tests.service.pandapower_field import PandapowerField
from tests.support.daemon import INLINE, QUICK, Daemon

CABLES = os.environ.get("SDA_TEST_CABLES", "line 24").split(",")


def mostly_manual(folder):
    net = pp.networks.mv_oberrhein()
    net.switch["remote"] = net.switch.index % 5 == 0
    pp.to_json(net, str(folder / "oberrhein.json"))
    return net, folder / "oberrhein.json"


def answer(daemon, *arguments):
    result = sda(daemon, *arguments, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def carry_out(daemon, field, order_id, kills):
    def turn():
        order = answer(daemon, "order", "show", order_id)
        waits = next((step for step in order["steps"] if step["state"] == "waiting"), None)
        return (order, waits) if waits or order["state"] not in ("approved", "running") else None

    daemon.until(lambda: answer(daemon, "order", "show", order_id)["approvable"])
    answer(daemon, "approve", order_id)
    while step := (found := daemon.until(turn))[1]:
        assert not found[0]["questioned"]
        assert f"sda order done {order_id} {step['step']}" in sda(daemon, "status").stdout
        if kills:
            daemon.kill()
            daemon.start().ready()
            kills -= 1
            continue
        field.move(step["branch"], step["action"])
        answer(daemon, "order", "done", order_id, str(step["step"]))
    assert not kills, "no step was a crew's"
    return found[0]


@pytest.mark.parametrize("cable", CABLES)
def test_an_outage_is_carried_out_with_a_crew_survives_a_kill_and_is_returned(tmp_path, broker, cable):
    net, path = mostly_manual(tmp_path)
    normal, switching = net.switch.closed.copy(), QUICK | {"confirm_timeout_s": 2}
    with (
        Daemon(tmp_path, broker.url, path, mode="approve", workers=INLINE, switching=switching) as daemon,
        PandapowerField(broker, net) as field,
    ):
        daemon.until(lambda: daemon.status()["ready"])
        answer(daemon, "set", "--normal")
        daemon.until(lambda: sda(daemon, "order", "outage", cable).exit_code == 0)
        order = next(each for each in answer(daemon, "order", "list")["orders"] if each["kind"] == "outage")
        ended = carry_out(daemon, field, order["id"], kills=1)
        assert (ended["state"], ended["reason"]) == ("in_force", None)
        assert not net.res_line.i_ka.fillna(0)[int(cable.split()[1])]

        assert answer(daemon, "order", "release", order["id"])["state"] == "proposed"
        assert carry_out(daemon, field, order["id"], kills=0)["state"] == "done"
        assert (net.switch.closed.equals(normal), daemon.status()["tags"]) == (True, [])
        assert field.ever_dark <= set(order["dark_buses"])
        assert [entry["text"] for entry in daemon.history("alarm")] == []
