"""Complex arithmetic for compiled code, without the roots and full products that numba would spend on it."""

from sda_daemon.grid.compiled import inner


@inner
def squared(x: complex) -> float:
    return x.real * x.real + x.imag * x.imag


@inner
def scaled(x: complex, factor: float) -> complex:
    return complex(x.real * factor, x.imag * factor)


@inner
def inverse(x: complex) -> complex:
    return scaled(x.conjugate(), 1 / squared(x))


@inner
def lesser(a: float, b: float) -> float:
    """As `min`, which numba compiles anew for each kind of call."""
    return b if b < a else a


@inner
def greater(a: float, b: float) -> float:
    return b if b > a else a
