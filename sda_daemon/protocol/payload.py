"""What every payload shares: JSON within stated limits, times, ids, and the causes of a rejection."""

import math
import re
from codecs import BOM_UTF8
from datetime import datetime
from enum import StrEnum
from typing import Any

from pydantic_core import from_json

MAX_PAYLOAD_BYTES = 4 * 2**20
MAX_NESTING = 200  # the parser's own limit
MAX_ID_CHARS = 200

_RFC_3339 = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)")


class Cause(StrEnum):
    """Why a message, or one reading in it, was not used."""

    TOO_LARGE = "too_large"
    TOO_DEEP = "too_deep"
    TOO_FAST = "too_fast"
    MALFORMED = "malformed"
    FUTURE = "future"
    LATE = "late"
    RETAINED_OLD = "retained_old"
    OUT_OF_ORDER = "out_of_order"
    DUPLICATE = "duplicate"
    UNKNOWN_ID = "unknown_id"
    WRONG_FTU = "wrong_ftu"
    NON_FINITE = "non_finite"
    IMPLAUSIBLE = "implausible"
    BALANCED_ONLY = "balanced_only"


class PayloadError(ValueError):
    """A payload cannot be read."""

    def __init__(self, cause: Cause, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause


def read_object(payload: bytes) -> dict[str, Any]:
    """Parse one JSON object. NaN and Infinity pass, so that they spoil only the reading they stand in."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise PayloadError(Cause.TOO_LARGE, f"{len(payload)} bytes, over the limit of {MAX_PAYLOAD_BYTES}")
    try:
        fields = from_json(payload.removeprefix(BOM_UTF8), cache_strings="keys")
    except ValueError as error:
        if "recursion limit" in str(error):
            raise PayloadError(Cause.TOO_DEEP, f"nested more than {MAX_NESTING} deep") from None
        raise PayloadError(Cause.MALFORMED, f"not JSON: {error}") from None
    if not isinstance(fields, dict):
        raise PayloadError(Cause.MALFORMED, "not a JSON object")
    return fields


def read_number(value: object) -> float:
    if type(value) is float:
        return value
    if type(value) is int:
        return float(value) if value.bit_length() < 1000 else math.inf
    raise ValueError("not a number")


def read_time(value: object) -> float:
    """Return seconds since the epoch, given those or RFC 3339 text."""
    if isinstance(value, str):
        if not _RFC_3339.fullmatch(text := value.upper()):
            raise ValueError("not an RFC 3339 time with its offset, such as 2025-01-31T12:00:00Z")
        return datetime.fromisoformat(text).timestamp()
    if not math.isfinite(seconds := read_number(value)):
        raise ValueError("not a finite time")
    return seconds


def read_id(value: object) -> str:
    """Return an id as text. A JSON integer is read as its digits."""
    if type(value) is str:
        return value
    if type(value) is int:
        return str(value)
    raise ValueError("not text or an integer")
