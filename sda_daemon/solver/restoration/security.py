"""N-1 as a limit: a state's contingencies may leave no more load dark, in sum, than those of a reference.

It goes by the very study of `sda contingency`. Cheaper measures rank real grids' states the wrong way.
"""

import math

import numpy as np

from sda_daemon.grid import Network
from sda_daemon.grid.network import Bools
from sda_daemon.solver.restoration.contingency import ContingencyStudy, branches_at_risk
from sda_daemon.solver.restoration.isolated_grid import Terms
from sda_daemon.solver.restoration.zones import OPERATIONS, UNSERVED_KW
from sda_daemon.solver.tuning import RESTORATION

NO_POWER_FLOW = "the present state has no power flow"
_TOO_LONG = "they take too long to study. The new state may make them worse"
_IN_SUM = "summed over a fault on each branch, {:,.0f} kW stay dark after restoration, against {:,.0f} kW now"
_ROUNDING = 1e-9


class _DarkLoad:
    """What one state's contingencies leave dark: at least `kw`, which rises as more of them are searched."""

    def __init__(self, network: Network, worst: dict[int, float], most_work: float) -> None:
        self.study, self._worst = ContingencyStudy(network, Terms(cure=False)), worst
        self.study.most_work, branches = most_work, branches_at_risk(network)
        least = self.study.without_search(branches)
        self.kw, searched = float(least[:, UNSERVED_KW].sum()), np.flatnonzero(least[:, OPERATIONS] < 0)
        self.waiting = [(branches[n], float(least[n, UNSERVED_KW])) for n in searched.tolist()]
        carried = self.study.flow.current_a
        self.waiting.sort(key=lambda case: (worst.get(case[0], 0.0), carried[case[0]]))

    def exceeds(self, kw: float) -> bool:
        """The worst cases go first, so a sum that is far beyond is soon known to be."""
        while self.waiting and self.kw <= kw and self.study.work <= self.study.most_work:
            branch, least_kw = self.waiting.pop()
            self._worst[branch] = more_kw = self.study.restored(branch)["unserved_kw"] - least_kw
            self.kw += more_kw
        return self.kw > kw


class Security:
    """`network` has the loads, the switches that a restoration may use, and the reference state.

    A state also holds if it is no worse than `present`. Unless it is `strict`, it gives way in two cases:
    to the cure of a violation that stands now, and where a study would take more than some seconds.
    """

    def __init__(self, network: Network, present: Bools | None = None, strict: bool = False) -> None:
        self.strict, self.overruled = strict, False
        self.given_up: str | None = None  # why
        self.last_kw = 0.0  # of the state last studied
        self.refused_kw: tuple[float, float] | None = None  # of the first state refused, and its limit
        self._network, self._worst = network, dict[int, float]()
        self._most_work = math.inf if strict else RESTORATION.most_study_work
        self._most_work /= RESTORATION.phase_work if network.has_phases else 1
        states = [network.closed] if present is None else [network.closed, present]
        self._references: dict[bytes, _DarkLoad | None] = {state.tobytes(): None for state in states}
        self._spent = 0

    @property
    def work(self) -> int:
        return self._spent + sum(each.study.work for each in self._references.values() if each)

    @property
    def note(self) -> str | None:
        """What it has done to an answer, if anything."""
        if self.given_up:
            return f"the contingencies were not compared, as {self.given_up}"
        if self.refused_kw is None:
            return None
        said = (
            "a violation is relieved by a state that"
            if self.overruled
            else "a better state was passed over, as it"
        )
        return f"{said} makes the contingencies worse: {_IN_SUM.format(*self.refused_kw)}"

    def holds(self, closed: Bools) -> bool:
        if self.given_up or closed.tobytes() in self._references:
            return True
        state = self._studied(closed)
        state.exceeds(math.inf)
        self.last_kw, self._spent = state.kw, self._spent + state.study.work
        self.given_up = _TOO_LONG if state.waiting else None
        holds = bool(self.given_up) or any(map(self._is_no_worse, self._references))
        if not (holds or self.refused_kw):
            self.refused_kw = state.kw, max(each.kw for each in self._references.values() if each)
        return holds

    def _is_no_worse(self, key: bytes) -> bool:
        """A reference is studied only as far as it takes to tell."""
        reference = self._references[key] = self._references[key] or self._studied(np.frombuffer(key, bool))
        if reference.exceeds(self.last_kw * (1 - _ROUNDING) - _ROUNDING):
            return True
        self.given_up = _TOO_LONG if reference.waiting else None
        return bool(self.given_up)

    def _studied(self, closed: Bools) -> _DarkLoad:
        return _DarkLoad(self._network.at(closed=closed), self._worst, self._most_work)


def contingency_note(before: Network, after: Network) -> str | None:
    """Say so if a new state makes the contingencies worse, as far as that can be told in a few seconds."""
    if len(branches_at_risk(before)) > RESTORATION.screened:
        return None
    (security := Security(before)).holds(after.closed)
    if security.refused_kw is None:
        return None
    figures = _IN_SUM.format(*security.refused_kw)
    return f"this state makes the contingencies worse: {figures}. `sda solve --secure` rules that out"
