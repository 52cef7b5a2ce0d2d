"""The policy against hindsight over SimBench's years, and the time of a year's `sda plan`.

python -m benchmarks.wear [--grid 1-MV-rural--0-sw]... [--workers inline]
"""

import statistics
import tempfile
import time
from pathlib import Path

import click
import pandapower
import simbench

from benchmarks.timing import table
from benchmarks.year import YEAR_STEPS, power_flow_times_s
from sda_daemon import load_network, plan
from sda_daemon.control import Settings
from sda_daemon.formats.profiles import load_own_profiles
from sda_daemon.solver import warm_up
from sda_daemon.study.replay import sweep
from sda_daemon.study.track import StudyCase
from sda_daemon.workers import WorkersSettings

GRIDS = tuple(f"1-MV-{kind}--0-sw" for kind in ("rural", "semiurb", "urban"))
COSTS = (0.05, 0.2, 1.0, 5.0)
TARGET_SHARE, TARGET_FLOWS = 0.96, 200


def compare(grid: str, steps: int, workers: WorkersSettings) -> str:
    net = simbench.get_simbench_net(grid)
    with tempfile.TemporaryDirectory() as folder:
        pandapower.to_json(net, str(path := Path(folder, f"{grid}.json")))
        network = load_network(path)
        case = StudyCase(network, load_own_profiles(path, network).between(0, steps))
    plan(network, case.profiles.between(0, 2))  # loads the kernels
    began_s = time.perf_counter()
    plan(*case, operation_cost=1, secure=False)
    flows = (time.perf_counter() - began_s) / statistics.median(power_flow_times_s(net))

    policies = {
        str(cost): Settings.model_validate({"policy": {"operation_cost": cost, "secure": False}})
        for cost in COSTS
    }
    rows = []
    for replay in sweep({"": case}, policies, workers):
        found = [replay.figures(name) for name in ("best_fixed", "policy", "hindsight")]
        cells = [
            f"{each['money_saved']:,.0f} ({each['operations']:,}; {each['violations']})" for each in found
        ]
        rows.append([replay.label, *cells, f"{found[1]['money_saved'] / found[2]['money_saved']:.1%}"])
    header = ["Cost", "Best single state", "Policy", "Hindsight", f"Share (target {TARGET_SHARE:.0%})"]
    note = (
        "Net saving (operations; steps outside limits). "
        f"`plan` took {flows:.0f} pandapower power flows (target: under {TARGET_FLOWS})."
    )
    return table(grid, header, rows, note)


@click.command()
@click.option("--grid", "grids", multiple=True, default=GRIDS, show_default=True, help="A SimBench code.")
@click.option("--steps", default=YEAR_STEPS, show_default=True, help="Fewer, to try the script.")
@click.option("--workers", type=click.Choice(["inline", "pool", "dask"]), default="pool", show_default=True)
def main(grids: tuple[str, ...], steps: int, workers: str) -> None:
    warm_up()
    for grid in grids:
        print(compare(grid, steps, WorkersSettings(kind=workers)), flush=True)


if __name__ == "__main__":
    main()
