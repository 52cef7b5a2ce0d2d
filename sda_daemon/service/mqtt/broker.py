"""Where the broker is and how to prove who we are: the `[broker]` table, its TLS files and its secrets."""

import ipaddress
import os
import ssl
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    field_validator,
    model_validator,
)

from sda_daemon.errors import InputError
from sda_daemon.service.tls import client_context
from sda_daemon.service.toml_file import SecretPath

PASSWORD_VARIABLE = "SDA_BROKER_PASSWORD"
PASSWORD_CREDENTIAL = "broker-password"
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_MAX_PASSWORD_BYTES = 65535  # MQTT's own limit


class BrokerSettings(BaseModel):
    """The `[broker]` table. It never holds a secret, so it is safe to print."""

    model_config = ConfigDict(frozen=True, extra="forbid", hide_input_in_errors=True)

    url: str = "mqtt://127.0.0.1:1883"
    username: str | None = None
    password_file: SecretPath | None = None
    ca_file: SecretPath | None = None
    cert_file: SecretPath | None = None
    key_file: SecretPath | None = None
    verify: bool = True
    keepalive_s: int = Field(15, ge=1, le=3600)
    client_id: str | None = Field(None, min_length=1, max_length=200, pattern=r"^[^\x00-\x1f]*$")
    escape_dots: bool = False

    @field_validator("url")
    @classmethod
    def _is_broker_url(cls, url: str) -> str:
        if "@" in url:
            raise ValueError("must not hold a user or a password; use username and password_file")
        try:
            parts = urlsplit(url)
            host = (parts.hostname or "").encode("idna")
            sound = parts.scheme in _PORTS and host and parts.port != 0 and parts.path in ("", "/")
        except ValueError:
            sound = False
        if not sound or parts.query or parts.fragment:
            raise ValueError("must look like mqtt://HOST:1883 or mqtts://HOST:8883")
        return url

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not self.encrypted and (self.ca_file or self.cert_file):
            raise ValueError("certificates are given, so the url must begin with mqtts://")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        if self.password_file and self.username is None:
            raise ValueError("password_file needs username")
        return self

    @property
    def encrypted(self) -> bool:
        return urlsplit(self.url).scheme == "mqtts"

    @property
    def host(self) -> str:
        return urlsplit(self.url).hostname or ""

    @property
    def port(self) -> int:
        parts = urlsplit(self.url)
        return parts.port or _PORTS[parts.scheme]

    def load(self) -> "Broker":
        """Read the password and the certificates. Raises InputError if one cannot be used."""
        return Broker(self, _password(self), _tls_context(self) if self.encrypted else None)


@dataclass(frozen=True)
class Broker:
    """All that it takes to connect. One can serve any number of connections."""

    settings: BrokerSettings
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None

    def beside(self, name: str) -> "Broker":
        """The same for a further connection, which must not take the first one's client id."""
        first = self.settings.client_id
        return replace(
            self, settings=self.settings.model_copy(update={"client_id": first and f"{first}-{name}"})
        )


def is_loopback(host: str) -> bool:
    """Whether a host name or address stands for this machine alone."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _password(settings: BrokerSettings) -> str | None:
    path = settings.password_file
    if path is None:
        if PASSWORD_VARIABLE in os.environ:
            return os.environ[PASSWORD_VARIABLE]
        credentials = os.environ.get("CREDENTIALS_DIRECTORY")
        path = Path(credentials or "", PASSWORD_CREDENTIAL)
        if not credentials or not path.exists():
            return None
    try:
        with path.open("rb") as file:
            return file.read(_MAX_PASSWORD_BYTES).decode().rstrip("\r\n")
    except OSError as error:
        raise InputError(f"broker.password_file: cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"broker.password_file: {path} is not UTF-8 text") from None


class _NotingSocket(ssl.SSLSocket):
    """Leaves the broker's certificate on the context, as `shown`. aiomqtt does not give out its socket."""

    def do_handshake(self, block: bool = False) -> None:
        super().do_handshake(block)
        vars(self.context)["shown"] = self.getpeercert(binary_form=True)


def _tls_context(settings: BrokerSettings) -> ssl.SSLContext:
    context = client_context("broker", settings.ca_file, settings.cert_file, settings.key_file)
    context.sslsocket_class = _NotingSocket
    if not settings.verify:
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    return context
