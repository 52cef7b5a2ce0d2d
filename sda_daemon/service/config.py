"""The config file of `sda run`."""

import os
from pathlib import Path

from pydantic import ConfigDict, field_validator

from sda_daemon.control.settings import Settings
from sda_daemon.service.address import DaemonAddress
from sda_daemon.service.mqtt.broker import BrokerSettings
from sda_daemon.service.standby.etcd import StandbySettings
from sda_daemon.service.storage.journal import JournalSettings
from sda_daemon.service.toml_file import ConfigPath, read_toml
from sda_daemon.workers import WorkersSettings


class Config(Settings, DaemonAddress):
    """Control's settings, and those of the shell around it."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    network: ConfigPath
    broker: BrokerSettings = BrokerSettings()
    workers: WorkersSettings = WorkersSettings()
    journal: JournalSettings = JournalSettings()
    standby: StandbySettings = StandbySettings()

    @field_validator("standby")
    @classmethod
    def _names_etcd(cls, standby: StandbySettings) -> StandbySettings:
        """A table that is there must not leave the daemon to run alone."""
        if not standby.etcd:
            raise ValueError("etcd is missing")
        return standby


def load_config(path: str | os.PathLike[str]) -> Config:
    """Read a config file, or raise InputError. The files that it names are not opened."""
    return read_toml(Path(path), Config)
