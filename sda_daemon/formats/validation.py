"""Plain data becomes an Inventory, or problems that name the element and the field."""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from sda_daemon.formats.elements import fields_by_key
from sda_daemon.formats.inventory import Inventory, Listing
from sda_daemon.formats.jsontext import Place, quoted
from sda_daemon.formats.reading import FaultyDocument
from sda_daemon.formats.schema import MAX_ELEMENTS, Branch, Bus, Document, Source, Switch, Transformer
from sda_daemon.grid.equipment import OF_BRANCHES, OF_BUSES, OF_SOURCES, OF_TRANSFORMERS

MAX_PROBLEMS = 1000

_PARTS: dict[str, type[BaseModel]] = {
    "sources": Source,
    "buses": Bus,
    "branches": Branch,
    "switches": Switch,
    "transformer": Transformer,
}
_KEYS = {model: frozenset(fields_by_key(model)) for model in (Document, *_PARTS.values())}
_UNITS = re.compile(r"(pu|[km]?(w|var|va|v|a)|amps?|ohms?|us|deg|bus)$")
_OTHER_WORDS = {
    "closed": {"open", "isopen", "isclosed", "normallyopen", "normallyclosed", "inservice"},
    "switchable": {"fixed", "locked", "isswitchable"},
    "rating_a": {"maxia", "maxika", "imax", "imaxa", "ampacity", "ratea"},
    "base_kv": {"kv", "vnkv"},
    "p_kw": {"kw", "pd", "loadkw"},
    "q_kvar": {"kvar", "qd", "loadkvar"},
    "vm_pu": {"vpu"},
}
_EXPECTED = {
    "float_type": "must be a number",
    "finite_number": "must be a finite number",
    "bool_type": "must be true or false",
    "string_type": "must be text or a whole number",
    "list_type": "must be a list",
    "model_type": "must be an object",
    "string_too_short": "must not be empty",
    "too_short": "must not be empty",
}
_DESCRIPTIVE = {"name": (str, int, float)} | dict.fromkeys(
    ("customers", "priority", "length_km"), (int, float)
)
"""Fields that users also have as keys of their own, with values of any type and in any spelling."""
_YOUNG = (
    *("load_break", "generation_kw", "generation_kvar", "isolates"),
    *(*OF_BRANCHES, *OF_TRANSFORMERS, *OF_BUSES, *OF_SOURCES),
)
"""Fields that older files lack. Keys that resemble them are the user's own, and no slips."""
_STAND_INS = {"r_ohm": 1.0, "x_ohm": 1.0, "name": "grid", "format": 1, "base_kv": 20.0}


def validate(given: dict[str, Any] | Listing, notes: list[str]) -> Inventory:
    """Return what the data holds. Keys of the user's own are taken out of it, and named in `notes`."""
    with suppress(LookupError, TypeError, ValueError):  # what is amiss is then found element by element
        return Inventory(given if isinstance(given, Listing) else Listing.of(given))
    data = given.data() if isinstance(given, Listing) else given
    for key in ("sources", "buses", "branches"):
        if isinstance(data.get(key), list) and len(data[key]) > MAX_ELEMENTS:
            raise FaultyDocument([f"there are {len(data[key]):,} {key}, and the limit is {MAX_ELEMENTS:,}"])
    problems = list(_sort_out_keys(data, notes))
    try:
        document = Document.model_validate(data)
    except ValidationError as error:
        faults = error.errors(include_url=False)[:MAX_PROBLEMS]
        problems += [_describe(data, fault) for fault in faults]
        raise FaultyDocument(problems, _with_stand_ins(data, faults)) from None
    if problems:
        raise FaultyDocument(problems[:MAX_PROBLEMS], document)
    return Inventory.of(document)


def _elements(element: Any, model: type[BaseModel], place: Place) -> Iterator[tuple[Any, Any, Place]]:
    if not isinstance(element, dict):
        return
    yield element, model, place
    for key in [key for key in element if key in _PARTS and key in _KEYS[model]]:
        if isinstance(element[key], list):
            for index, part in enumerate(element[key]):
                yield from _elements(part, _PARTS[key], (*place, key, index))
        else:
            yield from _elements(element[key], _PARTS[key], (*place, key))


def _sort_out_keys(data: dict[str, Any], notes: list[str]) -> Iterator[str]:
    own: dict[str, None] = {}
    for element, model, place in _elements(data, Document, ()):
        if model is not Document:
            own |= dict.fromkeys(_take_out_own_values(element, model, notes))
        for key in sorted(element.keys() - _KEYS[model]):
            value, field = element.pop(key), meant(key, model)
            if field is None or field in element or (field == "remote" and value is not False):
                own[key] = None
                continue
            yield f"{_owner(data, place)}{quoted(key)} is not a field; did you mean {quoted(field)}?"
            if field in ("id", "from", "to", "bus", "r_ohm", "x_ohm", *_PARTS):
                element[field] = value  # so that it is not reported as missing too
    if own:
        more = ", ..." if len(own) > 10 else ""
        notes.append(f"keys that are kept but not used: {', '.join(map(quoted, list(own)[:10]))}{more}")


def _take_out_own_values(element: dict[str, Any], model: type[BaseModel], notes: list[str]) -> Iterator[str]:
    for key, types in _DESCRIPTIVE.items():
        if key in element and key in _KEYS[model] and type(element[key]) not in types:
            yield from [] if element.pop(key) is None else [key]
    if "remote" in _KEYS[model] and not isinstance(element.get("remote", True), bool):
        note = f'"remote" is {quoted(element["remote"])}, neither true nor false, and taken as false'
        notes += [note] if note not in notes[-10:] and len(notes) < 10 else []
        element["remote"] = False


@lru_cache(maxsize=1024)
def meant(key: str, model: type[BaseModel]) -> str | None:
    """The field that an unknown key was probably meant to be."""
    typed = re.sub(r"[\W_]", "", key[:40].casefold())
    own_too = set() if model is Document else {*_DESCRIPTIVE, *_YOUNG, *["rating_a"] * (model is Switch)}
    fields = {field: field.replace("_", "") for field in sorted(_KEYS[model] - own_too)}
    for field, plain in fields.items():
        stem = _UNITS.sub("", plain)
        if typed in (plain, stem) or _UNITS.sub("", typed) == stem or typed in _OTHER_WORDS.get(field, ()):
            return field
    for field, plain in fields.items():
        if len(plain) > 3 and _slips(typed, plain) <= (2 if len(plain) > 7 else 1):
            return field
    return None


def _slips(typed: str, word: str) -> int:
    """How many letters are wrong, missing, extra or swapped, counted up to three."""

    def within(a: str, b: str, slips: int) -> bool:
        while a and b and a[0] == b[0]:
            a, b = a[1:], b[1:]
        if a == b or slips == 0:
            return a == b
        rests = [(a[1:], b[1:]), (a[1:], b), (a, b[1:]), (a[1:2] + a[:1] + a[2:], b)]
        return any(within(x, y, slips - 1) for x, y in rests)

    return next((slips for slips in range(3) if within(typed, word, slips)), 3)


def _owner(data: Any, place: Place) -> str:
    """Name the element at a place, as in `branch "L7", switch "S1": `."""
    names = []
    for before, key in zip(("", *place), place, strict=False):
        data = data[key]
        if isinstance(key, int):
            kind = _PARTS[str(before)].__name__.lower()
            label = data.get("bus" if kind == "source" else "id") if isinstance(data, dict) else None
            if isinstance(label, str | int) and label != "":
                names.append(f"{'source at bus' if kind == 'source' else kind} {quoted(str(label))}")
            else:
                names.append(f"{kind} number {key + 1}")
        elif key == "transformer":
            names.append(key)
    return ", ".join(names) + ": " if names else ""


def _describe(data: dict[str, Any], fault: ErrorDetails) -> str:
    place, value = fault["loc"], fault["input"]
    if place == ("format",) and fault["type"] != "missing":
        return f'"format" is {quoted(value)}, and this version of sda reads format 1 (a number)'
    field = f"{quoted(place[-1])} " if isinstance(place[-1], str) else ""
    owner = _owner(data, place[:-1] if field else place)
    if fault["type"] == "missing":
        return f"{owner}{field}is missing"
    if bound := {"greater_than_equal": "ge", "less_than_equal": "le"}.get(fault["type"]):
        side = "least" if bound == "ge" else "most"
        return f"{owner}{field}must be at {side} {fault['ctx'][bound]:g}, not {quoted(value)}"
    expected = _EXPECTED.get(fault["type"]) or re.sub(r"^\w+ should", "must", fault["msg"])
    return f"{owner}{field}{expected}" + ("" if value in ("", []) else f", not {quoted(value)}")


def _with_stand_ins(data: dict[str, Any], faults: list[ErrorDetails]) -> Document | None:
    """The grid without its faulty figures, or None if the faults leave its topology in doubt."""
    for fault in faults:
        *way, key = fault["loc"]
        if isinstance(key, int) or key in ("closed", "dark", "switchable", "load_break", *_PARTS):
            return None
        element: Any = data
        for step in way:
            element = element[step]
        element.pop(key, None)
        if key in _STAND_INS:
            element[key] = _STAND_INS[key]
    try:
        return Document.model_validate(data)
    except ValidationError:
        return None
