"""A SimBench year reduced to its feeder heads' amperes, replayed beside the profiles that it came from.

    python -m benchmarks.measurements [--grid 1-MV-rural--0-sw]... [--weeks 8]

The amperes have 1% of noise and one decimal. Times are CPU times, from the table's file to the figures.
"""

import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import pandapower
import pandas as pd
import simbench

import sda_daemon
from sda_daemon.formats.profiles import Profiles, load_own_profiles
from sda_daemon.grid import Network, feeders, power_flow
from sda_daemon.solver import warm_up
from sda_daemon.study.outcome import Replay
from sda_daemon.study.period import Period
from sda_daemon.study.replay import replay
from sda_daemon.study.track import StudyCase

GRIDS = tuple(f"1-MV-{kind}--0-sw" for kind in ("rural", "semiurb", "urban", "comm"))
WEEK_STEPS, NOISE = 672, 0.01
MOST_LOSS_ERROR, LEAST_SHARE, MOST_TIMES = 0.1, 0.8, 3.0


class Comparison(NamedTuple):
    loss_error: float  # of the normal state's estimated loss, as a share of the true one
    share: float  # the policy's net saving under the true loads, over that of the policy that knew them
    true_saving: float
    claimed: tuple[float, float]  # the range that the report gives for it
    times: float  # as long as the replay of the profiles

    @property
    def passes(self) -> bool:
        return (
            abs(self.loss_error) <= MOST_LOSS_ERROR and self.share >= LEAST_SHARE and self.times <= MOST_TIMES
        )


def head_amperes(network: Network, profiles: Profiles) -> pd.DataFrame:
    """What a historian would hold."""
    tree, circuit = feeders(network), network.circuit
    heads = np.unique(tree.feeder[tree.feeder >= 0])
    bus, rows = circuit.from_bus[heads], []
    for step in range(len(profiles)):
        flow = power_flow(network.at(load_kva=profiles.load_kva(step)))
        rows.append(np.abs(flow.from_kva[heads] / flow.voltage_pu[bus]) / (3**0.5 * network.base_kv[bus]))
    noisy = np.array(rows) * np.random.default_rng(0).normal(1, NOISE, (len(rows), len(heads)))
    names = [f"{network.branch_ids[k]} [A]" for k in heads]
    return pd.DataFrame(noisy.round(1), pd.to_datetime(profiles.times_s, unit="s", utc=True), names)


def true_saving(seen: Replay, truth: Profiles) -> float:
    """The net saving of the policy's schedule under other loads."""
    period, schedule = Period(seen.network, truth, seen.hours), seen.strategies["policy"].schedule
    loss_kw, starts = period.start.loss_kw.copy(), sorted(schedule)
    for start, stop in zip(starts, [*starts[1:], len(truth)], strict=False):
        loss_kw[start:stop] = period.figures(schedule[start], np.arange(start, stop)).loss_kw
    saved_kwh = float((period.start.loss_kw - loss_kw) @ seen.hours)
    return saved_kwh * seen.tariff.price_per_kwh - seen.wear("policy")


def compare(code: str, weeks: int | None) -> Comparison:
    with tempfile.TemporaryDirectory() as folder:
        grid, table = Path(folder, "grid.json"), Path(folder, "historian.csv")
        pandapower.to_json(simbench.get_simbench_net(code), str(grid))
        network, began_s = sda_daemon.load_network(grid), time.process_time()
        profiles = load_own_profiles(grid, network)
        if weeks:
            starts = np.linspace(0, len(profiles) // WEEK_STEPS - 1, weeks).astype(int) * WEEK_STEPS
            steps, began_s = (starts[:, None] + np.arange(WEEK_STEPS)).ravel(), time.process_time()
            profiles = replace(
                profiles, times_s=profiles.times_s[: len(steps)], shapes=profiles.shapes[steps]
            )
        known = replay(StudyCase(network, profiles))
        known_s = time.process_time() - began_s
        head_amperes(network, profiles).to_csv(table, index_label="time")
        began_s = time.process_time()
        seen = sda_daemon.replay(network, measurements=table)
        seen_s = time.process_time() - began_s
    saving = true_saving(seen, profiles)
    return Comparison(
        seen.energy_kwh("normal") / known.energy_kwh("normal") - 1,
        saving / known.figures("policy")["money_saved"],
        saving,
        seen.money_range("policy"),
        seen_s / known_s,
    )


@click.command()
@click.option("--grid", "grids", default=GRIDS, multiple=True, help="A SimBench code.  [default: four]")
@click.option("--weeks", type=click.IntRange(1, 52), help="Only so many, spread over the year.")
def main(grids: tuple[str, ...], weeks: int | None) -> None:
    warm_up()
    print("| Grid | Error of the loss | Share of the saving | True saving | Reported range | Time |")
    print("|---|--:|--:|--:|--:|--:|")
    passed = True
    for code in grids:
        error, share, saving, (low, high), times = found = compare(code, weeks)
        money = f"{saving:,.0f} | {low:,.0f} to {high:,.0f}"
        print(f"| {code} | {error:+.1%} | {share:.0%} | {money} | {times:.1f}× |", flush=True)
        passed &= found.passes
    raise SystemExit(not passed)


if __name__ == "__main__":
    main()
