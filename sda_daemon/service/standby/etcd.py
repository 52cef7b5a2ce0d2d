"""The `[standby]` table, and a client of the JSON gateway that every etcd since 3.4 has."""

import base64
import http.client
import json
import ssl
import threading
from typing import Annotated, Any, NamedTuple, Self, TypeAlias
from urllib.parse import urlsplit

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from sda_daemon.service.tls import client_context
from sda_daemon.service.toml_file import SecretPath

CLIENT_PORT = 2379
MOST_MEMBERS = 9
Request: TypeAlias = dict[str, Any]


class StandbySettings(BaseModel):
    """The `[standby]` table. A daemon without it runs alone."""

    model_config = ConfigDict(frozen=True, extra="forbid", hide_input_in_errors=True)

    etcd: tuple[str, ...] = ()
    ca_file: SecretPath | None = None
    cert_file: SecretPath | None = None
    key_file: SecretPath | None = None
    lease_s: Annotated[int, Field(ge=2, le=60, strict=True)] = 3

    @field_validator("etcd", mode="before")
    @classmethod
    def _are_members(cls, urls: object) -> object:
        if not (isinstance(urls, list | tuple) and 0 < len(urls) <= MOST_MEMBERS and all(map(_is_url, urls))):
            raise ValueError(f'must list 1 to {MOST_MEMBERS} members, like ["https://HOST:2379"]')
        return urls

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if (self.ca_file or self.cert_file) and any(urlsplit(url).scheme == "http" for url in self.etcd):
            raise ValueError("certificates are given, so each member must begin with https://")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        return self


def _is_url(url: object) -> bool:
    if not isinstance(url, str) or not url.isprintable() or {*"@?#, "} & {*url}:
        return False
    try:
        parts = urlsplit(url)
        host = (parts.hostname or "").encode("idna")
        return bool(
            parts.scheme in ("http", "https") and host and parts.port != 0 and parts.path in ("", "/")
        )
    except ValueError:
        return False


class EtcdError(OSError):
    """etcd did not answer, or said no. What was asked may have been done all the same."""


class Entry(NamedTuple):
    value: bytes
    lease: str
    revision: str  # of its last change


class Etcd:
    """Its calls block. Each thread has connections of its own, and all ask the member that last answered."""

    def __init__(self, settings: StandbySettings) -> None:
        """Raises InputError if a certificate cannot be used."""
        self.settings = settings
        self._tls = client_context("standby", settings.ca_file, settings.cert_file, settings.key_file)
        self._member = 0
        self._local = threading.local()

    def call(self, route: str, request: Request, timeout_s: float) -> Request:
        """Ask one member, once. After a failure the next call goes to the next member."""
        member = self._member
        url, connections = self.settings.etcd[member], vars(self._local)
        connection = connections.pop(url, None) or self._connection(url)
        try:
            connection.timeout = timeout_s
            if connection.sock:
                connection.sock.settimeout(timeout_s)
            connection.request("POST", f"/v3/{route}", json.dumps(request))
            answer = _answer(connection.getresponse())
        except (OSError, http.client.HTTPException) as error:
            connection.close()
            if self._member == member:
                self._member = (member + 1) % len(self.settings.etcd)
            raise EtcdError(f"etcd at {url}: {_cause(error)}") from None
        connections[url] = connection
        return answer

    def read(self, prefix: str, timeout_s: float) -> dict[str, Entry]:
        """The keys under a prefix, without it. A majority of the members vouches that they are the newest."""
        answer = self.call("kv/range", span(prefix, prefix + "~"), timeout_s)
        return {
            base64.b64decode(each["key"]).decode(errors="replace").removeprefix(prefix): Entry(
                base64.b64decode(each.get("value", "")), each.get("lease", ""), each["mod_revision"]
            )
            for each in answer.get("kvs", ())
        }

    def change(self, conditions: list[Request], changes: list[Request], timeout_s: float) -> bool:
        """Make all the changes if all the conditions hold, and say whether they did."""
        answer = self.call("kv/txn", {"compare": conditions, "success": changes}, timeout_s)
        return bool(answer.get("succeeded"))

    def _connection(self, url: str) -> http.client.HTTPConnection:
        parts = urlsplit(url)
        host, port = parts.hostname or "", parts.port or CLIENT_PORT
        if parts.scheme == "http":
            return http.client.HTTPConnection(host, port)
        return http.client.HTTPSConnection(host, port, context=self._tls)


def span(first: str, end: str) -> Request:
    return {"key": _encoded(first), "range_end": _encoded(end)}


def put(key: str, value: bytes | str, lease: str = "0") -> Request:
    return {"request_put": {"key": _encoded(key), "value": _encoded(value), "lease": lease}}


def delete(first: str, end: str = "") -> Request:
    return {"request_delete_range": span(first, end)}


def is_absent(key: str) -> Request:
    return {"key": _encoded(key), "target": "CREATE", "create_revision": "0"}


def has_lease(key: str, lease: str) -> Request:
    return {"key": _encoded(key), "target": "LEASE", "lease": lease}


def is_unchanged(key: str, revision: str) -> Request:
    return {"key": _encoded(key), "target": "MOD", "mod_revision": revision}


def is_below(key: str, value: str) -> Request:
    return {"key": _encoded(key), "target": "VALUE", "result": "LESS", "value": _encoded(value)}


def _encoded(text: bytes | str) -> str:
    return base64.b64encode(text.encode() if isinstance(text, str) else text).decode()


def _answer(response: http.client.HTTPResponse) -> Request:
    try:
        answer = json.loads(response.read())
    except ValueError:
        answer = None
    if not isinstance(answer, dict):
        raise EtcdError(f"HTTP status {response.status}, and no JSON; is enable-grpc-gateway on?")
    answer = answer.get("result", answer)  # of a stream
    if response.status != 200 or "header" not in answer:
        raise EtcdError(str(answer.get("message") or answer.get("error") or "this is no etcd")[:200])
    return dict(answer)


def _cause(error: Exception) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message}); check standby.ca_file and the host"
    if isinstance(error, ssl.SSLError) and "ALERT" in str(error):
        return "it refused our certificate; check standby.cert_file and standby.key_file"
    if isinstance(error, TimeoutError):
        return "no answer in time; it may lack a majority of its members"
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
