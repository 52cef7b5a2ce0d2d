"""The rows of a sheet that head a table. A header may take two: for units, or under merged cells."""

from collections.abc import Iterator
from itertools import zip_longest

from sda_daemon.formats.tables.headers import OF_GENERATION, OF_SHUNTS, kind_of, meaning
from sda_daemon.formats.tables.table import Cell, is_figure, text_of

_KINDS = ("branches", "buses", "switches")


def header_rows(rows: list[list[Cell]]) -> Iterator[tuple[int, int, str, list[str]]]:
    """Every header among the rows, in their order: where it starts and stops, its kind and its cells."""
    taken = 0
    for at, row in enumerate(rows):
        if at < taken or len(row) < 2 or not _is_words(row[:4]):
            continue
        upper = [text_of(cell) for cell in row]
        if "" not in upper and not any(meaning(cell, kind) for cell in upper[:200] for kind in _KINDS):
            continue  # as most rows of words, which is quick to see
        below = rows[at + 1] if at + 1 < len(rows) and _is_words(row + rows[at + 1]) else []
        joined = _as_one(upper, [text_of(cell) for cell in below]) if below else None
        if kind := kind_of(joined or upper):
            taken = at + (2 if joined else 1)
            yield at, taken, kind, joined or upper


def _as_one(upper: list[str], lower: list[str]) -> list[str] | None:
    """The two rows as one header, if they say more together than either does alone."""
    own_kind = kind_of(upper)
    for kind in [own_kind] if own_kind else ["branches", "buses"]:
        joined = _joined(upper, lower, kind)
        gains = _known(joined, kind) > max(_known(upper, kind), _known(lower, kind))
        has_groups = "" in upper and sum(map(bool, upper)) > 1 and any(map(_is_of_other_power, upper))
        if kind_of(joined) and (gains or has_groups or (own_kind and _is_units(upper, lower, kind))):
            return joined
    return None


def _joined(upper: list[str], lower: list[str], kind: str) -> list[str]:
    joined, group = [], ""
    for name, part in zip_longest(upper, lower, fillvalue=""):
        group, unit = name or group, part[1:-1] if part[:1] in "([" else part
        if not unit.strip("-"):
            joined.append(name)
            group = ""
            continue
        choices = [f"{group} ({unit})", f"{group} {part}", f"{part} {group}"]
        choices += [] if _is_of_other_power(group) else [part]
        if (own := meaning(name, kind)) and own.factor == 0 and meaning(part, kind):
            choices = [part]  # "Bus" above "From"
        known = (each for each in choices if (found := meaning(each, kind)) and found.factor is not None)
        joined.append(next(known, choices[0]))
    return joined


def _is_of_other_power(group: str) -> bool:
    return bool(OF_GENERATION.search(group) or OF_SHUNTS.search(group))


def _is_words(row: list[Cell]) -> bool:
    return all(isinstance(cell, str) and not is_figure(cell) for cell in row)


def _known(header: list[str], kind: str) -> int:
    found = (meaning(cell, kind) for cell in header[:200])
    return len({each.field for each in found if each and each.factor is not None})


def _is_units(upper: list[str], lower: list[str], kind: str) -> bool:
    units = [(name, unit.strip("-()[]")) for name, unit in zip(upper, lower, strict=False)]
    found = (meaning(name, kind) for name, unit in units if unit and not unit[0].isdigit())
    return any(each and each.factor != 0 and each.field not in ("x", "y") for each in found)
