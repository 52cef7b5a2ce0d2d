"""The report of a plan for a season: whether it pays, and what each pair earns."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from sda_daemon.formats.breaches import breaches, dark_buses
from sda_daemon.grid import switch_label
from sda_daemon.grid.labels import switch_entry, switch_tag
from sda_daemon.study.assessment.comparison import Comparison
from sda_daemon.study.front import MOST_BUSES, FrontState
from sda_daemon.study.report.chart import Chart, number_axis
from sda_daemon.study.report.diagram import diagrams, voltage_profiles
from sda_daemon.study.report.findings import cautions, full_lists, standing
from sda_daemon.study.report.html import count, figure, money, render
from sda_daemon.study.report.solve import size_of
from sda_daemon.study.season import SeasonPlan


def plan_report(
    result: SeasonPlan, comparison: Comparison | None = None, front: Sequence[FrontState] = ()
) -> str:
    """Return the page of `sda plan --report`."""
    network = result.network

    def called(k: int) -> str:
        return "–" if k < 0 else switch_entry(network, k)

    return render(
        "plan.html",
        result=result,
        network=network,
        comparison=comparison or Comparison(network, result.before, result.after),
        size=size_of(network),
        horizon=_horizon(result),
        verdict=verdict(result),
        remarks=list(live_remarks(result)),
        breaches=list(breaches(result.after)),
        cautions=list(cautions(result)),
        standing=standing(result),
        lists=full_lists(result),
        dark=dark_buses(result.after),
        rows=[
            (called(pair.close), called(pair.open), each)
            for pair, each in zip(result.order.steps, result.paybacks, strict=True)
        ],
        largest=max((abs(each.saving) for each in result.paybacks if math.isfinite(each.saving)), default=0),
        front=[
            (
                state,
                [(action, switch_tag(network, k)) for step in state.order.steps for action, k in step.moves],
            )
            for state in front
        ],
        front_chart=_front_chart(front) if len(front) > 1 else None,
        most_buses=MOST_BUSES,
        diagrams=diagrams(network, result.after.network),
        profiles=voltage_profiles(result.before, result.after),
    )


def _front_chart(front: Sequence[FrontState]) -> Chart:
    loss_kw, ens_kwh = np.array([(state.loss_kw, state.ens_kwh) for state in front]).T
    chart = Chart(number_axis("Mean loss (kW)", loss_kw), number_axis("Not supplied (kWh a year)", ens_kwh))
    best = ens_kwh <= np.minimum.accumulate(ens_kwh)
    chart.draw("policy", [zip(loss_kw[best], ens_kwh[best], strict=True)])
    return chart


def verdict(result: SeasonPlan) -> str:
    """In a sentence or two, for the page and the terminal."""
    operations, currency, horizon = (
        count(len(result.steps), "operation"),
        result.tariff.currency,
        _horizon(result),
    )
    if not result.steps:
        secure = " that keeps the contingencies as they are" if result.security_note else ""
        return f"No switching{secure} pays over {horizon}."
    if math.isnan(result.money_saved):
        return f"The grid cannot carry its load as it stands. It can after {operations}."
    amount = f"{money(abs(result.money_saved))} {currency}"
    if result.money_saved < 0:
        why = "ease its limits" if result.initial_violations else "put remote switches at the open points"
        why = "open the grid's loops" if result.after.most_loops < result.before.most_loops else why
        return f"Over {horizon} the plan costs {amount} more than it saves. It takes {operations} to {why}."
    net = f"net of {money(result.cost)} {currency} for them" if result.cost else "but they are priced at 0"
    saves = f"With {operations} the plan saves {amount} over {horizon}, {net}."
    if not result.lost_load_cost:
        return saves
    lost_load = (
        f"{money(abs(result.lost_load_saved))} {currency} {'more' if result.lost_load_saved < 0 else 'less'}"
    )
    return f"{saves} That counts {lost_load} in load lost to faults."


def live_remarks(result: SeasonPlan) -> Iterator[str]:
    currency = result.tariff.currency
    if result.steps_of_load == 1:
        yield "Live switching adds nothing while the loads stay the same. Give profiles to see what it would."
    elif result.live_money_saved < 0.005:
        yield "After this plan, live switching of the remote switches would add nothing."
    else:
        amount = f"{_about(result.live_money_saved)} {currency}"
        yield f"After this plan, live switching of the remote switches would add about {amount}."
    for switches, money_saved in result.upgrades:
        names = " and ".join(switch_label(result.network, k) for k in switches)
        yield f"Making {names} remote would earn about {_about(money_saved)} {currency} more."


def _about(amount: float) -> str:
    return figure(float(f"{amount:.2g}"), 0 if amount >= 10 else 2)


def _horizon(result: SeasonPlan) -> str:
    days = result.horizon_days
    return (
        count(round(days), "day")
        if abs(days - round(days)) < 0.005 and days > 0.5
        else f"{figure(days)} days"
    )
