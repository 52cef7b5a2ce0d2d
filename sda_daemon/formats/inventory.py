"""A document field by field. A column is checked and turned into an array far faster than its elements."""

from collections.abc import Sequence
from functools import cache, cached_property
from itertools import chain, repeat
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, TypeAdapter
from pydantic.fields import FieldInfo

from sda_daemon.formats.schema import Branch, Bus, Document, Switch, Transformer


@cache
def fields_by_key(model: type[BaseModel]) -> dict[str, FieldInfo]:
    return {field.alias or name: field for name, field in model.model_fields.items()}


@cache
def _checker(model: type[BaseModel], key: str) -> TypeAdapter[list[Any]]:
    kind = fields_by_key(model)[key].rebuild_annotation()
    kind = {"switches": list[Any], "transformer": dict | None}.get(key, kind)  # their parts have columns too
    return TypeAdapter(list[kind], config=model.model_config)  # type: ignore[valid-type]


class Elements:
    """The elements of one kind, by the keys of the network file."""

    def __init__(self, model: type[BaseModel], rows: Sequence[Any], *, check: bool) -> None:
        self._fields, self._size = fields_by_key(model), len(rows)
        keys = set().union(*rows) | {key for key, field in self._fields.items() if field.is_required()}
        self._stated: dict[str, list[Any]] = {}
        for key in keys:
            values = list(map(dict.get, rows, repeat(key), repeat(self._fields[key].default)))
            self._stated[key] = _checker(model, key).validate_python(values) if check else values

    def __len__(self) -> int:
        return self._size

    def __contains__(self, key: str) -> bool:
        """Whether any element states it."""
        return key in self._stated

    def __getitem__(self, key: str) -> list[Any]:
        return self._stated[key] if key in self else [self._default(key)] * self._size

    def array(self, key: str, dtype: type = float, absent: float = np.nan) -> NDArray[Any]:
        """A column of figures or flags, with `absent` for each that has no value and no default."""
        values = self._stated.get(key, ())
        if not values or (values[0] is None and values.count(None) == len(values)):
            return np.full(self._size, absent if (default := self._default(key)) is None else default, dtype)
        figures = np.array(values, float)
        return np.where(np.isnan(figures), absent, figures).astype(dtype)

    def _default(self, key: str) -> Any:
        return self._fields[key].default if key in self._fields and self._size else None


class Inventory:
    """What a network is built from. The switches and the transformers are those of the branches, in order."""

    def __init__(self, data: dict[str, Any], document: Document | None = None) -> None:
        """Raise a LookupError, TypeError or ValueError unless `data` is a document just as it stands."""
        check, self._data = document is None, data
        self.buses, self.branches = (
            Elements(model, data[key], check=check) for model, key in ((Bus, "buses"), (Branch, "branches"))
        )
        # Its lists of buses and branches are not to be used.
        self.head = document or Document.model_validate(
            data | {"buses": data["buses"][:1], "branches": data["branches"][:0]}
        )
        switches, units = self.branches["switches"], self.branches["transformer"]
        self.switches = Elements(Switch, list(chain.from_iterable(switches)), check=check)
        self.transformers = Elements(Transformer, [unit for unit in units if unit is not None], check=check)
        self.line_of_switch = np.repeat(np.arange(len(switches)), np.fromiter(map(len, switches), np.int64))
        self.is_transformer = np.array([unit is not None for unit in units], bool)

    @classmethod
    def of(cls, document: Document) -> Self:
        inventory = cls(document.model_dump(by_alias=True, exclude_unset=True), document)
        inventory.document = document
        return inventory

    @cached_property
    def document(self) -> Document:
        """The same, element by element."""
        return Document.model_validate(self._data)
