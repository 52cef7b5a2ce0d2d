import pytest

from sda_daemon import InputError
from sda_daemon.formats import IEEE33, load_network
from sda_simulators.field import Field
from sda_simulators.protection import Protection
from sda_simulators.scenario import Fault, Scenario


def faulted(**keys):
    moves = []
    field = Field(load_network(IEEE33), moves.append)
    return field, Protection(field, [Fault(kind="fault", branch="9", at_s=1, **keys)]), moves


def ids(field, branches):
    return {field.network.branch_ids[k] for k in branches}


def command(field, branch, closed):
    field.operate(field.network.branch_index[branch], closed, commanded=True)


def test_a_fault_locks_the_feeders_breaker_out_and_sets_the_indicators_on_its_way():
    field, protection, _ = faulted()
    assert not protection.act(0.9) and protection.act(1) and not protection.act(2)
    assert (ids(field, protection.locked_out), field.supplied.sum()) == ({"1"}, 1)
    assert ids(field, protection.passed) == set("123456789")


@pytest.mark.parametrize(
    ("for_s", "positions", "locked_out"),
    [(100, [False, True, False, True, False], {"6"}), (0.5, [False, True], set())],
)
def test_reclosing_ends_in_a_lockout_unless_the_fault_has_gone(for_s, positions, locked_out):
    field, protection, moves = faulted(breaker="6", shots=2, delay_s=1, for_s=for_s)
    for tenth in range(100):
        protection.act(tenth / 10)
    assert [(move.branch, move.closed) for move in moves] == [("6", closed) for closed in positions]
    assert ids(field, protection.locked_out) == locked_out and field.record.safe


def test_a_right_restoration_is_safe_and_ends_the_lockout():
    field, protection, _ = faulted()
    protection.act(1)
    for branch, closed in (("9", False), ("1", True), ("35", True)):
        command(field, branch, closed)
        protection.act(2)
    assert field.supplied.all() and field.record.safe and not protection.locked_out


def test_closing_onto_the_fault_from_the_other_side_trips_again_and_is_unsafe():
    field, protection, _ = faulted(breaker="6")
    protection.act(1)
    command(field, "35", True)
    assert protection.act(2) and ids(field, protection.locked_out) == {"6", "1"}
    assert ids(field, protection.passed) == {"1", "18", "19", "20", "21", "35", "11", "10", "9"}
    assert (field.record.closed_onto_fault, field.record.safe) == (1, False)


def test_a_breaker_that_does_not_exist_is_an_error():
    with pytest.raises(InputError, match="no branch 'zz'"):
        Scenario([Fault(kind="fault", branch="9", breaker="zz")]).check({"9"}, ["ftu-1"])
