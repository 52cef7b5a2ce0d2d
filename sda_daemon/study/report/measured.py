"""What a replay of measurements says beyond one of profiles, in sentences for the page and the terminal."""

from collections.abc import Iterator

from sda_daemon.grid import switch_label
from sda_daemon.grid.labels import branch_label, switch_place
from sda_daemon.study.outcome import Measured, Replay
from sda_daemon.study.report.html import count, energy, money


def ranges(replay: Replay, measured: Measured) -> str:
    """The savings with their uncertainty."""
    currency, doubt = replay.tariff.currency, measured.uncertainty
    if measured.is_judged:
        return (
            "The policy went by the measurements, and every figure is that of the profiles. By the estimate, "
            f"the normal state loses {energy(measured.estimated_kwh, 'kWh')} "
            f"±{energy(doubt.loss_kwh, 'kWh')}."
        )
    if not any(doubt.saved_kwh.values()) and not doubt.loss_kwh:
        return "Every load was measured, so the estimate adds no uncertainty."

    def between(name: str) -> str:
        low, high = replay.money_range(name)
        return f"between {money(low)} and {money(high)} {currency}"

    lost_kwh = replay.energy_kwh("normal")
    unit = "MWh" if lost_kwh >= 100_000 else "kWh"
    return (
        f"The loads are estimated. At two standard deviations, the policy saves {between('policy')}, and the "
        f"best single state {between('best_fixed')}. The normal state loses {energy(lost_kwh, unit)} "
        f"±{energy(doubt.loss_kwh, unit)}."
    )


def account(measured: Measured) -> Iterator[str]:
    """What became of the readings."""
    counts = measured.account
    yield (
        f"{count(len(counts['points']), 'point')} over {count(counts['steps'], 'step')} give a coverage of "
        f"{counts['coverage']:.0%}; meters at the feeder heads alone give 50%."
    )
    yield (
        f"Readings missing: {counts['missing']:,}; frozen: {counts['frozen']:,}; not believed: "
        f"{counts['disbelieved']:,}. Those loads follow the other meters."
    )
    if steps := counts["steps_without_readings"]:
        yield f"Left out of every figure for want of readings: {count(steps, 'step')}."
    unrecorded = counts["days_switched_unrecorded"]
    yield f"Days with the grid switched otherwise: {counts['days_switched_otherwise']:,}." + (
        f" On {unrecorded:,} only the readings show it, and {counts['set_aside']:,} of them are set aside."
        if unrecorded
        else ""
    )
    if steps := counts["steps_at_odds"]:
        yield f"At {count(steps, 'step')} a feeder's readings do not fit the model, so it is not switched."


def investments(replay: Replay, measured: Measured) -> Iterator[str]:
    """Which further meters or remote switches would be worth most."""
    network, price, currency = replay.network, replay.tariff.price_per_kwh, replay.tariff.currency
    doubt_kwh = measured.uncertainty.saved_kwh["best_fixed"]
    for number, (k, left_kwh, is_unmetered) in enumerate(measured.uncertainty.meters):
        label = (switch_label if network.switchable[k] else branch_label)(network, k)
        opens = "let the policy switch that feeder, and " * is_unmetered
        yield (
            f"{'Then an' if number else 'An'} ammeter at {label} {switch_place(network, k)} would "
            f"{opens}narrow the best single state's saving from ±{money(doubt_kwh * price)} "
            f"to ±{money(left_kwh * price)} {currency}."
        )
        doubt_kwh = left_kwh
    if not measured.uncertainty.meters:
        yield "No single further meter would make the saving much surer."
    for switches, saved in measured.upgrades:
        labels = " and ".join(switch_label(network, k) for k in switches)
        yield f"Making {labels} remote would add about {money(saved)} {currency} to the best single state."
    if not measured.upgrades:
        all_remote = network.remote[network.switchable].all()
        yield (
            "Every switch is remote already."
            if all_remote
            else "No further remote switch would earn its wear."
        )
