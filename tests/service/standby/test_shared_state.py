"""The election and the state, against a real etcd."""

import os
import re
import time
import uuid
from contextlib import ExitStack

import pytest

from sda_daemon.errors import InputError
from sda_daemon.formats import IEEE33, load_network
from sda_daemon.service.config import load_config
from sda_daemon.service.standby import shared_state
from sda_daemon.service.standby.election import Election, Member
from sda_daemon.service.standby.etcd import Etcd, EtcdError, StandbySettings
from sda_daemon.service.standby.own_copy import Verdict, judge
from sda_daemon.service.standby.shared_state import Head, Moment, Term, model_digest
from tests.support.daemon import wait

ABOUT = {"folder": "a", "model": "m", "configured_mode": "auto", "hold": None}


@pytest.fixture
def candidate(cluster):
    """Makes a candidate in one election."""
    root = f"sda/{uuid.uuid4()}/"
    with ExitStack() as stack:

        def make(name):
            etcd = Etcd(StandbySettings(**cluster.settings(cluster.ports), lease_s=10))
            election = Election(
                etcd, root, Member(name=name, folder=name, fit=True, settings={}), lambda: None
            )
            stack.callback(election.close)
            election.stand(True)
            election.start()
            return election

        make.root = root
        yield make


def test_of_five_candidates_one_is_elected_and_its_successor_finds_a_state_beyond_etcds_limit(
    candidate, cluster
):
    elections = [candidate(name) for name in "abcde"]
    wait(lambda: all(each.view and not each.view.is_vacant for each in elections))
    (first,) = wait(lambda: [each for each in elections if each.term])
    first.term.write("small", **ABOUT)
    first.term.write(large := os.urandom(2_000_000).hex(), **ABOUT)
    first.close()

    (second,) = wait(lambda: [each for each in elections if each.term])
    assert second.term.found.memory == large
    second.term.write("small again", **ABOUT)
    assert len(cluster.client.read(f"{candidate.root}state/", 5)) == 1


def test_etcd_refuses_a_commander_whose_clock_has_not_told_it_and_a_write_that_was_overtaken(
    candidate, cluster
):
    old = candidate("old")
    term = wait(lambda: old.term)
    term.write("first", **ABOUT)
    late = Term(cluster.client, candidate.root, term.lease, Moment.now(), term.written)
    term.write("second", **ABOUT)
    with pytest.raises(EtcdError, match="no longer the commander"):
        late.write("held up on the way", **ABOUT)

    old.close()
    new = candidate("new")
    assert wait(lambda: new.term).found.memory == "second"
    unaware = Term(cluster.client, candidate.root, term.lease, Moment.now(), term.written)
    with pytest.raises(EtcdError, match="no longer the commander"):
        unaware.write("third", **ABOUT)


@pytest.mark.parametrize("clock", ["monotonic", "time"])
def test_a_term_that_has_lapsed_by_either_clock_is_over_for_good(monkeypatch, clock):
    term = Term(Etcd(StandbySettings()), "", "1", Moment.now(), None)
    assert term.left_s > 0
    later = getattr(time, clock)() + StandbySettings().lease_s
    with monkeypatch.context() as patch:
        patch.setattr(shared_state.time, clock, lambda: later)
        term.renew(Moment.now())

    assert term.left_s == 0


def test_the_certificates_of_the_brokers_authority_do_not_open_etcd(cluster, tmp_path):
    tls, settings = cluster.folder / "tls", cluster.settings(cluster.ports)
    as_ftu = settings | {"cert_file": tls / "ftus/field.crt", "key_file": tls / "ftus/field.key"}
    with pytest.raises(EtcdError):
        Etcd(StandbySettings(**as_ftu)).read("sda/", 5)
    with pytest.raises(EtcdError, match="its certificate is not trusted"):
        Etcd(StandbySettings(**settings | {"ca_file": tls / "ca.crt"})).read("sda/", 5)


@pytest.mark.parametrize(
    ("own", "origin", "theirs", "verdict"),
    [
        ({"lifted"}, "x 4", set(), Verdict.SHARED),
        (set(), "x 5", {"tag"}, Verdict.SHARED),
        (set(), "x 6", {"tag"}, Verdict.OWN),  # etcd was restored from a backup
        (set(), None, {"tag"}, Verdict.SHARED),
        ({"tag"}, None, {"tag"}, Verdict.SHARED),  # the folder was copied
        ({"tag"}, None, set(), Verdict.OWN),
        ({"tag"}, "y 1", {"another"}, Verdict.NEITHER),
    ],
)
def test_no_state_gives_way_to_one_that_lacks_something_of_it_and_is_not_its_successor(
    own, origin, theirs, verdict
):
    assert judge(own, origin, theirs, Head(lineage="x", serial=5, parts=1, **ABOUT)) is verdict


def test_other_loads_are_the_same_model_and_another_line_is_not(tmp_path):
    def digest(old, new):
        (tmp_path / "grid.json").write_text(IEEE33.read_text().replace(old, new, 1))
        return model_digest(load_network(tmp_path / "grid.json"))

    same = digest("", "")
    assert digest('"p_kw": 100', '"p_kw": 200') == same != digest('"r_ohm": 0.0922', '"r_ohm": 0.1')


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ('etcd = "https://a:2379"', "standby.etcd: must list"),
        ("etcd = []", "standby.etcd: must list"),
        ('etcd = ["a:2379"]', "standby.etcd: must list"),
        ('etcd = ["https://a:2379,https://b:2379"]', "standby.etcd: must list"),
        ('etcd = ["https://me:hunter2@a"]', "standby.etcd: must list"),
        ("", "standby: etcd is missing"),
        ("lease_s = 5", "standby: etcd is missing"),
        ('etcd = ["https://a"]\nlease_s = 1', "standby.lease_s must be greater than or equal to 2"),
        ('etcd = ["http://a"]\nca_file = "ca.crt"', "must begin with https://"),
    ],
)
def test_a_broken_table_is_named_and_never_leaves_the_daemon_to_run_alone(tmp_path, table, words):
    (tmp_path / "sda.toml").write_text(f'network = "a.json"\n[standby]\n{table}')
    with pytest.raises(InputError, match=re.escape(words)) as caught:
        load_config(tmp_path / "sda.toml")

    assert "hunter2" not in str(caught.value)
