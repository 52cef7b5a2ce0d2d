"""Seeded draws for compiled code. The state is passed along, so that threads and workers share none."""

from sda_daemon.grid.compiled import inner

_MODULUS = 2**31 - 1  # Park and Miller's generator


@inner
def seeded(seed: int) -> int:
    return (seed * 2654435761 + 97) % (_MODULUS - 1) + 1


@inner
def below(chance: int, limit: int) -> tuple[int, int]:
    """Draw from 0 to `limit` − 1, and return the next state beside it."""
    chance = chance * 48271 % _MODULUS
    return chance * limit >> 31, chance


@inner
def uniform(chance: int) -> tuple[float, int]:
    """Draw between 0 and 1, but neither."""
    chance = chance * 48271 % _MODULUS
    return chance / _MODULUS, chance
