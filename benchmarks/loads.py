"""The paper's Figures 7 and 9: loss and time from 50% to 150% of the normal load, beside SOE."""

from benchmarks.cases import BenchmarkGrid
from benchmarks.figures import Level
from benchmarks.peers.exchange import switch_opening_and_exchange
from benchmarks.peers.race import SAME_LOSS, Race
from benchmarks.settings import BenchmarkOptions
from benchmarks.timing import duration, median_s, or_dash, table
from sda_daemon import solve


def run(settings: BenchmarkOptions) -> str:
    from benchmarks import plots

    percents, budget_s = (range(50, 151, 50), 0.6) if settings.quick else (range(50, 151, 10), 8)
    rows = []
    for name in ("ieee33", "ieee119"):
        case = BenchmarkGrid.read(settings.cases, name)
        levels = [at_level(case, percent, budget_s) for percent in percents]
        plots.loads(name, levels, settings.out / f"loads-{name}.png")
        rows += [_row(name, level) for level in levels]
    header = [
        "Grid",
        "Load",
        "Normal kW",
        "SDA kW",
        "SOE kW",
        "SDA is",
        "SDA",
        "SOE's best at",
        "SOE ended at",
    ]
    note = f"The lower voltage limit is lifted, so loss alone ranks the states. SOE has up to {budget_s} s."
    return table("Load levels", header, rows, note)


def at_level(case: BenchmarkGrid, percent: int, budget_s: float) -> Level:
    scaled = case.at_load(percent / 100)
    ours = solve(scaled.network)
    (ours_s,) = median_s(lambda: solve(scaled.network), within_s=0.1)
    soe = Race(scaled, budget_s).run(switch_opening_and_exchange, seed=0)
    return Level(
        percent,
        ours.initial_loss_kw,
        ours.loss_kw,
        ours_s,
        soe.loss_kw,
        soe.time_to_s(soe.loss_kw),
        soe.ended_s,
    )


def _row(name: str, level: Level) -> list[str]:
    gap = level.ours_kw / level.soe_kw - 1
    return [
        name,
        f"{level.percent}%",
        *(or_dash(kw, "{:.2f}".format) for kw in (level.normal_kw, level.ours_kw, level.soe_kw)),
        "equal" if abs(gap) < SAME_LOSS else "better" if gap < 0 else "WORSE",
        *(or_dash(time_s, duration) for time_s in (level.ours_s, level.soe_best_at_s, level.soe_s)),
    ]
