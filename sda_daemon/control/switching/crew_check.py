"""Whether the meters bear out what a crew says it has done.

The estimator cannot tell: where only heads are metered, any loads explain their readings. But a move
changes the currents in a known way, and leaves the loads as they were.
"""

import numpy as np

from sda_daemon.control.clock import Now, Timer
from sda_daemon.control.telemetry import LiveState
from sda_daemon.control.telemetry.readings import Magnitudes, Powers, is_good
from sda_daemon.control.topology.supply import ends_of
from sda_daemon.grid import Network, branch_label, bus_label, power_flow
from sda_daemon.grid.network import Bools, Floats

METERS_WITHIN_S = 30.0
"""The longest that an entry waits for new readings. A meter that sends on change may have none."""
LEAST_A, LEAST_SHARE = 3.0, 0.08
"""A current that is off by less than both is as expected."""
MEASURED_ERROR, ESTIMATED_ERROR = 0.15, 0.6
"""By this share an expected change may be wrong, as the loads that move are known or not."""
VISIBLE, UNMOVED = 1.25, 0.25
"""Of a change of so many times that tolerance, a current that shows less than this share has not moved."""


class CrewCheck:
    """For one step. Arrays are per branch, and NaN where nothing is metered."""

    def __init__(
        self, live: LiveState, network: Network, around: Bools, now: Now, late: bool = False
    ) -> None:
        """It is `late` after a restart, when the crew may have made its move already."""
        self._live, self._start, circuit = live, network, network.circuit
        good = [is_good(points, now.steady_s) for points in live.metering.on_branches]
        self._meters = [
            (points, each & around) for points, each in zip(live.metering.on_branches, good, strict=True)
        ]
        self._buses = ends_of(network, around)
        self._heads = around & (network.substation[circuit.from_bus] != network.substation[circuit.to_bus])
        self._per_kva = 1 / (np.sqrt(3) * network.base_kv[circuit.from_bus])
        loads = live.picture(now).load_kva
        self._loads = np.where(loads == 0, live.network.load_kva, loads)
        self._bias_a = self._read_a() - self._expected_a(network.closed, now)
        self._before: Bools = network.closed
        self._before_a: Floats = self._read_a()
        if late and self._is_measured(now) and (np.abs(self._bias_a) > _tolerance_a(self._before_a)).any():
            self._before_a, self._bias_a = self._before_a - self._bias_a, 0 * self._bias_a

    def expect_move(self, closed: Bools) -> None:
        """A crew is about to change this switch state."""
        self._before, self._before_a = closed, self._read_a()

    def follow(self, now: Now) -> None:
        """Loads drift while a crew is on its way. A jump is no drift."""
        read_a = self._read_a()
        if (np.abs(read_a - self._before_a) > 0).any() and not self.has_jumped:
            self._before_a = read_a
            if np.array_equal(self._before, self._start.closed):  # what circulates in a loop is no bias
                self._bias_a = read_a - self._expected_a(self._before, now)

    def shows_no_move(self, after: Bools, now: Now) -> bool:
        """Whether no current has jumped, though the move to this state would make one."""
        change_a = np.abs(self._expected_a(after, now) - self._expected_a(self._before, now))
        return not self.has_jumped and bool((change_a > 2 * _tolerance_a(self._read_a())).any())

    @property
    def has_jumped(self) -> bool:
        read_a = self._read_a()
        return bool((np.abs(read_a - self._before_a) > _tolerance_a(read_a)).any())

    def note_entry(self) -> None:
        self._entry_ts = [
            points.ts.copy() for points in (*self._live.metering.on_branches, self._live.voltages)
        ]

    def may_judge(self, after: Bools, since_s: float, timer: Timer, now: Now) -> bool:
        """Whether the meters have been read since the entry, or have had their time."""
        return self._has_new_readings(after, now) or timer.has_come(since_s + METERS_WITHIN_S, now)

    def _has_new_readings(self, after: Bools, now: Now) -> bool:
        """Whether each meter has been read since the entry. One that is cut off may fall silent."""
        carries = self._expected_a(after, now) > LEAST_A
        pairs = zip(self._meters, self._entry_ts, strict=False)
        return all((points.ts > ts)[among & carries].all() for (points, among), ts in pairs)

    def contradiction(self, after: Bools, now: Now) -> str | None:
        network, voltages = self._start, self._live.voltages
        flow = power_flow(network.at(closed=after, load_kva=self._loads))
        read_since = self._buses & (voltages.ts > self._entry_ts[-1])
        for bus in np.flatnonzero(read_since & (voltages.dead == flow.supplied))[:1].tolist():
            return f"{bus_label(network, bus)} is measured to be {'dead' if voltages.dead[bus] else 'live'}"
        read_a, expected_a = self._read_a(), self._expected_a(after, now)
        change_a, tolerance_a = expected_a - self._expected_a(self._before, now), _tolerance_a(read_a)
        wrong = (np.abs(change_a) > VISIBLE * tolerance_a) & (
            np.abs(read_a - self._before_a) < UNMOVED * np.abs(change_a)
        )
        if flow.most_loops <= power_flow(network).most_loops:  # what circulates in a loop is not known
            moved_a = np.abs(expected_a - self._expected_a(network.closed, now))
            error = MEASURED_ERROR if self._is_measured(now) else ESTIMATED_ERROR
            off_a = np.minimum(np.abs(read_a - expected_a - self._bias_a), np.abs(read_a - expected_a))
            wrong |= off_a > tolerance_a + error * moved_a
        else:  # but the heads together carry no less than the load
            heads = self._heads & ~np.isnan(read_a)
            short_a = (expected_a + self._bias_a - read_a) * heads
            if heads[self._heads].all() and np.nansum(short_a) > _tolerance_a(read_a[heads].sum()):
                wrong[np.nanargmax(short_a)] = True
        silent = self._is_silent() & (expected_a <= LEAST_A)
        for k in np.flatnonzero(wrong & ~silent)[:1].tolist():
            return f"{branch_label(network, k)} carries {read_a[k]:.0f} A, and not {expected_a[k]:.0f} A"
        return None

    def _is_measured(self, now: Now) -> bool:
        return not self._live.picture(now).estimated[self._buses].any()

    def _is_silent(self) -> Bools:
        pairs = zip(self._meters, self._entry_ts, strict=False)
        return ~np.asarray(np.any([among & (points.ts > ts) for (points, among), ts in pairs], axis=0))

    def _read_a(self) -> Floats:
        read_a = np.full(len(self._per_kva), np.nan)
        for points, among in self._meters:
            if isinstance(points, Powers):
                read_a[among] = (np.abs(points.kva) * self._per_kva)[among]
            elif isinstance(points, Magnitudes):
                read_a[among] = points.value[among]
        return read_a

    def _expected_a(self, closed: Bools, now: Now) -> Floats:
        picture = self._live.picture(now)
        known = picture.measured & (picture.load_kva != 0)  # a bus that draws nothing may have been cut off
        flow = power_flow(
            self._start.at(closed=closed, load_kva=np.where(known, picture.load_kva, self._loads))
        )
        return np.asarray(self._per_kva * (np.abs(flow.from_kva) if flow.converged else np.nan))


def _tolerance_a(read_a: Floats) -> Floats:
    return np.maximum(LEAST_A, LEAST_SHARE * read_a)
