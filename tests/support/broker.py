"""A real Mosquitto or NATS on a free loopback port, for one test."""

import pytest

from sda_simulators.broker import LoopbackBroker, free_port
from tests.support.needs import program


class Mosquitto(LoopbackBroker):
    """`with Mosquitto(tmp_path, config="...") as broker:` gives `broker.host`, `.port`, `.url` and `.log`."""

    def __init__(self, folder, config=""):
        program("mosquitto")
        super().__init__(folder / "broker", config=config)

    def kill(self):
        self.stop(grace_s=0)

    def restart(self):
        """Come back on the same port, without the retained messages."""
        self.stop()
        self.start()


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as running:
        yield running


class Nats(LoopbackBroker):
    """A NATS server that speaks MQTT. `config` holds further lines."""

    def _command(self):
        path = self.folder / "nats.conf"
        path.write_text(
            f'server_name: test\nlisten: "{self.host}:{free_port()}"\n{self.config}\n'
            f'jetstream {{ store_dir: "{self.folder}" }}\nmqtt {{ listen: "{self.host}:{self.port}" }}\n'
        )
        return [program("nats-server"), "-c", str(path)]
