"""Chains of three phases, for the same equivalent networks.

Adding the currents x to a chain changes its loss by exactly Re(conj(x)·R·x) + 2·Re(conj(x)·D), with a 3 × 3
R and D = Σ r·I. The search asks of a traced loop only how far each switch's current is from a target.
So here each switch is put at the distance that gives it its exact three-phase price.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sda_daemon.grid.arithmetic import scaled, squared
from sda_daemon.grid.compiled import compiled, inner
from sda_daemon.grid.network import Complexes, Ints
from sda_daemon.grid.phases.tables import ROW, unpacked
from sda_daemon.solver.sda.partition import Partition
from sda_daemon.solver.state import RadialState

PER_CHAIN, PER_SWITCH = 12, 4
"""`Currents.by_phase` has R and D for each chain. Then each switch has its currents, and its width."""
_A = np.exp(2j * np.pi / 3)


def compress_phases(loops: Partition, state: RadialState) -> tuple[Complexes, Complexes]:
    """For each branch one current of about the same loss, which orders the search's work; and `by_phase`."""
    members, branches, closed = loops.members, unpacked(state.circuit.phases).branches, state.closed
    current = state.solution.phases[: ROW * len(closed)].reshape(-1, ROW)[:, :3] * closed[:, None]
    single = current @ _A ** np.arange(3) / np.sqrt(3 * branches["width"].clip(1))
    along, r = current[members.branch] * members.sign[:, None], branches["resistance"][members.branch]
    by_member = np.column_stack([r.reshape(-1, 9), np.einsum("kpq,kq->kp", r, along)])
    switches = np.column_stack([along, branches["width"][members.branch]])[loops.movable[members.branch]]
    by_chain = np.add.reduceat(by_member, members.first[:-1])
    return single, np.concatenate([by_chain.ravel(), switches.ravel()])


@compiled
def place_switches(
    chains: NDArray[Any],
    junctions: NDArray[Any],
    loop: Ints,
    tallies: NDArray[Any],
    at_switch: Complexes,
    by_phase: Complexes,
) -> float:
    """Set `at_switch` on the loop last traced. A switch of another width than the tie is out of reach."""
    tally, switches = tallies[0], PER_CHAIN * len(chains)
    added, sums = np.empty((len(chains) + 1, 3), np.complex128), np.empty(PER_CHAIN, np.complex128)
    _find_added(chains, junctions, by_phase, added)
    _sum_loop(loop[: tally.length], by_phase, added, sums)
    width, current = by_phase[switches + PER_SWITCH * chains[loop[0, 0]].open_at + 3].real, added[-1]
    least = squared(tally.target)  # the square of a target that leaves room for the greatest gain
    for placing in (False, True):
        for row in range(tally.length):
            c, sign = loop[row, 0], float(loop[row, 1])
            chain = chains[c]
            chain.low, chain.high = complex(-np.inf, -np.inf), complex(np.inf, np.inf)
            for switch in range(chain.first, chain.last):
                at = switches + PER_SWITCH * switch
                if by_phase[at + 3].real != width:
                    at_switch[switch] = np.inf
                    continue
                for p in range(3):
                    current[p] = scaled(by_phase[at + p] + added[c, p], sign)
                price = _price(sums, current) / tally.resistance
                least = max(least, -price)
                if placing:
                    single = scaled(current[0] + _A * (current[1] + _A * current[2]), 1 / np.sqrt(3 * width))
                    away = _resized(single - tally.target, max(squared(tally.target) + price, 0.0))
                    at_switch[switch] = scaled(tally.target + away, sign) - chain.added
        if not placing:
            tally.target = _resized(tally.target, least)
    return 0.0


@inner
def _resized(x: complex, square: float) -> complex:
    return scaled(x, np.sqrt(square / squared(x))) if squared(x) > 1e-200 else complex(np.sqrt(square), 0.0)


@inner
def _find_added(chains: NDArray[Any], junctions: NDArray[Any], by_phase: Complexes, added: Complexes) -> None:
    """What the exchanges so far have added to each chain: round each loop, what empties its open switch."""
    for c in range(len(chains)):
        added[c, 0] = added[c, 1] = added[c, 2] = 0
    for tie in range(len(chains)):
        for p in range(3 if chains[tie].open_at >= 0 else 0):
            x = -by_phase[PER_CHAIN * len(chains) + PER_SWITCH * chains[tie].open_at + p]
            if x == 0:
                continue
            added[tie, p] = x
            for at, upward in ((chains[tie].end, x), (chains[tie].start, -x)):
                while junctions[at].via >= 0:
                    via = junctions[at].via
                    added[via, p] += upward if chains[via].start == at else -upward
                    at = junctions[at].up


@inner
def _sum_loop(loop: Ints, by_phase: Complexes, added: Complexes, sums: Complexes) -> None:
    """R and D round the loop, laid out as those of a chain."""
    for n in range(PER_CHAIN):
        sums[n] = 0
    for row in range(len(loop)):
        c, sign = loop[row, 0], float(loop[row, 1])
        for p in range(3):
            drop = by_phase[PER_CHAIN * c + 9 + p]
            for q in range(3):
                r = by_phase[PER_CHAIN * c + 3 * p + q].real
                sums[3 * p + q] += r
                drop += scaled(added[c, q], r)
            sums[9 + p] += scaled(drop, sign)


@inner
def _price(sums: Complexes, current: Complexes) -> float:
    price = 0.0
    for p in range(3):
        drop = scaled(sums[9 + p], -2.0)
        for q in range(3):
            drop += scaled(current[q], sums[3 * p + q].real)
        price += current[p].real * drop.real + current[p].imag * drop.imag
    return price
