"""A TOML file becomes a model, or an error that names the file, the key and the cause."""

import difflib
import json
import os
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, TypeVar

from pydantic import AfterValidator, BaseModel, ValidationError, ValidationInfo
from pydantic_core import ErrorDetails

from sda_daemon.errors import InputError
from sda_daemon.formats.files import decode, read_bytes

MAX_CONFIG_BYTES = 1_000_000

_Model = TypeVar("_Model", bound=BaseModel)
_EXPECTED = {
    "float_type": "must be a number, without quotes",
    "int_type": "must be a whole number",
    "model_type": "must be a table",
    "path_type": "must be a path, in quotes",
    "string_type": "must be text, in quotes",
    "tuple_type": "must be a list",
}


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    if "\0" in str(path):
        raise ValueError("a path cannot hold a NUL character")
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / path


def _credential_first(path: Path, info: ValidationInfo) -> Path:
    beside = _beside_config(path, info)
    credentials = os.environ.get("CREDENTIALS_DIRECTORY")
    if credentials and not path.is_absolute() and Path(credentials, path.name).is_file():
        return Path(credentials, path.name)
    return beside


ConfigPath = Annotated[Path, AfterValidator(_beside_config)]
"""A path relative to the config file."""

SecretPath = Annotated[Path, AfterValidator(_credential_first)]
"""The same, unless systemd passes a credential with the file's name."""


def read_toml(path: Path, model: type[_Model]) -> _Model:
    """Read and check a file. Paths in it are relative to its folder."""
    text = decode(read_bytes(path, MAX_CONFIG_BYTES)).text
    try:
        table = tomllib.loads(re.sub(r"\r\n?", "\n", text))
    except RecursionError:
        raise InputError(f"{path}: nested too deeply") from None
    except ValueError as error:
        hint = "; write a path with / or in 'single quotes'" if re.search("hex|'\\\\'", str(error)) else ""
        raise InputError(f"{path}: not valid TOML: {error}{hint}") from None
    try:
        return model.model_validate(table, context={"folder": path.absolute().parent})
    except ValidationError as error:
        # A misspelt key also shows as a missing one, and is the better thing to name.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError(f"{path}: {_describe(fault, model)}" for fault in faults) from None


def _describe(fault: ErrorDetails, model: type[BaseModel]) -> str:
    key = ".".join(map(str, fault["loc"]))
    match fault["type"]:
        case "missing":
            return f"{key} is missing"
        case "extra_forbidden":
            return f"{key} is not a setting{_suggestion(key, model)}"
        case "value_error":  # our own words; the value is left out, as a URL may hold a password
            return f"{key}: {fault['ctx']['error']}".removeprefix(": ")
    expected = _EXPECTED.get(fault["type"]) or re.sub(r"^\w+ should", "must", fault["msg"])
    shown = json.dumps(fault["input"], default=str, ensure_ascii=False)[:60]
    return f"{key} {expected}" + ("" if "@" in shown else f", not {shown}")


def _suggestion(key: str, model: type[BaseModel]) -> str:
    known, name = list(_keys(model)), key.rpartition(".")[2].lower()
    for other in known:
        table, _, last = other.rpartition(".")
        if last == name and other != key.lower():
            return f"; it belongs {f'under [{table}]' if table else 'above the first table'}"
    close = difflib.get_close_matches(key.lower()[:100], known, n=1, cutoff=0.75)
    return f"; did you mean {close[0]}?" if close else ""


def _keys(model: type[BaseModel]) -> Iterator[str]:
    for name, field in model.model_fields.items():
        yield name
        if isinstance(field.default, BaseModel):
            yield from (f"{name}.{inner}" for inner in _keys(type(field.default)))
