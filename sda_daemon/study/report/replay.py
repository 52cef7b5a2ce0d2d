"""The report of a replay: whether switching pays, and the strategies side by side."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from sda_daemon.grid.labels import ids_suffice, switch_entry, switch_tag
from sda_daemon.grid.network import Floats, Ints
from sda_daemon.study.outcome import Replay
from sda_daemon.study.report import measured
from sda_daemon.study.report.chart import DAY_S, HOUR_S, UNDATED_BEFORE_S, Chart, date, number_axis, time_axis
from sda_daemon.study.report.diagram import diagrams, limits_near
from sda_daemon.study.report.html import KWH_IN, count, figure, money, render
from sda_daemon.study.report.solve import size_of

MOST_POINTS = 400
MOST_STAIRS = 48
MOST_SWITCHES = 8
MWH_FROM_KWH = 100_000
PERIODS_S = {"hour": HOUR_S, "six hours": 6 * HOUR_S, "day": DAY_S, "week": 7 * DAY_S}


def replay_report(replay: Replay) -> str:
    """Return the page of `sda replay --report`."""
    network, strategies = replay.network, replay.strategies
    period, starts = _periods(replay.times_s)
    unit = "MWh" if replay.energy_kwh("normal") >= MWH_FROM_KWH else "kWh"
    best = network.at(closed=strategies["best_fixed"].closed)
    operations = strategies["policy"].switch_operations
    busiest = np.argsort(-operations, kind="stable")[:MOST_SWITCHES]
    return render(
        "replay.html",
        replay=replay,
        network=network,
        size=size_of(network),
        span=_span(replay),
        period=period,
        unit=unit,
        verdict=verdict(replay),
        break_even=list(break_even(replay)),
        ranges=replay.measured and measured.ranges(replay, replay.measured),
        account=replay.measured and list(measured.account(replay.measured)),
        investments=replay.measured and list(measured.investments(replay, replay.measured)),
        left_out=int((~replay.counted).sum()),
        figures={name: replay.figures(name) for name in strategies},
        loss=_loss(replay, starts),
        saved=_saved(replay, starts, unit),
        voltage=_voltage(replay, starts),
        diagrams=diagrams(network, best),
        between=", " if ids_suffice(network) else "; ",
        to_close=[switch_entry(network, k) for k in np.flatnonzero(best.closed & ~network.closed).tolist()],
        to_open=[switch_entry(network, k) for k in np.flatnonzero(network.closed & ~best.closed).tolist()],
        busiest={switch_tag(network, k): int(operations[k]) for k in busiest if operations[k]},
    )


def verdict(replay: Replay) -> str:
    """What the policy would have done to the money, for the page and the terminal."""
    policy, fixed, currency = replay.figures("policy"), replay.figures("best_fixed"), replay.tariff.currency
    net, operations = policy["money_saved"], count(policy["operations"], "operation")
    amount = f"{money(abs(net))} {currency}"
    if not policy["operations"]:
        said = "not have switched in this period"
    elif net < 0:
        said = f"have lost {amount}, with {operations}"
    elif replay.tariff.operation_cost:
        said = f"have saved {amount}, net of the wear of its {operations}"
    else:
        said = f"have saved {amount}, but the wear of its {operations} is priced at 0"
    if fixed["operations"]:
        outcome = "saved" if fixed["money_saved"] >= 0 else "lost"
        once = f"would have {outcome} {money(abs(fixed['money_saved']))} {currency}"
        said += f". Moving the open points once, in {count(fixed['operations'], 'operation')}, {once}"
    return f"The configured policy would {said}.{_added(policy, fixed, currency)}"


def _added(policy: dict[str, Any], fixed: dict[str, Any], currency: str) -> str:
    """What `sda plan` calls the worth of live switching is only that beyond the best single state."""
    if not (policy["operations"] and fixed["operations"]):
        return ""
    more = policy["money_saved"] - fixed["money_saved"]
    return f" Live switching adds {f'{money(more)} {currency}' if more >= 0.005 else 'nothing'} to that."


def break_even(replay: Replay) -> Iterator[str]:
    for against, doing in (("best_fixed", "moving the open points once"), ("normal", "never switching")):
        cost = replay.break_even(against)
        if cost is None or (against == "best_fixed" and not replay.strategies[against].operations):
            continue
        amount = f"{f'{cost:.2g}' if cost < 1 else money(cost)} {replay.tariff.currency}"
        said = (
            f"breaks even at {amount} an operation" if cost > 0 else "saves less, even if operations are free"
        )
        yield f"Against {doing}, this live switching {said}."


def _span(replay: Replay) -> str:
    hours = float(replay.hours.sum())
    amount, unit = (hours / 24, "day") if hours >= 48 else (hours, "hour")
    length = (
        count(round(amount), unit) if abs(amount - round(amount)) < 0.05 else f"{figure(amount, 1)} {unit}s"
    )
    return length if replay.times_s[0] < UNDATED_BEFORE_S else f"{length} from {date(replay.times_s[0])}"


def _periods(times_s: Floats) -> tuple[str, Ints]:
    """Group the steps into few enough periods to draw. Return the period's name and each one's first step."""
    name, starts = "step", np.arange(len(times_s))
    for longer, period_s in PERIODS_S.items():
        if len(starts) > MOST_POINTS:
            name, starts = longer, np.unique((times_s - times_s[0]) // period_s, return_index=True)[1]
    return name, starts


def _energies_kwh(replay: Replay, starts: Ints) -> dict[str, Floats]:
    return {
        name: np.add.reduceat(np.where(replay.counted, strategy.loss_kw * replay.hours, 0), starts)
        for name, strategy in replay.strategies.items()
    }


def _loss(replay: Replay, starts: Ints) -> Chart:
    hours = np.add.reduceat(replay.hours * replay.counted, starts)
    means = {
        name: kwh / np.where(hours > 0, hours, np.nan) for name, kwh in _energies_kwh(replay, starts).items()
    }
    return _over_time(replay, "Loss, kW", *_held(replay, starts, means), [0.0])


def _saved(replay: Replay, starts: Ints, unit: str) -> Chart:
    lost = _energies_kwh(replay, starts)
    saved = {name: np.cumsum([0, *(lost["normal"] - kwh)]) for name, kwh in lost.items()}
    times_s = np.append(replay.times_s[starts], _end_s(replay))
    lines = {name: kwh / KWH_IN[unit] for name, kwh in saved.items()}
    return _over_time(replay, f"Energy saved so far, {unit}", times_s, lines, [0.0])


def _voltage(replay: Replay, starts: Ints) -> Chart:
    lowest = {
        name: np.fmin.reduceat(strategy.v_min_pu, starts) for name, strategy in replay.strategies.items()
    }
    limits = limits_near(replay.network, np.concatenate(list(lowest.values())))
    chart = _over_time(replay, "Lowest voltage, p.u.", *_held(replay, starts, lowest), limits)
    chart.draw("limit", ([(chart.x.low, limit), (chart.x.high, limit)] for limit in limits))
    return chart


def _held(replay: Replay, starts: Ints, lines: dict[str, Floats]) -> tuple[Floats, dict[str, Floats]]:
    """Where periods are few enough to see, let each value hold from its period's start to its end."""
    times_s = replay.times_s[starts]
    if len(starts) > MOST_STAIRS:
        return times_s, lines
    edges_s = np.append(times_s, _end_s(replay)).repeat(2)[1:-1]
    return edges_s, {name: values.repeat(2) for name, values in lines.items()}


def _over_time(
    replay: Replay, title: str, times_s: Floats, lines: Mapping[str, Floats], also_shown: list[float]
) -> Chart:
    y = number_axis(title, np.concatenate([also_shown, *lines.values()]))
    chart = Chart(time_axis(float(replay.times_s[0]), _end_s(replay)), y)
    for name, values in sorted(lines.items(), key=lambda line: line[0] == "policy"):  # which goes on top
        chart.draw(name, [zip(times_s.tolist(), values.tolist(), strict=True)])
    return chart


def _end_s(replay: Replay) -> float:
    return float(replay.times_s[-1] + replay.hours[-1] * HOUR_S)
