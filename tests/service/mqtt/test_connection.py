"""The MQTT adapter, on a real Mosquitto."""

import asyncio
import collections
import contextlib
import random
import re
import subprocess

import pytest
import trustme

from sda_daemon.errors import InputError
from sda_daemon.service.mqtt.broker import BrokerSettings
from sda_daemon.service.mqtt.connection import BrokerError, Connection, Will, stay_connected
from sda_simulators.broker import free_port
from tests.service.field import Peer
from tests.support.broker import Mosquitto
from tests.support.daemon import wait
from tests.support.needs import program
from tests.support.relay import Relay


def plain(broker):
    return BrokerSettings(url=broker.url).load()


class Inbox(asyncio.Queue):
    def __call__(self, topic, payload, retained):
        self.put_nowait(payload)


async def round_trip(settings, payloads):
    async with Connection(settings.load(), inbox := Inbox()) as link:
        await link.listen("t")
        assert all(link.send("t", payload) for payload in payloads)
        return [await inbox.get() for _ in payloads]


async def test_messages_of_every_size_arrive_whole_and_in_order(broker):
    payloads = [
        bytes([n % 256]) * size for n, size in enumerate([0, 1, 127, 128, 32_768, 70_000] * 20 + [5_000_000])
    ]

    assert await round_trip(BrokerSettings(url=broker.url), payloads) == payloads


async def test_a_backlog_of_mixed_messages_reads_the_same_as_with_plain_paho(broker):
    rng, heard = random.Random(0), []
    sizes = [0, 1, 100, 120, 124, 125, 200, 5000, 16_370, 16_384, 40_000]
    with Peer(broker) as peer:
        for n in range(20):
            peer.publish(f"t/kept/{n}", b"old", qos=1, retain=True).wait_for_publish()
    async with Connection(plain(broker), lambda *message: heard.append(message)) as link:
        await link.listen("t/#", qos=1)
        with Peer(broker, "t/#") as peer:
            for _ in range(600):
                topic, qos = "t/" + "é" * rng.choice([0, 1, 200]), int(rng.random() < 0.02)
                peer.publish(topic, rng.randbytes(rng.choice(sizes)), qos=qos)
            wait(lambda: len(peer.heard) == 620)
        while len(heard) < 620:  # noqa: ASYNC110
            await asyncio.sleep(0.01)

    assert sorted(heard) == sorted((each.topic, each.payload, each.retain) for each in peer.heard)


async def test_a_broker_that_stops_answering_is_given_up_and_a_quiet_one_is_not(broker):
    with Relay(broker) as relay:
        async with Connection(BrokerSettings(url=relay.url, keepalive_s=1).load()) as link:
            await asyncio.sleep(2.5)
            await link.catch_up()
            relay.stalled = True
            with pytest.raises(BrokerError, match="lost"):
                await asyncio.wait_for(link.lost(), 20)


async def test_a_round_trip_hands_on_all_that_came_before_its_answer(broker):
    async with Connection(plain(broker), inbox := Inbox()) as link:
        await link.listen("t")
        for sent in range(50, 1000, 50):
            for _ in range(50):
                link.send("t", b"x")
            await link.catch_up()
            assert inbox.qsize() == sent


async def test_one_who_gives_up_while_connecting_leaves_no_connection(broker):
    entering = asyncio.create_task(Connection(plain(broker)).__aenter__())
    await asyncio.sleep(0)
    entering.cancel()

    await asyncio.to_thread(wait, lambda: re.search(r"Client sda\w+ disconnected", broker.log.read_text()))


async def test_a_backlog_is_read_a_block_at_a_time_between_turns_of_the_event_loop(broker):
    turn, per_turn = 0, collections.Counter()
    async with Connection(plain(broker), lambda *_: per_turn.update([turn])) as link:
        await link.listen("t")
        with Peer(broker) as peer:  # it blocks the event loop, so the messages pile up
            for _ in range(900):
                peer.publish("t", b"x" * 1000)
            peer.publish("other", b"", qos=1).wait_for_publish()
        draining = asyncio.create_task(link.drained())
        while per_turn.total() < 900:
            assert not (draining.done() and turn < 20)
            turn += 1
            await asyncio.sleep(0)
        await draining

    assert turn > 100
    assert max(per_turn.values()) < 900


async def test_qos_1_flows_both_ways_again_after_the_broker_has_dropped_part_of_a_flood(tmp_path):
    with Mosquitto(tmp_path, "max_queued_messages 100") as broker, Peer(broker, "out") as peer:
        async with Connection(plain(broker), inbox := Inbox()) as link:
            await link.listen("t")
            for _ in range(2000):  # the event loop stands still, so the broker's queue for us overflows
                peer.publish("t", b"x" * 10_000)
            for _ in range(30):
                peer.publish("t", b"during", qos=1).wait_for_publish()
                link.send("out", b"during", qos=1)
            assert "being dropped" in broker.log.read_text()

            async with asyncio.timeout(60):
                while not (b"after" in [m.payload for m in peer.heard] and b"after" in drained(inbox)):
                    peer.publish("t", b"after", qos=1)
                    link.send("out", b"after", qos=1)
                    await asyncio.sleep(0.05)


def drained(inbox):
    return [inbox.get_nowait() for _ in range(inbox.qsize())]


@pytest.mark.parametrize("ending", ["leaving", "exception", "cut"])
async def test_the_will_is_published_however_the_connection_ends(broker, ending):
    async with Connection(plain(broker), inbox := Inbox()) as watcher:
        await watcher.listen("t")
        with Relay(broker) as relay, contextlib.suppress(KeyError):
            async with Connection(plain(relay), will=Will("t", b"gone")) as link:
                if ending == "exception":
                    raise KeyError
                if ending == "cut":
                    relay.down = True
                    link.send("other", b"")

        assert await inbox.get() == b"gone"


async def test_what_was_sent_into_a_dead_connection_never_arrives_on_the_next(broker):
    links, inbox = asyncio.Queue(), Inbox()

    async def session(link):
        await link.listen("t")
        links.put_nowait(link)

    task = asyncio.create_task(stay_connected(plain(broker), session, inbox))
    old = await links.get()
    broker.kill()
    old.send("t", b"stale", qos=1, retain=True)
    broker.start()
    new = await links.get()

    assert not old.send("t", b"stale", qos=1)
    assert new.send("t", b"fresh", qos=1)
    assert await inbox.get() == b"fresh"
    task.cancel()
    await asyncio.wait([task])


async def test_a_handler_that_raises_spoils_no_other_message(broker):
    inbox = Inbox()
    async with Connection(plain(broker), lambda topic, payload, _: inbox.put_nowait(int(payload))) as link:
        await link.listen("t")
        for payload in (b"1", b"x", b"2"):
            link.send("t", payload)

        assert [await inbox.get(), await inbox.get()] == [1, 2]


async def test_a_wrong_password_is_named_and_not_shown(tmp_path):
    passwords = tmp_path / "passwords"
    subprocess.run([program("mosquitto_passwd"), "-c", "-b", passwords, "sda", "right"], check=True)  # noqa: ASYNC221
    for word in ("right", "hunter2"):
        (tmp_path / word).write_text(word)
    with Mosquitto(tmp_path, f"allow_anonymous false\npassword_file {passwords}") as broker:
        right, wrong = (
            BrokerSettings(url=broker.url, username="sda", password_file=tmp_path / word)
            for word in ("right", "hunter2")
        )
        assert await round_trip(right, [b"x"]) == [b"x"]
        with pytest.raises(BrokerError, match=r"refused us.*password") as caught:
            await round_trip(wrong, [b"x"])

    assert "hunter2" not in str(caught.value)


@pytest.fixture(scope="module")
def tls(tmp_path_factory):
    """Settings for a listener that demands a certificate, and a folder that holds a stranger's too."""
    folder, port = tmp_path_factory.mktemp("tls"), free_port()
    for name, authority in (("our", trustme.CA()), ("their", trustme.CA())):
        authority.cert_pem.write_to_path(folder / f"{name}-ca.pem")
        certificate = authority.issue_cert("127.0.0.1")
        certificate.cert_chain_pems[0].write_to_path(folder / f"{name}.pem")
        certificate.private_key_pem.write_to_path(folder / f"{name}.key")
    files = f"cafile {folder}/our-ca.pem\ncertfile {folder}/our.pem\nkeyfile {folder}/our.key"
    good = {
        "url": f"mqtts://127.0.0.1:{port}",
        "ca_file": "our-ca.pem",
        "cert_file": "our.pem",
        "key_file": "our.key",
    }

    def settings(**changes):
        chosen = {**good, **changes}
        chosen["url"] = chosen["url"].format(port=port)
        return BrokerSettings.model_validate(chosen, context={"folder": folder})

    with Mosquitto(folder, f"listener {port} 127.0.0.1\n{files}\nrequire_certificate true"):
        yield settings


@pytest.mark.parametrize("changes", [{}, {"ca_file": "their-ca.pem", "verify": False}])
async def test_mutual_tls_carries_bursts_and_large_messages(tls, changes):
    payloads = [b"x" * 100] * 500 + [b"y" * 300_000, b"z"]

    assert await round_trip(tls(**changes), payloads) == payloads


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"ca_file": "their-ca.pem"}, "the broker's certificate is not trusted"),
        ({"ca_file": None}, "the broker's certificate is not trusted"),
        ({"url": "mqtts://localhost:{port}"}, "Hostname mismatch"),
        ({"cert_file": "their.pem", "key_file": "their.key"}, "our certificate"),
        ({"cert_file": None, "key_file": None}, "our certificate"),
        (
            {"url": "mqtt://127.0.0.1:{port}", "ca_file": None, "cert_file": None, "key_file": None},
            "without TLS",
        ),
    ],
)
async def test_a_wrong_certificate_gives_a_clear_error(tls, changes, words):
    with pytest.raises(BrokerError, match=words):
        await round_trip(tls(**changes), [b"x"])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"ca_file": "missing.pem"}, "ca_file: .*No such file"),
        ({"ca_file": "our.key"}, "ca_file: .*expected PEM"),
        ({"key_file": "their.key"}, "the key does not belong to the certificate"),
    ],
)
def test_a_file_that_tls_cannot_use_is_bad_input(tls, changes, words):
    with pytest.raises(InputError, match=words):
        tls(**changes).load()
