import numpy as np

from benchmarks.coverage import by_feeder, kept
from sda_daemon.formats import load_network
from tests.support.needs import case


def test_feeder_totals_and_a_fifth_of_the_loads_keep_95_percent_of_the_saving():
    network = load_network(case("ieee119"))
    runs = [kept(network, by_feeder(0.2, 1.3, 0.5), seed) for seed in range(40)]
    from_estimate, from_nominal = np.mean([[way.share for way in run] for run in runs], axis=0)
    assert from_estimate >= 0.95
    assert 1 - from_estimate < (1 - from_nominal) / 2
