"""A process as a unit: its signals, its limits, and sd_notify(3), which outside systemd does nothing."""

import asyncio
import contextlib
import os
import resource
import signal
import socket
from collections.abc import Coroutine
from typing import Any

from sda_daemon.errors import InputError

_SPARE_FILES = 64


def notify(*assignments: str) -> None:
    """Tell the service manager something, such as `READY=1`."""
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    if address.startswith("@"):
        address = "\0" + address[1:]
    text = "\n".join(line.replace("\n", " ") for line in assignments)
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.setblocking(False)
        channel.sendto(text.encode(errors="replace"), address)


def watchdog_interval_s() -> float | None:
    """How often to send `WATCHDOG=1`: three times in each period. None if nobody watches this process."""
    period_us = os.environ.get("WATCHDOG_USEC", "")
    watched = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    return int(period_us) / 3e6 if watched and period_us.isdecimal() and int(period_us) else None


def run_until_signalled(main: Coroutine[Any, Any, object]) -> None:
    """Run a coroutine as a unit. Ctrl-C, SIGTERM and SIGHUP cancel it, so that it tidies up."""

    async def unit() -> None:
        task = asyncio.create_task(main)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, lambda: task.cancelling() or task.cancel())
        notify("READY=1")
        while not (await asyncio.wait([task], timeout=watchdog_interval_s()))[0]:
            notify("WATCHDOG=1")
        notify("STOPPING=1")
        with contextlib.suppress(asyncio.CancelledError):
            await task

    asyncio.run(unit())


def allow_open_files(connections: int) -> None:
    """Raise the soft limit, which is often 1,024, as far as so many connections need."""
    count, (soft, hard) = connections + _SPARE_FILES, resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= count:
        return
    if hard != resource.RLIM_INFINITY and hard < count:
        raise InputError(f"these FTUs need {count} open files and the limit is {hard}; raise `ulimit -n`")
    resource.setrlimit(resource.RLIMIT_NOFILE, (count, hard))
