"""Some good switch states, what each would have lost so far, and what it is expected to lose.

All losses are in excess of the present state's. A forecast is a state's mean, plus its pattern over the day
as far as that has been seen to repeat, plus what is unusual now, which fades.
"""

import math

import numpy as np

from sda_daemon.control.ids import branches_named
from sda_daemon.control.persistent_state import Experience, KnownState
from sda_daemon.control.planning.load_history import LoadHistory
from sda_daemon.grid import Flow, Network, feeders
from sda_daemon.grid.fixed_currents import drawn_count, drawn_currents, losses_kw, tree_of
from sda_daemon.grid.network import Bools, Floats

# Fitted on the years of SimBench's rural and commercial MV grids.
MOST_STATES = 48
_LEADERS = 12  # of the least mean loss, which stay whether or not they have been of use
_MEAN_H, _PATTERN_DAYS, _USE_H = 4000.0, 20.0, 100.0  # how far back each looks
_FADES_H = 24.0
_LASTS, _LONGEST_H = 2.0, 2000.0  # the mean is expected to hold for so many times as long as it has
_NEW_USE = 6 / _USE_H
_HOURS = 24

_STATE = np.dtype([("mean_kw", float), ("pattern_kw", float, _HOURS), ("use", float), ("buses", np.int64)])


class LossForecast:
    def __init__(self, network: Network, experience: Experience) -> None:
        self._network, self._history = network, LoadHistory(drawn_count(network))
        self._hours, self._repeats = experience.hours, np.array(experience.repeats)
        self.states: Bools = np.empty((0, len(network.closed)), bool)
        self.present, self.now_kw = 0, np.zeros(0)
        self._trees, self._known = np.empty((0, len(network.bus_ids), 3), np.int64), np.zeros(0, _STATE)
        loops = len(feeders(network).links)
        for state in experience.states[:MOST_STATES]:
            closed = ~branches_named(network, state.open)
            # The model may have changed since: a switch may be gone, or a new tie be missing among the open.
            fits = np.count_nonzero(~closed) == len(state.open) and len(state.pattern_kw) == _HOURS
            if fits and len(feeders(network.at(closed=closed)).links) <= loops:
                k = self._place(closed, [])
                self._known[k] = state.mean_kw, state.pattern_kw, state.use, self._known["buses"][k]

    @property
    def experience(self) -> Experience:
        ids, known = np.array(self._network.branch_ids, object), self._known
        figures = (known[name].round(5).tolist() for name in ("mean_kw", "pattern_kw", "use"))
        states = (
            KnownState(tuple(ids[opened]), mean_kw, tuple(pattern_kw), use)
            for opened, mean_kw, pattern_kw, use in zip(~self.states, *figures, strict=True)
        )
        return Experience(self._hours, (float(self._repeats[0]), float(self._repeats[1])), tuple(states))

    @property
    def alike(self) -> Bools:
        """The states that supply as many buses as the present one."""
        return np.asarray(self._known["buses"] == self._known["buses"][self.present])

    def look(self, flow: Flow, others: list[Bools], hours: float, hour_of_day: float) -> None:
        """Take the present flow as that of the last so many hours, and add states that are good now."""
        drawn, kept = drawn_currents(flow), list[int]()
        for closed in (flow.network.closed, *others):
            kept.append(self._admit(closed, kept))
        self.present, known = kept[0], self._known
        for name in ("mean_kw", "pattern_kw"):
            known[name] -= known[name][self.present].copy()
        self.now_kw = losses_kw(self._network, self._trees, drawn[None])
        self.now_kw -= self.now_kw[self.present]
        if hours > 0:
            share = math.exp(-hours / _MEAN_H)
            self._history.add(drawn, hours, share)
            self._hours = self._hours * share + hours
            self._learn(hours, int(hour_of_day))

    def expected_kwh(self, hour_of_day: float) -> Floats:
        """By period and state: the rest of this hour, each hour of a day, and last of all the time beyond."""
        known, (seen, foreseen) = self._known, self._repeats
        lengths_h = np.append(1 - hour_of_day % 1, np.ones(_HOURS))
        middles_h = lengths_h.cumsum() - lengths_h / 2
        repeats = min(max(seen / foreseen, 0.0), 1.0) if foreseen else 0.0
        hours = (int(hour_of_day) + np.arange(_HOURS + 1)) % _HOURS
        usual_kw = known["mean_kw"] + repeats * known["pattern_kw"].T[hours]
        expected_kw = usual_kw + np.outer(np.exp(-middles_h / _FADES_H), self.now_kw - usual_kw[0])
        beyond_kwh = known["mean_kw"] * min(_LASTS * self._hours, _LONGEST_H)
        return np.vstack([expected_kw * lengths_h[:, None], beyond_kwh])

    def charge_present(self, kwh: float) -> None:
        """Count something else against the present state, as if it had lost this much more."""
        self._known["mean_kw"][self.present] += kwh / max(self._hours, _HOURS)

    def _learn(self, hours: float, hour: int) -> None:
        known, now_kw, alike = self._known, self.now_kw, self.alike
        pattern_kw, unusual_kw = known["pattern_kw"][:, hour], now_kw - known["mean_kw"]
        self._repeats *= math.exp(-hours / _MEAN_H)
        self._repeats += hours * (pattern_kw * alike) @ np.column_stack([unusual_kw, pattern_kw])
        known["mean_kw"] += unusual_kw * hours / self._hours
        days = min(self._hours // _HOURS + 1, _PATTERN_DAYS)
        pattern_kw += (now_kw - known["mean_kw"] - pattern_kw) * hours / days
        known["use"] *= 1 - hours / _USE_H
        for k in (self.present, int(np.where(alike, now_kw, np.inf).argmin())):
            known["use"][k] += hours / _USE_H

    def _admit(self, closed: Bools, kept: list[int]) -> int:
        """A new state gets its mean from the history of the loads, and the present state's pattern."""
        if (same := (self.states == closed).all(axis=1)).any():
            return int(same.argmax())
        like = kept[0] if kept else self.present
        k, known = self._place(closed, [like, *kept]), self._known
        past_kwh = losses_kw(self._network, self._trees[[k, like]], self._history.rows)
        more_kw = (past_kwh[0] - past_kwh[1]) / self._hours if self._hours else 0.0
        known[k] = known["mean_kw"][like] + more_kw, known["pattern_kw"][like], _NEW_USE, known["buses"][k]
        return k

    def _place(self, closed: Bools, kept: list[int]) -> int:
        """Put a state in a new place, or else in that of the least useful one."""
        tree, k = tree_of(self._network, closed), len(self.states)
        buses = np.count_nonzero(tree[:, 0] >= 0)
        if k < MOST_STATES:
            self.states, self._trees = np.vstack([self.states, closed]), np.vstack([self._trees, tree[None]])
            self._known = np.append(self._known, np.zeros(1, _STATE))
        else:
            use, mean_kw = self._known["use"].copy(), self._known["mean_kw"]
            leaders = np.where(self._known["buses"] < buses, np.inf, mean_kw).argsort()[:_LEADERS]
            use[[*leaders, *kept]] = np.inf
            k = int(use.argmin())
            self.states[k], self._trees[k] = closed, tree
        self._known["buses"][k] = buses
        return k
