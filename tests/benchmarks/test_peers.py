"""The benchmarks' own parts are sound. None of this needs benchmarks/requirements.txt."""

import json
from importlib.resources import files

import numpy as np
import pytest

from benchmarks import loads, methods, stages
from benchmarks.cases import BenchmarkGrid
from benchmarks.generate import lattice
from benchmarks.peers import exchange, genetic, swarms, tools
from benchmarks.peers.encoding import Encoding
from benchmarks.peers.race import Race, TimeIsUp
from sda_daemon import solve
from sda_daemon.grid import feeders
from tests.support.judges import enumerate_states, judge, random_grid

NORMAL_KW, BEST_KW = 202.677, 139.551


@pytest.fixture(scope="module")
def ieee33():
    return BenchmarkGrid.of(json.loads((files("sda_daemon") / "data" / "ieee33.json").read_text()))


class CountedRace(Race):
    """Ends after a number of evaluations, so that a busy machine changes nothing."""

    left = 6000

    def cost(self, closed):
        self.left -= 1
        if not self.left:
            raise TimeIsUp
        return super().cost(closed)


@pytest.mark.parametrize(
    "method",
    [
        exchange.switch_opening_and_exchange,
        exchange.iterative_branch_exchange,
        genetic.genetic,
        swarms.dragonfly,
        tools.over_power_grid_model,
        tools.over_power_grid_model_in_batches,
    ],
)
def test_a_peer_comes_near_the_published_optimum(ieee33, method):
    assert BEST_KW - 0.001 < CountedRace(ieee33).run(method, seed=0).loss_kw < 1.01 * BEST_KW


def test_both_outside_tools_give_the_published_normal_loss(ieee33):
    normal = ieee33.network.closed
    assert tools.pandapower_loss(ieee33.document, numba=False)(normal) == pytest.approx(NORMAL_KW, abs=0.001)
    assert tools.power_grid_model_losses(ieee33.document)(normal[None]) == pytest.approx(
        [NORMAL_KW], abs=0.001
    )


@pytest.mark.parametrize("seed", range(5))
def test_the_genomes_decode_to_all_the_radial_states_and_to_nothing_else(seed):
    document = random_grid(seed, buses=(8, 10), loops=(3, 3))
    for branch in document["branches"]:
        branch["switchable"] = True
    encoding = Encoding(Race(BenchmarkGrid.of(document)))
    decoded = {encoding.decode(genome).tobytes() for genome in np.random.default_rng(0).random((5000, 3))}
    assert decoded == {state.tobytes() for state in enumerate_states(document).closed}


@pytest.mark.parametrize("seed", range(4))
def test_the_enumerating_judge_agrees_with_pandapower(seed):
    document = random_grid(seed)
    normal = np.array([branch["closed"] for branch in document["branches"]])
    assert judge(document, normal).loss_kw == pytest.approx(
        [tools.pandapower_loss(document, numba=False)(normal)], abs=1e-4
    )


def test_a_lattice_is_radial_repeatable_and_grows_in_step():
    assert lattice(500) == lattice(500) != lattice(500, seed=1)
    for buses, sources, loops in ((1111, 1, 29), (5555, 5, 144)):
        network = BenchmarkGrid.of(lattice(buses)).network
        assert (len(network.bus_ids), len(network.sources), len(network.open_branches)) == (
            buses,
            sources,
            loops,
        )
        assert feeders(network).supplied.all()
        assert not len(feeders(network).links)


def test_the_sections_report_the_published_losses(ieee33):
    entries = methods.compare(ieee33, methods.PEERS[:1], paper=True)
    assert methods.report({"ieee33": entries}).count("| 139.55 ") == 6
    assert loads.at_level(ieee33, 100, budget_s=60).soe_kw == pytest.approx(BEST_KW, abs=0.001)
    gains_kw = [share.gain_kw for share in stages.contributions(solve(ieee33.network)).values()]
    assert sum(gains_kw) == pytest.approx(NORMAL_KW - BEST_KW, abs=0.001)
