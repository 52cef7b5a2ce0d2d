"""The trade between loss and reliability: the plans for a few prices of lost load."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sda_daemon.solver import Order
from sda_daemon.study.season import YEAR_DAYS, SeasonPlan

MOST_BUSES = 2000
_TRIFLE = 0.002
_PRICES = (0.0, 0.3, 1.5, 20.0)  # times that at which lost load costs as much as the loss does


class FrontState(NamedTuple):
    lost_load_cost: float  # for which it is the plan; NaN for the state that the grid is in
    loss_kw: float
    ens_kwh: float
    order: Order
    is_chosen: bool


def front(chosen: SeasonPlan, plan_for: Callable[[float], SeasonPlan]) -> list[FrontState]:
    """The chosen plan, the present state, and the plans that none beats in both, by rising loss.

    A grid of more than `MOST_BUSES` gets none.
    """
    if (~chosen.network.internal).sum() > MOST_BUSES or not chosen.before.converged:
        return []
    loss_cost = chosen.initial_loss_kw * 24 * YEAR_DAYS * chosen.tariff.price_per_kwh
    even = (loss_cost or 1.0) / (chosen.initial_ens_kwh or math.inf)
    prices = {float(f"{even * times:.2g}") for times in _PRICES} - {chosen.lost_load_cost}
    by_state: dict[bytes, FrontState] = {}
    for plan in (chosen, *map(plan_for, sorted(prices))):
        state = FrontState(plan.lost_load_cost, plan.loss_kw, plan.ens_kwh, plan.order, plan is chosen)
        by_state.setdefault(plan.closed.tobytes(), state)
    present = FrontState(
        math.nan, chosen.initial_loss_kw, chosen.initial_ens_kwh, chosen.order.first(0), False
    )
    by_state.setdefault(chosen.network.closed.tobytes(), present)
    states, least_kwh = [], math.inf
    for state in sorted(by_state.values(), key=lambda state: (state.loss_kw, state.ens_kwh)):
        twin = np.allclose(state[1:3], (chosen.loss_kw, chosen.ens_kwh), _TRIFLE)
        if (
            (state.ens_kwh < least_kwh * (1 - _TRIFLE) and not twin)
            or state.is_chosen
            or not state.order.steps
        ):
            states.append(state)
        least_kwh = min(least_kwh, state.ens_kwh)
    return states
