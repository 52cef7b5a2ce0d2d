"""MATPOWER's `.m` files, read without running them.

A statement is a table, a sum that the calculator can do, or a reason to refuse the file.
"""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from sda_daemon.errors import InputError
from sda_daemon.formats.files import Text
from sda_daemon.formats.jsontext import quoted, splice
from sda_daemon.formats.matpower.arithmetic import Calculator
from sda_daemon.formats.matpower.case import COLUMNS, NO_BEARING, READ, STATUS_COLUMN, Case
from sda_daemon.grid.network import Floats

MAX_STATEMENTS = 20_000

_SIGNATURE = re.compile(r"^[ \t]*(function\b[^\n=]*=|\w+\.(baseMVA|bus|branch)[ \t]*=)", re.MULTILINE)
_NOT_CODE = re.compile(
    r"(?P<block>^[ \t]*%\{[ \t\r]*$(?s:.*?)(?:^[ \t]*%\}[ \t\r]*$|\Z))"
    r"|(?P<text>(?<![\w)\]}.'])'(?:[^'\r\n]|'')*'|\"[^\"\r\n]*\")"
    r"|[%#][^\r\n]*|\.\.\.[^\r\n]*(?:\r\n?|\n)?",
    re.MULTILINE,
)
_STRUCTURE = re.compile(r"[\[\](){};,\r\n]")
_BRACKET = re.compile(r"[\[\](){}]")
_ROW = re.compile(r"[^;\r\n]+")
_ITEM = re.compile(r"[^\s,]+")
_TEXT = re.compile(r"'[^']*'")
_PER_PHASE = (
    "base voltages are divided by sqrt(3), so the case seems to be stated per phase; "
    "as in MATPOWER, loads and losses are then those of one phase, a third of the total"
)
_INDEX_FUNCTIONS = {
    "idx_bus": [1, 2, 3, 4, *range(1, 18)],
    "idx_gen": [*range(1, 11), *range(22, 26), *range(11, 22)],
    "idx_brch": [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
}


class _Statement(NamedTuple):
    start: int
    text: str


def is_case(text: str) -> bool:
    """Whether the text is MATLAB code."""
    return _SIGNATURE.search(text.replace("\r", "\n")) is not None


def read(source: Text) -> Case:
    """Return the matrices as they stand at the end of the file."""
    if not re.search(r"\bbus\b\s*=|\bloadcase\b", source.text):
        raise InputError("MATLAB code, but not a MATPOWER case: it has no table of buses")
    script = _Script(source.text)

    def with_status(status: Mapping[int, bool]) -> bytes:
        cells = script.status_cells()
        stated = len(cells) == len(script.fields["branch"])
        text = splice(source.text, [(*cells[row], str(int(on))) for row, on in status.items() if stated])
        column = _Script(text).fields["branch"][:, STATUS_COLUMN]
        wanted = [
            status.get(row, was != 0) for row, was in enumerate(script.fields["branch"][:, STATUS_COLUMN])
        ]
        if (column != 0).tolist() != wanted:
            raise InputError("a statement sets BR_STATUS, so no state can be saved in the table")
        return source.encode(text)

    is_per_phase = re.search(r"/ *sqrt\( *3 *\)", script.tables.get("bus", _Statement(0, "")).text)
    return Case(script.fields, with_status, (_PER_PHASE,) if is_per_phase else (), script.texts)


class _Script:
    def __init__(self, text: str) -> None:
        self._text = text
        self._calculator = Calculator()
        self._prefix = "mpc."
        self.tables: dict[str, _Statement] = {}
        self.texts: dict[str, list[str]] = {}
        for table in ("bus", "gen", "branch"):
            self._define(COLUMNS[table], range(1, 30))
        for number, statement in enumerate(self._statements(_NOT_CODE.sub(_blank, text))):
            try:
                if number >= MAX_STATEMENTS:
                    raise ValueError(f"the limit is {MAX_STATEMENTS:,} statements")
                if statement.text == "return" or (number and re.match(r"function\b", statement.text)):
                    break  # no `if` is followed and no function called, so the rest is never run
                self._follow(statement, number)
            except InputError:
                raise
            except (ValueError, IndexError) as error:
                shown = quoted(" ".join(statement.text[:400].split()))
                cause = error if isinstance(error, ValueError) else "it ends too early"
                raise InputError(
                    f"{self._line(statement.start)}: cannot follow {shown}: {cause}; "
                    "sda runs no code, so load the case in MATPOWER and write it out with savecase"
                ) from None
        values = self._calculator.values.items()
        self.fields = {
            name.removeprefix(self._prefix): v
            for name, v in values
            if name.startswith(self._prefix) and (self._prefix or name in READ)
        }

    def status_cells(self) -> list[tuple[int, int]]:
        """Where each row of the branch table has its status in the text."""
        table = self.tables.get("branch", _Statement(0, ""))
        rows = (list(_ITEM.finditer(table.text, *row.span())) for row in _ROW.finditer(table.text))
        cells = (row[STATUS_COLUMN] for row in rows if len(row) > STATUS_COLUMN)
        return [(table.start + cell.start(), table.start + cell.end()) for cell in cells]

    def _line(self, position: int) -> str:
        return f"line {len((self._text[:position] + '.').splitlines())}"

    def _define(self, names: list[str], numbers: range | list[int]) -> None:
        for name, number in zip(names, numbers, strict=False):
            self._calculator.values[name] = np.array([[float(number)]])

    def _statements(self, code: str) -> Iterator[_Statement]:
        start = at = depth = 0
        code += "\n"
        while mark := (_BRACKET if depth else _STRUCTURE).search(code, at):
            at = mark.end()
            depth += (mark[0] in "[({") - (mark[0] in "])}")
            if depth < 0:
                raise InputError(f"{self._line(mark.start())}: {mark[0]} closes nothing")
            if mark[0] in ";,\r\n":
                if text := code[start : mark.start()].lstrip():
                    yield _Statement(mark.start() - len(text), text.rstrip())
                start = at
        if depth:
            opening = len(code) - len(code[start:].lstrip())
            raise InputError(f"{self._line(opening)}: a bracket is never closed; is the file cut short?")

    def _follow(self, statement: _Statement, number: int) -> None:
        target, equals, value = (part.strip() for part in statement.text.partition("="))
        is_field = self._prefix and target.startswith(self._prefix)
        field = re.split(r"\W", target.removeprefix(self._prefix))[0] if is_field else None
        if number == 0 and (header := re.match(r"function\b\s*\[?\s*(\w+)\s*(,?)", target)):
            self._prefix = "" if header[2] else f"{header[1]}."  # version 1 returns the matrices one by one
        elif target in ("define_constants", "end", "endfunction") and not equals:
            return
        elif not equals or re.match(r"(if|for|while|switch|function)\b", target):
            raise ValueError("it is no plain assignment")
        elif target.startswith("[") and value.removesuffix("()") in _INDEX_FUNCTIONS:
            self._define(_ITEM.findall(target.strip("[]")), _INDEX_FUNCTIONS[value.removesuffix("()")])
        elif field in NO_BEARING or (value[:1] in ("'", "{") and re.fullmatch(r"[\w.]+", target)):
            self._set_aside(target, field, statement)
        else:
            try:
                self._assign(statement, target, value)
            except (ValueError, IndexError):
                if not field or field in READ:
                    raise
                self._set_aside(self._prefix + field, field, statement)

    def _set_aside(self, target: str, field: str | None, statement: _Statement) -> None:
        """Keep only the texts of what is no matrix. A sum that needs it is refused."""
        self._calculator.values.pop(target, None)
        if field:
            spans = (found.span() for found in _TEXT.finditer(statement.text))
            texts = (
                self._text[statement.start + start + 1 : statement.start + end - 1] for start, end in spans
            )
            self.texts[field] = [text.replace("''", "'") for text in texts]

    def _assign(self, statement: _Statement, target: str, value: str) -> None:
        if re.fullmatch(r"\[[^\[\]]*\]", value) and re.fullmatch(r"[\w.]+", target):
            body = _Statement(statement.start + statement.text.index("[") + 1, value[1:-1])
            self._calculator.values[target] = self._matrix(target, body)
            self.tables[target.removeprefix(self._prefix)] = body
        else:
            self._calculator.assign(target, value)

    def _matrix(self, name: str, body: _Statement) -> Floats:
        rows: list[list[float]] = []
        for row in _ROW.finditer(body.text):
            try:
                items = row[0].replace(",", " ").split()
                if items and rows and len(items) != len(rows[0]):
                    raise ValueError(f"this row has {len(items)} columns, and the first has {len(rows[0])}")
                if items:
                    rows.append([self._number(item) for item in items])
            except ValueError as error:
                raise InputError(f"{self._line(body.start + row.start())}: in {name}, {error}") from None
        return np.array(rows, float, ndmin=2)

    def _number(self, item: str) -> float:
        try:
            return float(item)
        except ValueError:
            pass
        try:
            return float(self._calculator.value(item).item())
        except (ValueError, IndexError):
            raise ValueError(f"{quoted(item)} is not a number") from None


def _blank(match: re.Match[str]) -> str:
    """Blank out a comment, a continuation or the inside of a text, and keep every position."""
    return f"'{' ' * (len(match[0]) - 2)}'" if match["text"] else " " * len(match[0])
