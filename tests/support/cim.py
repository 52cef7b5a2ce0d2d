"""A small CGMES model: a transformer of three windings, a ring of cables at 20 kV, and a spur at 0.4 kV."""

import io
import zipfile
from collections import defaultdict

NAMESPACES = {"2.4.15": "http://iec.ch/TC57/2013/CIM-schema-cim16#", "3.0": "http://iec.ch/TC57/CIM100#"}
PROFILES = {
    "2.4.15": {
        "eq": "http://entsoe.eu/CIM/EquipmentCore/3/1",
        "ssh": "http://entsoe.eu/CIM/SteadyStateHypothesis/1/1",
        "tp": "http://entsoe.eu/CIM/Topology/4/1",
        "gl": "http://entsoe.eu/CIM/GeographicalLocation/2/1",
    },
    "3.0": {
        "eq": "http://iec.ch/TC57/ns/CIM/CoreEquipment-EU/3.0",
        "ssh": "http://iec.ch/TC57/ns/CIM/SteadyStateHypothesis-EU/3.0",
        "tp": "http://iec.ch/TC57/ns/CIM/Topology-EU/3.0",
        "gl": "http://iec.ch/TC57/ns/CIM/GeographicalLocation-EU/3.0",
    },
}


class Model:
    """A field's value that starts with # is an mRID, and one with ~ a member of an enumeration."""

    def __init__(self, version, detailed):
        self.version, self.detailed, self._text = version, detailed, defaultdict(str)

    def add(self, kind, id_, profile="eq", /, *, known=False, **fields):
        body = "" if known else f"<cim:IdentifiedObject.name>{id_.title()}</cim:IdentifiedObject.name>"
        for key, value in fields.items():
            tag, text = "cim:" + (key.replace("_", ".") if "_" in key else f"{kind}.{key}"), str(value)
            link = {"#": "#_", "~": NAMESPACES[self.version]}.get(text[0])
            body += f'<{tag} rdf:resource="{link}{text[1:]}"/>' if link else f"<{tag}>{text.lower()}</{tag}>"
        name = f'rdf:about="#_{id_}"' if known else f'rdf:ID="_{id_}"'
        self._text[profile] += f"<cim:{kind} {name}>{body}</cim:{kind}>\n"

    def state(self, kind, id_, **fields):
        self.add(kind, id_, "ssh", known=True, **fields)

    def node(self, id_, kv):
        level = f"#level{kv}"
        fields = {"BaseVoltage": f"#{kv}", "ConnectivityNodeContainer": level}
        self.add("TopologicalNode", f"t{id_}" if self.detailed else id_, "tp", **fields)
        if self.detailed:
            self.add("ConnectivityNode", id_, ConnectivityNodeContainer=level)
            self.add("ConnectivityNode", id_, "tp", known=True, TopologicalNode=f"#t{id_}")

    def equipment(self, kind, id_, nodes, state=(), connected=True, **fields):
        self.add(kind, id_, **fields)
        in_service = {"Equipment_inService": True} if self.version == "3.0" else {}
        if state or in_service:
            self.state(kind if state else "Equipment", id_, **dict(state), **in_service)
        for n, node in enumerate(nodes, start=1):
            at = {"ConnectivityNode": f"#{node}"} if self.detailed else {}
            self.add(
                "Terminal", f"{id_}.{n}", ConductingEquipment=f"#{id_}", ACDCTerminal_sequenceNumber=n, **at
            )
            self.state("Terminal", f"{id_}.{n}", ACDCTerminal_connected=connected)
            self.add(
                "Terminal", f"{id_}.{n}", "tp", known=True, TopologicalNode="#" + "t" * self.detailed + node
            )

    def limit(self, kind, terminal, value, rule):
        id_ = f"{terminal}{rule}"
        self.add("OperationalLimitSet", f"set{id_}", Terminal=f"#{terminal}")
        links = {
            "OperationalLimit_OperationalLimitSet": f"#set{id_}",
            "OperationalLimit_OperationalLimitType": f"#{rule}",
        }
        self.add(kind, id_, **links, **{"value" if self.version == "2.4.15" else "normalValue": value})

    def files(self):
        namespaces = (
            f'xmlns:cim="{NAMESPACES[self.version]}" xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" '
            'xmlns:md="http://iec.ch/TC57/61970-552/ModelDescription/1#"'
        )
        return {
            f"ring_{name}.xml": f'<?xml version="1.0" encoding="utf-8"?>\n<rdf:RDF {namespaces}>\n'
            f'<md:FullModel rdf:about="urn:uuid:{name}"><md:Model.profile>{profile}</md:Model.profile>'
            f"</md:FullModel>\n{self._text[name]}</rdf:RDF>"
            for name, profile in PROFILES[self.version].items()
        }


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


def ring(version="2.4.15", detailed=True):
    """Open at the far end from its best point. A `detailed` one has a switch at the start of each cable."""
    model = Model(version, detailed)
    model.add("Substation", "station")
    for kv in (110, 20, 10, 0.4):
        model.add("BaseVoltage", str(kv), nominalVoltage=kv)
        model.add("VoltageLevel", f"level{kv}", BaseVoltage=f"#{kv}", Substation="#station")
    for id_, kv in {"hv": 110, "a": 20, "b": 20, "c": 20, "d": 20, "ten": 10, "lv": 0.4}.items():
        model.node(id_, kv)
    for rule in ("patl", "tatl", "lowVoltage"):
        key = "limitType" if version == "2.4.15" else "kind"
        model.add("OperationalLimitType", rule, **{key: f"~LimitKind.{rule}"})
    model.add("RegulatingControl", "avr", mode="~RegulatingControlModeKind.voltage", Terminal="#grid.1")
    model.state("RegulatingControl", "avr", enabled=True, targetValue=112.2)
    state = {"p": 0, "q": 0, "referencePriority": 1, "RegulatingCondEq_controlEnabled": True}
    model.equipment(
        "ExternalNetworkInjection", "grid", ["hv"], state, RegulatingCondEq_RegulatingControl="#avr"
    )
    _transformer(
        model,
        "main",
        1,
        {"hv": (115, 40, 0.9, 35, 0), "a": (21, 25, 0.04, 0.2, 0), "ten": (10.5, 15, 0.02, 0.4, 5)},
    )
    _transformer(model, "kiosk", 2, {"c": (20, 0.63, 6, 25, 0), "lv": (0.4, 0.63, 0, 0, 5)})
    for (start, end), kind in {
        "ab": "Breaker",
        "bc": "LoadBreakSwitch",
        "cd": "LoadBreakSwitch",
        "ad": "Breaker",
    }.items():
        id_, is_open = start + end, start + end == "ad"
        if detailed:
            model.node(f"n{id_}", 20)
            model.equipment(
                kind,
                f"s{id_}",
                [start, f"n{id_}"],
                {"Switch_open": is_open},
                Switch_normalOpen=is_open,
                Switch_ratedCurrent=630,
            )
        figures = {"r": 0.9, "x": 0.5, "bch": 2e-4, "gch": 0, "Conductor_length": 3}
        model.equipment(
            "ACLineSegment",
            id_,
            [f"n{id_}" if detailed else start, end],
            (),
            detailed or not is_open,
            **figures,
        )
        model.limit("CurrentLimit", f"{id_}.2", 250, "patl")
        model.limit("CurrentLimit", f"{id_}.2", 100, "tatl")
    for kind, bus, mw in (
        ("ConformLoad", "b", 1.2),
        ("EnergyConsumer", "d", 2.5),
        ("NonConformLoad", "ten", 6),
        ("EnergyConsumer", "lv", 0.4),
    ):
        model.equipment(kind, f"load{bus}", [bus], {"EnergyConsumer_p": mw, "EnergyConsumer_q": mw / 3})
    model.equipment("EnergySource", "solar", ["c"], {"activePower": -0.3, "reactivePower": 0})
    bank = {
        "bPerSection": 1e-3,
        "gPerSection": 0,
        "ShuntCompensator_nomU": 20,
        "ShuntCompensator_maximumSections": 3,
    }
    model.equipment("LinearShuntCompensator", "bank", ["b"], {"ShuntCompensator_sections": 2}, **bank)
    model.limit("VoltageLimit", "loadd.1", 18.6, "lowVoltage")
    model.add("Location", "route", "gl", PowerSystemResources="#cd")
    for n in (2, 1):
        model.add(
            "PositionPoint", f"p{n}", "gl", Location="#route", sequenceNumber=n, xPosition=n, yPosition=50
        )
    return model


def _transformer(model, id_, tapped, ends):
    model.equipment("PowerTransformer", id_, list(ends))
    for n, (kv, mva, r, x, clock) in enumerate(ends.values(), start=1):
        idle_s = 0.001 * mva / kv**2 * (n == 1)
        plate = {
            "ratedU": kv,
            "ratedS": mva,
            "r": r,
            "x": x,
            "g": idle_s,
            "b": -2 * idle_s,
            "phaseAngleClock": clock,
        }
        links = {"TransformerEnd_endNumber": n, "TransformerEnd_Terminal": f"#{id_}.{n}"}
        model.add("PowerTransformerEnd", f"{id_}end{n}", PowerTransformer=f"#{id_}", **plate, **links)
    steps = {
        f"TapChanger_{key}Step": step
        for key, step in (("low", 1), ("high", 9), ("neutral", 5), ("normal", 5))
    }
    model.add(
        "RatioTapChanger",
        f"{id_}tap",
        TransformerEnd=f"#{id_}end{tapped}",
        stepVoltageIncrement=1.25,
        **steps,
    )
    model.state("RatioTapChanger", f"{id_}tap", TapChanger_step=6)
