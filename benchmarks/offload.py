"""The bytes that FTU offload puts on the wire: `python -m benchmarks.offload NETWORK...`."""

import sys
from statistics import mean

from sda_daemon.formats import load_network
from sda_daemon.protocol.offload import Request
from sda_daemon.solver import Job, solve
from sda_daemon.workers import InlineWorkers, wire
from sda_daemon.workers.ftu_worker import FtuWorker
from sda_daemon.workers.inline import Answer


class Scale(InlineWorkers):
    """Solves inline, and weighs the messages that a job of one loop would take."""

    def __init__(self) -> None:
        super().__init__()
        self.loops = 0
        self.first_jobs: list[int] = []
        self.jobs: list[int] = []
        self.answers: list[int] = []

    def solve(self, job: Job) -> list[Answer]:
        self.loops = max(self.loops, len(job.loops))
        device, structure, state = FtuWorker("grid", "ftu"), wire.structure_bytes(job), wire.state_bytes(job)
        for loop in job.loops:
            request = Request(id="0" * 12, key=wire.structure_key(job), state=state, loops=(loop,))
            first = request.model_copy(update={"structure": structure}).encode()
            self.first_jobs.append(len(first))
            self.jobs.append(len(request.encode()))
            self.answers.append(len(device.answer(first) or b""))
        return super().solve(job)


def main(paths: list[str]) -> None:
    print("| Grid | Buses | Loops | First job | Each later job | Answer, mean | Answer, longest |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for path in paths:
        network, scale = load_network(path), Scale()
        solve(network, workers=scale)
        if scale.jobs:
            sizes = mean(scale.first_jobs), mean(scale.jobs), mean(scale.answers), max(scale.answers)
            cells = " | ".join(f"{n:,.0f}" for n in (len(network.bus_ids), scale.loops, *sizes))
            print(f"| {network.name} | {cells} |")


if __name__ == "__main__":
    main(sys.argv[1:] or sys.exit(__doc__))
