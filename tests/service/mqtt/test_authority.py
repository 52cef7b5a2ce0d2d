"""Of the daemons on one grid's topics at most one commands, and none is locked out by a leftover."""

import random

import pytest

from sda_daemon.service.mqtt.authority import ECHO_S, LAPSE_S, Authority, Role


def commander(identity="first", since=100.0):
    authority = Authority(identity)
    authority.listened(0)
    assert authority.due(0)
    authority.hear(authority.status(online=True), False, 0, since)
    assert authority.role is Role.COMMANDING
    return authority


@pytest.mark.parametrize("seed", range(50))
def test_exactly_one_of_several_that_start_together_commands(seed):
    """Each subscribes, publishes and reads at moments of its own; the broker gives all one order."""
    rng = random.Random(seed)
    daemons = [Authority(f"folder {n}") for n in range(3)]
    inboxes, retained = {}, None
    for step in range(200):
        authority = rng.choice(daemons)
        if authority not in inboxes:
            inboxes[authority] = [(retained, True), "subscribed"] if retained else ["subscribed"]
        elif inboxes[authority] and rng.random() < 0.6:
            message = inboxes[authority].pop(0)
            authority.listened(step / 100) if message == "subscribed" else authority.hear(
                *message, step / 100, step / 100
            )
        elif authority.due(step / 100):
            retained = authority.status(online=True)
            for inbox in inboxes.values():
                inbox.append((retained, False))
        assert sum(authority.role is Role.COMMANDING for authority in daemons) <= 1

    assert sorted(authority.objection is None for authority in daemons) == [False, False, True]
    assert any(authority.role is Role.COMMANDING for authority in daemons)


def test_the_retained_status_of_a_former_run_is_no_rival():
    authority = Authority("first")
    authority.hear(commander().status(online=True), True, 0, 0)
    authority.listened(0)

    assert (authority.objection, authority.due(0)) == (None, True)


def test_a_copy_of_the_state_folder_is_a_rival_once_it_is_heard():
    first, copy = commander(since=100.0), commander(since=200.0)
    first.hear(copy.status(online=True), False, 1, 201)
    copy.hear(first.status(online=True), False, 1, 201)

    assert (first.role, copy.role) == (Role.COMMANDING, Role.STOOD_DOWN)


def test_a_leftover_of_another_daemon_lapses():
    authority = Authority("second")
    authority.hear({"online": True}, True, 0, 0)
    authority.listened(0)
    assert not authority.due(LAPSE_S - 1)
    assert "another daemon" in authority.objection

    assert authority.due(LAPSE_S + 1)
    authority.hear(authority.status(online=True), False, LAPSE_S + 1, 0)
    assert (authority.role, authority.objection) == (Role.COMMANDING, None)


@pytest.mark.parametrize("online", [True, False])
def test_a_daemon_that_has_met_a_live_one_never_takes_over(online):
    first, second = commander(), Authority("second")
    second.hear(first.status(online=True), True, 0, 0)
    second.hear(first.status(online), False, 1, 1)
    second.disconnected()
    second.listened(2)

    assert not second.due(1000)
    assert "restart this one" in second.objection


def test_a_broker_that_swallows_the_status_is_named():
    authority = Authority("first")
    authority.listened(0)
    authority.due(ECHO_S + 1)

    assert "ACL" in authority.objection
    assert authority.role is not Role.COMMANDING
