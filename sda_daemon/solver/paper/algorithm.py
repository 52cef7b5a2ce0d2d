"""Algorithm 1, step by step."""

import math

from sda_daemon.errors import InputError
from sda_daemon.grid import Flow, Network, power_flow
from sda_daemon.grid.network import Bools
from sda_daemon.solver.constrained.enumeration import MAX_LOOPS
from sda_daemon.solver.jobs import Workers
from sda_daemon.solver.objective import LOSS
from sda_daemon.solver.paper.branch_exchange import with_open
from sda_daemon.solver.paper.job import PaperJob
from sda_daemon.solver.paper.merging import (
    best_of,
    diagonal,
    feasible_switches,
    final_correction,
    preliminary_correction,
    solution_matrix,
)
from sda_daemon.solver.paper.partition import ties_of
from sda_daemon.solver.radial import made_radial
from sda_daemon.solver.trace import Trace

MAX_STATES_TIMES_BUSES = 5 * 10**8
"""About a minute of power flows."""


def algorithm_1(start: Flow, workers: Workers, trace: Trace) -> Bools:
    """Return the switch state that it ends in, or the start if that is no worse."""
    start = made_radial(start)
    network = start.network
    count = len(ties_of(network))
    _refuse_too_much(network, count, states=count * 2**count)
    job = PaperJob(network, tuple(range(count)))
    loops = job.rings
    trace.partitioned(start, count)
    if not loops:
        return network.closed

    equivalents = [job.equivalent(m) for m in job.loops]
    trace.done("compress")

    answers = workers.solve(job)
    if not workers.trusted:
        answers = job.run()
    trace.first_round = trace.first_round or (job, answers)
    trace.solved(len(answers))

    matrix = solution_matrix(network, equivalents, answers)
    merged = power_flow(with_open(network, loops, diagonal(matrix)))
    radial = len(set(diagonal(matrix))) == count and (merged.supplied == start.supplied).all()
    trace.done("merge", merged.loss_kw if radial else None)

    sets = [feasible_switches(network, loops, equivalents[m], matrix, m) for m in job.loops]
    _refuse_too_much(network, count, states=sum(math.prod(map(len, proposal)) for proposal in set(sets)))
    improved = preliminary_correction(start, sets)
    trace.done("correct", best_of(improved).flow.loss_kw)

    best = min(start, final_correction(start, improved).flow, key=LOSS.rank)
    trace.done("correct", best.loss_kw)
    return best.network.closed


def _refuse_too_much(network: Network, loops: int, states: int) -> None:
    buses, ends = len(network.bus_ids), " and switched ends of lines" * bool(network.internal.any())
    if loops > MAX_LOOPS:
        reason = f"its correction tries M·2^M states for M loops, so it takes at most {MAX_LOOPS} loops"
    elif states * buses > MAX_STATES_TIMES_BUSES:
        reason = (
            f"its correction would try {states:,} states of {buses:,} buses{ends}, "
            f"and it takes at most {MAX_STATES_TIMES_BUSES:,} states × buses"
        )
    else:
        return
    raise InputError(
        f'network "{network.name}" has {loops:,} loops, too many for the paper\'s method: {reason}. '
        "Use the default method"
    )
