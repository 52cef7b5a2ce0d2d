"""What a replay found: for each strategy, the loss, the voltage and the switching over time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sda_daemon.grid.labels import step_fields
from sda_daemon.grid.network import Bools, Floats, Ints, Network
from sda_daemon.grid.violation import Violation
from sda_daemon.solver import Order
from sda_daemon.study.live_value import Upgrade
from sda_daemon.study.measured.uncertainty import Uncertainty
from sda_daemon.study.tariff import Tariff

FORMAT = 1
TITLES = {
    "normal": "Normal state",
    "best_fixed": "Best single state",
    "policy": "Configured policy",
    "every_step": "Best at every step",
    "hindsight": "Best with hindsight",
}


@dataclass(frozen=True, eq=False)
class Strategy:
    """One way to run the grid through the period. Where a power flow fails, its figures are NaN."""

    name: str
    loss_kw: Floats  # per step
    v_min_pu: Floats  # per step
    violated: Bools  # per step: outside a limit, or no power flow
    switch_operations: Ints  # per branch
    closed: Bools  # the state at the end
    usual_states: tuple[Bools, ...] = ()  # those that it held longest
    schedule: Mapping[int, Bools] = field(default_factory=dict)  # the policy's states, from each step on

    @property
    def title(self) -> str:
        return TITLES[self.name]

    @property
    def operations(self) -> int:
        return int(self.switch_operations.sum())

    @property
    def violations(self) -> int:
        """The number of steps outside the limits."""
        return int(self.violated.sum())


class Measured(NamedTuple):
    """What a replay of measurements adds."""

    account: dict[str, Any]  # of the readings
    uncertainty: Uncertainty
    upgrades: list[Upgrade]
    estimated_kwh: float  # what the normal state loses under the estimated loads
    is_judged: bool  # the strategies' figures are those of true profiles, and not of the estimate


@dataclass(frozen=True, eq=False)
class Replay:
    """The strategies on one grid, under one policy."""

    network: Network  # in its normal state
    times_s: Floats  # when each step starts, since the epoch
    hours: Floats  # how long each step lasts
    strategies: dict[str, Strategy]  # by the keys of TITLES, in their order
    policy: dict[str, Any]  # the [policy] settings
    tariff: Tariff
    way_to_best_fixed: Order
    violations: Sequence[Violation] = ()  # of the best single state, each at its worst step
    grid_label: str = ""  # these two tell the replays of a sweep apart
    policy_label: str = ""
    measured: Measured | None = None

    @property
    def label(self) -> str:
        return ", ".join(filter(None, (self.grid_label, self.policy_label)))

    @property
    def counted(self) -> Bools:
        """The steps at which every strategy has a power flow. Energies are summed over these alone."""
        return np.isfinite(sum(strategy.loss_kw for strategy in self.strategies.values()))

    def energy_kwh(self, name: str) -> float:
        return float((self.strategies[name].loss_kw * self.hours)[self.counted].sum())

    def cost(self, name: str) -> float:
        """The price of the lost energy and of the switch operations."""
        return self.energy_kwh(name) * self.tariff.price_per_kwh + self.wear(name)

    def wear(self, name: str) -> float:
        return float(self.strategies[name].switch_operations @ self.tariff.per_operation(self.network))

    def money_range(self, name: str) -> tuple[float, float]:
        """Of the policy's or the best single state's net saving, at two standard deviations."""
        doubt_kwh = self.measured.uncertainty.saved_kwh[name] if self.measured else 0.0
        saved, doubt = self.cost("normal") - self.cost(name), doubt_kwh * self.tariff.price_per_kwh
        return saved - doubt, saved + doubt

    def break_even(self, against: str) -> float | None:
        """The cost of a remote operation up to which the policy's schedule saves more than another strategy.

        None if it has no more remote operations than that one. Below 0, it saves less even if they are free.
        """
        policy, other = (self.strategies[name].switch_operations for name in ("policy", against))
        more = int((policy - other)[self.network.remote].sum())
        saved = self.cost(against) - self.cost("policy") + more * self.tariff.operation_cost
        return saved / more if more > 0 else None

    def figures(self, name: str) -> dict[str, Any]:
        """A strategy's totals. Savings are against the normal state."""
        strategy, normal_kwh = self.strategies[name], self.energy_kwh("normal")
        saved_kwh = normal_kwh - self.energy_kwh(name)
        voltages = strategy.v_min_pu[np.isfinite(strategy.v_min_pu)]
        return {
            "energy_lost_kwh": self.energy_kwh(name),
            "energy_saved_kwh": saved_kwh,
            "saved_percent": 100 * saved_kwh / normal_kwh if normal_kwh else 0.0,
            "cost": self.cost(name),
            "money_saved": self.cost("normal") - self.cost(name),
            "violations": strategy.violations,
            "violation_hours": float(self.hours[strategy.violated].sum()),
            "v_min_pu": float(voltages.min()) if voltages.size else None,
            "operations": strategy.operations,
            "crew_operations": int(strategy.switch_operations[~self.network.remote].sum()),
            "wear": self.wear(name),
            "open_branches": self.network.at(closed=strategy.closed).open_branches,
        }

    def to_dict(self) -> dict[str, Any]:
        """The JSON of `sda replay --json`."""
        return {
            "format": FORMAT,
            "network": self.network.name,
            "label": self.label,
            "start": float(self.times_s[0]),
            "hours": float(self.hours.sum()),
            "steps": len(self.times_s),
            "steps_left_out": int((~self.counted).sum()),
            "price_per_kwh": self.tariff.price_per_kwh,
            "operation_cost": self.tariff.operation_cost,
            "crew_cost": self.tariff.crew_cost,
            "break_even_operation_cost": {name: self.break_even(name) for name in ("normal", "best_fixed")},
            "currency": self.tariff.currency,
            "policy": self.policy,
            "violations": list(self.violations),
            "strategies": {name: self.figures(name) for name in self.strategies},
            **(self._of_measurements(self.measured) if self.measured else {}),
        }

    def _of_measurements(self, measured: Measured) -> dict[str, Any]:
        network, doubt = self.network, measured.uncertainty
        return {
            "measurements": measured.account | {"energy_lost_kwh": measured.estimated_kwh},
            "uncertainty": {
                "energy_lost_kwh": doubt.loss_kwh,
                **{
                    name: {"energy_saved_kwh": kwh, "money_saved": kwh * self.tariff.price_per_kwh}
                    for name, kwh in doubt.saved_kwh.items()
                },
            },
            "add_meters": [
                {"branch": network.branch_ids[k], **step_fields(network, k)}
                | {"uncertainty_kwh": left_kwh, "feeder_unmetered": is_unmetered}
                for k, left_kwh, is_unmetered in doubt.meters
            ],
            "make_remote": [each.to_dict(network) for each in measured.upgrades],
        }
