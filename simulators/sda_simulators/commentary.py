"""What `sda simulate` logs while it runs."""

import asyncio
import contextlib
import logging

from sda_daemon.formats.reading import some
from sda_daemon.service.logs import Throttle
from sda_simulators.field import Move
from sda_simulators.testbed import Testbed

log = logging.getLogger(__name__)

STATUS_EVERY_S = 30.0
_throttle = Throttle(log, per_minute=30)


def notice(text: str) -> None:
    _throttle.warning("%s", text)


def tell_move(move: Move) -> None:
    cause = "on command" if move.commanded else "uncommanded"
    log.info("branch %s %s %s", move.branch, "closed" if move.closed else "opened", cause)
    if move.cut_off:
        log.error("supply lost at bus %s", some(move.cut_off))
    if move.energised:
        log.log(
            logging.ERROR if move.commanded else logging.INFO, "supply back at bus %s", some(move.energised)
        )


async def run(testbed: Testbed, url: str, duration_s: float | None) -> None:
    """Run the testbed for so long, or until cancelled."""
    log.info("%s: starting %d FTUs for %s", testbed.field.network.name, len(testbed.ftus), url)
    async with testbed.running():
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(_tell_status(testbed), duration_s)


async def _tell_status(testbed: Testbed) -> None:
    await asyncio.wait([waiting := asyncio.create_task(testbed.connected())], timeout=STATUS_EVERY_S)
    waiting.cancel()
    while True:
        field = testbed.field
        log.info(
            "%d of %d FTUs online, load %.0f kW, loss %.2f kW, %d operations",
            *(testbed.online, len(testbed.ftus), field.load_kva.real.sum(), field.flow.loss_kw),
            field.record.operations,
        )
        await asyncio.sleep(STATUS_EVERY_S)
