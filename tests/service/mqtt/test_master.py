"""When one of a pair counts as cut off from its broker, and so hands over."""

import asyncio
from types import SimpleNamespace

from sda_daemon.service.metrics import Metrics
from sda_daemon.service.mqtt import master
from sda_daemon.service.mqtt.broker import BrokerSettings
from sda_daemon.service.mqtt.connection import Connection
from tests.support.control_room import ControlRoom, rings


async def test_late_telemetry_is_no_silence_though_no_round_trip_gets_through(broker, monkeypatch):
    async def behind_a_backlog(link):
        await link.lost()

    monkeypatch.setattr(master, "_BEAT_S", 0.04)
    room, settings, heard = ControlRoom(rings()), BrokerSettings(url=broker.url).load(), []
    solver = SimpleNamespace(warm=asyncio.Event())
    station = master.MasterStation(settings, room.network, "pair", solver, Metrics("rings", "1", list))
    station.stand_by()
    async with asyncio.timeout(30), Connection(settings) as ftu:
        with monkeypatch.context() as patch:
            patch.setattr(Connection, "catch_up", behind_a_backlog)
            running = asyncio.create_task(station.run(heard.append, lambda: room.controller))
            while not station.connected:  # noqa: ASYNC110
                await asyncio.sleep(0.04)
            for _ in range(30):  # more beats than a silence may last
                ftu.send("sda/rings/telemetry/ftu", b"{}")
                await asyncio.sleep(0.04)
                assert not station.is_cut_off
            while not station.is_cut_off:  # noqa: ASYNC110
                await asyncio.sleep(0.04)
            assert station.connected
        running.cancel()
        await asyncio.wait([running])
