"""One worker against two: this process alone, and this process with one more in its pool."""

import os
from functools import partial

from benchmarks.cases import BenchmarkGrid
from benchmarks.settings import BenchmarkOptions
from benchmarks.timing import duration, median_s, table
from sda_daemon import solve
from sda_daemon.workers import WorkersSettings, open_workers

RUNS = [("ieee119", 1), ("rosado417", 1), ("rosado417", 2), ("synthetic10000", 1)]


def run(settings: BenchmarkOptions) -> str:
    from benchmarks import plots

    rows, times_s = [], {}
    with open_workers(WorkersSettings(kind="pool", processes=1)) as pool:
        pool.wait_ready()
        for name, effort in RUNS[:2] if settings.quick else RUNS:
            one = partial(solve, BenchmarkGrid.read(settings.cases, name).network, effort=effort)
            two = partial(one, workers=pool)
            one_s, two_s = times_s[f"{name}, effort {effort}"] = median_s(one, two)
            same = "yes" if one().open_branches == two().open_branches else "NO"
            rows.append([name, effort, duration(one_s), duration(two_s), f"{one_s / two_s:.2f}", same])
    plots.workers(times_s, settings.out / "workers.png")
    header = ["Grid", "Effort", "One", "Two", "Speed-up", "Same answer"]
    return table("Workers", header, rows, f"This machine has {os.cpu_count()} cores.")
