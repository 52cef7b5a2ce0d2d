"""The quick losses of the wear policy, against OpenDSS and published figures."""

import numpy as np
import pytest

from sda_daemon import load_network
from sda_daemon.grid import power_flow
from sda_daemon.grid.fixed_currents import drawn_currents, losses_kw, tree_of
from tests.support.needs import ROOT, case


@pytest.mark.parametrize(
    ("path", "opened", "before_kw", "after_kw"),
    [
        (case("ieee33"), ["7", "9", "14", "32", "37"], 202.68, 139.55),
        (ROOT / "tests/formats/inputs/fuse.dss", ["l4"], 192.087, 123.643),
    ],
    ids=["balanced", "three phases"],
)
def test_they_are_exact_in_the_state_that_was_solved_and_near_in_another(path, opened, before_kw, after_kw):
    network = load_network(path)
    trees = [tree_of(network, closed) for closed in (network.closed, ~np.isin(network.branch_ids, opened))]
    here_kw, there_kw = losses_kw(network, np.array(trees), drawn_currents(power_flow(network))[None])
    assert (here_kw, there_kw) == (pytest.approx(before_kw, rel=1e-4), pytest.approx(after_kw, rel=0.05))
