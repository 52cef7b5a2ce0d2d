"""`sda run` as a process: what it opens, the signals it obeys, and how it exits."""

import asyncio
import contextlib
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import AsyncIterator
from pathlib import Path

from aiohttp import web
from aiohttp.http import HttpProcessingError

from sda_daemon.control import Controller
from sda_daemon.errors import InputError
from sda_daemon.formats import load_network
from sda_daemon.grid import Network
from sda_daemon.service import systemd
from sda_daemon.service.config import Config, load_config
from sda_daemon.service.daemon import Daemon
from sda_daemon.service.http.routes import application
from sda_daemon.service.mqtt.broker import Broker, is_loopback
from sda_daemon.service.paired_daemon import PairedDaemon
from sda_daemon.service.storage.folder import StateFolder

log = logging.getLogger(__name__)

# The event loop waits this long for the GIL after each system call while another thread runs Python.
_SWITCH_INTERVAL_S = 0.001
_THREADS_GRACE_S = 0.5


def run(config_path: Path, encoding: str | None = None) -> int:
    """Run the daemon until SIGTERM or SIGINT, and return the exit status. Raises InputError at the start."""
    config = load_config(config_path)
    broker = config.broker.load()
    network = load_network(config.network, encoding=encoding)
    Controller.check_policy(network, config.policy)
    for note in network.notes:
        log.warning("%s: %s", config.network.name, note)
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    folder = StateFolder(config.state_dir)
    # asyncio.run would wait for its threads, and neither a compilation nor a connect can be cut short.
    with contextlib.closing(asyncio.new_event_loop()) as loop:
        status = loop.run_until_complete(_serve(config_path, encoding, config, network, broker, folder))
    _abandon_threads(status)
    return status


async def _serve(
    config_path: Path,
    encoding: str | None,
    config: Config,
    network: Network,
    broker: Broker,
    folder: StateFolder,
) -> int:
    def read_network() -> Network:
        return load_network(load_config(config_path).network, encoding=encoding)

    parts, stop = (config, network, broker, folder), asyncio.Event()
    daemon = PairedDaemon(*parts, read_network) if config.standby.etcd else Daemon(*parts)

    def reload() -> None:
        systemd.notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
        daemon.reload(config_path)
        if daemon.warm.is_set():
            systemd.notify("READY=1")

    loop = asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGTERM, stop.set)
    loop.add_signal_handler(signal.SIGINT, stop.set)
    loop.add_signal_handler(signal.SIGHUP, reload)
    async with _listening(application(daemon, folder.token, read_network), config):
        try:
            await daemon.run(stop)
        except ExceptionGroup as failures:
            cause = failures.exceptions[0]
            if isinstance(cause, InputError):
                raise cause from None
            log.critical("the daemon has failed, and must be restarted", exc_info=cause)
            return 1
    return 0


@contextlib.asynccontextmanager
async def _listening(app: web.Application, config: Config) -> AsyncIterator[None]:
    http = config.http
    runner = web.AppRunner(app, access_log=None, logger=_http_log(), shutdown_timeout=0.5)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, http.host, http.port).start()
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise InputError(f"http.listen: cannot listen on {http.listen}: {cause}") from None
        log.info("the operator's page is at %s/", http.url(runner.addresses[0][1]))
        if not is_loopback(http.host):
            log.warning("HTTP on %s is not encrypted, and the token crosses the network", http.listen)
        yield
    finally:
        await runner.cleanup()


def _http_log() -> logging.Logger:
    """aiohttp logs a traceback, with the offending line, for a request that is not HTTP. Its 400 suffices."""
    http_log = logging.getLogger("aiohttp.server")
    clients_fault = (HttpProcessingError, web.RequestPayloadError, ConnectionError)
    http_log.addFilter(lambda record: not (record.exc_info and isinstance(record.exc_info[1], clients_fault)))
    return http_log


def _abandon_threads(status: int) -> None:
    """Exit at once if a thread is still busy. All that matters is on disk by now."""
    until_s = time.monotonic() + _THREADS_GRACE_S
    for thread in threading.enumerate():
        if thread is not threading.current_thread() and not thread.daemon:
            thread.join(max(until_s - time.monotonic(), 0))
            if thread.is_alive():
                logging.shutdown()
                os._exit(status)
