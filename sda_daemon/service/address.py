"""The part of the config that says how to reach a running daemon: its HTTP address and its state folder."""

import os
import re
from pathlib import Path

from pydantic import BaseModel, ConfigDict, Field, field_validator

from sda_daemon.service.toml_file import ConfigPath

_ADDRESS = re.compile(r"(\[[0-9a-fA-F:.]+\]|[\w-]{1,63}(?:\.[\w-]{1,63})*):([0-9]{1,5})", re.ASCII)
_EVERYWHERE = {"0.0.0.0": "127.0.0.1", "[::]": "[::1]"}


class ListenSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    listen: str

    @field_validator("listen")
    @classmethod
    def _is_address(cls, listen: str) -> str:
        address = _ADDRESS.fullmatch(listen)
        if not address or int(address[2]) > 65535:
            raise ValueError("must look like 127.0.0.1:9464")
        return listen

    @property
    def host(self) -> str:
        return self.listen.rpartition(":")[0].strip("[]")

    @property
    def port(self) -> int:
        return int(self.listen.rpartition(":")[2])


class HttpSettings(ListenSettings):
    """The `[http]` table."""

    listen: str = "127.0.0.1:9464"
    hosts: tuple[str, ...] = ()  # the DNS names under which browsers may ask for the page

    def url(self, port: int | None = None) -> str:
        """The address to ask from this machine."""
        host = self.listen.rpartition(":")[0]
        return f"http://{_EVERYWHERE.get(host, host)}:{port or self.port}"


def _default_state_dir() -> Path:
    return Path(os.environ.get("STATE_DIRECTORY", "").partition(":")[0] or "state")


class DaemonAddress(BaseModel):
    """It ignores every other key, so that `sda stop` works while the config is being edited."""

    model_config = ConfigDict(frozen=True)

    state_dir: ConfigPath = Field(default_factory=_default_state_dir, validate_default=True)
    http: HttpSettings = HttpSettings()
