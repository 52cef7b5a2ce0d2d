"""One element of another tool's table."""

import math
from typing import Any, NamedTuple

from sda_daemon.errors import InputError
from sda_daemon.formats.elements import plain
from sda_daemon.formats.jsontext import quoted

LARGEST = 1e100
DEVICE_COLUMNS = ("remote", "load_break", "protective", "ftu", "min_fault_a", "breaking_ka")
OUTAGE_COLUMNS = ("length_km", "faults_per_year", "repair_h")


class Row(NamedTuple):
    """One element. Its accessors raise an InputError that names it."""

    table: str
    key: Any  # its index in the table
    fields: dict[str, Any]

    def __str__(self) -> str:
        name = self.fields.get("name")
        return f"{self.table} {quoted(self.key)}" + (
            f" ({quoted(name)})" if isinstance(name, str) and name else ""
        )

    def get(self, column: str) -> Any:
        """The value, or None where it is absent or NaN."""
        return plain(self.fields.get(column))

    def number(self, column: str, default: float | None = None) -> float:
        if type(value := self.fields.get(column)) is float and abs(value) <= LARGEST:  # as nearly all are
            return value
        value = self.get(column)
        if value is None and default is not None:
            return default
        if value is None:
            raise InputError(f"{self}: {column} is missing")
        if not isinstance(value, int | float) or abs(value) > LARGEST:
            raise InputError(f"{self}: {column} must be a number, not {quoted(value)}")
        return float(value)

    def positive(self, column: str, default: float | None = None) -> float:
        if (value := self.number(column, default)) <= 0:
            raise InputError(f"{self}: {column} must be greater than 0, not {value:g}")
        return value

    def limit(self, column: str) -> float | None:
        """A bound, or None where the net sets none."""
        return None if self.get(column) == math.inf else self.number(column, 0.0) or None

    def bounds(self, low: str, high: str) -> tuple[float, float]:
        """A range of figures, which is open where a column is empty or infinite."""
        least, most = (
            far if self.get(column) == far else self.number(column, far)
            for column, far in ((low, -math.inf), (high, math.inf))
        )
        if least > most:
            raise InputError(f"{self}: {low} is greater than {high}")
        return least, most

    def flag(self, column: str, default: bool = True) -> bool:
        value = self.get(column)
        if value not in (None, True, False):
            raise InputError(f"{self}: {column} must be true or false, not {quoted(value)}")
        return default if value is None else bool(value)

    def device(self) -> dict[str, Any]:
        """The columns that users add to describe a switch or a line, for `validate` to judge."""
        flags = self.given("remote", "load_break", "protective")
        # A column with gaps may hold its flags as numbers.
        flags |= {column: bool(value) for column, value in flags.items() if value in (0, 1)}
        return {"name": self.get("name")} | self.given("ftu", "min_fault_a", "breaking_ka") | flags

    def outages(self) -> dict[str, Any]:
        """The columns that users add to a line or a transformer, likewise."""
        return self.given(*OUTAGE_COLUMNS)

    def given(self, *columns: str) -> dict[str, Any]:
        """Those of these columns that have a value."""
        return {column: self.get(column) for column in columns if self.get(column) is not None}

    def reference(self, column: str) -> str:
        """The id of the element that a column points to."""
        return id_of(self.number(column) if isinstance(self.get(column), float | None) else self.get(column))


def id_of(key: object) -> str:
    """An index as our id. A column with gaps holds its integers as floats."""
    return str(int(key)) if isinstance(key, float) and key.is_integer() else str(key)
