"""Transformers as other tools describe them, in the terms of the network file."""

import cmath
import math
from collections.abc import Sequence
from typing import Any

AT_STAR_POINT = 2
"""Times a winding's rating. Loading is taken at the terminals, so that at a star point must never bind."""


def t_section(
    z_ohm: complex, y_siemens: complex, turns: complex, from_kv: float, to_kv: float, *, as_pi: bool = False
) -> dict[str, Any]:
    """A branch's figures, for a magnetising admittance amid the impedance. Both are of the `to` side."""
    t_to_pi = 1 if as_pi else 1 + z_ohm * y_siemens / 4
    idle_kva = (y_siemens / t_to_pi).conjugate() * to_kv**2 * 1000
    return {
        "r_ohm": (z_ohm * t_to_pi).real,
        "x_ohm": (z_ohm * t_to_pi).imag,
        "transformer": {
            "ratio": abs(turns) * to_kv / from_kv,
            "shift_deg": math.degrees(cmath.phase(turns)),
            "iron_loss_kw": max(idle_kva.real, 0.0),
            "magnetising_kvar": idle_kva.imag,
        },
    }


def at_neutral_tap(
    rated_kv: Sequence[float], base_kv: Sequence[float], tapped_to_kv: float
) -> dict[str, Any]:
    """What fault levels need of a transformer, from the voltages of its `from` and `to` sides."""
    figures = {
        "rated_ratio": rated_kv[0] / rated_kv[1] * base_kv[1] / base_kv[0],
        "to_tap": tapped_to_kv / rated_kv[1],
    }
    return {name: value for name, value in figures.items() if not math.isclose(value, 1)}


def star_of(first_second: complex, second_third: complex, third_first: complex) -> list[complex]:
    """The impedance of each of three windings, from those measured between them in pairs."""
    half = (first_second + second_third + third_first) / 2
    return [half - second_third, half - third_first, half - first_second]


def with_magnitude(magnitude: float, real: float) -> complex:
    """The complex number of this real part and magnitude; its imaginary part has the magnitude's sign."""
    return complex(real, math.copysign(math.sqrt(max(magnitude**2 - real**2, 0.0)), magnitude))
