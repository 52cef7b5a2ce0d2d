"""What the operator's commands share: how they find the daemon, and how they print its answer."""

import functools
import getpass
import json
import os
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import click

from sda_daemon.text import printable

if TYPE_CHECKING:
    from sda_daemon.service.http.client import Client

Answer: TypeAlias = dict[str, Any]
REFUSED = 1


def asks_daemon(
    show: Callable[[Answer], Iterable[str]] = lambda answer: [printable(answer["text"])],
) -> Callable[[Callable[..., Answer]], Callable[..., None]]:
    """Make a command of a function that takes a Client and returns the daemon's answer."""

    def decorate(ask: Callable[..., Answer]) -> Callable[..., None]:
        @click.option(
            "-c",
            "--config",
            type=click.Path(path_type=Path),
            envvar="SDA_CONFIG",
            show_envvar=True,
            help="The daemon's config, for its address and its token.",
        )
        @click.option("--url", envvar="SDA_URL", show_envvar=True, help="The daemon's address.")
        @click.option("--json", "as_json", is_flag=True, help="Print the answer as JSON.")
        @functools.wraps(ask)
        def run(config: Path | None, url: str | None, as_json: bool, **arguments: Any) -> None:
            from sda_daemon.service.http.client import Client, RequestRefusedError

            try:
                answer = ask(Client.of(config, url), **arguments)
            except RequestRefusedError as refusal:
                if as_json:
                    click.echo(json.dumps({"error": str(refusal)}))
                click.echo(f"error: {printable(str(refusal))}", err=True)
                click.get_current_context().exit(REFUSED)
            for line in [json.dumps(answer)] if as_json else show(answer):
                click.echo(line)

        return run

    return decorate


basis_option = click.option(
    "--basis", help="Act only if this, from `sda status --json`, still holds. Default: the present one."
)


def seen(daemon: "Client") -> Answer:
    """The status that an action is based on. Empty while the daemon is starting."""
    from sda_daemon.service.http.client import RequestRefusedError

    try:
        return daemon.get("status")
    except RequestRefusedError:
        return {}


def login_name() -> str:
    try:
        return os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):
        return "operator"


def local_time(ts: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(ts))
