"""The published method, against what the paper prints and against enumeration."""

import json
from importlib.resources import files

import numpy as np
import pytest

from benchmarks.cases import BenchmarkGrid
from benchmarks.generate import lattice
from sda_daemon import InputError, NoSolutionError, solve
from sda_daemon.grid import power_flow
from sda_daemon.solver import LOSS
from sda_daemon.solver.paper.job import PaperJob
from sda_daemon.solver.paper.merging import (
    argmin,
    consistency,
    feasible_switches,
    final_correction,
    preliminary_correction,
    solution_matrix,
)
from sda_daemon.solver.paper.partition import compressed_load, equivalent, loops_of
from sda_daemon.workers import WorkersSettings, open_workers, wire
from tests.support.judges import enumerate_states, random_grid
from tests.support.needs import case, expected

SWEEP_ERROR = 1e-7  # of a loss, from a power flow that stops at 1e-8 p.u.

# In this file's branch ids: the paper's 8 → 9 is branch 9, and its ties are 33 to 37.
TABLE_II = [
    [[33], [34], [9, 10, 11], [36], [25, 26, 27, 28]],
    [[33], [34], [10], [36], [25, 26, 27, 28]],
    [[33], [34], [11], [36], [25, 26, 27, 28]],
    [[33], [34], [11], [36], [28]],
    [[33], [34], [9, 10, 11], [36], [28]],
]


def ieee33_document():
    return json.loads((files("sda_daemon") / "data" / "ieee33.json").read_text())


@pytest.fixture(scope="module")
def ieee33():
    return BenchmarkGrid.of(ieee33_document()).network


@pytest.fixture
def job(ieee33):
    return PaperJob(ieee33, tuple(range(5)))


@pytest.fixture
def table_ii(ieee33):
    return tuple(tuple(tuple(ieee33.branch_index[str(i)] for i in ids) for ids in row) for row in TABLE_II)


def test_the_second_equivalent_network_has_18_buses(job):
    assert len(job.equivalent(1).network.bus_ids) == 18


def test_buses_18_to_20_compress_to_the_printed_impedance_and_load(ieee33, job):
    small = job.equivalent(1)
    branch = small.branch_of[ieee33.branch_index["18"]]
    assert [ieee33.branch_ids[k] for k in small.chains[branch]] == ["18", "19", "20"]
    circuit = small.network.circuit
    assert circuit.z[branch] * 12.66**2 == pytest.approx(2.078 + 1.990j, abs=1e-3)
    assert small.network.load_kva[circuit.to_bus[branch]] == pytest.approx(175.5 + 76.7j, abs=0.07)


def test_a_chain_without_impedance_keeps_the_sum_of_its_loads():
    assert compressed_load(np.zeros(2, complex), np.array([30 + 10j, -50 + 5j])) == -20 + 15j


def test_the_solution_matrix_is_table_ii_but_for_two_entries_of_loop_3(ieee33, job, table_ii):
    matrix = solution_matrix(ieee33, [job.equivalent(m) for m in job.loops], job.run())
    differing = {(m, y) for m in range(5) for y in range(5) if matrix[m][y] != table_ii[m][y]}
    assert differing <= {(1, 2), (3, 2)}
    assert consistency(matrix) == consistency(table_ii) == (True, True, False, True, True)


def test_the_correction_leads_from_table_ii_to_the_printed_optimum(ieee33, job, table_ii):
    sets = [feasible_switches(ieee33, job.rings, job.equivalent(m), table_ii, m) for m in job.loops]
    best = final_correction(power_flow(ieee33), preliminary_correction(power_flow(ieee33), sets))
    assert {ieee33.branch_ids[k] for k in best.opened} == {"7", "9", "14", "32", "37"}


def test_the_33_bus_grid_ends_at_the_printed_loss(ieee33):
    assert solve(ieee33, method="paper").loss_kw == pytest.approx(139.55, abs=0.005)


def test_the_119_bus_grid_is_led_back_within_limits_and_near_the_printed_loss():
    result = solve(BenchmarkGrid.read(case("ieee119").parent, "ieee119").network, method="paper")
    assert result.feasible
    assert not result.initial_feasible
    assert 1 - 1e-5 < result.loss_kw / expected("ieee119")["best_kw"] < 1.03


@pytest.mark.parametrize("seed", range(60))
def test_an_awkward_grid_ends_radial_and_no_worse_than_it_began(seed):
    document = random_grid(seed)
    states, result = enumerate_states(document), solve(BenchmarkGrid.of(document).network, method="paper")
    row = states.row_of(result.closed)
    assert row is not None
    assert result.loss_kw == pytest.approx(states.loss_kw[row], rel=SWEEP_ERROR)
    assert not LOSS.rank(result.before) < LOSS.rank(result.after)


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 5, 6, 8, 9, 10])  # grid 7 has no tie that may move
def test_the_best_combination_of_all_switches_is_the_optimum(seed):
    document = random_grid(seed, loops=(3, 4))
    network, best_kw = BenchmarkGrid.of(document).network, enumerate_states(document).best_kw()
    loops = loops_of(network)
    best = argmin(
        power_flow(network), tuple(tuple(k for k in y if network.switchable[k]) for y in loops)
    ).flow
    assert (best.loss_kw if best.feasible else None) == pytest.approx(best_kw, rel=SWEEP_ERROR)


def test_a_meshed_start_is_made_radial(ieee33):
    result = solve(ieee33.at(closed=np.ones(37, bool)), method="paper")
    assert len(result.open_branches) == 5
    assert result.after.supplied.all()


def test_a_transformer_keeps_its_tap_in_every_equivalent_network():
    document = ieee33_document()
    document["branches"][18]["transformer"] = {"ratio": 0.97}
    network = BenchmarkGrid.of(document).network
    for m in range(5):
        small = equivalent(network, loops_of(network), m)
        assert small.chains[small.branch_of[18]] == (18,)
        assert small.network.circuit.ratio[small.branch_of[18]] == 0.97


def test_a_grid_without_loops_stays_as_it_is():
    assert solve(BenchmarkGrid.of(lattice(1)).network, method="paper").steps == []


def test_too_many_loops_are_refused_with_the_reason():
    with pytest.raises(InputError, match=r"26 loops.*M·2\^M states.*at most 16 loops"):
        solve(BenchmarkGrid.of(lattice(1000)).network, method="paper")


def test_few_loops_on_very_many_buses_are_refused_too():
    document = lattice(2000)
    del document["branches"][-36:]
    with pytest.raises(InputError, match=r"16 loops.*states of 2,000 buses"):
        solve(BenchmarkGrid.of(document).network, method="paper")


def test_a_job_gives_the_same_answers_from_bytes_and_in_any_batch(job):
    sent = wire.decode(wire.structure_bytes(job), wire.state_bytes(job), [3, 1])
    assert sent.run() == [job.run()[3], job.run()[1]]
    assert wire.structure_key(sent) == wire.structure_key(job)


def test_a_pool_gives_the_same_state(ieee33):
    with open_workers(WorkersSettings(kind="pool", processes=1)) as pool:
        pool.wait_ready(280)
        assert solve(ieee33, method="paper", workers=pool).open_branches == ["7", "9", "14", "32", "37"]


def test_fixed_loops_dark_buses_and_switches_on_lines_are_respected():
    document = ieee33_document()
    branches = document["branches"]
    branches[0]["switchable"] = False
    branches.append(branches[0] | {"id": "twin"})
    branches[6]["switches"] = [{"id": "s7", "end": "to"}]
    document["buses"].append({"id": "off", "p_kw": 50, "dark": True})
    branches.append({"id": "to off", "from": "18", "to": "off", "r_ohm": 1, "x_ohm": 1, "closed": False})
    result = solve(BenchmarkGrid.of(document).network, method="paper")
    assert set(result.open_branches) == {"s7", "9", "14", "32", "37", "to off"}


def test_only_radial_answers_are_accepted(ieee33, job):
    def in_e_1(*ids):
        return tuple(job.equivalent(0).branch_of[ieee33.branch_index[str(i)]] for i in ids)

    assert job.accepts(0, in_e_1(7, 14, 9, 32, 37))
    assert not job.accepts(0, in_e_1(18, 34, 19, 36, 37))  # cuts a bus off
    assert not job.accepts(0, in_e_1(34, 33, 35, 36, 37))  # not in their loops
    assert not job.accepts(0, in_e_1(33, 34, 35, 36))
    assert not job.accepts(0, (-1, 10**30, 0, 1, 2))


def test_a_job_with_a_wrong_index_or_length_is_refused(job):
    for n, array in enumerate(job.structure()):
        for broken in [array[:-1], *([array + 1, array - 1] if array.dtype.kind == "i" else [])]:
            structure = (*job.structure()[:n], broken, *job.structure()[n + 1 :])
            with pytest.raises(ValueError, match="malformed job"):
                PaperJob.checked(structure, job.state(), (0,))
    with pytest.raises(ValueError, match="unknown loop"):
        PaperJob.checked(job.structure(), job.state(), (5,))


def test_a_grid_that_no_state_can_carry_is_a_clear_error(ieee33):
    with pytest.raises(NoSolutionError, match="converges in no switch state"):
        solve(ieee33.at(load_kva=50 * ieee33.load_kva), method="paper")
