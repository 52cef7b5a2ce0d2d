"""The guard against a step that protection does not allow, whatever a planner has offered."""

import numpy as np
import pytest

from sda_daemon.control.belief import States
from sda_daemon.control.switching.guard import Move, Rules, objection
from sda_daemon.solver import Step, TieLimits
from tests.support.grids import line, network_of, small_grid


def refusal(close, open, doubtful=(), **settings):
    """Source s feeds a and b, and t feeds c and d. Each source and line has 1 ohm, and bd and st are open."""
    ends = ("sa", "ab", "tc", "cd", "bd", "st")
    lines = (line(e, e, 0, 1, closed=e not in ("bd", "st"), **settings.get(e, {})) for e in ends)
    sources = [{"bus": bus, "fault_mva": 110, "fault_mva_min": 100, "rx": 0} for bus in "st"]
    network = network_of(small_grid(dict.fromkeys("abcd", 10), *lines, sources=sources))
    none, unknown = np.zeros(len(ends), bool), np.isin(ends, doubtful)
    rules = Rules(network, ~none, none, none, np.ones(6, bool), none, TieLimits())
    move = Move(Step("transfer", ends.index(close), ends.index(open)), "close", ~np.isin(ends, "st"))
    return objection(move, States(closed=network.closed, doubtful=unknown, commanded=none), rules)


def test_no_bus_is_moved_out_of_its_breakers_reach():
    assert refusal("bd", "cd", sa={"min_fault_a": 1240}) is None
    assert refusal("bd", "cd", sa={"min_fault_a": 1260}) == (
        'with "cd" open, a fault at bus "d" may draw only 1250 A, and branch "sa" needs 1260 A to trip'
    )


def test_a_breaker_that_reaches_too_little_may_be_relieved_but_given_no_more():
    assert refusal("bd", "ab", sa={"min_fault_a": 3000}) is None
    assert "needs 3000 A" in refusal("bd", "cd", sa={"min_fault_a": 3000})


@pytest.mark.parametrize(("breaking_ka", "allowed"), [(6.0, False), (7.3, False), (7.5, True)])
def test_no_loop_is_closed_that_a_breaker_could_not_break(breaking_ka, allowed):
    """The busbar has 6.35 kA, and 7.41 kA with 6 ohm to the other source's beside it."""
    said = refusal("bd", "cd", sa={"breaking_ka": breaking_ka})
    refused = f'with "bd" closed, branch "sa" may see 7.41 kA, and can break {breaking_ka:g} kA'
    assert said == (None if allowed else refused)


def test_a_far_switch_of_unknown_position_counts_as_closed():
    assert refusal("bd", "cd", sa={"breaking_ka": 9.6}) is None
    assert "unknown position" in refusal("bd", "cd", doubtful=["st"], sa={"breaking_ka": 9.6})
