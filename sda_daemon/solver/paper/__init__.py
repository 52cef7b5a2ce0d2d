"""The structural decomposition approach as Li, Liu, Chen, Chen and Catalão published it.

Equations are numbered as in their paper. docs/paper-method.md says how its open choices are read.
"""

import math

from sda_daemon.errors import InputError
from sda_daemon.grid import Network, power_flow
from sda_daemon.grid.network import BASE_KVA, Bools
from sda_daemon.solver.jobs import Workers
from sda_daemon.solver.paper.branch_exchange import with_open
from sda_daemon.solver.paper.job import MAX_LOOPS, PaperJob
from sda_daemon.solver.paper.merging import (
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


def search(network: Network, workers: Workers, trace: Trace) -> Bools:
    """Algorithm 1. Return the switch state that it ends in, or the start if that is no worse."""
    start = made_radial(power_flow(network))
    network = start.network
    trace.loops = count = len(ties_of(network))
    _refuse_too_much(network, count, states=count * 2**count)
    job = PaperJob(network, tuple(range(count)))
    loops = job.rings
    trace.done("partition", start.loss_kw)
    if not loops:
        return network.closed

    equivalents = [job.equivalent(m) for m in job.loops]
    trace.done("compress")

    answers = workers.solve(job)
    if not workers.trusted:
        answers = job.run()
    trace.first_round = job, answers
    trace.most_solved = len(job.loops)
    trace.done("solve")

    matrix = solution_matrix(network, equivalents, answers)
    merged = power_flow(with_open(network, loops, diagonal(matrix)))
    radial = len(set(diagonal(matrix))) == count and (merged.supplied == start.supplied).all()
    trace.done("merge", merged.loss_kw if radial else None)

    sets = [feasible_switches(network, loops, equivalents[m], matrix, m) for m in job.loops]
    _refuse_too_much(network, count, states=sum(math.prod(map(len, proposal)) for proposal in set(sets)))
    improved = preliminary_correction(network, loops, sets)
    trace.done("correct", min(improved).loss_pu * BASE_KVA)

    final = power_flow(with_open(network, loops, final_correction(network, loops, improved).opened))
    best = min(start, final, key=lambda flow: flow.rank)
    trace.done("correct", best.loss_kw)
    return best.network.closed


def _refuse_too_much(network: Network, loops: int, states: int) -> None:
    buses = len(network.bus_ids)
    if loops > MAX_LOOPS:
        reason = f"its correction tries M·2^M states for M loops, so it takes at most {MAX_LOOPS} loops"
    elif states * buses > MAX_STATES_TIMES_BUSES:
        reason = (
            f"its correction would try {states:,} states of {buses:,} buses, "
            f"and it takes at most {MAX_STATES_TIMES_BUSES:,} states × buses"
        )
    else:
        return
    raise InputError(
        f'network "{network.name}" has {loops:,} loops, too many for the paper\'s method: {reason}. '
        "Use the default method"
    )
