"""A limit that a state passes, as every answer lists it."""

from typing import TypedDict


class Violation(TypedDict):
    """A voltage is in per unit, an overload a share of the rating, a reach in A and a breaking duty in kA."""

    kind: str
    id: str
    name: str | None
    value: float
    limit: float
    standing: bool  # the starting state had it too
