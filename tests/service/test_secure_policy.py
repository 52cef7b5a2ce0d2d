import json

from sda_daemon import solve
from tests.service.field import Field
from tests.support.daemon import INLINE, Daemon
from tests.support.grids import network_of
from tests.support.restorations import insecure_optimum


def test_a_secure_daemon_goes_to_the_secure_state_and_not_to_that_of_least_loss(tmp_path, broker):
    (path := tmp_path / "grid.json").write_text(json.dumps(insecure_optimum()))
    network = network_of(insecure_optimum())
    secure = set(solve(network, secure=True).open_branches)
    assert secure not in (set(network.open_branches), set(solve(network).open_branches))
    settings = {
        "mode": "auto",
        "policy": {"sustain_s": 0, "min_interval_s": 0, "operation_cost": 0},
        "workers": INLINE,
    }
    with Daemon(tmp_path, broker.url, path, **settings) as daemon, Field(broker, path, every_s=0.2) as field:
        daemon.until(lambda: field.open == secure and daemon.status()["phase"] == "idle", 20)
        assert len(field.commands) == len(secure ^ set(network.open_branches))
