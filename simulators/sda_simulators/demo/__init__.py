"""`sda demo`: a broker, the daemon and a testbed of the 33-bus grid, all on loopback.

The loads are held at their peak until the daemon has reached the best state. Then a day goes by.
Every loss that is shown is that of the testbed's own field, not the daemon's word for it.
"""

import asyncio
import json
import math
import tempfile
from pathlib import Path
from typing import Any

import aiohttp

from sda_daemon.formats import IEEE33, load_network
from sda_daemon.service.mqtt.broker import BrokerSettings
from sda_daemon.service.systemd import run_until_signalled
from sda_simulators.broker import LoopbackBroker
from sda_simulators.demo.daemon import DaemonEnded, DemoDaemon
from sda_simulators.demo.screen import Screen
from sda_simulators.demo.story import Story
from sda_simulators.device import FtuSettings
from sda_simulators.scenario import Fault, FaultKind
from sda_simulators.testbed import Testbed

_FTUS = FtuSettings(interval_s=0.25, travel_s=0.15)
_LOOK_EVERY_S = 0.2
_PAUSE_S = 2.0  # to read the result
_BEFORE_FAULT_S = 6.0  # indicators do not count so soon after a loop
_FAULT = Fault(kind=FaultKind.FAULT, branch="27", breaker="25", for_s=20)
_TRUNK_BRANCHES, _TRUNK_A, _OTHERS_A = 5, 400, 200  # made up: the published grid has no ratings


def run_demo(duration_s: float | None, fault: bool = False) -> bool:
    """Run for so long, or until a signal. Return whether all went well."""
    with tempfile.TemporaryDirectory(prefix="sda-demo-") as folder:
        story, screen = Story(load_network(_write_grid(Path(folder))), fault), Screen()
        try:
            run_until_signalled(_run(Path(folder), story, screen, duration_s or math.inf))
        except (DaemonEnded, OSError) as error:
            screen.failure(str(error))
            return False
    screen.summary(story)
    return story.went_well


def _write_grid(folder: Path) -> Path:
    grid, path = json.loads(IEEE33.read_text("utf-8")), folder / IEEE33.name
    for number, branch in enumerate(grid["branches"]):
        branch["rating_a"] = _TRUNK_A if number < _TRUNK_BRANCHES else _OTHERS_A
    path.write_text(json.dumps(grid), "utf-8")
    return path


async def _run(folder: Path, story: Story, screen: Screen, duration_s: float) -> None:
    screen.title()
    with (
        LoopbackBroker(folder) as broker,
        DemoDaemon(folder, folder / IEEE33.name, broker.url, budgets=story.with_fault) as daemon,
    ):
        async with aiohttp.ClientSession() as http:
            with screen.starting():
                await daemon.ready(http)
            testbed = Testbed(
                story.network,
                BrokerSettings(url=broker.url).load(),
                _FTUS,
                loads=story.loads,
                on_move=lambda move: screen.move(story, move),
            )
            story.field = testbed.field
            async with testbed.running():
                screen.introduce(story, broker, daemon, len(testbed.ftus))
                try:
                    with screen.live(story):
                        await _follow(testbed, daemon, http, story, screen, duration_s)
                finally:
                    await daemon.finish()


async def _follow(
    testbed: Testbed,
    daemon: DemoDaemon,
    http: aiohttp.ClientSession,
    story: Story,
    screen: Screen,
    duration_s: float,
) -> None:
    while testbed.elapsed_s < duration_s:
        if status := await daemon.status(http):
            screen.news(story, status)
        if story.day_starts_s is None and status and _at_rest(status) and not testbed.field.loops:
            story.start_day(testbed.elapsed_s + (_BEFORE_FAULT_S if story.with_fault else _PAUSE_S))
            screen.peak_done(story, _FAULT)
            if story.with_fault:
                testbed.protection.add(_FAULT.model_copy(update={"at_s": story.day_starts_s}))
        story.advance(testbed.elapsed_s)
        screen.refresh(story)
        await asyncio.sleep(_LOOK_EVERY_S)


def _at_rest(status: dict[str, Any]) -> bool:
    """Whether the daemon has done its work on the held loads, or an operator keeps it from that."""
    done = status["plans_started"] and status["plan"] is None
    return bool(done or status["stopped"] or status["mode"] != "auto")
