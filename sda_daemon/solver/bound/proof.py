"""The way in: where a bound can be given, the time that it gets, and what is said of it."""

import math
import time
from collections.abc import Callable
from importlib.util import find_spec
from itertools import count
from numbers import Real
from typing import NamedTuple

import numpy as np

from sda_daemon.errors import InputError
from sda_daemon.grid import Flow, branch_label, bus_label
from sda_daemon.grid.levels import fed_backwards, levels_among
from sda_daemon.grid.network import Bools, Floats
from sda_daemon.solver.bound.ranges import TOLERANCE, voltage_ranges
from sda_daemon.solver.radial import made_radial
from sda_daemon.solver.sda.partition import partition

_HIGHEST_PU = 100.0  # a higher limit is as good as none


class LowerBound(NamedTuple):
    """No radial state within limits loses less than `kw`. NaN where there is no such figure."""

    kw: float
    note: str | None = None
    none_feasible: bool = False  # it is proved that no radial state is within limits

    def gap(self, flow: Flow) -> float:
        """The most that any state within limits could save, as a share of this one's loss; NaN if unknown."""
        if not flow.feasible:
            return math.nan
        return 1 - self.kw / flow.loss_kw if flow.loss_kw else self.kw

    def in_words(self, flow: Flow) -> str:
        """What the bound says of this state, for a person. Figures are rounded to the safe side."""
        if self.none_feasible:
            return "It is proved that no radial state is within limits."
        if math.isnan(self.kw):
            return "No lower bound is proved."
        kw = math.floor(self.kw * 100) / 100
        proved = f"It is proved that no radial state within limits loses less than {kw:,.2f} kW"
        if not flow.feasible:
            return f"{proved}."
        if self.is_met_by(flow):
            return f"{proved}: this state is the optimum."
        gap = math.ceil(self.gap(flow) * 1e5) / 1e5
        return f"{proved}, so at most {gap:.3%} of this loss could be saved."

    def is_met_by(self, flow: Flow) -> bool:
        """Whether this state is the optimum, but for the tolerance of the proof."""
        return self.gap(flow) <= 3 * TOLERANCE


class ProvedBound(NamedTuple):
    bound: LowerBound
    met: tuple[Flow, ...] = ()  # states within limits, the best first

    def better_state(self, start: Flow, best: Flow, max_pairs: int | None) -> Flow | None:
        """The best state met that beats this one, within the pairs and with the voltage levels kept apart."""
        network = start.network
        for flow in filter(lambda flow: _beats(flow, best), self.met):
            closed = flow.network.closed
            if (
                (max_pairs is None or np.count_nonzero(closed & ~network.closed) <= max_pairs)
                and all(
                    closed[level].sum() == best.network.closed[level].sum()
                    for level in levels_among(network, network.switchable)
                )
                and not (fed_backwards(flow.network) & ~fed_backwards(network)).any()
            ):
                return flow
        return None

    def bound_beside(self, taken: Flow) -> LowerBound:
        """Explain a gap that no more time would close."""
        if not self.met or not _beats(self.met[0], taken):
            return self.bound
        return self.bound._replace(
            note=f"the lower bound counts every radial state within limits. One loses "
            f"{self.met[0].loss_kw:,.2f} kW, but it has no safe order, or the limit on pairs, its "
            "contingencies or the voltage levels rule it out"
        )


def _beats(flow: Flow, other: Flow) -> bool:
    return not other.feasible or flow.loss_kw < other.loss_kw * (1 - TOLERANCE / 10)


def _refused(reason: str, none_feasible: bool = False) -> ProvedBound:
    return ProvedBound(LowerBound(math.nan, f"no lower bound is given: {reason}", none_feasible))


NOT_FOR_OBJECTIVE = _refused('it is a bound on loss, and the objective is not "loss"')


def check_prove(seconds: object) -> None:
    """Fail before the solve rather than after it."""
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not 0 < float(seconds) < math.inf:
        raise InputError(f"the time for a proof must be a number of seconds above 0, not {seconds!r}")
    for name in ("clarabel", "scipy"):
        if find_spec(name) is None:
            raise InputError(f"a proof needs {name}: install the extra, sda-daemon[prove]")


def prove(
    best: Flow, field: Bools, seconds: float, improve: Callable[[Flow], Flow], improving_s: float
) -> ProvedBound:
    """Raise the bound until it meets the best state, or for that long.

    `improve` is a search from a given state, which is expected to take `improving_s`.
    Of switches that are alike, those open in `field` stay open.
    """
    if best.network.has_phases:
        return _refused("the grid has three phases, and the proof is for balanced grids only")
    from sda_daemon.solver.bound.branching import BranchAndBound
    from sda_daemon.solver.bound.choices import list_choices

    deadline, radial = time.perf_counter() + seconds, made_radial(best)
    if not partition(radial.network).movable.any():
        return _stated(radial.loss_kw if radial.feasible else math.inf, [])
    most_loss_pu = radial.score.loss * (1 + TOLERANCE) if radial.feasible else math.inf
    reason = _odd_branch(radial) or _unlimited_bus(radial, v := voltage_ranges(radial, most_loss_pu))
    if reason:
        return _refused(reason)
    search = BranchAndBound(radial, list_choices(radial, v, most_loss_pu, ~field), deadline)
    for n in count(1):
        if search.done or (now := time.perf_counter()) >= deadline:
            break
        start = search.rounded()
        search.meet(start)
        if n.bit_count() == 1 and start.converged and now + improving_s < deadline:  # ever more seldom
            search.meet(improve(start))
            improving_s = time.perf_counter() - now
        if time.perf_counter() < deadline:
            search.split()
    if not (search.bound_kw or search.done):
        note = "the time for the proof was too short to raise the lower bound above 0"
        return ProvedBound(LowerBound(0.0, note), tuple(search.met[::-1]))
    return _stated(search.bound_kw, search.met[::-1])


def _stated(kw: float, met: list[Flow]) -> ProvedBound:
    if kw == math.inf:
        return _refused("it is proved that no radial state is within limits", none_feasible=True)
    return ProvedBound(LowerBound(kw - TOLERANCE * abs(kw)), tuple(met))


def _odd_branch(flow: Flow) -> str | None:
    """The proof needs losses that are never negative, and currents that the impedances determine."""
    from networkx.utils import UnionFind

    network, circuit = flow.network, flow.network.circuit
    live = flow.supplied[circuit.from_bus] & flow.supplied[circuit.to_bus]
    for k in np.flatnonzero(live & (network.closed | network.switchable) & (circuit.z.real < 0)).tolist():
        return f"{branch_label(network, k)} has a negative resistance"
    joined: UnionFind[int] = UnionFind()
    joined.union(*network.sources.tolist())
    for k in np.flatnonzero(live & network.closed & (circuit.z == 0)).tolist():
        a, b = int(circuit.from_bus[k]), int(circuit.to_bus[k])
        if joined[a] == joined[b]:
            return f"{branch_label(network, k)} is on a loop of no impedance that stays closed"
        joined.union(a, b)
    return None


def _unlimited_bus(flow: Flow, v: Floats) -> str | None:
    """A load of constant power draws any current at all, as its voltage nears 0."""
    for limit, missing in (
        ("a v_min_pu above 0", v[:, 0] <= 0),
        (f"a v_max_pu below {_HIGHEST_PU:g}", v[:, 1] >= _HIGHEST_PU**2),
    ):
        if missing.any():
            return f"{bus_label(flow.network, int(missing.argmax()))} needs {limit}"
    return None
