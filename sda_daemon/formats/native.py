"""The project's own network file."""

import json
from pathlib import Path
from typing import Any

from sda_daemon.formats import jsontext
from sda_daemon.formats.files import Text, write_atomically
from sda_daemon.formats.reading import GridFile, Moves
from sda_daemon.formats.schema import Document
from sda_daemon.formats.validation import validate


def read(data: dict[str, Any], source: Text) -> GridFile:
    """Read a network file, given parsed and as text."""
    notes: list[str] = []
    inventory = validate(data, notes)

    def write(moves: Moves, out: Path) -> None:
        places = _closed_fields(inventory.document())
        text = jsontext.edit(source.text, {places[id_]: closed for id_, closed in moves.items()})
        write_atomically(out, source.encode(text))

    return GridFile(inventory, write, notes)


def dumps(document: Document) -> str:
    """Return the text of a network file: one element a line, and no optional field at its default."""
    data = document.model_dump(by_alias=True, exclude_defaults=True)
    for branch, fields in zip(document.branches, data["branches"], strict=True):
        fields["closed"] = branch.closed
    for source, fields in zip(document.sources, data["sources"], strict=True):
        fields["vm_pu"] = source.vm_pu
    loads = ({"id": bus.id, "p_kw": bus.p_kw, "q_kvar": bus.q_kvar} for bus in document.buses)
    data["buses"] = [load | fields for load, fields in zip(loads, data["buses"], strict=True)]
    return "{\n" + ",\n".join(f'  "{key}": {_lines(value)}' for key, value in data.items()) + "\n}\n"


def _lines(value: object) -> str:
    if isinstance(value, list) and value:
        return "[\n" + ",\n".join(f"    {json.dumps(item, ensure_ascii=False)}" for item in value) + "\n  ]"
    return json.dumps(value, ensure_ascii=False)


def _closed_fields(document: Document) -> dict[str, jsontext.Place]:
    places: dict[str, jsontext.Place] = {}
    for k, branch in enumerate(document.branches):
        places[branch.id] = ("branches", k, "closed")
        for n, switch in enumerate(branch.switches):
            places[switch.id] = ("branches", k, "switches", n, "closed")
    return places
