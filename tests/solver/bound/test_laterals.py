import numpy as np
import pytest

from sda_daemon.grid import feeders
from sda_daemon.solver.bound.laterals import folded
from tests.support.awkward_grids import all_states
from tests.support.grids import line, network_of, small_grid


@pytest.mark.parametrize("loads_kw", [(900, 700, 500), (900, -2500, 500), (-900, -700, -500)])
def test_two_lines_enclose_the_loss_of_a_tree_at_every_voltage(loads_kw):
    branches = (
        line("1", "sa", 2, 1, b_us=900),
        line("2", "ba", 1, 3, transformer={"ratio": 1.02}),
        line("3", "ac"),
    )
    document = small_grid(dict(zip("abc", loads_kw, strict=True)), *branches, v_min_pu=0.7, v_max_pu=1.3)
    network, near = network_of(document), all_states(document).voltage_pu[0] ** 2
    draws = folded(feeders(network), network.circuit.v_source != 0, np.tile([0.7**2, 1.3**2], (4, 1)), near)
    for vm_pu in (0.85, 0.95, 1.0, 1.1, 1.2):
        loss_pu = all_states(document | {"sources": [{"bus": "s", "vm_pu": vm_pu}]}).best_kw / 1000
        low, high = (draws.slope[0, 2] * vm_pu**2 + edge[0, 2] for edge in (draws.low, draws.high))
        assert low <= loss_pu * (1 + 1e-9) and loss_pu <= high
        assert vm_pu != 1 or low > 0.9 * loss_pu  # so wide a range of voltages costs a few percent
