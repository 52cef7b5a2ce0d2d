"""N-1 as a limit: a state's contingencies may leave no more load dark, in sum, than those of a reference.

It goes by the very study of `sda contingency`. Cheaper measures rank real grids' states the wrong way.
"""

import math
from functools import cached_property
from typing import TypeAlias

import numpy as np

from sda_daemon.grid import Network, power_flow
from sda_daemon.grid.network import Bools
from sda_daemon.solver.restoration.contingency import ContingencyStudy, branches_at_risk
from sda_daemon.solver.restoration.isolated_grid import Terms
from sda_daemon.solver.restoration.zones import OPERATIONS, UNSERVED_KW, zones_of
from sda_daemon.solver.tuning import RESTORATION

NO_POWER_FLOW = "the present state has no power flow"
_TOO_LONG = "they take too long to study. The new state may make them worse"
_IN_SUM = "summed over a fault on each branch, {:,.0f} kW stay dark after restoration, against {:,.0f} kW now"
_ROUNDING = 1e-9
_Case: TypeAlias = tuple[int, float]  # the branch, and the load that its fault cuts off
_Known: TypeAlias = dict[_Case, float]


class _DarkLoad:
    """What one state's contingencies leave dark: at least `kw`, which rises as more of them are searched.

    What a fault leaves dark depends on the state chiefly by what it cuts off. So a case that cuts off as much
    as in a state that is `known` may at first be assumed to end the same, or with luck a little better.
    """

    def __init__(self, network: Network, known: _Known, terms: Terms, assuming: bool = False) -> None:
        self.study, self._known = ContingencyStudy(network, terms), known
        branches = branches_at_risk(network)
        cut_off_kw = zones_of(self.study.flow.network, np.array(branches, np.int64)).below[:, UNSERVED_KW]
        cases = list(zip(branches, cut_off_kw.round(4).tolist(), strict=True))
        self._assumed = {case: known[case] for case in cases if assuming and case in known}
        self.kw, self.waiting = sum(self._assumed.values()), list[tuple[_Case, float]]()
        self._add([case for case in cases if case not in self._assumed])

    def _add(self, cases: list[_Case]) -> None:
        least = self.study.without_search([branch for branch, _ in cases])
        for case, (kw, operations) in zip(cases, least[:, [UNSERVED_KW, OPERATIONS]].tolist(), strict=True):
            self.kw += kw
            if operations < 0:
                self.waiting.append((case, kw))
            else:
                self._known[case] = kw
        self.waiting.sort(key=lambda each: self._known.get(each[0], each[0][1]))

    def assume_nothing(self) -> None:
        self.kw -= sum(self._assumed.values())
        self._add(list(self._assumed))

    def exceeds(self, kw: float) -> bool:
        """The worst cases go first, so a sum that is far beyond is soon known to be."""
        while self.waiting and self.kw <= kw and self.study.work <= self.study.most_work:
            case, least_kw = self.waiting.pop()
            more_kw = self.study.restored(case[0])["unserved_kw"] - least_kw
            self.kw, self._known[case] = self.kw + more_kw, least_kw + more_kw * (1 - RESTORATION.luck)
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
        self._network, self._known = network, _Known()
        self._most_work = math.inf if strict else RESTORATION.most_study_work
        self._most_work /= RESTORATION.phase_work if network.has_phases else 1
        states = [network.closed] if present is None else [network.closed, present]
        self._references: dict[bytes, _DarkLoad | None] = {state.tobytes(): None for state in states}
        self._spent = 0

    @cached_property
    def _terms(self) -> Terms:
        """All states are held to the same limits. Or else one would be the worse for curing a violation."""
        flows = (power_flow(self._network.at(closed=np.frombuffer(key, bool))) for key in self._references)
        beside = [flow for flow in flows if flow.converged and not flow.feasible]
        return Terms(beside=beside, cure=False, most_work=self._most_work)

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

    def holds(self, closed: Bools, hopeless_kw: float = math.inf) -> bool:
        """Once a state has failed, another is studied in full only if what is known gives it a chance.

        Its study then ends at `hopeless_kw`, which is that of a state that has failed.
        """
        if self.given_up or closed.tobytes() in self._references:
            return True
        state = self._studied(closed, assuming=self.refused_kw is not None)
        hopeless_kw = hopeless_kw * (1 - _ROUNDING) if self.refused_kw else math.inf
        if (holds := self._passes(state, hopeless_kw)) and self.refused_kw:
            state.assume_nothing()
            holds = self._passes(state, hopeless_kw)
        self._spent += state.study.work
        if not (holds or self.refused_kw):
            self.refused_kw = state.kw, max(each.kw for each in self._references.values() if each)
        return holds

    def _passes(self, state: _DarkLoad, hopeless_kw: float) -> bool:
        hopeless, self.last_kw = state.exceeds(hopeless_kw), state.kw
        self.given_up = _TOO_LONG if state.waiting and not hopeless else None
        return not hopeless and (bool(self.given_up) or any(map(self._is_no_worse, self._references)))

    def _is_no_worse(self, key: bytes) -> bool:
        """A reference is studied only as far as it takes to tell."""
        reference = self._references[key] = self._references[key] or self._studied(np.frombuffer(key, bool))
        if reference.exceeds(self.last_kw * (1 - _ROUNDING) - _ROUNDING):
            return True
        self.given_up = _TOO_LONG if reference.waiting else None
        return bool(self.given_up)

    def _studied(self, closed: Bools, assuming: bool = False) -> _DarkLoad:
        return _DarkLoad(self._network.at(closed=closed), self._known, self._terms, assuming)


def contingency_note(before: Network, after: Network) -> str | None:
    """Say so if a new state makes the contingencies worse, as far as that can be told in a few seconds."""
    if len(branches_at_risk(before)) > RESTORATION.screened:
        return None
    (security := Security(before)).holds(after.closed)
    if security.refused_kw is None:
        return None
    figures = _IN_SUM.format(*security.refused_kw)
    return f"this state makes the contingencies worse: {figures}. `sda solve --secure` rules that out"
