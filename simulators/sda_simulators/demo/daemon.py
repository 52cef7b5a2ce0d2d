"""The demo's daemon: `sda run` in a process of its own, with waits short enough for a sped-up day."""

import asyncio
import json
import sys
import time
from pathlib import Path
from typing import Any, Self

import aiohttp

from sda_simulators.broker import HOST, free_port
from sda_simulators.child import SupervisedProcess

_CONFIG = """\
network = {network}
mode = "auto"
state_dir = "state"
[broker]
url = "{broker_url}"
[http]
listen = "{listen}"
[policy]
operation_cost = 0
min_saving_kw = 0.5
sustain_s = 0.5
min_interval_s = 1
{budgets}[restoration]
mode = "auto"
[switching]
confirm_timeout_s = 5
"""
_NO_BUDGETS = "switch_budget = 100000\ngrid_budget = 1000000\n"  # they count real days
_PATIENCE = aiohttp.ClientTimeout(total=2)
_FINISH_S = 8.0


class DaemonEnded(RuntimeError):
    """The daemon is gone. The text has the end of its log."""


class DemoDaemon:
    def __init__(self, folder: Path, network: Path, broker_url: str, budgets: bool = False) -> None:
        listen = f"{HOST}:{free_port()}"
        self.url = f"http://{listen}"
        self.config = folder / "sda.toml"
        path = json.dumps(str(network), ensure_ascii=False)
        places = {"network": path, "broker_url": broker_url, "listen": listen}
        self.config.write_text(_CONFIG.format(**places, budgets="" if budgets else _NO_BUDGETS), "utf-8")
        command = [sys.executable, "-P", "-m", "sda_daemon", "run", str(self.config)]
        self._child = SupervisedProcess(command, folder / "daemon.log")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._child.stop(grace_s=0)

    @property
    def token(self) -> str:
        return (self.config.parent / "state" / "token").read_text().strip()

    async def ready(self, http: aiohttp.ClientSession) -> None:
        """Wait until the solver is compiled and the broker connected."""
        while await self._get(http, "/readyz") is None:  # noqa: ASYNC110
            await asyncio.sleep(0.1)

    async def status(self, http: aiohttp.ClientSession) -> dict[str, Any] | None:
        return await self._get(http, "/api/status")

    async def finish(self) -> None:
        """Ask the daemon to stop. It first ends the pair in progress, so the FTUs must go on meanwhile."""
        self._child.process.terminate()
        deadline_s = time.monotonic() + _FINISH_S
        while self._child.running and time.monotonic() < deadline_s:  # noqa: ASYNC110
            await asyncio.sleep(0.05)

    async def _get(self, http: aiohttp.ClientSession, route: str) -> dict[str, Any] | None:
        if not self._child.running:
            raise DaemonEnded(f"the daemon ended by itself. The end of its log:\n{self._child.last_words()}")
        try:
            async with http.get(self.url + route, timeout=_PATIENCE) as response:
                return dict(await response.json()) if response.ok else None
        except (aiohttp.ClientError, TimeoutError):
            return None
