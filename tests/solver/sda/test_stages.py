import random

import numba
import numpy as np
import pytest

from sda_daemon import load_network, solve
from sda_daemon.grid import loop_of, power_flow
from sda_daemon.solver import regions
from sda_daemon.solver.sda.compress import add_rises
from sda_daemon.solver.sda.job import priced
from sda_daemon.solver.sda.partition import partition
from sda_daemon.solver.state import new_state
from sda_daemon.workers import wire
from tests.support.grids import document_of, line, network_of, small_grid, with_exporters
from tests.support.judges import judge
from tests.support.needs import case


def loss_at_fixed_currents_w(document, drawn_a, closed):
    """Kirchhoff's current law on the whole grid, with nothing compressed."""
    index = {bus["id"]: n for n, bus in enumerate(document["buses"])}
    branches = [branch for branch, on in zip(document["branches"], closed, strict=True) if on]
    incidence = np.zeros((len(index), len(branches)))
    for k, branch in enumerate(branches):
        incidence[[index[branch["from"]], index[branch["to"]]], k] = -1, 1
    loads = sorted(set(index.values()) - {index[source["bus"]] for source in document["sources"]})
    current_a = np.linalg.solve(incidence[loads], drawn_a[loads])
    return 3 * np.abs(current_a) ** 2 @ [branch["r_ohm"] for branch in branches]


@pytest.mark.parametrize("name", ["civanlar16", "ieee33", "ieee119"])
def test_the_compression_is_lossless(name):
    document, rng = document_of(name), random.Random(3)
    for bus in rng.sample(document["buses"], len(document["buses"]) // 4):
        bus["p_kw"] *= -1.5  # so that some chains export
    network = network_of(document)
    drawn_a = np.conj(network.load_kva / (np.sqrt(3) * document["base_kv"] * power_flow(network).voltage_pu))
    before_w = loss_at_fixed_currents_w(document, drawn_a, network.closed)
    _, answers = solve(network).trace.first_round
    states = [state for answer in answers for state in priced(answer)]
    assert len(states) > 1
    for change_w, switches in states:
        closed = network.closed.copy()
        closed[partition(network).switch_branch[list(switches)]] ^= True
        assert change_w == pytest.approx(
            loss_at_fixed_currents_w(document, drawn_a, closed) - before_w, abs=1
        )


@pytest.mark.parametrize("name", ["ieee33", "ieee119"])
def test_marginal_currents_price_the_next_switch_better_than_the_true_ones(name):
    document = with_exporters(document_of(name), 1)
    flow = solve(network_of(document)).after
    network, circuit = flow.network, flow.network.circuit
    marginal = flow.solution.current.copy()
    numba.njit(lambda state, current: add_rises(state, current))(
        new_state(flow, network.switchable, network.closed), marginal
    )
    states = [network.closed]
    for tie in np.flatnonzero(~network.closed):
        states.append(network.closed.copy())
        states[-1][[tie, loop_of(network, tie)[0]]] = True, False
    true_w, errors = judge(document, states).loss_kw * 1000, []
    for current in (flow.solution.current, marginal):
        drawn_a = np.zeros(len(network.bus_ids), complex)
        np.add.at(drawn_a, circuit.to_bus, current)
        np.add.at(drawn_a, circuit.from_bus, -current)
        drawn_a *= 1000 / (np.sqrt(3) * document["base_kv"])
        off_w = np.array([loss_at_fixed_currents_w(document, drawn_a, state) for state in states]) - true_w
        errors.append(np.median(np.abs(off_w[1:] - off_w[0])))
    assert errors[1] < errors[0] / 2


def test_a_chain_and_its_laterals_are_one_region():
    ring = (
        line("1", "sa"),
        line("2", "ab"),
        line("3", "bc"),
        line("4", "ca", closed=False),
        line("5", "cs", closed=False),
    )
    region = dict(
        zip(
            "sabcd",
            regions(network_of(small_grid(dict.fromkeys("abcd", 1), *ring, line("6", "bd")))),
            strict=True,
        )
    )
    assert region["d"] == region["b"]
    assert len({region[bus] for bus in "sabc"}) == 4


@pytest.fixture(scope="module")
def first_round():
    return solve(load_network(case("ieee119"))).trace.first_round


def test_an_answer_depends_on_neither_the_batch_nor_the_wire(first_round):
    job, answers = first_round
    sent = wire.decode(wire.structure_bytes(job), wire.state_bytes(job), job.loops)
    assert [sent.only([loop]).run()[0] for loop in reversed(job.loops)] == answers[::-1]
    assert wire.structure_key(sent) == wire.structure_key(job)


def test_a_damaged_job_is_refused_or_harmless(first_round):
    job, rng, refused = first_round[0], random.Random(5), 0
    for _ in range(400):
        halves = [bytearray(wire.structure_bytes(job)), bytearray(wire.state_bytes(job))]
        half = rng.choice(halves)
        half[rng.randrange(len(half))] = rng.randrange(256)
        try:
            damaged = wire.decode(bytes(halves[0]), bytes(halves[1]), job.loops)
        except ValueError:
            refused += 1
        else:
            assert (
                all(map(job.accepts, job.loops, damaged.run()))
                or damaged.currents.open_at.tolist() != job.currents.open_at.tolist()
            )
    assert 150 < refused < 400


def test_only_radial_answers_are_accepted(first_round):
    job, answers = first_round
    network, rng, verdicts = load_network(case("ieee119")), random.Random(7), set()
    branch_of, ties = partition(network).switch_branch, job.currents.open_at[list(job.loops)].tolist()
    assert all(map(job.accepts, job.loops, answers))
    for _ in range(500):
        switches = rng.sample(ties, 2) + rng.sample(range(len(branch_of)), 2)
        closed = network.closed.copy()
        closed[branch_of[switches]] ^= True
        flow = power_flow(network.at(closed=closed))
        radial = len(set(switches)) == 4 and flow.supplied.all() and closed.sum() == network.closed.sum()
        assert job.accepts(job.loops[0], (4, -1, *switches)) == radial
        verdicts.add(radial)
    assert verdicts == {True, False}
    for nonsense in [(1,), (2, 0, 1), (-1, 0), (2, 0, -1, 10**6), (10**30,)]:
        assert not job.accepts(job.loops[0], nonsense)
