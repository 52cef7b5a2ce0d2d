"""An order as the journal keeps it: by ids, so that it outlives a restart and a new model."""

from dataclasses import replace

import numpy as np

from sda_daemon.control.persistent_state import StoredOrder
from sda_daemon.control.switching.run import Run
from sda_daemon.grid import Network
from sda_daemon.solver import Order, Step


def stored(order: Order, network: Network, since: float, by: str | None = None) -> StoredOrder:
    def id_of(k: int) -> str | None:
        return network.branch_ids[k] if k >= 0 else None

    steps = tuple((step.kind, id_of(step.close), id_of(step.open)) for step in order.steps)
    unusual = np.flatnonzero(~(order.start & network.closed)).tolist()
    start = {network.branch_ids[k]: bool(order.start[k]) for k in unusual}
    return StoredOrder(order.id, order.kind, order.state, steps, start, since, by)


def with_progress(record: StoredOrder, run: Run) -> StoredOrder:
    waiting_since = run.crew.since if run.crew else None
    progress = run.order.state, run.done, run.aborted, waiting_since
    if progress == (record.state, record.done, record.reason, record.waiting_since):
        return record
    return replace(
        record, state=run.order.state, done=run.done, reason=run.aborted, waiting_since=waiting_since
    )


def restored(record: StoredOrder, network: Network) -> Order | None:
    """None if the model lacks one of its switches."""
    index = network.branch_index
    if not all(branch in index for _, *branches in record.steps for branch in filter(None, branches)):
        return None
    start = network.closed.copy()
    for branch in record.start.keys() & network.branch_index.keys():
        start[network.branch_index[branch]] = record.start[branch]
    steps = tuple(Step(kind, index.get(a or "", -1), index.get(b or "", -1)) for kind, a, b in record.steps)
    return Order(record.kind, start, steps, len(steps), id=record.id, state=record.state)
