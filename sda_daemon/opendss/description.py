"""The engine's circuit as plain data, in volts, siemens and kilowatts. Node 0 is the earth."""

import json
from collections.abc import Iterator
from functools import cache
from typing import Any

_DEFAULT_RATING_A = 400.0
_BY_POWER = ("generator", "pvsystem", "storage", "indmach012")


def switches(circuit: Any) -> dict[str, dict[str, Any]]:
    """The lines marked as switches or under a SwtControl; where there are none, every line."""
    controls = {
        control.SwitchedObj.lower(): {
            "control": control.Name,
            "terminal": control.SwitchedTerm,
            "locked": control.IsLocked,
        }
        for control in circuit.SwtControls
    }
    lines, marked = {}, {}
    for name in circuit.Lines.AllNames if circuit.Lines.Count else ():
        circuit.Lines.Name = name
        switch = {"control": None, "terminal": 1, "locked": False} | controls.get(f"line.{name}", {})
        lines[f"Line.{name}"] = switch = switch | {"disabled": not circuit.ActiveCktElement.Enabled}
        if circuit.Lines.IsSwitch or switch["control"]:
            marked[f"Line.{name}"] = switch
    return marked or lines


def controlled(circuit: Any) -> dict[str, str]:
    """The elements that regulators and capacitor controls move, each with the property that moves."""
    if circuit.Solution.ControlMode < 0:
        return {}
    found = {f"Capacitor.{control.Capacitor}": "states" for control in circuit.CapControls}
    for name in [control.Transformer for control in circuit.RegControls]:
        kind = "Transformer" if circuit.SetActiveElement(f"Transformer.{name}") >= 0 else "AutoTrans"
        found[f"{kind}.{name}"] = "taps"
    return {name: key for name, key in found.items() if _is_enabled(circuit, name)}


def growth(circuit: Any) -> float:
    """What every load is multiplied by in the script's year."""
    year = circuit.Solution.Year
    return float((1 + circuit.Solution.pctGrowth / 100) ** (year - 1)) if year else 1.0


def solved(dss: Any) -> dict[str, Any]:
    """Everything but the admittances, which are those of closed terminals."""
    circuit = dss.ActiveCircuit
    dss.Text.Command = "var"
    variables = dict(line.partition(". ")[::2] for line in dss.Text.Result.splitlines())
    return {
        "name": circuit.Name,
        "nodes": [name.lower() for name in circuit.YNodeOrder],
        "voltages": circuit.YNodeVarray,
        "buses": [
            {"name": bus.Name, "base_kv": bus.kVBase, "xy": [bus.x, bus.y] if bus.Coorddefined else None}
            for bus in circuit.ActiveBus
        ],
        "elements": list(_passive(dss)),
        "loads": list(_loads(circuit)),
        "others": list(_others(circuit)),
        "limits_pu": [circuit.Settings.NormVminpu, circuit.Settings.NormVmaxpu],
        "variables": variables,
        "controls_off": circuit.Solution.ControlMode < 0
        and bool(circuit.RegControls.Count or circuit.CapControls.Count),
        "active_controls": any(
            name.lower().startswith(("invcontrol.", "expcontrol.")) for name in circuit.AllElementNames
        ),
    }


def _is_enabled(circuit: Any, name: str) -> bool:
    return bool(circuit.SetActiveElement(name) >= 0 and circuit.ActiveCktElement.Enabled)


def _terminals(element: Any) -> dict[str, Any]:
    nodes = element.NodeRef.reshape(element.NumTerminals, -1).tolist()
    return {"name": element.Name, "nodes": nodes, "phases": element.NumPhases}


def _numbers(element: Any, key: str) -> list[float]:
    return [float(word) for word in element.Properties(key).Val.strip("[] ").replace(",", " ").split()]


def _passive(dss: Any) -> Iterator[dict[str, Any]]:
    """Lines, transformers, capacitors, reactors and the like, and the impedances of the sources."""
    circuit = dss.ActiveCircuit
    element, names = circuit.ActiveCktElement, [f"Vsource.{source.Name}" for source in circuit.Vsources]
    names += [each.Name for each in circuit.PDElements]

    @cache
    def states_rating(kind: str, name: str) -> bool:
        circuit.SetActiveClass(kind)
        dss.ActiveClass.Name = name
        return "NormAmps" in json.loads(circuit.ActiveDSSElement.ToJSON())

    for name in names:
        circuit.SetActiveElement(name)
        kind, found = name.partition(".")[0].lower(), _terminals(element)
        phases = range(1, found["phases"] + 1)
        opens = [
            [phase for phase in phases if element.IsOpen(terminal, phase)]
            if element.IsOpen(terminal, 0)
            else []
            for terminal in range(1, len(found["nodes"]) + 1)
        ]
        found["open"] = [n + 1 for n, each in enumerate(opens) if len(each) == len(phases)]
        found["open_phases"] = sorted({phase for each in opens if len(each) < len(phases) for phase in each})
        if kind == "vsource":
            found |= {"kv": _numbers(element, "basekv"), "currents": element.Currents.tolist()}
        elif kind in ("transformer", "autotrans"):
            found |= {"kv": _numbers(element, "kvs"), "rating_a": element.NormalAmps}
        elif kind == "line":
            found["rating_a"] = element.NormalAmps
            if found["rating_a"] == _DEFAULT_RATING_A:  # which every line has of which nothing is said
                code = element.Properties("linecode").Val
                if not (states_rating("linecode", code) if code else states_rating(*name.split(".", 1))):
                    found["rating_a"] = 0.0
        yield found


def _loads(circuit: Any) -> Iterator[dict[str, Any]]:
    element, multiplier, grown = circuit.ActiveCktElement, circuit.Solution.LoadMult, growth(circuit)
    for load in circuit.Loads:
        factor = 0.0 if element.IsOpen(1, 0) else grown if load.Status else grown * multiplier
        yield _terminals(element) | {
            "delta": load.IsDelta,
            "kv": load.kV,
            "power": [load.kW * factor, load.kvar * factor],
            "model": int(load.Model),
            "zipv": load.ZIPV.tolist() if load.Model == 8 else [],
            "exponents": [load.CVRwatts, load.CVRvars],
            "band_pu": [*_numbers(element, "vlowpu"), load.Vminpu, load.Vmaxpu],
            "customers": load.NumCust,
        }


def _others(circuit: Any) -> Iterator[dict[str, Any]]:
    """What else draws or gives power. One of a kind that is not known has no `power`."""
    element, names = circuit.ActiveCktElement, [f"Isource.{source.Name}" for source in circuit.ISources]
    more = circuit.FirstPCElement()
    while more:
        names.append(element.Name)
        more = circuit.NextPCElement()
    for name in names:
        if (kind := name.partition(".")[0].lower()) != "load":
            circuit.SetActiveElement(name)
            found = _terminals(element)
            if kind in _BY_POWER:
                found["delta"] = element.Properties("conn").Val.lower() in ("delta", "ll")
                found["power"] = element.Powers.reshape(-1, 2).sum(axis=0).tolist()
            yield found
