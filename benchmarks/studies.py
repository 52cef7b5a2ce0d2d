"""Every study beside one pandapower power flow of the same grid, under loads that are drawn anew."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import sda_daemon as sda
from benchmarks.cases import BenchmarkGrid
from benchmarks.settings import BenchmarkOptions, run_sections
from benchmarks.timing import median_s, table
from tests.support.judges import to_pandapower

CASES = 20
STUDIES: dict[str, tuple[Callable[[sda.Network], object], float | None]] = {
    "`solve`": (sda.solve, None),
    '`objective="voltage"`': (partial(sda.solve, objective="voltage"), 10),
    "`max_pairs=3`": (partial(sda.solve, max_pairs=3), 1.5),
    "`plan`": (sda.plan, 1.5),
    "`contingencies`": (sda.contingencies, 10),
    "`secure=True`": (partial(sda.solve, secure=True), 20),
    "`assess`, fault levels and hosting capacity": (lambda network: sda.assess(network).buses, 2),
    "`assess`, all of it": (lambda network: sda.assess(network).to_dict(), 15),
    "`evaluate`": (sda.evaluate, None),
}


def _nets(settings: BenchmarkOptions) -> Iterator[tuple[str, Any]]:
    import pandapower.networks
    import simbench

    yield "ieee119", to_pandapower(BenchmarkGrid.read(settings.cases, "ieee119").document)
    yield "mv_oberrhein", pandapower.networks.mv_oberrhein()
    if not settings.quick:
        yield "SimBench MV urban", simbench.get_simbench_net("1-MV-urban--0-sw")


def _drawn(network: sda.Network, rng: np.random.Generator, cases: int = 1) -> Any:
    return network.load_kva.real * rng.uniform(0.7, 1.0, (cases, len(network.bus_ids)))


def _ratios(net: Any, rng: np.random.Generator) -> Iterator[float]:
    from pandapower import runpp

    network = sda.from_pandapower(net)

    def flows(work: Callable[[], object]) -> float:
        ours_s, flow_s = median_s(work, partial(runpp, net), within_s=0.5, clock=time.process_time)
        return ours_s / flow_s

    def anew(study: Callable[[sda.Network], object]) -> object:
        return study(network.with_loads(_drawn(network, rng)[0]))

    yield from (flows(partial(anew, study)) for study, _ in STUDIES.values())
    yield flows(lambda: sda.solve_many(network, _drawn(network, rng, CASES))) / CASES
    yield flows(partial(sda.from_pandapower, net))


def studies(settings: BenchmarkOptions) -> str:
    """CPU time in a warm process, taking turns with a warm `pandapower.runpp`."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    columns = {name: [f"{ratio:.2f}" for ratio in _ratios(net, rng)] for name, net in _nets(settings)}
    targets = {name: most for name, (_, most) in STUDIES.items()}
    targets |= {"`solve_many`, each case": 0.05, "`from_pandapower`": 1}
    rows = zip(targets, *columns.values(), (most or "" for most in targets.values()), strict=True)
    return table("Studies, in pandapower power flows", ["Study", *columns, "Target"], rows)


if __name__ == "__main__":
    run_sections("python -m benchmarks.studies", __doc__, {"studies": studies})
