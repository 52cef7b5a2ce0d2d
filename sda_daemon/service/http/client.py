"""Asks a running daemon, for the operator's commands."""

import http.client
import json
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlencode, urlsplit

from sda_daemon.errors import InputError
from sda_daemon.service.address import DaemonAddress, HttpSettings
from sda_daemon.service.storage.folder import read_token
from sda_daemon.service.toml_file import read_toml


class RequestRefusedError(Exception):
    """The daemon said no, and the text says why."""


class UnreachableError(RequestRefusedError):
    """No daemon answered."""


@dataclass(frozen=True)
class Client:
    """It follows no redirect and uses no proxy, so the token goes to `url` alone."""

    url: str
    state_dir: Path | None
    timeout_s: float = 15.0

    @classmethod
    def of(cls, config: Path | None, url: str | None) -> Self:
        if config is None:
            return cls(url or HttpSettings().url(), None)
        address = read_toml(config, DaemonAddress)
        return cls(url or address.http.url(), address.state_dir)

    def get(self, route: str, **query: object) -> dict[str, Any]:
        """A daemon that only this machine can reach is read without a token."""
        headers, given = {}, {key: value for key, value in query.items() if value is not None}
        with suppress(InputError):
            headers["Authorization"] = f"Bearer {self._token()}"
        return self._ask("GET", f"{route}?{urlencode(given, doseq=True)}", None, headers)

    def post(self, route: str, **body: object) -> dict[str, Any]:
        headers = {"Authorization": f"Bearer {self._token()}", "Content-Type": "application/json"}
        return self._ask("POST", route, json.dumps(body), headers)

    def _token(self) -> str:
        if token := os.environ.get("SDA_TOKEN", "").strip():
            if not (token.isascii() and token.isprintable()):
                raise InputError("SDA_TOKEN holds characters that no token has")
            return token
        if self.state_dir is None:
            raise InputError("this needs the daemon's token: give its config with --config, or set SDA_TOKEN")
        return read_token(self.state_dir)

    def _connection(self) -> tuple[http.client.HTTPConnection, str]:
        kinds = {"http": http.client.HTTPConnection, "https": http.client.HTTPSConnection}
        try:
            parts = urlsplit(self.url)
            if parts.scheme in kinds and parts.hostname:
                port = parts.port or (443 if parts.scheme == "https" else 80)
                return kinds[parts.scheme](parts.hostname, port, timeout=self.timeout_s), parts.path.rstrip(
                    "/"
                )
        except (ValueError, http.client.InvalidURL):
            pass
        raise InputError("--url must look like http://127.0.0.1:9464")

    def _ask(self, method: str, route: str, body: str | None, headers: dict[str, str]) -> dict[str, Any]:
        connection, prefix = self._connection()
        try:
            connection.request(method, f"{prefix}/api/{route}", body, headers)
            response = connection.getresponse()
            answer = json.loads(response.read())
        except OSError as error:
            raise UnreachableError(f"no daemon answers at {self.url}: {error.strerror or error}") from None
        except (http.client.HTTPException, ValueError):
            answer = None
        finally:
            connection.close()
        if not isinstance(answer, dict):
            raise UnreachableError(f"what answers at {self.url} is not an sda daemon")
        if response.status != 200:
            raise RequestRefusedError(str(answer.get("error", f"HTTP status {response.status}")))
        return answer
