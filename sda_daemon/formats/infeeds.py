"""What sources and generators feed into a fault, as other tools describe it, in the network file's terms."""

import math
from typing import Any

from sda_daemon.grid.fault_levels import C_MAX, C_MIN, C_MIN_LOW_VOLTAGE, USUAL_RX


def join_sources(source: dict[str, Any], other: dict[str, Any]) -> None:
    """Put another source on the same bus. Their short-circuit powers add up, if both are known."""
    each = [_powers(source), _powers(other)]
    for power, rx in (("fault_mva", "rx"), ("fault_mva_min", "rx_min")):
        mva = each[0][power] + each[1][power] if all(known[power] for known in each) else 0j
        source[power], source[rx] = (abs(mva), mva.real / mva.imag) if mva else (None, None)


def as_source(bus: dict[str, Any], z_ohm: complex) -> dict[str, float]:
    """The fields of a source that has this impedance."""
    mva, c_min = bus["base_kv"] ** 2 / abs(z_ohm), C_MIN_LOW_VOLTAGE if bus["base_kv"] < 1 else C_MIN
    rx = min(abs(z_ohm.real) / (abs(z_ohm.imag) or 1e-12), 1e6)
    return {"fault_mva": C_MAX * mva, "fault_mva_min": c_min * mva, "rx": rx}


def add_converter(bus: dict[str, Any], fault_mva: float) -> None:
    """Add a generator behind a converter, by its current in a fault times √3 times the base voltage."""
    bus["converter_fault_mva"] = bus.get("converter_fault_mva", 0.0) + fault_mva


def add_machine(bus: dict[str, Any], z_ohm: complex) -> None:
    """Add a rotating machine, by its impedance in a fault."""
    mva = _with_angle(bus.get("machine_fault_mva"), bus.get("machine_rx"))
    mva += bus["base_kv"] ** 2 / z_ohm.conjugate()
    bus["machine_fault_mva"], bus["machine_rx"] = abs(mva), mva.real / mva.imag


def synchronous_ohm(
    bus: dict[str, Any], rated_kv: float, rated_mva: float, x_pu: float, r_ohm: float, cos_phi: float
) -> complex:
    """A generator's subtransient impedance, with the correction K_G of IEC 60909-0."""
    correction: float = bus["base_kv"] / rated_kv * C_MAX / (1 + x_pu * math.sqrt(max(1 - cos_phi**2, 0.0)))
    return correction * complex(r_ohm, x_pu * rated_kv**2 / rated_mva)


def asynchronous_ohm(rated_kv: float, rated_mva: float, locked_rotor_pu: float, rx: float) -> complex:
    return _with_angle(rated_kv**2 / rated_mva / locked_rotor_pu, rx)


def _powers(source: dict[str, Any]) -> dict[str, complex]:
    most, rx, rx_min = source.get("fault_mva"), source.get("rx"), source.get("rx_min")
    least = _with_angle(source.get("fault_mva_min") or most, rx if rx_min is None else rx_min)
    return {"fault_mva": _with_angle(most, rx), "fault_mva_min": least}


def _with_angle(magnitude: float | None, rx: float | None) -> complex:
    direction = complex(USUAL_RX if rx is None else rx, 1)
    return (magnitude or 0.0) * direction / abs(direction)
