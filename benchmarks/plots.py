"""The pictures of `python -m benchmarks`."""

from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, PercentFormatter

from benchmarks.figures import Level, MethodRuns, Share
from benchmarks.timing import duration

OURS, PEER, QUIET = "#1f6fb4", "#d9791c", "#8a8f98"
_STAGE_COLOURS = {
    "partition": "#c5c9cf",
    "compress": "#b5d4ee",
    "solve": "#64a3d8",
    "merge": OURS,
    "correct": PEER,
    "enumeration": "#7a5195",
    "annealing": "#bc5090",
}


def methods(grid: str, entries: list[MethodRuns], path: Path) -> None:
    figure, (loss, time) = _figure(f"{grid}: each method's loss, and when it found it", height=5, sharey=True)
    for row, entry in enumerate(entries):
        colour = OURS if entry.name.startswith("SDA") else PEER
        for axes, values, show in ((loss, entry.loss_kw, "{:.2f}".format), (time, entry.best_at_s, duration)):
            found = [value for value in values if np.isfinite(value)]
            axes.plot(found, [row] * len(found), "o", color=colour, alpha=0.55)
            text, x = (
                (show(median(found)), max(found)) if found else ("none within limits", entries[0].loss_kw[0])
            )
            if found or axes is loss:
                axes.annotate(text, (x, row), (8, -3), textcoords="offset points", fontsize=9)
    loss.set_yticks(range(len(entries)), [entry.name for entry in entries])
    loss.invert_yaxis()
    loss.set_xlabel("loss, kW (a dot for each run; the figure is the median)")
    low, high = loss.get_xlim()
    loss.set_xlim(entries[0].loss_kw[0] - 0.05 * max(high - low, 1), high + 0.25 * max(high - low, 1))
    loss.ticklabel_format(axis="x", useOffset=False)
    time.set(xscale="log", xlabel="time to its own best state")
    time.set_xlim(right=time.get_xlim()[1] * 5)
    _in_seconds(time.xaxis)
    figure.savefig(path)


def loads(grid: str, levels: list[Level], path: Path) -> None:
    figure, (loss, time) = _figure(f"{grid}: from 50% to 150% of the normal load", height=4)
    percent, normal_kw, ours_kw, ours_s, soe_kw, soe_best_at_s, soe_s = zip(*levels, strict=True)
    loss.plot(percent, normal_kw, color=QUIET, label="normal state")
    loss.plot(percent, soe_kw, "s", color=PEER, fillstyle="none", markersize=10, label="SOE")
    loss.plot(percent, ours_kw, "o-", color=OURS, label="SDA")
    loss.set(xlabel="load, %", ylabel="loss, kW", ylim=(0, None))
    time.plot(percent, soe_s, "s-", color=PEER, label="SOE, to its end")
    time.plot(percent, soe_best_at_s, "s:", color=PEER, fillstyle="none", label="SOE, to its best state")
    time.plot(percent, ours_s, "o-", color=OURS, label="SDA")
    time.set(xlabel="load, %", ylabel="time", yscale="log")
    _in_seconds(time.yaxis)
    loss.legend(frameon=False)
    time.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), fontsize=9)
    figure.savefig(path)


def stages(shares: dict[str, dict[str, Share]], names: list[str], path: Path) -> None:
    figure, (gain, time) = _figure("What each stage contributes", height=4.5, sharey=True)
    for axes, column, label in ((gain, 0, "share of the saving"), (time, 1, "share of the time")):
        amounts = np.array([[by.get(name, (0, 0))[column] for name in names] for by in shares.values()])
        parts = amounts.clip(0) / amounts.clip(0).sum(axis=1, keepdims=True)
        for name, part, end in zip(names, parts.T, parts.cumsum(axis=1).T, strict=True):
            axes.barh(list(shares), part, left=end - part, label=name, color=_STAGE_COLOURS.get(name, QUIET))
        axes.set(xlabel=label, xlim=(0, 1))
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    gain.invert_yaxis()
    figure.legend(*time.get_legend_handles_labels(), loc="outside lower center", ncols=7, frameon=False)
    figure.savefig(path)


def workers(times_s: dict[str, list[float]], path: Path) -> None:
    figure, (time, speed) = _figure("One worker against two", height=3.5, sharey=True)
    one_s, two_s = np.array(list(times_s.values())).T
    time.plot(one_s, list(times_s), "o", color=QUIET, label="one")
    time.plot(two_s, list(times_s), "x", color=OURS, markersize=9, label="two")
    time.set(xscale="log", xlabel="time of a solve")
    _in_seconds(time.xaxis)
    time.legend(frameon=False)
    time.invert_yaxis()
    speed.bar_label(speed.barh(list(times_s), one_s / two_s, color=OURS), fmt="%.2f", padding=3)
    speed.axvline(1, color=QUIET)
    speed.set(xlabel="speed-up with two", xlim=(0, 2.1))
    figure.savefig(path)


def _in_seconds(axis: Any) -> None:
    axis.set_major_formatter(lambda time_s, _: duration(time_s))
    axis.set_minor_formatter(NullFormatter())


def _figure(title: str, height: float, sharey: bool = False) -> tuple[Figure, Any]:
    figure = Figure(figsize=(11, height), dpi=110, layout="constrained")
    figure.suptitle(title)
    pair = figure.subplots(1, 2, sharey=sharey)
    for axes in pair:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        axes.set_axisbelow(True)
    return figure, pair
