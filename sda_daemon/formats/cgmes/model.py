"""CIM's RDF/XML as objects. The profiles each say something of an object, and all of it is put together."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple
from xml.parsers import expat
from xml.sax.saxutils import quoteattr

from sda_daemon.errors import InputError
from sda_daemon.formats.cgmes.archive import Member
from sda_daemon.formats.jsontext import quoted
from sda_daemon.formats.reading import naming
from sda_daemon.formats.row import Row

MAX_OBJECTS = 2_000_000
MAX_DEPTH = 12

_RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
_ID, _ABOUT, _RESOURCE = (f"{_RDF} {name}" for name in ("ID", "about", "resource"))
_STATES = {"open": "Switch.open", "connected": "ACDCTerminal.connected"}
_REMARKS = ("name", "description", "shortName")
_WORDS = {"true": True, "false": False, "nan": None}


class Item(Row):
    """An object, with its class as `table` and its mRID as `key`. A field has its name without the class."""

    __slots__ = ()

    def get(self, column: str) -> Any:
        text = self.fields.get(column)
        if text is None or column in _REMARKS:
            return text
        try:
            return _WORDS[word] if (word := text.lower()) in _WORDS else float(text)
        except ValueError:
            return text

    def kind(self, column: str) -> str:
        """The value of an enumeration, such as "voltage"."""
        return str(self.fields.get(column, "")).rpartition(".")[2]


class _Span(NamedTuple):
    file: Member
    start: int
    end: int


class Model:
    def __init__(self, files: Mapping[Member, bytes]) -> None:
        self.items: dict[str, Item] = {}
        self.profiles: dict[Member, str] = defaultdict(str)  # all that each file's header names
        self._files = files
        self._states: dict[tuple[str, str], _Span] = {}
        self._ends: dict[Member, tuple[int, str]] = {}  # where the root closes, and CIM's namespace
        for member, xml in files.items():
            with naming("/".join(member) or "the XML"):
                self._parse(member, xml)
        self._by_class: dict[str, list[Item]] = defaultdict(list)
        for item in self.items.values():
            self._by_class[item.table].append(item)

    @property
    def hypotheses(self) -> list[Member]:
        return [member for member, named in self.profiles.items() if "SteadyStateHypothesis" in named]

    def all(self, *classes: str) -> Iterator[Item]:
        for name in classes:
            yield from self._by_class.get(name, ())

    def linked(self, item: Item | None, column: str) -> Item | None:
        """The object that a field points to, if the model has it."""
        return item and self.items.get(item.fields.get(column, ""))

    def grouped(self, column: str, *classes: str) -> dict[str, list[Item]]:
        """The objects of these classes, by the mRID that a field of theirs points to."""
        groups = defaultdict(list)
        for item in self.all(*classes):
            groups[item.fields.get(column, "")].append(item)
        return groups

    def with_states(self, states: Mapping[tuple[str, str], bool]) -> dict[Member, bytes]:
        """The files that change if these fields are set. One that no file states goes into the hypothesis."""
        splices: dict[Member, list[tuple[int, int, str]]] = defaultdict(list)
        for (id_, field), value in states.items():
            text, item = str(value).lower(), self.items[id_]
            if span := self._states.get((id_, field)):
                splices[span.file].append((span.start, span.end, text))
                continue
            at, cim = self._ends[self.hypotheses[0]]
            start = f'cim:{item.table} xmlns:cim={quoteattr(cim)} xmlns:rdf="{_RDF}"'
            stated = f"<cim:{_STATES[field]}>{text}</cim:{_STATES[field]}>"
            new = f"<{start} rdf:about={quoteattr(item.fields['#'])}>{stated}</cim:{item.table}>\n"
            splices[self.hypotheses[0]].append((at, at, new))
        changed = {member: bytearray(self._files[member]) for member in splices}
        for member, xml in changed.items():
            if b"\0" in xml[:4]:
                raise InputError(f"{'/'.join(member)} is not in UTF-8, as CGMES asks, and cannot be written")
            for start_at, end_at, new in sorted(splices[member], reverse=True):
                xml[start_at:end_at] = new.encode()
        return {member: bytes(xml) for member, xml in changed.items()}

    def _parse(self, member: Member, xml: bytes) -> None:
        parser = expat.ParserCreate(namespace_separator=" ")
        parser.buffer_text = True
        depth, cim, texts = 0, "", list[str]()
        item, fields = Item("", "", {}), dict[str, Any]()

        def start(tag: str, attributes: dict[str, str]) -> None:
            nonlocal depth, cim, item, fields
            depth += 1
            if depth == 3 and _RESOURCE in attributes:
                fields[_field(tag)] = _mrid(attributes[_RESOURCE])
            elif depth == 2:
                item, fields = self._item(tag[tag.rfind(" ") + 1 :], attributes), {}
                cim = cim or tag.partition(" ")[0] * ("iec.ch" in tag and "CIM" in tag)
            elif depth > MAX_DEPTH:
                raise InputError(f"line {parser.CurrentLineNumber}: nested deeper than {MAX_DEPTH} levels")
            texts.clear()

        def end(tag: str) -> None:
            nonlocal depth
            depth -= 1
            if depth == 2 and texts and (value := "".join(texts).strip()):
                fields[key := _field(tag)] = value
                if key in _STATES:
                    at = parser.CurrentByteIndex
                    self._states[item.key, key] = _Span(member, xml.rfind(b">", 0, at) + 1, at)
                elif key == "profile" and item.table == "FullModel":
                    self.profiles[member] += value
            elif depth == 1:
                if not item.fields.keys().isdisjoint(fields):
                    _check_agreement(item, Item("", "", fields))
                item.fields.update(fields)
            elif depth == 0:
                self._ends[member] = parser.CurrentByteIndex, cim

        def refuse_doctype(*_: object) -> None:
            raise InputError(f"line {parser.CurrentLineNumber}: a DOCTYPE and its entities are not allowed")

        parser.StartElementHandler, parser.EndElementHandler = start, end
        parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = texts.append, refuse_doctype
        try:
            parser.Parse(xml, True)
        except InputError:
            raise
        except (expat.ExpatError, LookupError, ValueError) as error:
            raise InputError(f"not valid XML: {error}") from None
        # Or the model would outlive its use in a cycle, and set off full collections of garbage.
        parser.StartElementHandler = parser.EndElementHandler = parser.StartDoctypeDeclHandler = None

    def _item(self, name: str, attributes: dict[str, str]) -> Item:
        if name == "DifferenceModel":
            raise InputError("this is a difference model; export the full one")
        if len(self.items) >= MAX_OBJECTS:
            raise InputError(f"the model has more than the limit of {MAX_OBJECTS:,} objects")
        reference = f"#{attributes[_ID]}" if _ID in attributes else attributes.get(_ABOUT, "")
        known = self.items.get(id_ := _mrid(reference))
        # Another profile may call an object by a class that its own is derived from.
        if known is None or _ID in attributes or known.table == "Equipment":
            self.items[id_] = known = Item(name, id_, known.fields if known else {"#": reference})
        return known


def _check_agreement(item: Item, more: Item) -> None:
    for key in item.fields.keys() & more.fields.keys() if item.key and item.table != "FullModel" else ():
        if key not in _REMARKS and item.get(key) != more.get(key):
            raise InputError(
                f"{item}: {key} is {quoted(more.fields[key])} here, and {quoted(item.fields[key])} before; "
                "give one version of each profile"
            )


@lru_cache(maxsize=4096)
def _field(tag: str) -> str:
    return tag.rpartition(".")[2]


def _mrid(reference: str) -> str:
    return reference.rpartition("#")[2].removeprefix("urn:uuid:").removeprefix("_")
