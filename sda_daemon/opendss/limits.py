"""The limits that a script states: of voltage, of rated current, and of its protective devices."""

import json
from typing import Any

PROTECTION = {
    "Fuse": ("RatedCurrent", "FuseCurve"),
    "Recloser": ("PhaseTrip", "PhaseDelayed", "PhaseFast"),
    "Relay": ("PhaseTrip", "PhaseCurve"),
}
"""By class: the property that its curves are multiplied by, and those that name the curves."""
_KM = {
    "km": 1,
    "m": 1e-3,
    "cm": 1e-5,
    "mm": 1e-6,
    "mi": 1.609344,
    "kft": 0.3048,
    "ft": 3.048e-4,
    "in": 2.54e-5,
}
_USUAL_LINE_A = 400.0
_UNSTATED_PU = (0.95 + 1e-12, 1.05 + 1e-12)
_MULTIPLES = 3.0  # a curve that starts below this is in multiples of the rating, and else in amperes


def mark_defaults(circuit: Any, kind: str) -> None:
    """Change the limits that the engine has filled into a new object, to tell them from stated ones later."""
    if kind == "circuit":
        circuit.Settings.NormVminpu, circuit.Settings.NormVmaxpu = _UNSTATED_PU
    elif kind == "linecode" and not _states_rating(circuit):
        circuit.LineCodes.NormAmps = 0.0


def voltages_pu(circuit: Any) -> list[float | None]:
    """The lowest and the highest; None for one that the script does not state."""
    limits = circuit.Settings.NormVminpu, circuit.Settings.NormVmaxpu
    return [None if pu in _UNSTATED_PU else pu for pu in limits]


def _states_rating(circuit: Any) -> bool:
    """Whether the script has set NormAmps of the active object."""
    return "NormAmps" in json.loads(circuit.ActiveDSSElement.ToJSON())


def rating_a(circuit: Any, kind: str) -> float:
    """Of the active line, reactor or capacitor; 0 if it has only the figure that the engine fills in."""
    amperes = float(circuit.ActiveCktElement.NormalAmps)
    return amperes if (kind == "line" and amperes != _USUAL_LINE_A) or _states_rating(circuit) else 0.0


def outages(circuit: Any) -> dict[str, float]:
    """Of the active line or transformer, as the network file names them. Only what the script states."""
    stated, found = json.loads(circuit.ActiveDSSElement.ToJSON()), {}
    length = stated.get("Length", 1.0)
    if (km := _KM.get(str(stated.get("Units")).lower())) and not stated.get("Switch"):
        found["length_km"] = length * km
    if "FaultRate" in stated:
        permanent = float(circuit.ActiveCktElement.Properties("pctperm").Val) / 100
        found["faults_per_year"] = stated["FaultRate"] * length * permanent
    if "Repair" in stated:
        found["repair_h"] = stated["Repair"]
    return {name: float(value) for name, value in found.items() if value >= 0}


def protection(circuit: Any) -> list[dict[str, Any]]:
    """Each fuse, recloser and relay in service. Its `amperes` are 0 if it has no setting for a phase."""
    devices, element = [], circuit.ActiveCktElement
    for name in circuit.AllElementNames:
        if (keys := PROTECTION.get(name.partition(".")[0])) is None:
            continue
        circuit.SetActiveElement(name)
        if not element.Enabled:
            continue
        stated = {key: element.Properties(key).Val for key in element.AllPropertyNames}
        is_overcurrent = stated.get("Type", "Current") == "Current"
        starts = [_first_current(circuit, stated[key]) for key in keys[1:] if stated[key]]
        settings = [float(stated[keys[0]]) * (start if start > _MULTIPLES else 1) for start in starts]
        trips_from = [float(stated[keys[0]]) * start for start in starts]
        for each in (settings, trips_from):
            each.append(float(stated.get("PhaseInst", 0)))
        devices.append(
            {
                "name": name,
                "element": stated["MonitoredObj"].lower(),
                "terminal": int(stated["MonitoredTerm"]),
                "amperes": min((a for a in settings if a > 1 and is_overcurrent), default=0.0),
                "trips_from_a": min(
                    (a for a in trips_from if a > _MULTIPLES and is_overcurrent), default=0.0
                ),
                "earth": any(stated.get(key) for key in ("GroundCurve", "GroundFast", "GroundDelayed")),
            }
        )
    return devices


def _first_current(circuit: Any, curve: str) -> float:
    circuit.SetActiveClass("TCC_Curve")
    circuit.ActiveClass.Name = curve
    return float(json.loads(circuit.ActiveDSSElement.ToJSON()).get("C_Array", [1])[0])
