"""The broker for machines without Mosquitto."""

import asyncio
from contextlib import AsyncExitStack

from sda_daemon.service.mqtt.broker import BrokerSettings
from sda_daemon.service.mqtt.connection import connect
from sda_simulators.broker import LoopbackBroker


async def test_a_retained_message_goes_only_to_those_who_subscribe_to_it(tmp_path):
    with LoopbackBroker(tmp_path, embedded=True) as broker:
        address, heard = BrokerSettings(url=broker.url).load(), asyncio.Queue()
        async with AsyncExitStack() as stack:
            first = await stack.enter_async_context(connect(address))
            await first.listen("status")
            await first.publish("status", b"kept", qos=1, retain=True)
            second = await stack.enter_async_context(connect(address, lambda *m: heard.put_nowait(m)))
            await second.listen("command")
            await first.publish("command", b"open", qos=1)
            assert await heard.get() == ("command", b"open", False)
            await second.listen("status")
            assert await heard.get() == ("status", b"kept", True)
