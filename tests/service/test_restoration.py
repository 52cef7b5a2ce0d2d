"""A lockout on ieee33 over Mosquitto, with a field that shares no code with the daemon."""

import time

import networkx as nx

from sda_daemon.formats import IEEE33
from tests.service.field import Field
from tests.support.daemon import INLINE, Daemon


def test_a_fault_behind_switch_9_ends_with_all_buses_but_that_sections_supplied(tmp_path, broker):
    field = Field(broker, IEEE33)
    field._filters += (field.root + "restoration",)

    def dark():
        return field.loads.keys() - nx.node_connected_component(field._graph(), "")

    def keeps_the_fault_dark(_):
        assert "10" in dark()

    settings = {"mode": "auto", "restoration": {"mode": "auto"}, "workers": INLINE}
    with Daemon(tmp_path, broker.url, **settings) as daemon, field:
        daemon.until(lambda: field.payloads("restoration") == [{}] and daemon.status()["plan"])
        field.closed["2"], field.intercept = False, keeps_the_fault_dark
        trip = {
            "ts": time.time(),
            "interrogable": True,
            "switches": [{"branch": "2", "state": "open", "lockout": True}],
            "faults": [{"branch": branch, "passed": int(branch) <= 9} for branch in field.closed],
        }
        field.publish(field.root + "telemetry/all", trip)
        daemon.until(lambda: field.last("restoration").get("steps") == [])
        assert (dark(), field.loops, field.last("restoration")["unserved_buses"]) == ({"10"}, 0, ["10"])
        assert daemon.metric("sda_outage_watts") == 60_000

        assert daemon.cli("repaired", "2").returncode == 0
        field.intercept = lambda _: False
        plan = daemon.until(lambda: (plan := daemon.status()["plan"]) and plan["kind"] == "return" and plan)
        assert daemon.post("approve", plan=plan["id"])[0] == 200
        daemon.until(lambda: field.last("restoration") == {})
        assert (field.open, field.loops) == ({"33", "34", "35", "36", "37"}, 0)
