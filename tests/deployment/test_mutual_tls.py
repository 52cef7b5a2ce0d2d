"""The broker's config and ACL as `sda init` writes them, on a real Mosquitto."""

import asyncio
import sys
from contextlib import AsyncExitStack
from urllib.parse import quote

import pytest

from sda_daemon.formats import load_network
from sda_daemon.protocol.topics import Topics
from sda_daemon.service.mqtt.broker import BrokerSettings
from sda_daemon.service.mqtt.connection import BrokerError, Connection
from sda_simulators.broker import free_port
from sda_simulators.device import FtuSettings
from sda_simulators.testbed import Testbed
from tests.support.crews import until
from tests.support.deployed import edit, init, mosquitto, running

ODD, EVEN = "odd/é+1", "daemon"


class Site:
    def __init__(self, folder, network):
        self.folder, self.port = folder, free_port()
        self.url = f"mqtts://localhost:{self.port}"
        self.network = load_network(network)
        self.topics = Topics(self.network.name)
        assert init(folder, "--network", network, "--broker", self.url, "--testbed").exit_code == 0

    def access(self, stem, **changes):
        tls = self.folder / "tls"
        files = {"ca_file": tls / "ca.crt", "cert_file": tls / f"{stem}.crt", "key_file": tls / f"{stem}.key"}
        return BrokerSettings(url=self.url, **files | changes).load()

    def ftu(self, name):
        return self.access(f"ftus/{quote(name, safe='')}")


@pytest.fixture
def site(tmp_path, assigned):
    site = Site(tmp_path / "my grid", assigned)
    with mosquitto(site.folder, site.port):
        yield site


async def eventually(condition):
    await asyncio.to_thread(until, condition)


async def test_the_loop_runs_over_mutual_tls_with_a_certificate_for_each_ftu(site):
    config = site.folder / "sda.toml"
    edit(config, 'mode = "advisory"', 'mode = "auto"')
    edit(config, "# sustain_s = 300", "sustain_s = 0")
    edit(config, "# confirm_timeout_s = 10", "confirm_timeout_s = 60")
    edit(config, '# kind = "pool"', 'kind = "ftu"\noffload = "always"')
    edit(config, "127.0.0.1:9464", "127.0.0.1:0")
    testbed = Testbed(site.network, site.ftu(ODD), FtuSettings(interval_s=0.2, offload=True))
    for ftu in testbed.ftus:
        ftu.broker = site.ftu(ftu.name)
    with running(site.folder / "daemon.log", sys.executable, "-m", "sda_daemon", "run", config) as daemon:
        async with testbed.running():
            best = ["7", "9", "14", "32", "37"]
            await eventually(lambda: testbed.field.now.open_branches == best or not daemon.running)
            assert daemon.running
    summary = testbed.summary()
    assert summary["loss_kw"] == pytest.approx(139.55, abs=0.01)
    assert (summary["operations"], summary["lost_supply"]) == (8, [])


async def heard_after(site, sender, topics, last, listeners):
    """What each listener hears of messages to `topics`. All hear `last`, so nothing is still on its way."""
    heard = {name: [] for name in listeners}
    async with AsyncExitStack() as stack:
        for name, access in listeners.items():
            note = lambda topic, *_, name=name: heard[name].append(topic)  # noqa: E731
            await (await stack.enter_async_context(Connection(access, note))).listen("#")
        for access, batch in ((sender, topics), (site.access("daemon"), last)):
            async with Connection(access) as link:
                for topic in batch:
                    link.send(topic, b"{}", qos=1)
        await eventually(lambda: all(set(last) & set(topics) for topics in heard.values()))
    return {name: [topic for topic in topics if topic not in last] for name, topics in heard.items()}


async def test_an_ftu_can_publish_only_as_itself(site):
    topics = site.topics
    own = [topics.telemetry(EVEN), topics.ack("2"), topics.of("capacity", EVEN), topics.of("answer", EVEN)]
    others = [topics.telemetry(ODD), topics.ack("1"), topics.of("capacity", ODD), topics.of("answer", ODD)]
    daemons = [topics.command("1"), topics.command("2"), topics.of("job", ODD), topics.status, topics.advice]
    listeners = {"daemon": site.access("daemon"), ODD: site.ftu(ODD), EVEN: site.ftu(EVEN)}
    last = [topics.command("3"), topics.command("4"), f"{topics.root}telemetry/sda:daemon"]
    heard = await heard_after(site, site.ftu(EVEN), [*others, *daemons, *own], last, listeners)
    assert heard == {"daemon": own, ODD: [], EVEN: []}


async def test_an_ftu_reads_only_its_own_commands_and_jobs(site):
    topics = site.topics
    odd, even = [topics.command("1"), topics.of("job", ODD)], [topics.command("2"), topics.of("job", EVEN)]
    listeners = {ODD: site.ftu(ODD), EVEN: site.ftu(EVEN)}
    sent, last = [*odd, *even, topics.advice, topics.status], [topics.command("3"), topics.command("4")]
    assert await heard_after(site, site.access("daemon"), sent, last, listeners) == {ODD: odd, EVEN: even}


@pytest.mark.parametrize(
    ("foreign", "cause"),
    [
        ({"ca_file": "ca.crt"}, "the broker's certificate is not trusted"),
        ({"cert_file": "daemon.crt", "key_file": "daemon.key"}, "our certificate"),
        ({"cert_file": None, "key_file": None}, "our certificate"),
    ],
)
async def test_a_wrong_certificate_gives_a_clear_error(site, tmp_path, foreign, cause):
    init(tmp_path / "other")
    changes = {key: name and tmp_path / "other/tls" / name for key, name in foreign.items()}
    with pytest.raises(BrokerError, match=cause):
        async with Connection(site.access("daemon", **changes)):
            pass


async def test_only_the_daemon_interrogates_and_every_ftu_hears_it(site):
    listeners, topic = {ODD: site.ftu(ODD), EVEN: site.ftu(EVEN)}, site.topics.interrogation
    last = [site.topics.command("3"), site.topics.command("4")]
    assert await heard_after(site, site.access("daemon"), [topic], last, listeners) == {
        ODD: [topic],
        EVEN: [topic],
    }
    assert await heard_after(site, site.ftu(ODD), [topic], last, listeners) == {ODD: [], EVEN: []}
