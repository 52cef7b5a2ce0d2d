"""What differs between two models of a grid, whatever their formats."""

import math
from collections import defaultdict
from typing import Any, NamedTuple, TypeAlias

from sda_daemon.formats.schema import Document

_Fields: TypeAlias = dict[str, Any]


class Change(NamedTuple):
    change: str  # added, removed, changed or renamed
    kind: str  # grid, source, bus, branch or switch
    id: str
    name: str | None
    fields: dict[str, tuple[Any, Any]]  # old and new


def difference(old: Document, new: Document) -> list[Change]:
    """A branch or switch counts as renamed where one id has gone and one has come at the same place."""
    before, after = _elements(old), _elements(new)
    renamed = _renamed(before, after)
    changes = []
    for key, fields in before.items():
        if (successor := after.pop(renamed.get(key, key), None)) is None:
            changes.append(Change("removed", *key, fields.get("name"), {}))
        elif differing := _differing(fields, successor):
            changes.append(
                Change("renamed" if key in renamed else "changed", *key, fields.get("name"), differing)
            )
    return changes + [Change("added", *key, fields.get("name"), {}) for key, fields in after.items()]


def _elements(document: Document) -> dict[tuple[str, str], _Fields]:
    """With the grid's defaults filled in, so that it makes no difference where a file states them."""
    found = {("grid", ""): {"grid_name": document.name}}
    found |= {("source", source.bus): source.model_dump() for source in document.sources}
    defaults = document.model_dump(include={"base_kv", "v_min_pu", "v_max_pu"})
    for bus in document.buses:
        found["bus", bus.id] = defaults | bus.model_dump(exclude_none=True)
    for branch in document.branches:
        fields = branch.model_dump(by_alias=True, exclude={"switches"})
        transformer = fields.pop("transformer") or {}
        found["branch", branch.id] = fields | transformer
        for switch in branch.switches:
            at, towards = (branch.from_bus, branch.to_bus)[:: 1 if switch.end == "from" else -1]
            found["switch", switch.id] = switch.model_dump(exclude={"end"}) | {"from": at, "to": towards}
    return found


def _renamed(
    before: dict[tuple[str, str], _Fields], after: dict[tuple[str, str], _Fields]
) -> dict[tuple[str, str], tuple[str, str]]:
    places: dict[object, tuple[list[tuple[str, str]], ...]] = defaultdict(lambda: ([], []))
    for side, (elements, others) in enumerate(((before, after), (after, before))):
        for key, fields in elements.items():
            if key not in others and "from" in fields:
                ends = fields["from"], fields["to"]
                places[ends if key[0] == "switch" else frozenset(ends)][side].append(key)
    return {gone[0]: come[0] for gone, come in places.values() if len(gone) == len(come) == 1}


def _differing(old: _Fields, new: _Fields) -> dict[str, tuple[Any, Any]]:
    def same(a: object, b: object) -> bool:
        return math.isclose(a, b, rel_tol=1e-9) if isinstance(a, float) and isinstance(b, float) else a == b

    pairs = {name: (old.get(name), new.get(name)) for name in old | new}
    return {name: pair for name, pair in pairs.items() if not same(*pair)}
