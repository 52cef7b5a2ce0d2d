"""The engine's circuit as plain data, in volts, siemens and kilowatts. Node 0 is the earth."""

from collections.abc import Iterator
from typing import Any

from sda_daemon.opendss import limits

_FIXED_KVAR = (6, 7)  # the models of a load whose reactive power follows no shape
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


def rated_power(load: dict[str, Any], element: Any) -> list[float]:
    """The kW and kvar at its rated voltage. Its admittance has every multiplier, shape and growth in it."""
    phases, size = load["phases"], len(load["nodes"][0])
    between = -element.Yprim.view(complex)[1 if load["delta"] else size - 1].conjugate()
    kva = between * load["kv"] ** 2 * 1000 * phases / (3 if phases > 1 and not load["delta"] else 1)
    return (
        [kva.real, load["kvar"] if load["model"] in _FIXED_KVAR else kva.imag] if load["closed"] else [0, 0]
    )


def solved(dss: Any) -> dict[str, Any]:
    """Everything but the admittances, which are those of closed terminals, and the loads' power."""
    circuit, solution = dss.ActiveCircuit, dss.ActiveCircuit.Solution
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
        "elements": list(_passive(circuit)),
        "loads": list(_loads(circuit)),
        "others": list(_others(circuit)),
        "limits_pu": limits.voltages_pu(circuit),
        "variables": variables,
        "time": [solution.ModeID.lower(), solution.dblHour, solution.StepSize] if solution.Mode else None,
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


def _passive(circuit: Any) -> Iterator[dict[str, Any]]:
    """Lines, transformers, capacitors, reactors and the like, and the impedances of the sources."""
    element, names = circuit.ActiveCktElement, [f"Vsource.{source.Name}" for source in circuit.Vsources]
    names += [each.Name for each in circuit.PDElements]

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
            found["plate"] = {key: _numbers(element, key) for key in ("kvas", "taps", "%rs", "xscarray")}
        else:
            found["rating_a"] = limits.rating_a(circuit, kind)
        if kind in ("line", "transformer"):
            found["outages"] = limits.outages(circuit)
        yield found


def _loads(circuit: Any) -> Iterator[dict[str, Any]]:
    element = circuit.ActiveCktElement
    for load in circuit.Loads:
        yield _terminals(element) | {
            "delta": load.IsDelta,
            "kv": load.kV,
            "closed": not element.IsOpen(1, 0),
            "kvar": load.kvar,
            "drawn": element.Powers.reshape(-1, 2).tolist(),
            "v_min_pu": load.Vminnorm,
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
                found["holds_voltage"] = kind == "generator" and element.Properties("model").Val == "3"
                found["drawn"] = element.Powers.reshape(-1, 2).tolist()
                found["power"] = element.Powers.reshape(-1, 2).sum(axis=0).tolist()
            yield found
