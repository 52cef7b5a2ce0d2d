"""The daemon's side against real devices, joined by function calls, so that each fault strikes on cue."""

import json
import random
from base64 import urlsafe_b64encode

import pytest

from sda_daemon.errors import InputError
from sda_daemon.protocol.offload import Capacity, JobReply, Request
from sda_daemon.workers import InlineWorkers, WorkersSettings, ftu_trials, open_workers, wire
from sda_daemon.workers.ftu_offload import FtuOffload
from sda_daemon.workers.ftu_worker import FtuWorker
from tests.support.crews import solves_as_inline


def altered(change):
    def behave(payload):
        reply = JobReply.model_validate_json(payload)
        return JobReply(id=reply.id, answers=change(reply.answers)).encode()

    return behave


FAULTS = {
    "silent": lambda payload: None,
    "garbled": lambda payload: payload[:-3],
    "for another job": lambda payload: JobReply(id="old", answers=()).encode(),
    "finds no gain": altered(lambda answers: tuple(() for _ in answers)),
    "names no branch": altered(lambda answers: tuple((10**6, -5) for _ in answers)),
    "answers too few": altered(lambda answers: answers[1:]),
}


class WorkingFtus:
    def __init__(self, count, capacity=64, **settings):
        settings = WorkersSettings(**{"kind": "ftu", "offload": "always", "deadline_s": 0.3} | settings)
        self.workers = FtuOffload(settings, "a/grid", self._deliver, InlineWorkers())
        self.stats = self.workers.stats()
        self.devices = [FtuWorker("a/grid", f"ftu/{k}", capacity) for k in range(count)]
        self.faults = {}
        self.requests = []
        for device in self.devices:
            self.workers.receive(device.capacity_topic, device.announcement)

    def _deliver(self, topic, payload):
        k = [device.job_topic for device in self.devices].index(topic)
        self.requests.append((k, Request.model_validate_json(payload)))
        if reply := self.faults.get(k, bytes)(self.devices[k].answer(payload)):
            self.workers.receive(self.devices[k].answer_topic, reply)

    def prove(self, job):
        for _ in range(1000):
            assert self.workers.solve(job) == job.run()
            if self.stats.ready["ftu"] == len(self.devices):
                self.requests.clear()
                return self
        raise AssertionError(self.stats)


@pytest.fixture(autouse=True)
def no_long_bench_for_a_busy_machine(monkeypatch):
    monkeypatch.setitem(ftu_trials.SUSPENSION_S, "late", 0.0)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_third_of_the_ftus_at_fault_from_the_start_change_no_answer(ieee119, fault):
    fleet = WorkingFtus(9)
    fleet.faults = dict.fromkeys((0, 3, 6), FAULTS[fault])
    for _ in range(3):
        solves_as_inline(ieee119, fleet.workers)
    assert fleet.stats.loops["ftu"] > 0


@pytest.mark.parametrize("fault", FAULTS)
def test_a_third_of_the_ftus_turning_bad_together_change_no_answer(job, fault):
    # All ten work in this round, and three cannot all be paired with each other.
    fleet = WorkingFtus(10).prove(job)
    fleet.faults = dict.fromkeys((0, 3, 6), FAULTS[fault])
    assert fleet.workers.solve(job) == job.run()
    assert fleet.stats.faults["late"] + fleet.stats.faults["wrong"] >= 1


def test_a_pair_that_tells_the_same_lie_is_caught_by_the_spot_check(job):
    fleet = WorkingFtus(2, deadline_s=60).prove(job)
    right = job.run()
    lie = altered(lambda answers: tuple(() if answer else max(right) for answer in answers))
    fleet.faults = dict.fromkeys((0, 1), lie)
    assert fleet.workers.solve(job) == right
    assert (fleet.stats.faults["wrong"], fleet.stats.ready["ftu"]) == (2, 0)
    fleet.requests.clear()
    assert fleet.workers.solve(job) == right
    assert fleet.requests == []


def test_each_loop_goes_to_two_ftus_and_the_structure_is_not_sent_again(job):
    fleet = WorkingFtus(4, deadline_s=60).prove(job)
    before = dict(fleet.stats.loops)
    fleet.workers.solve(job)
    assert sorted(loop for _, r in fleet.requests for loop in r.loops) == sorted(2 * job.loops)
    assert [request.structure for _, request in fleet.requests] == [None] * 4
    assert fleet.stats.loops["inline"] - before["inline"] == 1
    assert fleet.stats.loops["ftu"] - before["ftu"] == len(job.loops) - 1


def test_no_ftu_gets_more_than_its_capacity(job):
    fleet = WorkingFtus(2, capacity=2, copies=1, deadline_s=60).prove(job)
    assert fleet.workers.solve(job) == job.run()
    assert [len(request.loops) for _, request in fleet.requests] == [2, 2]


def test_an_ftu_that_restarted_gets_the_structure_again_and_no_blame(job):
    fleet = WorkingFtus(2, deadline_s=60).prove(job)
    fleet.devices[0] = FtuWorker("a/grid", "ftu/0")
    for _ in range(3):
        assert fleet.workers.solve(job) == job.run()
    assert [k for k, request in fleet.requests if request.structure] == [0]
    assert fleet.stats.ready["ftu"] == 2
    assert not any(fleet.stats.faults.values())


def test_a_late_ftu_is_tried_again(job):
    fleet = WorkingFtus(2).prove(job)
    fleet.faults = {0: FAULTS["silent"]}
    assert fleet.workers.solve(job) == job.run()
    assert fleet.stats.ready["ftu"] < 2
    fleet.faults = {}
    fleet.prove(job)


@pytest.mark.parametrize("payload", [b"", Capacity(loops=8, version="0.0.0").encode()])
def test_an_ftu_that_withdraws_or_runs_another_release_gets_no_job(job, payload):
    fleet = WorkingFtus(1, copies=1, deadline_s=60).prove(job)
    fleet.workers.receive(fleet.devices[0].capacity_topic, payload)
    assert fleet.workers.solve(job) == job.run()
    assert fleet.requests == []


@pytest.mark.parametrize(("saturated_s", "offloads"), [(0, True), (1000, False)])
def test_ftus_can_be_kept_for_when_the_pool_is_saturated(job, saturated_s, offloads):
    fleet = WorkingFtus(2, offload="saturated", saturated_s=saturated_s, deadline_s=60)
    for _ in range(20):
        assert fleet.workers.solve(job) == job.run()
    assert bool(fleet.stats.loops["ftu"]) == bool(fleet.requests) == offloads


@pytest.mark.parametrize(
    "payload", [b"\xff", b"[]", b"[" * 1000, b" " * 2000 + b"{}", b'{"loops": -1, "version": "1"}']
)
def test_a_malformed_announcement_is_counted(payload):
    fleet = WorkingFtus(0)
    fleet.workers.receive("sda/a%2Fgrid/capacity/x", payload)
    assert fleet.stats.faults["malformed"] == 1


def test_ftus_need_a_broker():
    with pytest.raises(InputError, match="sda run"), open_workers(WorkersSettings(kind="ftu")):
        pass


def pack(data):
    return urlsafe_b64encode(data).decode()


def request_for(job, **changes):
    fields = {
        "structure": pack(wire.structure_bytes(job)),
        "state": pack(wire.state_bytes(job)),
        "loops": job.loops,
    }
    return json.dumps({"id": "1", "key": wire.structure_key(job)} | fields | changes).encode()


def test_a_device_refuses_a_broken_job_and_answers_the_next(job):
    device = FtuWorker("grid", "ftu", capacity=8)
    for changes in (
        {"format": 2},
        {"state": "not base 64"},
        {"state": "AAAA"},
        {"state": pack(b"")},
        {"structure": pack(wire.structure_bytes(job)[:-9])},
        {"loops": [10**6]},
        {"loops": [-1]},
        {"loops": job.loops * 2},
    ):
        assert device.answer(request_for(job, **changes)) is None, changes
    assert list(JobReply.model_validate_json(device.answer(request_for(job))).answers) == job.run()


def test_a_device_survives_jobs_with_damaged_bytes(job):
    device, rng, refused = FtuWorker("grid", "ftu"), random.Random(1), 0
    for _ in range(400):
        name, data = rng.choice([("structure", wire.structure_bytes(job)), ("state", wire.state_bytes(job))])
        damaged = bytearray(data)
        for _ in range(rng.randint(1, 4)):
            damaged[rng.randrange(len(data))] = rng.choice([0, 1, 2, 127, 255, rng.randrange(256)])
        refused += device.answer(request_for(job, **{name: pack(bytes(damaged))})) is None
    assert refused
    assert list(JobReply.model_validate_json(device.answer(request_for(job))).answers) == job.run()
