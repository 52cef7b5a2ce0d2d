"""What each stage of the two methods takes off the loss, and what it costs."""

from benchmarks.cases import BenchmarkGrid
from benchmarks.figures import Share
from benchmarks.settings import BenchmarkOptions
from benchmarks.timing import duration, table
from sda_daemon import Result, solve

RUNS = [
    ("ieee33", "sda"),
    ("ieee119", "sda"),
    ("rosado417", "sda"),
    ("ieee33", "paper"),
    ("kraftringen533", "sda"),
    ("synthetic10000", "sda"),
    ("ieee119", "paper"),
]


def run(settings: BenchmarkOptions) -> str:
    from benchmarks import plots

    shares = {}
    for name, method in sorted(RUNS[:4] if settings.quick else RUNS, key=lambda run: run[1] == "paper"):
        network = BenchmarkGrid.read(settings.cases, name).network
        results = [solve(network, method=method)]
        while len(results) < 9 and sum(sum(result.stage_s.values()) for result in results) < 3:
            results.append(solve(network, method=method))
        quickest = min(results, key=lambda result: sum(result.stage_s.values()))
        shares[name + ", our reading of the paper" * (method == "paper")] = contributions(quickest)
    stages = list(dict.fromkeys(stage for by in shares.values() for stage in by))
    plots.stages(shares, stages, settings.out / "stages.png")
    rows = [[label, *(_cell(by.get(stage)) for stage in stages)] for label, by in shares.items()]
    note = "Each stage's time, and the kW that it saved. What `solve` finds takes effect in `merge`."
    return table("Stages", ["Grid", *stages], rows, note)


def contributions(result: Result) -> dict[str, Share]:
    """Sum over the rounds."""
    shares: dict[str, Share] = {}
    loss_kw = result.initial_loss_kw
    for stage in result.trace.stages:
        after_kw = loss_kw if stage.loss_kw is None else stage.loss_kw
        gain_kw, time_s = shares.get(stage.name, (0.0, 0.0))
        shares[stage.name], loss_kw = Share(gain_kw + loss_kw - after_kw, time_s + stage.seconds), after_kw
    return shares


def _cell(share: Share | None) -> str:
    if share is None:
        return ""
    return duration(share.time_s) + (f", {share.gain_kw:.2f} kW" if abs(share.gain_kw) >= 0.005 else "")
