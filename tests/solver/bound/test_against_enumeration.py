"""The bound is never above the optimum. `benchmarks.bound` does the same on 1,000 other grids."""

import math

import numpy as np
import pytest

from sda_daemon import solve
from sda_daemon.solver.bound import choices
from tests.support.awkward_grids import all_states, awkward_grid
from tests.support.bounds import SAME, audit
from tests.support.grids import line, network_of, small_grid


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(40))
def test_from_a_worse_state_the_bound_rises_to_the_optimum_and_no_further(seed, monkeypatch):
    if seed % 4 == 0:
        monkeypatch.setattr(choices, "_LONGEST_CHAIN", 2)
    document, states = awkward_grid(seed, buses=(6, 11), loops=(2, 3))
    audited = audit(network_of(document), states, np.random.default_rng(seed))
    assert max(audited.bounds_kw) <= states.best_kw * (1 + SAME)
    assert audited.bounds_kw[-1] == pytest.approx(states.best_kw, rel=2 * SAME)
    assert audited.found_kw == pytest.approx(states.best_kw, rel=2 * SAME)
    assert max(audited.shares, default=0) <= 1 + SAME


@pytest.mark.parametrize("seed", range(100, 110))
def test_the_bound_is_that_of_the_states_which_leave_locked_switches_alone(seed):
    document, _ = awkward_grid(seed, buses=(6, 11), loops=(2, 3))
    network = network_of(document)
    locked = np.random.default_rng(seed).choice(np.array(network.branch_ids)[network.switchable], 2).tolist()
    best_kw, result = all_states(document, locked).best_kw, solve(network, locked=locked, prove_s=100)
    if best_kw == math.inf:
        assert math.isnan(result.lower_bound_kw) and "no radial state" in result.lower_bound_note
    else:
        assert best_kw * (1 - 4 * SAME) <= result.lower_bound_kw <= best_kw


@pytest.mark.parametrize("b_us", range(300, 1100, 100))
def test_rounding_strikes_out_no_state_whose_voltage_follows_exactly_from_a_source(b_us):
    """The open end of the cable is above every limit, and the busbar has no impedance before it."""
    ends = [{"id": "near", "end": "from"}, {"id": "far", "end": "to"}]
    document = small_grid(
        {"a": 500, "b": 0},
        line("sb", "sb", 0, 0, transformer={"ratio": 1.01}),
        line("ba", "ba", closed=False),
        line("cable", "sa", 9, 9, b_us=b_us, switches=ends),
        v_min_pu=0.8,
        v_max_pu=1.0,
    )
    states = all_states(document)
    audited = audit(network_of(document), states, np.random.default_rng(1), sets=4)
    assert states.feasible.sum() >= 3 and max(audited.shares) <= 1 + SAME
