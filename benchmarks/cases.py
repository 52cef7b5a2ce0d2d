"""The grids that the benchmarks run on."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from sda_daemon.formats.build import build
from sda_daemon.formats.schema import Document
from sda_daemon.grid import Network


@dataclass(frozen=True)
class BenchmarkGrid:
    """One grid twice: as a file's content for other tools, and as our network."""

    document: dict[str, Any]
    network: Network

    @classmethod
    def of(cls, document: dict[str, Any]) -> Self:
        return cls(document, build(Document.model_validate(document)))

    @classmethod
    def read(cls, folder: Path, name: str) -> Self:
        path = folder / f"{name}.json"
        if not path.exists():
            raise SystemExit(
                f"error: there is no {path}; name the folder of the benchmark grids with --cases"
            )
        return cls.of(json.loads(path.read_text()))

    def at_load(self, share: float) -> Self:
        """Every load scaled, and the lower voltage limit lifted so that loss alone ranks the states."""
        buses = [
            bus | {key: bus.get(key, 0) * share for key in ("p_kw", "q_kvar")}
            for bus in self.document["buses"]
        ]
        return self.of(self.document | {"buses": buses, "v_min_pu": 0.5})
