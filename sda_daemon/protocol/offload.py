"""The messages by which the daemon hands equivalent networks to FTUs."""

from dataclasses import dataclass
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, StrictInt

from sda_daemon.protocol import topics

MAX_LOOPS = 4096
MAX_CAPACITY_BYTES = 1 << 10
MAX_REPLY_BYTES = 1 << 18
MAX_JOB_BYTES = 1 << 25

_Index = Annotated[StrictInt, Field(ge=-(2**31), lt=2**31)]
_Name = Annotated[str, Field(max_length=128)]


@dataclass(frozen=True)
class OffloadTopics:
    """The three topics of one FTU, given as it stands in a topic: percent-encoded, or `+` for all."""

    capacity: str
    job: str
    answer: str

    @classmethod
    def of(cls, network_name: str, level: str) -> Self:
        root = topics.Topics(network_name).root
        return cls(f"{root}capacity/{level}", f"{root}job/{level}", f"{root}answer/{level}")


class _Message(BaseModel):
    model_config = ConfigDict(frozen=True, ser_json_bytes="base64", val_json_bytes="base64")

    format: Literal[1] = 1

    def encode(self) -> bytes:
        return self.model_dump_json(exclude_none=True).encode()


class Capacity(_Message):
    """Retained, from an FTU: how many loops it takes in one job. An empty payload withdraws it."""

    loops: Annotated[StrictInt, Field(ge=0, le=MAX_LOOPS)]
    version: _Name  # of sda-daemon: another release may search another way


class Request(_Message):
    """A job. The grid's structure comes with the first one, and the FTU keeps it under `key`."""

    id: _Name
    key: _Name
    structure: bytes | None = None
    state: bytes
    loops: Annotated[tuple[_Index, ...], Field(max_length=MAX_LOOPS, fail_fast=True)]


class JobReply(_Message):
    """One answer for each loop of the job, or none if the FTU does not hold the structure."""

    id: _Name
    answers: (
        Annotated[
            tuple[Annotated[tuple[_Index, ...], Field(fail_fast=True)], ...],
            Field(max_length=MAX_LOOPS, fail_fast=True),
        ]
        | None
    ) = None
