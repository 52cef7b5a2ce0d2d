"""What draws or gives power at one bus. CIM counts power that is drawn as positive, for generators too."""

import math
from typing import Any

from sda_daemon.formats.cgmes.model import Item
from sda_daemon.formats.cgmes.wiring import Wiring, is_on
from sda_daemon.formats.draft import draw, feed
from sda_daemon.formats.infeeds import add_machine, as_source, asynchronous_ohm, join_sources, synchronous_ohm
from sda_daemon.formats.operating_point import VoltageControl
from sda_daemon.grid.fault_levels import C_MAX, USUAL_RX

_LOADS = ("EnergyConsumer", "ConformLoad", "NonConformLoad", "StationSupply", "AsynchronousMachine")
_SHUNTS = ("LinearShuntCompensator", "NonlinearShuntCompensator", "EquivalentShunt")
_REGULATING = ("ExternalNetworkInjection", "SynchronousMachine")
_OTHERS = ("EnergySource", "EquivalentInjection", "PowerElectronicsConnection", "StaticVarCompensator")
_GENERATORS = ("SynchronousMachine", "PowerElectronicsConnection")
INJECTIONS = (*_LOADS, *_SHUNTS, *_REGULATING, *_OTHERS)


class Injections:
    def __init__(self, wiring: Wiring) -> None:
        self._wiring, self._model, self._draft = wiring, wiring.model, wiring.draft
        self._solved = self._model.grouped("TopologicalNode", "SvVoltage")
        self._sections = self._model.grouped("NonlinearShuntCompensator", "NonlinearShuntCompensatorPoint")

    def add_all(self) -> None:
        """After the branches, as each island gets its own sources: those of the best reference priority."""
        island_of = dict(zip(self._draft.bus_index, self._draft.islands().tolist(), strict=True))
        ranked, best = [], dict[int, float]()
        for item in self._model.all(*INJECTIONS):
            with self._draft.element(item):
                if (terminals := self._wiring.terminals(item)) and is_on(item, terminals[0]):
                    island, rank = island_of[self._wiring.bus(terminals[0])["id"]], self._rank(item)
                    best[island] = min(best.get(island, math.inf), rank)
                    ranked.append((item, terminals[0], island, rank))
        for item, terminal, island, rank in ranked:
            with self._draft.element(item):
                if rank < math.inf and (rank == best[island] or rank < 0):
                    self._add_source(item, terminal)
                else:
                    self._add_power(item, self._wiring.bus(terminal))

    def _rank(self, item: Item) -> float:
        """How fit it is to be a source, lowest first. Without priorities the grid above serves."""
        if item.table == "EnergySource" and item.limit("voltageMagnitude"):
            return -1
        if item.table in _REGULATING and (priority := item.limit("referencePriority")):
            return abs(priority) if self._set_point_pu(item) else 1e9 + abs(priority)
        return 1e12 if item.table == "ExternalNetworkInjection" else math.inf

    def _set_point_pu(self, item: Item) -> float | None:
        """The voltage that it regulates to, if it does."""
        control = self._model.linked(item, "RegulatingControl")
        if not (control and control.kind("mode") == "voltage" and control.flag("enabled")):
            return None
        terminal = self._model.linked(control, "Terminal") or self._wiring.terminals(item)[0]
        return control.positive("targetValue") / float(self._wiring.bus(terminal)["base_kv"])

    def _add_source(self, item: Item, terminal: Item) -> None:
        bus, node = self._wiring.bus(terminal), self._wiring.node(terminal)
        ids = (each.fields.get("TopologicalNode", "") for each in (terminal, node) if each)
        solved = next((self._solved[id_][0] for id_ in ids if id_ in self._solved), Item("", "", {}))
        kv = item.limit("voltageMagnitude") or solved.limit("v")
        if (vm_pu := self._set_point_pu(item)) is None and kv is None:
            self._draft.note(f"{item} has no set point of its voltage, and is taken as a source of 1 p.u.")
        va_deg = math.degrees(item.number("voltageAngle", math.radians(solved.number("angle", 0.0))))
        if twin := next((source for source in self._draft.sources if source["bus"] == bus["id"]), None):
            join_sources(twin, _in_a_fault(item, bus))
        else:
            vm_pu = vm_pu or (kv or bus["base_kv"]) / bus["base_kv"]
            self._draft.add_source(bus["id"], vm_pu, va_deg, **_in_a_fault(item, bus))
        self._draft.limited_sources += [bus["id"]] * any(map(item.get, ("maxP", "maxQ")))

    def _add_power(self, item: Item, bus: dict[str, Any]) -> None:
        if item.table in _SHUNTS:
            draw(bus, self._siemens(item).conjugate() * bus["base_kv"] ** 2 * 1000, as_shunt=True)
            return
        active, reactive = ("activePower", "reactivePower") if item.table == "EnergySource" else ("p", "q")
        p_kw = 0.0 if item.table == "StaticVarCompensator" else 1000 * item.number(active)
        q_kvar = 1000 * item.number(reactive)
        regulates = item.flag("controlEnabled", False) or item.flag("regulationStatus", False)
        vm_pu = self._set_point_pu(item) if item.table in _REGULATING else None
        if regulates and (vm_pu := vm_pu or (item.limit("regulationTarget") or 0) / bus["base_kv"]):
            limits = item.bounds("minQ", "maxQ") if item.get("minQ") or item.get("maxQ") else ()
            self._draft.hold_voltage(bus["id"], VoltageControl(vm_pu, -q_kvar, *(1000 * q for q in limits)))
            q_kvar = 0.0
            if "InitialReactiveCapabilityCurve" in item.fields:
                self._draft.note("a generator's capability curve is not followed, only its minQ and maxQ")
        elif regulates:
            self._draft.note(f"controls of the class {item.table} are not run: the reactive power stays")
        if item.table in _GENERATORS:
            feed(bus, -complex(p_kw, q_kvar))
        else:
            draw(bus, complex(p_kw, q_kvar))
        if z_ohm := _own_ohm(item, bus):
            add_machine(bus, z_ohm)
        if count := item.limit("customerCount"):
            bus["customers"] = bus.get("customers", 0) + count
        if (response := self._model.linked(item, "LoadResponse")) and response.get("pConstantPower") != 1:
            self._draft.note("loads draw constant power, whatever their LoadResponseCharacteristic says")

    def _siemens(self, item: Item) -> complex:
        if item.table == "EquivalentShunt":
            return complex(item.number("g"), item.number("b"))
        sections = item.number("sections" if "sections" in item.fields else "normalSections")
        if item.table == "LinearShuntCompensator":
            return sections * complex(item.number("gPerSection", 0.0), item.number("bPerSection"))
        points = (p for p in self._sections.get(item.key, ()) if p.number("sectionNumber") <= sections)
        return sum((complex(point.number("g", 0.0), point.number("b")) for point in points), 0j)


def _in_a_fault(item: Item, bus: dict[str, Any]) -> dict[str, Any]:
    """The fields of a source, from the profile for short circuits."""
    if item.table != "ExternalNetworkInjection":
        return as_source(bus, z_ohm) if (z_ohm := _own_ohm(item, bus)) else {}
    most, least = (
        math.sqrt(3) * bus["base_kv"] * item.number(f"{end}InitialSymShCCurrent", 0.0) / 1000
        for end in ("max", "min")
    )
    figures = {"fault_mva": most or None, "fault_mva_min": min(least, most or least) or None}
    return figures | {"rx": item.get("maxR1ToX1Ratio"), "rx_min": item.get("minR1ToX1Ratio")}


def _own_ohm(item: Item, bus: dict[str, Any]) -> complex | None:
    """The impedance behind which it feeds a fault, if it states one."""
    kv, mva = item.limit("ratedU") or bus["base_kv"], item.limit("ratedS")
    if item.table == "SynchronousMachine" and mva and (x_pu := item.limit("satDirectSubtransX")):
        r_ohm = item.number("r", 0.0) * kv**2 / mva
        return synchronous_ohm(bus, kv, mva, x_pu, r_ohm, item.number("ratedPowerFactor", 1.0))
    if item.table == "AsynchronousMachine" and mva and (locked_rotor_pu := item.limit("iaIrRatio")):
        return asynchronous_ohm(kv, mva, locked_rotor_pu, item.number("rxLockedRotorRatio", USUAL_RX))
    if item.table == "ExternalNetworkInjection" and (amperes := item.limit("maxInitialSymShCCurrent")):
        mva = math.sqrt(3) * kv * amperes / 1000
        return asynchronous_ohm(kv, mva, 1 / C_MAX, item.number("maxR1ToX1Ratio", USUAL_RX))
    if item.table in ("EnergySource", "EquivalentInjection") and item.number("x", 0.0) > 0:
        return complex(abs(item.number("r", 0.0)), item.number("x"))
    return None
