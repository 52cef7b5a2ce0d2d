"""What `sda simulate` logs while it runs."""

import asyncio
import contextlib
import logging
from collections.abc import Sequence

from sda_daemon.grid import Network, bus_label, switch_label
from sda_daemon.service.logs import Throttle
from sda_simulators.field import Move
from sda_simulators.testbed import Testbed

log = logging.getLogger(__name__)

STATUS_EVERY_S = 30.0
_throttle = Throttle(log, per_minute=30)


def notice(text: str) -> None:
    _throttle.warning("%s", text)


def tell_move(network: Network, move: Move) -> None:
    def buses(ids: Sequence[str]) -> str:
        labels = [bus_label(network, network.bus_index[id_]) for id_ in ids[:5]]
        return ", ".join(labels) + f" and {len(ids) - 5} more" * (len(ids) > 5)

    cause, switch = "on command" if move.commanded else "uncommanded", network.branch_index[move.branch]
    device = switch_label(network, switch) if network.branch_lookup.has_names else f"branch {move.branch}"
    log.info("%s %s %s", device, "closed" if move.closed else "opened", cause)
    if move.cut_off:
        log.error("supply lost at %s", buses(move.cut_off))
    if move.energised:
        level = logging.ERROR if move.commanded and not move.restores else logging.INFO
        log.log(level, "supply back at %s", buses(move.energised))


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
