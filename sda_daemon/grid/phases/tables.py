"""The conductors of a three-phase grid.

A voltage is in per unit of its bus's voltage to earth, and a power in per unit of a third of `BASE_KVA`.
So a balanced current has the same figure as in the balanced model. Phase n is bit n − 1 of a set of phases.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sda_daemon.grid.compiled import for_both
from sda_daemon.grid.network import Complexes, Ints, Network, frozen

Records: TypeAlias = NDArray[Any]
NO_PHASE = -1
"""Of a neutral."""
EARTH = -1

_INT, _REAL, _COMPLEX = np.int64, np.float64, np.complex128
_SPAN = [("first", _INT), ("last", _INT)]
SETTINGS = np.dtype([("max_unbalance", _REAL), ("solved", _INT)])  # solved: the nodes' voltages are final
# Its nodes and legs, the phases that it has when it has supply, and the sum of its legs' loads.
# Without a neutral point near earth, its limits hold `between_phases`.
BUS = np.dtype(
    [
        *_SPAN,
        *[(name, _INT) for name in ("first_leg", "last_leg", "phases", "between_phases")],
        ("load", _COMPLEX),
    ]
)
# Its part of `node_ends`. `voltage` is fixed at a source, and elsewhere the first guess. `turn` undoes its
# usual angle.
NODE = np.dtype([*_SPAN, ("bus", _INT), ("phase", _INT), ("voltage", _COMPLEX), ("turn", _COMPLEX)])
# Its ends and ways, how many phases it can pass on, and the R for which its loss is Re(conj(I)·R·I).
BRANCH = np.dtype(
    [*_SPAN]
    + [(name, _INT) for name in ("first_way", "last_way", "width", "has_loss")]
    + [("resistance", _REAL, (3, 3))]
)
# The end of a conductor. Its entries give the current from its node into it, while its branch is as `closed`
# says. A shunt has branch -1. That current times `weight` is held against the branch's rating.
END = np.dtype([*_SPAN, *[(name, _INT) for name in ("node", "branch", "closed")], ("weight", _REAL)])
ENTRY = np.dtype([("node", _INT), ("y", _COMPLEX)])
# If the phases at either end of a branch all have supply, so have those at the other.
WAY = np.dtype([("at_from", _INT), ("at_to", _INT)])
# A load between two nodes. It draws `load` and a share of what its bus draws more, at its `rated` voltage.
# From `low` to `high` of that, its P and Q have these parts of constant impedance, current and power.
# Past those edges it starts from the admittances `below` and `above`, as shares of the rated one.
# One that `earths` is an impedance. It is all that holds its level to earth, so it goes into the matrix.
LEG = np.dtype(
    [("node", _INT), ("other", _INT), ("earths", _INT), ("load", _COMPLEX)]
    + [(name, _REAL) for name in ("p_share", "q_share", "rated", "lowest", "low", "high")]
    + [(name, _COMPLEX) for name in ("impedance", "current", "power", "below", "above")]
)

# `Solution.phases` has a row for each branch, and then the voltages of the nodes. A row begins with the
# currents of the three phases out of the `to` end.
INTO_FROM, INTO_TO, LOADING, ROW = 3, 4, 5, 6


class Tables(NamedTuple):
    settings: Records
    buses: Records
    nodes: Records
    node_ends: Ints
    branches: Records
    ends: Records
    entries: Records
    ways: Records
    legs: Records


def packed(tables: Tables) -> Ints:
    """One array that begins with the bounds of the tables."""
    parts = [np.ascontiguousarray(table).view(np.int64) for table in tables]
    return frozen(np.concatenate([np.cumsum([len(parts) + 1, *map(len, parts)]), *parts]))


@for_both
def unpacked(phases: Ints) -> Tables:
    """Views of that array."""
    return Tables(
        np.frombuffer(phases[phases[0] : phases[1]], SETTINGS),
        np.frombuffer(phases[phases[1] : phases[2]], BUS),
        np.frombuffer(phases[phases[2] : phases[3]], NODE),
        phases[phases[3] : phases[4]],
        np.frombuffer(phases[phases[4] : phases[5]], BRANCH),
        np.frombuffer(phases[phases[5] : phases[6]], END),
        np.frombuffer(phases[phases[6] : phases[7]], ENTRY),
        np.frombuffer(phases[phases[7] : phases[8]], WAY),
        np.frombuffer(phases[phases[8] : phases[9]], LEG),
    )


def widths(network: Network) -> Ints:
    """How many phases each branch passes on. Only switches that are alike in this can be exchanged."""
    if not network.has_phases:
        return np.full(len(network.closed), 3)
    return np.asarray(unpacked(network.circuit.phases).branches["width"])


def no_results(phases: Ints) -> Complexes:
    """Room for `Solution.phases`, with the voltages of the sources yet to be filled in."""
    tables = unpacked(phases)
    return np.zeros(ROW * len(tables.branches) + len(tables.nodes), np.complex128)
