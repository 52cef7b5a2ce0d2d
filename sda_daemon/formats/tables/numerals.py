"""Numbers as people write them: 1234.5, 1234,5, 1.234,5, 1 234,5 and 1'234.5."""

import math
import re
from collections.abc import Iterable

_SIGNS = str.maketrans("−–‐‑\u00a0\u202f\u2009’", "----   '")
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:([{group} '])\d{{3}})(?:\1\d{{3}})*|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def readings(text: str) -> dict[str, float]:
    """The value of a numeral under each decimal mark that makes sense of it. "1,234" has two."""
    text = text.translate(_SIGNS).removeprefix("'")
    values = {}
    for mark, form in _FORMS.items():
        if match := form.fullmatch(text):
            value = float((text.replace(match[1], "") if match[1] else text).replace(",", "."))
            if math.isfinite(value):
                values[mark] = value
    return values


def decimal_marks(cells: Iterable[object]) -> set[str]:
    """The marks that these cells prove to be in use, as "0,5" proves the comma."""
    found = (readings(cell) for cell in set(cells) if isinstance(cell, str) and ("." in cell or "," in cell))
    return {mark for values in found if len(values) == 1 for mark in values}
