"""Of the daemons on one grid's topics at most one commands, and no adviser or leftover locks it out."""

import random

import pytest

from sda_daemon.service.mqtt.authority import ECHO_S, LAPSE_S, Authority, Claim, Role


def holder(identity="first", claim=Claim.COMMAND, since=100.0):
    authority = Authority(identity, claim)
    authority.listened(0)
    assert authority.due(0)
    authority.hear(authority.status(online=True), False, 0, since)
    assert authority.role is Role.HOLDING
    return authority


class Topic:
    """Each daemon subscribes, publishes and reads at moments of its own; the broker gives all one order."""

    def __init__(self, seed, claims):
        self.rng, self.now_s = random.Random(seed), 0.0
        self.daemons = [Authority(f"folder {n}", claim) for n, claim in enumerate(claims)]
        self._inboxes, self._retained = {}, None

    def run(self, steps):
        for _ in range(steps):
            self.now_s += 0.01
            self._step(self.rng.choice(self.daemons))
            assert len(self.commanders) <= 1

    @property
    def commanders(self):
        return [each for each in self.daemons if each.commands]

    def _step(self, authority):
        inbox = self._inboxes.get(authority)
        if inbox is None:
            self._inboxes[authority] = [(self._retained, True)] * bool(self._retained) + ["subscribed"]
        elif inbox and self.rng.random() < 0.6:
            message = inbox.pop(0)
            if message == "subscribed":
                authority.listened(self.now_s)
            else:
                authority.hear(*message, self.now_s, self.now_s)
        elif authority.due(self.now_s):
            self._retained = authority.status(online=True)
            for each in self._inboxes.values():
                each.append((self._retained, False))


def test_exactly_one_of_several_that_start_together_commands():
    for seed in range(200):
        topic = Topic(seed, [Claim.COMMAND] * 3)
        topic.run(300)

        assert len(topic.commanders) == sum(each.objection is None for each in topic.daemons) == 1


@pytest.mark.parametrize("other", [Claim.ADVICE, Claim.LOOP])
def test_daemons_whose_mode_cannot_command_never_keep_the_commander_out(other):
    for seed in range(200):
        topic = Topic(seed, [Claim.COMMAND, Claim.ADVICE, other])
        topic.run(topic.rng.randrange(200))
        topic.daemons[2].need(Claim.ADVICE, topic.now_s)  # its loop has ended
        topic.run(400)
        if other is Claim.LOOP and not topic.commanders:  # it gave way in silence, so its claim lapses
            topic.run(round(100 * LAPSE_S))

        assert topic.commanders == topic.daemons[:1], seed


def test_no_two_command_however_their_modes_change():
    for seed in range(500):
        topic = Topic(seed, [Claim.ADVICE] * 3)
        for _ in range(40):
            topic.rng.choice(topic.daemons).need(topic.rng.choice([*Claim, Claim.ADVICE]), topic.now_s)
            topic.run(topic.rng.randrange(20))


def test_one_of_several_advisers_publishes_and_another_follows_it():
    topic = Topic(0, [Claim.ADVICE] * 3)
    topic.run(300)
    (first,) = [each for each in topic.daemons if each.publishes]
    topic.daemons.remove(first)
    topic.run(round(100 * LAPSE_S) + 300)

    assert (sum(each.publishes for each in topic.daemons), topic.commanders) == (1, [])


def test_the_retained_status_of_a_former_run_is_no_rival():
    authority = Authority("first", Claim.COMMAND)
    authority.hear(holder().status(online=True), True, 0, 0)
    authority.listened(0)

    assert (authority.due(0), authority.objection) == (True, None)


def test_a_copy_of_the_state_folder_is_a_rival_once_it_is_heard():
    first, copy = holder(since=100.0), holder(since=200.0)
    first.hear(copy.status(online=True), False, 1, 201)
    copy.hear(first.status(online=True), False, 1, 201)

    assert (first.role, copy.role) == (Role.HOLDING, Role.STOOD_DOWN)


def test_a_leftover_of_another_daemon_lapses():
    authority = Authority("second", Claim.COMMAND)
    authority.hear({"online": True}, True, 0, 0)
    authority.listened(0)
    assert not authority.due(LAPSE_S - 1)
    assert "another daemon" in authority.objection

    assert authority.due(LAPSE_S + 1)
    authority.hear(authority.status(online=True), False, LAPSE_S + 1, 0)
    assert (authority.commands, authority.objection) == (True, None)


@pytest.mark.parametrize("online", [True, False])
@pytest.mark.parametrize("claim", Claim)
def test_a_daemon_that_has_met_a_live_commander_never_takes_over(online, claim):
    first, second = holder(), Authority("second", claim)
    second.hear(first.status(online=True), True, 0, 0)
    second.hear(first.status(online), False, 1, 1)
    second.disconnected()
    second.listened(2)
    second.need(Claim.COMMAND, 2)

    assert not second.due(1000)
    assert "restart this one" in second.objection


def test_a_broker_that_swallows_the_status_is_named():
    authority = Authority("first", Claim.COMMAND)
    authority.listened(0)
    authority.due(0)
    authority.due(ECHO_S + 1)

    assert "ACL" in authority.objection
    assert not authority.commands
