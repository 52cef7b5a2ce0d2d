"""Everything that is wrong with a grid's file, at once.

One fault hides the next: no island can be found while a branch ends nowhere. So each round
of problems is followed by a rough repair, and the repaired grid is examined again.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from sda_daemon.errors import InputError
from sda_daemon.formats.breaches import breaches
from sda_daemon.formats.build import build
from sda_daemon.formats.detect import read
from sda_daemon.formats.inventory import Inventory
from sda_daemon.formats.plausibility import doubts
from sda_daemon.formats.reading import FaultyDocument
from sda_daemon.formats.schema import Branch, Document, Transformer
from sda_daemon.grid import Flow, Network, power_flow
from sda_daemon.grid.protection import Protection

_STAND_IN_KV = 20.0


@dataclass
class Findings:
    """Problems keep a grid from being used, and warnings do not."""

    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    network: Network | None = None
    flow: Flow | None = None


def check(path: Path, encoding: str | None = None) -> Findings:
    """Examine a grid in any format."""
    findings = Findings()
    network: Network | None = None
    try:
        reading = read(path, encoding)
        findings.warnings = list(reading.notes)
        network = reading.three_phase or _built(reading.inventory, findings.problems)
    except InputError as error:
        findings.problems = [text.removeprefix(f"{path}: ") for text in error.problems]
        if isinstance(error, FaultyDocument) and error.rest:
            network = _built(Inventory.of(error.rest), findings.problems)
    if network is not None:
        findings.warnings += [*network.notes, *doubts(network)]
        if not findings.problems:
            _examine(network, findings)
    return findings


def _built(grid: Inventory, problems: list[str]) -> Network | None:
    document = None
    for repair in (_with_sound_references, _with_islands_dark):
        try:
            return build(grid)
        except InputError as error:
            problems += [text for text in error.problems if text not in problems]
        grid = Inventory.of(document := repair(document or grid.document()))
    with suppress(InputError):
        return build(grid) if grid.head.sources else None
    return None


def _examine(network: Network, findings: Findings) -> None:
    findings.network, findings.flow = network, power_flow(network).confirmed()
    if not findings.flow.converged:
        findings.problems.append("the power flow of the normal state does not converge: check the units")
    passed = list(breaches(findings.flow))
    if protection := Protection.of(network):
        passed += protection.breaches(network.closed)
    findings.warnings += [f"in the normal state, {breach}" for breach in passed]


def _with_sound_references(document: Document) -> Document:
    buses = {
        bus.id: bus.model_copy(update={"v_min_pu": None, "v_max_pu": None})
        for bus in reversed(document.buses)
    }
    sources = {source.bus: source for source in document.sources if source.bus in buses}
    base_kv = document.base_kv or next((bus.base_kv for bus in buses.values() if bus.base_kv), _STAND_IN_KV)
    sound = {
        "base_kv": base_kv,
        "v_min_pu": 0.9,
        "v_max_pu": 1.1,
        "sources": list(sources.values()),
        "buses": [
            bus.model_copy(update={"dark": bus.dark or not sources}) for bus in reversed(buses.values())
        ],
        "branches": list(
            _sound_branches(document, {id_: bus.base_kv or base_kv for id_, bus in buses.items()})
        ),
    }
    return document.model_copy(update=sound)


def _sound_branches(document: Document, base_kv: dict[str, float]) -> Iterator[Branch]:
    seen: dict[str, int] = {}

    def unique(id_: str) -> dict[str, object]:
        seen[id_] = seen.get(id_, 0) + 1
        return {"id": id_ if seen[id_] == 1 else f"{id_} (number {seen[id_]})"}

    for branch in document.branches:
        if branch.from_bus != branch.to_bus and branch.from_bus in base_kv and branch.to_bus in base_kv:
            sound = unique(branch.id) | {
                "switches": [s.model_copy(update=unique(s.id)) for s in branch.switches]
            }
            sound["r_ohm"] = abs(branch.r_ohm)
            if base_kv[branch.from_bus] != base_kv[branch.to_bus]:
                sound["transformer"] = branch.transformer or Transformer()
            yield branch.model_copy(update=sound)


def _with_islands_dark(document: Document) -> Document:
    return document.model_copy(
        update={"buses": [bus.model_copy(update={"dark": True}) for bus in document.buses]}
    )
