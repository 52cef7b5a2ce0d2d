"""`make takeovers`. It mostly waits, so several pairs run side by side, each on a grid of its own."""

import random
import shutil
import statistics
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import click

from tests.support.broker import Mosquitto
from tests.support.pair import AUTO, Cluster, Pair
from tests.takeovers.trial import MISHAPS, RestlessField, takeover

MEDIAN_S = 5.0


def series(folder, broker, cluster, mishaps, seed):
    rng, outcomes = random.Random(seed), []
    with Pair(folder, broker, cluster, **AUTO) as pair, RestlessField(broker, pair.network, rng) as grid:
        pair.start()
        for mishap in mishaps:
            outcomes.append(outcome := takeover(pair, grid, mishap, rng, in_a_pair=rng.random() < 0.75))
            print(
                f"{folder.name}: {mishap}, {outcome.takeover_s:.1f} s", *outcome.faults, sep="; ", flush=True
            )
    return outcomes


def summary(name, outcomes):
    times, loops = [each.takeover_s for each in outcomes], [each.loop_s for each in outcomes if each.loop_s]
    tags, stops = sum(len(each.tags) for each in outcomes), sum(bool(each.stopped_at) for each in outcomes)
    print(
        f"{name:20} {len(times):4} takeovers",
        f"median {statistics.median(times):.1f} s, at most {max(times):.1f} s",
        f"{len(loops)} found a loop, ended within {max(loops, default=0):.0f} s",
        f"{tags} tags and {stops} stops confirmed",
        f"{sum(each.unplanned for each in outcomes)} unplanned",
        f"{sum(len(each.faults) for each in outcomes)} faults",
        sep="; ",
    )


@click.command()
@click.option("--takeovers", default=200, show_default=True)
@click.option("--pairs", default=5, show_default=True)
@click.option("--seed", default=1, show_default=True)
def main(takeovers, pairs, seed):
    mishaps = (list(MISHAPS) * takeovers)[:takeovers]
    random.Random(seed).shuffle(mishaps)
    folder = Path(tempfile.mkdtemp(prefix="takeovers-"))
    print(f"The logs are in {folder}, which stays if anything fails.")
    with Mosquitto(folder) as broker, Cluster(folder / "etcd") as cluster, ThreadPoolExecutor(pairs) as pool:
        jobs = [
            pool.submit(series, folder / f"pair-{n}", broker, cluster, mishaps[n::pairs], f"{seed} {n}")
            for n in range(pairs)
        ]
        outcomes = [each for job in jobs for each in job.result()]
    for mishap in dict.fromkeys(mishaps):
        summary(mishap, [each for each in outcomes if each.mishap == mishap])
    summary("all", outcomes)
    if any(each.faults for each in outcomes) or statistics.median(e.takeover_s for e in outcomes) > MEDIAN_S:
        sys.exit(1)
    shutil.rmtree(folder)


main()
