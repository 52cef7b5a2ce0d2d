"""The checks before each step, made on the newest telemetry and apart from those of the solver."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from sda_daemon.control.survey import Survey
from sda_daemon.grid import SOURCE, Flow, Network, feeders, loop_of, power_flow
from sda_daemon.grid.network import Bools
from sda_daemon.solver import Pair, TieLimits, check_open, check_pair


def switched(network: Network, *, close: int | None = None, open: int | None = None) -> Network:
    closed = network.closed.copy()
    if close is not None:
        closed[close] = True
    if open is not None:
        closed[open] = False
    return network.at(closed=closed)


def objection_to_pair(
    network: Network, pair: Pair, survey: Survey, limits: TieLimits, start: Flow
) -> str | None:
    """Why the tie must not be closed now, if there is a reason. `start` is the state the plan began in."""
    objection = objection_to_positions(survey, pair.close, pair.open)
    return objection or check_pair(network, pair.close, pair.open, limits, start)


def objection_to_positions(survey: Survey, close: int, open: int) -> str | None:
    """The part of that which needs no power flow."""
    network, ids = survey.network, survey.network.branch_ids
    loop = [] if network.closed[close] else loop_of(network, close)
    if open not in loop:
        return f'closing "{ids[close]}" makes no loop through "{ids[open]}"'
    for k in (close, open):
        if not survey.usable[k] or survey.doubted[k]:
            return f'"{ids[k]}" may not be operated'
    if unsure := [k for k in loop if not survey.sure[k]]:
        return f'the position of "{ids[unsure[0]]}" is not known'
    if (tagged := relied_on(network, close, open, survey.tagged)) is not None:
        return f'load would come to hang on "{ids[tagged]}", which is tagged'
    return None


def objection_to_open(looped: Network, tie: int, branch: int, survey: Survey, start: Flow) -> str | None:
    """Why this branch is a poor way to end the tie's loop. No branch of the loop would cut off a bus."""
    ids = looped.branch_ids
    if survey.frozen[branch] or survey.frozen[tie]:
        return "its feeder is frozen"
    if (tagged := relied_on(switched(looped, open=tie), tie, branch, survey.tagged)) is not None:
        return f'load would come to hang on "{ids[tagged]}", which is tagged'
    return check_open(looped, branch, start)


def best_first(looped: Network, branches: Iterable[int]) -> list[int]:
    """Order the branches of a loop by the state that opening each would leave."""

    def badness(branch: int) -> tuple[float, float]:
        flow = power_flow(switched(looped, open=branch))
        return (flow.violation, flow.loss_kw) if flow.converged else (math.inf, math.inf)

    return sorted(branches, key=badness)


def relied_on(network: Network, close: int, open: int, tagged: Bools) -> int | None:
    """A tagged switch that the pair would put between some bus and its source, where it was not before."""
    if not (tagged & network.closed).any():
        return None
    forest, circuit, source = feeders(network), network.circuit, network.sources[0]
    relieved = {*forest.path(circuit.from_bus[open], source), *forest.path(circuit.to_bus[open], source)}
    loop = forest.path(circuit.from_bus[close], circuit.to_bus[close])
    return next((k for k in loop if tagged[k] and k not in relieved), None)


def ties_relying_on_tags(network: Network, pairs: Iterable[Pair], tagged: Bools) -> Iterator[int]:
    """Look at the pairs on and around the feeders with tags. Each pair is checked again before it begins."""
    if not (tagged & network.closed).any():
        return
    feeder, ends = feeders(network).infeed, np.stack([network.circuit.from_bus, network.circuit.to_bus], 1)
    near = set(feeder[ends[tagged & network.closed]].flat) - {SOURCE}
    for pair in pairs:
        if near & (heads := set(feeder[ends[[pair.close, pair.open]]].flat) - {SOURCE}):
            near |= heads
            if relied_on(network, pair.close, pair.open, tagged) is not None:
                yield pair.close
        network = switched(network, close=pair.close, open=pair.open)
