"""An order as the journal keeps it: by ids, so that it outlives a restart and a new model."""

from dataclasses import replace

import numpy as np

from sda_daemon.control.clock import Now
from sda_daemon.control.ids import with_positions
from sda_daemon.control.persistent_state import Intent, StoredOrder
from sda_daemon.control.switching import guard
from sda_daemon.control.switching.crew_move import CrewMove
from sda_daemon.control.switching.guard import Move
from sda_daemon.control.switching.own_loop import OwnLoop
from sda_daemon.control.switching.run import Run
from sda_daemon.control.switching.switchgear import Switchgear
from sda_daemon.control.topology import Topology
from sda_daemon.grid import Network
from sda_daemon.solver import Order, Step


def stored(order: Order, network: Network, since: float) -> StoredOrder:
    def id_of(k: int) -> str | None:
        return network.branch_ids[k] if k >= 0 else None

    steps = tuple((step.kind, id_of(step.close), id_of(step.open)) for step in order.steps)
    unusual = np.flatnonzero(~(order.start & network.closed)).tolist()
    start = {network.branch_ids[k]: bool(order.start[k]) for k in unusual}
    return StoredOrder(order.id, order.kind, order.state, steps, start, since)


def record_of(run: Run, network: Network) -> StoredOrder:
    record, waiting_since = stored(run.order, network, run.since), run.crew.since if run.crew else None
    return replace(record, by=run.by, done=run.done, reason=run.aborted, waiting_since=waiting_since)


def restored(record: StoredOrder, network: Network) -> Order | None:
    """None if the model lacks one of its switches."""
    index = network.branch_index
    if not all(branch in index for _, *branches in record.steps for branch in filter(None, branches)):
        return None
    start = with_positions(network, network.closed, record.start)
    steps = tuple(Step(kind, index.get(a or "", -1), index.get(b or "", -1)) for kind, a, b in record.steps)
    return Order(record.kind, start, steps, len(steps), id=record.id, state=record.state)


def resume(
    run: Run, gear: Switchgear, record: StoredOrder, intent: Intent | None, topology: Topology, now: Now
) -> None:
    """Go on where the last daemon was. `intent` is the loop that it left, of whichever order."""
    steps = run.order.steps
    moves = [(n, action) for n, step in enumerate(steps) for action, _ in step.moves]
    run.done, run.begun = record.done, moves[record.done][0] if record.done < len(moves) else len(steps)
    run.aborted = record.reason or (None if run.attended else "the daemon has restarted")
    if record.waiting_since is not None:
        step = steps[run.begun]
        step = step._replace(close=-1) if step.close == step.open else step
        move = Move(step, moves[run.done][1], topology.around(step.switches))
        if step.kind == "energise":
            run.section = guard.energised(move.k, gear.belief.expected(), gear.network)
        run.command = CrewMove(move, None, gear, record.waiting_since)
    near = range(max(run.begun - 1, 0), min(run.begun + 1, len(steps)))
    if intent and (own := [n for n in near if steps[n].close == gear.network.branch_index[intent.tie]]):
        run.begun, run.loop = own[-1] + 1, OwnLoop(intent, gear, now)
    if run.loop and record.waiting_since is not None:
        run.loop.begin(Now(now.steady_at(record.waiting_since), record.waiting_since), True)
    if run.command:
        run.begun = moves[run.done][0] + 1
    run.ask_anew(now)
