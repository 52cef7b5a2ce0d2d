"""The config file of `sda gateway iec104`."""

from collections import Counter
from typing import Annotated, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, StrictBool, model_validator

from sda_daemon.formats.schema import Id
from sda_daemon.service.address import ListenSettings
from sda_daemon.service.mqtt.broker import BrokerSettings
from sda_daemon.service.toml_file import ConfigPath

_Seconds = Annotated[float, Field(gt=0, le=86400, strict=True)]
_Window = Annotated[int, Field(ge=1, le=32767, strict=True)]


def _is_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError("is no known time zone; give one such as UTC or Europe/Berlin") from None
    return name


def _is_host(host: str) -> str:
    try:
        sound = (
            host.encode("idna") and host.isprintable() and not {*" /[@"} & {*host} and host.count(":") != 1
        )
    except ValueError:
        sound = False
    if not sound:
        raise ValueError("must be a host name or an IP address, without a port")
    return host


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class StationHabits(_Table):
    """What `[iec104]` says for all stations, and a station may say otherwise."""

    time_zone: Annotated[str, AfterValidator(_is_zone)] = "UTC"
    max_event_delay_s: _Seconds = 5.0
    select: StrictBool = True
    clock_sync: StrictBool = True
    command_time_tags: StrictBool = False
    interrogation_s: _Seconds = 60.0


class Iec104Settings(StationHabits):
    """The `[iec104]` table, with the timers and windows that the standard names and its defaults for them."""

    t1_s: _Seconds = 15.0
    t2_s: _Seconds = 10.0
    t3_s: _Seconds = 20.0
    k: _Window = 12
    w: _Window = 8

    @model_validator(mode="after")
    def _acknowledges_in_time(self) -> Self:
        if self.t2_s >= self.t1_s:
            raise ValueError("t2_s must be less than t1_s")
        return self


class StationSettings(StationHabits):
    """One `[[stations]]` table. Its name is its id as an FTU."""

    name: Id
    host: Annotated[str, AfterValidator(_is_host)]
    port: Annotated[int, Field(ge=1, le=65535, strict=True)] = 2404
    common_address: Annotated[int, Field(ge=1, le=65534, strict=True)]


class GatewayConfig(_Table):
    network: ConfigPath
    points: ConfigPath
    listen_only: StrictBool = False
    broker: BrokerSettings = BrokerSettings()
    metrics: ListenSettings | None = None
    iec104: Iec104Settings = Iec104Settings()
    stations: Annotated[tuple[StationSettings, ...], Field(min_length=1)]

    @model_validator(mode="after")
    def _stations_differ(self) -> Self:
        names = Counter(station.name for station in self.stations)
        addresses = Counter(
            f"{each.host}:{each.port}, common address {each.common_address}" for each in self.stations
        )
        for value, count in (*names.items(), *addresses.items()):
            if count > 1:
                raise ValueError(f"{count} stations have the same name or address: {value}")
        return self

    def stations_by_link(self) -> dict[tuple[str, int], list[StationSettings]]:
        """By host and port. What a station leaves unsaid is filled in from `[iec104]`."""
        links: dict[tuple[str, int], list[StationSettings]] = {}
        for station in self.stations:
            unsaid = StationHabits.model_fields.keys() - station.model_fields_set
            complete = station.model_copy(update={key: getattr(self.iec104, key) for key in unsaid})
            if self.listen_only:
                complete = complete.model_copy(update={"clock_sync": False})
            links.setdefault((station.host, station.port), []).append(complete)
        return links
