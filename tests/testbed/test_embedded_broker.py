"""The broker for machines without Mosquitto."""

import asyncio
from contextlib import AsyncExitStack

from sda_daemon.service.mqtt.broker import BrokerSettings
from sda_daemon.service.mqtt.connection import Connection
from sda_simulators.broker import LoopbackBroker


async def test_a_retained_message_goes_only_to_those_who_subscribe_to_it(tmp_path):
    with LoopbackBroker(tmp_path, embedded=True) as broker:
        address, heard = BrokerSettings(url=broker.url).load(), asyncio.Queue()
        async with AsyncExitStack() as stack:
            first = await stack.enter_async_context(Connection(address))
            await first.listen("status")
            first.send("status", b"kept", qos=1, retain=True)
            await first.catch_up()
            second = await stack.enter_async_context(Connection(address, lambda *m: heard.put_nowait(m)))
            await second.listen("command")
            first.send("command", b"open", qos=1)
            assert await heard.get() == ("command", b"open", False)
            await second.listen("status")
            assert await heard.get() == ("status", b"kept", True)
