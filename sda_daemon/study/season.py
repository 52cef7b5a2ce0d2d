"""The plan for a season: the one state that pays best over a horizon, and what each of its pairs earns."""

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sda_daemon.errors import InputError
from sda_daemon.formats.data_frames import is_data_frame
from sda_daemon.formats.profiles import Profiles, load_profiles
from sda_daemon.grid import Flow, Network
from sda_daemon.grid.labels import with_locked
from sda_daemon.grid.levels import pair_scope
from sda_daemon.grid.network import Floats
from sda_daemon.solver import Order, Result, Security, Solver
from sda_daemon.solver.ordering.order import finite
from sda_daemon.solver.radial import on_loops
from sda_daemon.solver.reliability.lost_load import LostLoad
from sda_daemon.solver.trace import Trace
from sda_daemon.study.live_value import Upgrade, live_money_saved, upgrades
from sda_daemon.study.period import Period
from sda_daemon.study.single_state import best_single_state
from sda_daemon.study.tariff import CREW_COST, OPERATION_COST, Tariff, checked_amount

YEAR_DAYS = 365.0


class Payback(NamedTuple):
    """Of one pair, after those before it."""

    cost: float
    saving: float  # the price of the energy that it saves over the horizon
    saving_per_year: float
    payback_days: float  # NaN if it saves none


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SeasonPlan(Result):
    """Losses are means over the horizon. Voltages and currents are those of the worst step."""

    horizon_days: float
    tariff: Tariff
    steps_of_load: int
    steps_outside: int  # of the limits
    initial_violations: int  # the same count, for the start
    energy_saved_kwh: float
    live_money_saved: float
    upgrades: list[Upgrade]
    lost_load_cost: float  # of a kWh
    lost_load: LostLoad

    @property
    def ens_kwh(self) -> float:
        """The energy that is expected not to be supplied in a year, at the mean loads."""
        return self.lost_load.ens_kwh(self.closed)

    @property
    def initial_ens_kwh(self) -> float:
        return self.lost_load.ens_kwh(self.network.closed)

    @property
    def lost_load_saved(self) -> float:
        """In money, over the horizon."""
        return (
            self.lost_load.cost(self.network.closed) - self.lost_load.cost(self.closed)
            if self.lost_load_cost
            else 0.0
        )

    @property
    def cost(self) -> float:
        return sum(each.cost for each in self.paybacks) + 0.0

    @property
    def money_saved(self) -> float:
        return self.energy_saved_kwh * self.tariff.price_per_kwh + self.lost_load_saved - self.cost

    @property
    def paybacks(self) -> list[Payback]:
        """One for each step of the order."""
        prices, paybacks = self.tariff.per_operation(self.network), []
        for step, gain_kw in zip(self.order.steps, self.gains_kw, strict=True):
            cost, daily = float(prices[step.switches].sum()), gain_kw * 24 * self.tariff.price_per_kwh
            days = cost / daily if daily > 0 else math.nan
            paybacks.append(Payback(cost, daily * self.horizon_days, daily * YEAR_DAYS, days))
        return paybacks

    def to_dict(self) -> dict[str, Any]:
        """The object of `sda plan --json`."""
        fields, network = super().to_dict(), self.network
        of_pairs = compress(self.paybacks, (step.kind == "transfer" for step in self.order.steps))
        for pair, payback in zip(fields["pairs"], of_pairs, strict=True):
            pair |= {name: finite(value) for name, value in payback._asdict().items()}
        figures = (
            "energy_saved_kwh",
            "cost",
            "money_saved",
            "horizon_days",
            "steps_outside",
            "initial_violations",
            "lost_load_saved",
            *(("ens_kwh", "initial_ens_kwh") if self.lost_load_cost else ()),
        )
        return {
            **fields,
            **{name: finite(getattr(self, name)) for name in (*figures, "live_money_saved")},
            "security_note": self.security_note,
            "make_remote": [each.to_dict(network) for each in self.upgrades],
        }


def plan(
    network: Network,
    profiles: Profiles | str | os.PathLike[str] | None = None,
    *,
    horizon_days: float | None = None,
    price: float = 0.10,
    operation_cost: float = OPERATION_COST,
    crew_cost: float | None = CREW_COST,
    prefer_remote: float = 0.0,
    lost_load_cost: float = 0.0,
    secure: bool = True,
    locked: Iterable[str] = (),
    levels_kv: Iterable[float] | None = None,
    allow_interruption: bool = False,
    effort: int = 1,
    currency: str = "EUR",
) -> SeasonPlan:
    """Return the one state that saves most money over the horizon, within limits at every step if any is.

    `profiles` is a file of loads, which repeat; without it the network's own loads hold. The horizon is
    their length, or else a year. `prefer_remote` is what it is worth that an open point is a remote switch.
    `lost_load_cost` is the price of a kWh that faults are expected to leave unsupplied.
    `secure` keeps to states whose contingencies leave no more load dark, in sum, at the step of most load.
    """
    if isinstance(profiles, str | os.PathLike):
        profiles = load_profiles(Path(profiles), network)
    elif is_data_frame(profiles):
        profiles = load_profiles(profiles, network)
    if profiles is not None and not isinstance(profiles, Profiles):
        raise InputError(
            f"profiles must be the path of a file or a DataFrame, not a {type(profiles).__name__}"
        )
    if horizon_days is None:
        horizon_days = YEAR_DAYS if profiles is None else float(profiles.durations_s.sum()) / 86_400
    if not checked_amount("horizon_days", horizon_days):
        raise InputError("horizon_days must be more than 0")
    remote_cost = checked_amount("operation_cost", operation_cost)
    crew_cost = checked_amount("crew_cost", CREW_COST if crew_cost is None else crew_cost)
    tariff = Tariff(checked_amount("price", price), remote_cost, crew_cost, currency)
    lost_load_cost, whole = checked_amount("lost_load_cost", lost_load_cost), with_locked(network, locked)
    network = whole.at(switchable=whole.switchable & pair_scope(network, levels_kv))
    manual_open_point = checked_amount("prefer_remote", prefer_remote) * ~network.remote
    prices = tariff.per_operation(network) + np.where(network.closed, manual_open_point, -manual_open_point)

    period = Period.repeating(network, profiles, 24 * horizon_days)
    lost_load = LostLoad(period.on_average(whole), lost_load_cost * horizon_days / YEAR_DAYS)
    security = Security(period.at_its_peak(whole)) if secure else None
    studies = lost_load if lost_load_cost else None, security
    state = best_single_state(
        period, tariff.price_per_kwh, prices, effort, bool(allow_interruption), *studies
    )
    saved_kw = period.start.loss_kw - state.figures.loss_kw
    counted = period.hours * np.isfinite(saved_kw)
    before, after = (
        period.summary(network.closed, period.start, counted),
        period.summary(state.order.end, state.figures, counted),
    )
    order = _adding_up(state.order, state.seen.loss_kw, before.loss_kw, after.loss_kw)
    live = live_money_saved(period, state.order.end, network.remote, tariff)
    return SeasonPlan(
        before,
        after,
        order,
        Trace(radial=_best_radial(period, before, after, counted)),
        state.blocked,
        blocked_loss_kw=state.blocked_loss_kw,
        horizon_days=float(horizon_days),
        tariff=tariff,
        steps_of_load=len(period.hours),
        steps_outside=int(np.count_nonzero(state.figures.violation)),
        initial_violations=int(np.count_nonzero(period.start.violation)),
        energy_saved_kwh=float(np.nan_to_num(saved_kw) @ counted) if counted.any() else math.nan,
        live_money_saved=live,
        upgrades=upgrades(period, state.order.end, tariff, live),
        lost_load_cost=lost_load_cost,
        lost_load=lost_load,
        security_note=security.note if security else None,
    )


def _best_radial(period: Period, before: Flow, after: Flow, counted: Floats) -> Flow | None:
    """From a meshed start: the answer if it is radial, or else the best radial state at the worst step."""
    if after.most_loops < before.most_loops:
        return after
    network = before.network
    if not (before.converged and (network.switchable & on_loops(network)).any()):
        return None
    radial = Solver().best(network).trace.radial
    return radial and period.summary(radial.network.closed, period.figures(radial.network.closed), counted)


def _adding_up(order: Order, seen_kw: float, before_kw: float, after_kw: float) -> Order:
    """The pairs were priced on typical steps. Share out what those missed, by the size of each gain."""
    losses_kw = np.array([seen_kw, *(pair.loss_kw for pair in order.steps)])
    gains_kw = -np.diff(losses_kw)
    if not np.abs(gains_kw).sum() > 0 or not math.isfinite(before_kw):
        return order
    gains_kw += (before_kw - after_kw - gains_kw.sum()) * np.abs(gains_kw) / np.abs(gains_kw).sum()
    losses = (before_kw - gains_kw.cumsum()).tolist()
    return replace(
        order, steps=tuple(pair._replace(loss_kw=kw) for pair, kw in zip(order.steps, losses, strict=True))
    )
