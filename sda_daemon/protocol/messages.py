"""Commands, acks, interrogations, advice and status. Telemetry, which comes in bulk, has its own module."""

from collections.abc import Container
from typing import Annotated, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from sda_daemon.protocol.payload import MAX_ID_CHARS, Cause, PayloadError, read_id, read_object, read_time

MAX_REASON_CHARS = 500

Id = Annotated[str, Field(min_length=1, max_length=MAX_ID_CHARS), BeforeValidator(read_id)]
Time = Annotated[float, BeforeValidator(read_time)]
Action = Literal["open", "close"]


def _shortened(reason: object) -> str | None:
    # A refusal must get through, whatever its reason looks like.
    return None if reason is None else str(reason)[:MAX_REASON_CHARS]


class Message(BaseModel):
    """A JSON payload. Its reader ignores the fields it does not know."""

    model_config = ConfigDict(frozen=True, extra="ignore")

    @classmethod
    def decode(cls, payload: bytes) -> Self:
        """Read a payload, or raise PayloadError."""
        try:
            return cls.model_validate(read_object(payload))
        except ValidationError as error:
            first = error.errors()[0]
            place = ".".join(map(str, first["loc"]))
            raise PayloadError(Cause.MALFORMED, f"{place}: {first['msg']}") from None

    def encode(self) -> bytes:
        return self.model_dump_json().encode()


class Command(Message):
    """Names the state a switch shall take, so obeying it twice is harmless. Void after `expires`."""

    id: Id
    branch: Id
    action: Action
    ts: Time
    expires: Time


class Ack(Message):
    """An FTU's answer to a command. It confirms no position: only telemetry does."""

    id: Id
    result: Literal["accepted", "refused"]
    reason: Annotated[str | None, BeforeValidator(_shortened)] = None

    def encode(self) -> bytes:
        return self.model_dump_json(exclude_none=True).encode()


class Interrogation(Message):
    """Asks every FTU that has one of these switches, or any switch, to report all its positions now."""

    ts: Time
    branches: list[Id] | None = None

    def concerns(self, own: Container[str]) -> bool:
        """Whether an FTU with these switches is to answer."""
        return self.branches is None or any(branch in own for branch in self.branches)

    def encode(self) -> bytes:
        return self.model_dump_json(exclude_none=True).encode()


class AdvisedStep(Message):
    action: Action
    branch: Id


class Advice(Message):
    """The result of a solve. Further fields are kept. A loss is null where no power flow converges."""

    model_config = ConfigDict(extra="allow")

    open_branches: list[Id]
    loss_kw: float | None
    initial_loss_kw: float | None
    feasible: bool
    steps: list[AdvisedStep]


class Status(Message):
    """Whether the daemon is there. Further fields are kept."""

    model_config = ConfigDict(extra="allow")

    online: bool
