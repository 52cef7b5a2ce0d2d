"""The loads of each step, as the daemon's estimator finds them, and an account of the readings."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sda_daemon.control.settings import TelemetrySettings
from sda_daemon.control.telemetry.coverage import sizes_kva
from sda_daemon.control.telemetry.estimation.pseudo_measurements import CONSUMPTION, OWN, SAMPLES, noise
from sda_daemon.control.telemetry.load_levels import parts_kva
from sda_daemon.control.telemetry.plausibility import over_fed_buses
from sda_daemon.errors import InputError
from sda_daemon.formats.measurements import Measurements, Point, Quantity
from sda_daemon.formats.profiles import Profiles
from sda_daemon.formats.reading import some
from sda_daemon.grid import Network, feeders
from sda_daemon.grid.network import Bools, Complexes, Floats, Ints
from sda_daemon.study.measured.feed import Feed, with_reactive
from sda_daemon.study.measured.screening import DAY_S, switched_unseen
from sda_daemon.study.measured.timeline import Timeline, timeline
from sda_daemon.study.parallel import STRETCH_STEPS

_UNSEEN_LEVELS = np.array(
    [1.0, 0.2, 0.3]
)  # of the parts that no meter shows: as a year's mean for generation
_LEAST_STEPS = 24  # to learn how a bus follows the levels
ALIKE = 0.2
"""Two steps are alike if their loads differ by this share in all, which is less than the loads' own error."""
_MOST_KEPT_ERRORS = 100_000  # steps times buses
_HALVES = 2  # `seen` is kept in these
_Part: TypeAlias = tuple[Complexes, NDArray[np.uint8], Bools, Bools]
"""By step: the loads, how well each is seen, the readings that are not believed, and the buses in dispute."""


class Readings(NamedTuple):
    """What the estimator is given."""

    network: Network
    settings: TelemetrySettings
    points: list[Point]
    values: Floats  # by step and point
    states: Bools
    state: Ints  # by step
    buses: Ints  # those that may bear a load

    def of(self, steps: Any) -> "Readings":
        return self._replace(values=self.values[steps], state=self.state[steps])


@dataclass(frozen=True, eq=False)
class Estimate:
    profiles: Profiles
    readings: Readings
    halves_seen: NDArray[np.uint8]  # by step and loaded bus
    account: dict[str, Any]  # for the report

    def seen(self, step: int) -> Floats:
        """As `Picture.seen`."""
        seen = np.zeros(len(self.readings.network.bus_ids))
        seen[self.readings.buses] = self.halves_seen[step] / _HALVES
        return seen

    def errors_kva(self, step: int) -> Complexes | None:
        """Samples of what the step's loads may be off by. They are seldom needed, so it is fitted again."""
        network, settings, points, values, states, state, _ = self.readings
        picture = Feed(network, points, settings).picture(values[step], states[state[step]])
        errors, load_kva = picture.errors_kva, self.profiles.load_kva(step)
        if not (unseen := np.flatnonzero((self.seen(step) == 0) & (load_kva != 0))).size:
            return errors
        errors = np.zeros((len(load_kva), SAMPLES), complex) if errors is None else errors.copy()
        together = CONSUMPTION * noise(-5000 - picture.feeder[unseen]).real
        errors[unseen] = load_kva[unseen, None] * (OWN * noise(3 * unseen).real + together)
        return errors


class Screened:
    """The measurements on even steps, less what cannot be trusted: ready to be estimated, in parts."""

    def __init__(self, network: Network, measurements: Measurements, settings: TelemetrySettings) -> None:
        self.network, self._notes = network, list(measurements.notes)
        self._line = line = timeline(measurements.series, network, settings)
        self._aside = switched_unseen(line, network)
        values = _in_our_signs(np.where(self._aside, np.nan, line.values), line, network, self._notes)
        points, values = with_reactive(line.points, values, network)
        if len(points) > len(line.points):
            self._notes.append(
                "where kW has no kvar beside it, the amperes or the file's power factors give it"
            )
        powers = {point[:2] for point in points if point.quantity is Quantity.ACTIVE}
        alone = [p.quantity is Quantity.REACTIVE and p[:2] not in powers for p in line.points]
        if any(alone):
            self._notes.append(f"not used, for want of a kW beside it: {some(compress(line.names, alone))}")
        loaded = (sizes_kva(network) > 0) | parts_kva(network).any(axis=0)
        loaded[[k for site, k in powers if site == "bus"]] = True
        buses = np.flatnonzero(loaded)
        self._readings = Readings(network, settings, points, values, line.states, line.state, buses)

    def __len__(self) -> int:
        return len(self._line.times_s)

    def parts(self) -> list[Callable[[], _Part]]:
        stretches = (slice(start, start + STRETCH_STEPS) for start in range(0, len(self), STRETCH_STEPS))
        return [partial(_estimated, self._readings.of(stretch)) for stretch in stretches]

    def estimate(self, parts: Iterable[_Part]) -> Estimate:
        """Put together what the parts have returned."""
        line, network, readings = self._line, self.network, self._readings
        load_kva, halves, disbelieved, disputed = map(np.concatenate, zip(*parts, strict=True))
        disbelieved &= ~np.isnan(readings.values)
        if np.count_nonzero(kept := halves.sum(axis=1) > 0) < 2:
            refused = some(compress(line.names, disbelieved.sum(axis=0)))
            why = (
                f"{refused} cannot be right for this grid; check the units" if refused else "check the points"
            )
            raise InputError(f"the measurements show the loads at fewer than two times: {why}")
        load_kva, halves, disputed = load_kva[kept], halves[kept], disputed[kept]
        _fill_unseen(load_kva, halves > 0, parts_kva(network)[:, readings.buses])
        account = _account(line, network, kept, self._aside, disbelieved, disputed.sum(axis=1) > 0)
        size_kva = sizes_kva(network)[readings.buses] + 1e-9
        account["coverage"] = round(float(halves.mean(axis=0) @ size_kva / size_kva.sum() / _HALVES), 6)
        halves[disputed] = 0  # the daemon does not switch there
        profiles = Profiles.of_loads(
            line.times_s[kept], line.step_s, load_kva, readings.buses, len(network.bus_ids), self._notes
        )
        believed = readings._replace(values=np.where(disbelieved, np.nan, readings.values))
        return Estimate(profiles, believed.of(kept), halves, account)


class KnownErrors:
    """For a policy that asks for the errors of many steps. They are rough, so like steps share them."""

    def __init__(self, estimate: Estimate) -> None:
        self._estimate, self._steps, self._errors = estimate, list[int](), list[Complexes | None]()
        self._most = max(_MOST_KEPT_ERRORS // len(estimate.readings.network.bus_ids), 1)

    def at(self, step: int) -> Complexes | None:
        estimate, steps = self._estimate, self._steps
        loads, seen, state = estimate.profiles.shapes, estimate.halves_seen, estimate.readings.state
        apart = np.abs(loads[steps] - loads[step]).sum(axis=1)
        apart[(seen[steps] != seen[step]).any(axis=1) | (state[steps] != state[step])] = np.inf
        if steps and apart.min() <= ALIKE * np.abs(loads[step]).sum():
            return self._errors[int(apart.argmin())]
        self._steps = [step, *steps[: self._most]]
        self._errors = [estimate.errors_kva(step), *self._errors[: self._most]]
        return self._errors[0]


def _estimated(readings: Readings) -> _Part:
    network, settings, points, values, states, state, buses = readings
    feed, shape = Feed(network, points, settings), (len(values), len(buses))
    load_kva, halves, disputed = np.zeros(shape, complex), np.zeros(shape, np.uint8), np.zeros(shape, bool)
    disbelieved = np.zeros(values.shape, bool)
    for step, row in enumerate(values):
        picture = feed.picture(row, states[state[step]])
        load_kva[step], halves[step] = picture.load_kva[buses], _HALVES * picture.seen[buses]
        disbelieved[step, feed.disbelieved] = True
        if feed.disputed is not None:
            disputed[step] = feed.disputed[buses]
    return load_kva, halves, disbelieved, disputed


def _in_our_signs(values: Floats, line: Timeline, network: Network, notes: list[str]) -> Floats:
    """Amperes have no sign. A branch's power is turned round where it would flow out of pure consumers."""
    tree, turned = feeders(network), []
    generating = over_fed_buses(tree, np.abs(parts_kva(network)[1:]).sum(axis=0))
    consuming = over_fed_buses(tree, network.load_kva.real)
    for n, point in enumerate(line.points):
        site, k, quantity = point
        if quantity is Quantity.CURRENT:
            values[:, n] = np.abs(values[:, n])
        elif quantity is Quantity.ACTIVE and site != "bus" and consuming[k] > 0 and not generating[k]:
            outward = site == "head" or tree.parent_branch[network.circuit.to_bus[k]] == k
            if not (values[:, n] * (1 if outward else -1) > 0).any() and np.nansum(values[:, n]):
                pair = (point, point._replace(quantity=Quantity.REACTIVE))
                values[:, [each in pair for each in line.points]] *= -1
                turned.append(line.names[n])
    if turned:
        notes.append(f"{some(turned)}: the sign is turned round, as only consumers lie behind")
    return values


def _fill_unseen(load_kva: Complexes, seen: Bools, parts: Complexes) -> None:
    """A load that no meter shows follows the levels of those that one does: as at other times, if it can."""
    if seen.all():
        return
    _, first, pattern = np.unique(np.packbits(seen, axis=1), True, True, axis=0)
    levels = np.empty((len(seen), len(parts)))
    for n, own in enumerate(seen[first]):
        steps, basis = np.flatnonzero(pattern.ravel() == n), parts.real[:, own]
        beyond_kw = load_kva[np.ix_(steps, own)].real - _UNSEEN_LEVELS @ basis
        levels[steps] = (_UNSEEN_LEVELS + beyond_kw @ np.linalg.pinv(basis, rcond=1e-3)).clip(0)
    for bus in np.flatnonzero(~seen.all(axis=0)):
        known, follows = seen[:, bus], parts[:, bus]
        if known.sum() >= _LEAST_STEPS:
            beyond_kva = load_kva[known, bus] - levels[known] @ follows
            follows = follows + np.linalg.pinv(levels[known], rcond=1e-2) @ beyond_kva
        load_kva[~known, bus] = levels[~known] @ follows


def _account(
    line: Timeline, network: Network, kept: Bools, aside: Bools, disbelieved: Bools, disputed: Bools
) -> dict[str, Any]:
    def days(steps: Bools) -> int:
        return len(np.unique(line.times_s[steps] // DAY_S))

    absent, recorded = line.span - len(line.times_s), (line.states != network.closed).any(axis=1)[line.state]
    counts = {
        "missing": line.missing.sum(axis=0) + absent,
        "frozen": line.frozen.sum(axis=0),
        "set_aside": (aside & ~np.isnan(line.values)).sum(axis=0),
        "disbelieved": disbelieved.sum(axis=0)[: len(line.names)],
    }
    return {
        "step_s": line.step_s,
        "steps": line.span,
        "steps_without_readings": line.span - int(kept.sum()),
        **{key: int(each.sum()) for key, each in counts.items()},
        "days_switched_otherwise": days(recorded | aside.any(axis=1)),
        "days_switched_unrecorded": days(aside.sum(axis=1) > 0),
        "steps_at_odds": int(disputed.sum()),
        "points": [
            {"name": name, **{key: int(each[n]) for key, each in counts.items()}}
            for n, name in enumerate(line.names)
        ],
    }
