"""A switch on a line has a bus of its own within the model, which no user is to meet."""

import json

from sda_daemon.control import Controller, Now, Settings, effects, events
from sda_daemon.formats.build import build
from sda_daemon.formats.schema import Document
from tests.simulation.timeline import EPOCH
from tests.support.control_room import rings


def test_a_faults_status_and_journal_name_only_the_buses_of_the_file():
    grid = rings()
    for branch in grid["branches"]:
        closed, branch["closed"] = branch.get("closed", True), True
        branch["switches"] = [
            {"id": f"{branch['id']}+", "end": "from", "closed": closed},
            {"id": f"{branch['id']}-", "end": "to"},
        ]
    network = build(Document.model_validate(grid))
    controller, shown = Controller(network, Settings()), []
    for second in range(30):
        now, tripped = Now(second, EPOCH + second), ["a01+"] * (second >= 10)
        positions = [
            {
                "branch": id_,
                "state": "closed" if closed and id_ not in tripped else "open",
                "lockout": id_ in tripped,
            }
            for id_, closed, moves in zip(network.branch_ids, network.closed, network.switchable, strict=True)
            if moves
        ]
        payload = json.dumps({"ts": now.epoch_s, "switches": positions}).encode()
        controller.handle(events.TelemetryReceived("ftu", payload), now)
        shown += [each for each in controller.handle(events.Tick(), now) if isinstance(each, effects.Record)]
    view = controller.view(now)
    assert view["restoration"]["faults"][0]["buses"] == ["a1", "a2", "a3", "a4"]
    assert view["outage"]["buses"] == 4
    inner = network.bus_ids[len(grid["buses"]) :]
    assert [id_ for id_ in inner if id_ in repr([view, shown])] == []
