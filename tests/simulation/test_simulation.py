import ast
from collections import Counter
from pathlib import Path
from unittest import mock

import pytest

from sda_daemon.control.switching.crew_check import CrewCheck
from tests.simulation.campaign import run
from tests.simulation.episode import run_episode
from tests.simulation.exhaustive import explore
from tests.simulation.referee import BreachError
from tests.simulation.sabotage import SABOTAGES, sabotaged

HAPPENINGS = (
    *("plans done", "plans aborted", "restarts within a pair", "alarm: switch_failed", "messages lost"),
    *("ties that failed to latch", "contacts bounced", "slow writes", "commands judged beyond a limit"),
    *("episodes that end with no help", "commands judged by fault currents"),
)
# These take a rare episode, so its seed saves the search.
LIKELY_SEEDS = {"never-tries-a-failed-switch-again": [44], "tries-a-section-twice": [21]}


def rule_broken_by(seed, episode):
    try:
        run(seed, **episode)
    except BreachError as breach:
        return breach.rule
    return None


def test_no_rule_is_broken_in_a_thousand_plans_under_every_kind_of_fault():
    tally, seed = Counter(), 0
    while tally["plans"] < 1000:
        tally.update(run_episode(seed))
        seed += 1
        assert seed < 500, "the daemon hardly switches"
    assert sum(name.startswith("mishap") for name in tally) == 15
    for happening in HAPPENINGS:
        assert tally[happening] >= 10, happening


def test_no_faulted_or_tagged_section_is_energised_in_two_hundred_restorations():
    tally, seed = Counter(), 0
    while tally["restorations"] < 200:
        tally.update(run(seed, kind="restorations"))
        seed += 1
        assert seed < 200, "the daemon hardly restores"
    assert min(tally["sections energised"], 5 * tally["returns to normal"]) >= 100
    assert tally["closes onto a fault, misled by an indicator"]


def test_with_amperes_alone_no_restoration_breaks_a_limit_and_little_load_is_forgone():
    tally = sum((run(seed, kind="metered-restorations") for seed in range(10)), Counter())
    served, allowed = (
        tally["kW that never lost supply"] + tally[f"kW {each}"]
        for each in ("restored", "that the true loads allowed")
    )
    assert tally["closes judged by power flow"] >= 40
    assert served >= 0.95 * allowed


def test_no_command_follows_a_crews_mistake_that_the_meters_show():
    tally = sum((run(seed, kind="crew-orders") for seed in range(30)), Counter())
    assert min(tally[f"crews: {deed}"] for deed in ("slow", "nothing", "wrong")) >= 5
    assert min(tally["ways back done"], 4 * tally["entries questioned"]) >= 40


def test_a_daemon_that_believes_every_crew_is_caught():
    with mock.patch.object(CrewCheck, "contradiction", return_value=None):
        assert any(rule_broken_by(seed, {"kind": "crew-orders"}) == "meters" for seed in range(100))


def test_no_single_fault_breaks_a_rule_on_a_ring_of_four_switches():
    tally, breach = explore((), most=1)
    assert breach is None
    assert min(tally[fault] for fault in ("no fault", "a message", "a latch", "a hand", "a kill")) >= 1


@pytest.mark.parametrize("name", ["takes-one-report-for-proof", "trusts-silence", "forgets-its-pair"])
def test_the_exhaustive_search_finds_a_safeguard_that_is_broken(name):
    with sabotaged(name):
        assert explore((), most=1)[1]


def test_a_seed_always_takes_the_same_course():
    first, second = [], []
    run_episode(3, first.append)
    run_episode(3, second.append)
    assert first == second
    assert any("command" in line for line in first)


@pytest.mark.parametrize("name", SABOTAGES)
def test_a_safeguard_broken_on_purpose_is_caught(name):
    sabotage, seeds = SABOTAGES[name], [*LIKELY_SEEDS.get(name, ()), *range(200)]
    with sabotaged(name):
        seed = next(seed for seed in seeds if rule_broken_by(seed, sabotage.episode) in sabotage.rules)
    assert rule_broken_by(seed, sabotage.episode) is None, "the sabotage is to blame"


@pytest.mark.parametrize(
    "module", ["referee", "wiring", "field", "timeline", "protection", "restoration_referee", "crew_referee"]
)
def test_the_rules_are_checked_by_code_that_the_daemon_does_not_share(module):
    tree = ast.parse(Path(__file__).with_name(f"{module}.py").read_text())
    imports = [ast.unparse(node) for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]
    assert imports
    assert not [line for line in imports if "sda_" in line]
