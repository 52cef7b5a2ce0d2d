"""Buses, and what is connected to them.

A bus is a connectivity node in a node-breaker model, and a topological node in a bus-branch one.
"""

from collections import defaultdict
from contextlib import suppress
from typing import Any

from sda_daemon.errors import InputError
from sda_daemon.formats.cgmes.model import Item, Model
from sda_daemon.formats.draft import Draft, islands


class Wiring:
    """Adds the buses to the draft when it is made."""

    def __init__(self, model: Model, draft: Draft) -> None:
        self.model, self.draft = model, draft
        self._terminals = model.grouped("ConductingEquipment", "Terminal")
        for terminals in self._terminals.values():
            terminals.sort(key=lambda terminal: terminal.fields.get("sequenceNumber", ""))
        self._nodes: dict[str, Item] = {}  # by terminal
        # A boundary may have both kinds of node, and the model that meets it only one.
        whole = {t.fields.get("TopologicalNode") for t in model.all("Terminal") if not self.is_detailed(t)}
        for terminal in model.all("Terminal"):
            kind = "ConnectivityNode" if self.is_detailed(terminal) else "TopologicalNode"
            if (id_ := terminal.fields.get(kind)) is not None:
                node = model.items.get(id_) or Item(kind, id_, {})  # of a boundary that was not given
                is_merged = node.fields.get("TopologicalNode", "") in whole
                self._nodes[terminal.key] = (is_merged and model.linked(node, "TopologicalNode")) or node
        self.nodes = list({node.key: node for node in self._nodes.values()}.values())
        self._add_buses()
        draft.settle()
        self._place_buses()

    @property
    def equipment(self) -> list[Item]:
        """All that has a terminal."""
        return [self.model.items[id_] for id_ in self._terminals if id_ in self.model.items]

    def is_detailed(self, terminal: Item) -> bool:
        return "ConnectivityNode" in terminal.fields

    def terminals(self, item: Item, count: int | None = None) -> list[Item]:
        found = self._terminals.get(item.key, [])
        if count is not None and len(found) != count:
            raise InputError(f"{item} has {len(found)} terminals, and needs {count}")
        return found

    def node(self, terminal: Item | None) -> Item | None:
        return terminal and self._nodes.get(terminal.key)

    def bus(self, terminal: Item) -> dict[str, Any]:
        if (node := self.node(terminal)) is None:
            owner = self.model.linked(terminal, "ConductingEquipment") or terminal
            raise InputError(f"{owner} has a terminal at no node; add the topology (TP)")
        return self.draft.bus(node.key)

    def containers(self, node: Item) -> list[Item]:
        """Its bay, voltage level and substation, or its line."""
        found = [self.model.linked(node, "ConnectivityNodeContainer")]
        for column in ("VoltageLevel", "Substation"):
            found.append(self.model.linked(found[-1], column) or found[-1])
        return [each for each in found if each]

    def _add_buses(self) -> None:
        model, nodes = self.model, {node.key: node for node in self.nodes}
        witnesses: dict[str, list[Item | None]] = {
            id_: [node, *self.containers(node), model.linked(node, "TopologicalNode")]
            for id_, node in nodes.items()
        }
        for end in model.all("PowerTransformerEnd"):
            if node := self.node(model.linked(end, "Terminal")):
                witnesses[node.key].append(end)
        links, names = [], dict[str, Any]()
        for item in self.equipment:
            ends = [node.key for terminal in self._terminals[item.key] if (node := self.node(terminal))]
            for id_ in ends if item.table != "PowerTransformer" else ():
                witnesses[id_].append(item)
                links.append((ends[0], id_))
                names |= {id_: item.get("name")} if item.table == "BusbarSection" else {}
        bases = {
            id_: next(filter(None, (model.linked(each, "BaseVoltage") for each in found)), None)
            for id_, found in witnesses.items()
        }
        index = {id_: n for n, id_ in enumerate(nodes)}
        level = islands(len(nodes), [(index[a], index[b]) for a, b in links]).tolist()
        stated = {level[index[id_]]: bases[id_] for id_ in sorted(nodes, reverse=True) if bases[id_]}
        for id_, node in nodes.items():
            with self.draft.element(node):
                if (base := bases[id_] or stated.get(level[index[id_]])) is None:
                    raise InputError(f"{node} has no base voltage; add the boundary files, if it has any")
                bus = self.draft.add_bus(id_, base.positive("nominalVoltage"))
                bus["name"] = names.get(id_) or node.get("name")

    def _place_buses(self) -> None:
        """By geography, or else by a diagram: where its own equipment is, or its station, or a line's end."""
        paths = self._paths("Location", "PowerSystemResources", "PositionPoint") or self._paths(
            "DiagramObject", "IdentifiedObject", "DiagramObjectPoint"
        )
        places: dict[str, list[tuple[float, float]]] = defaultdict(list)
        for node in self.nodes if paths else ():
            places[node.key] += [
                paths[each.key][0] for each in (node, *self.containers(node)) if each.key in paths
            ]
        for item in (item for item in self.equipment if item.key in paths):
            for terminal, at in zip(self.terminals(item), (0, -1), strict=False):
                if end := self.node(terminal):
                    places[end.key].insert(0 if item.table == "BusbarSection" else 9, paths[item.key][at])
        for id_, found in places.items():
            self.draft.bus(id_).update(zip("xy", found[0] if found else (), strict=False))

    def _paths(self, kind: str, owner: str, point_kind: str) -> dict[str, list[tuple[float, float]]]:
        owners = {each.key: each.fields.get(owner, "") for each in self.model.all(kind)}
        owners |= {item.fields[kind]: item.key for item in self.equipment if kind in item.fields}
        paths = {}
        for id_, points in self.model.grouped(kind, point_kind).items():
            with suppress(InputError, KeyError):  # we can draw without it
                points.sort(key=lambda point: point.number("sequenceNumber", 0.0))
                paths[owners[id_]] = [
                    (p.number("xPosition"), p.number("yPosition")) for p in (points[0], points[-1])
                ]
        return paths


def is_on(item: Item, *terminals: Item) -> bool:
    """Whether it is in service, and connected at these terminals."""
    in_service = item.flag("inService", item.flag("normallyInService"))
    return in_service and all(terminal.flag("connected") for terminal in terminals)
