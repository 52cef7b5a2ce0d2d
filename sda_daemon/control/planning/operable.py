"""Which switches a plan may operate now, and which the advice may move."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from sda_daemon.control.clock import Now
from sda_daemon.control.settings import Mode
from sda_daemon.control.switching import Switchgear
from sda_daemon.control.switching.guard import relied_on
from sda_daemon.control.topology.supply import Topology, switched, touching
from sda_daemon.grid import SOURCE, Network, feeders
from sda_daemon.grid.network import Bools
from sda_daemon.solver import Step

MUTE = "an FTU neither answers interrogations nor repeats its positions, so its feeders get advice only"
LISTENS = "the gateway is listen_only, so its switches get advice and no commands"
DISAGREE = "measurements and model disagree on a feeder"


class Operable(NamedTuple):
    by_plan: Bools
    by_advice: Bools
    with_crews: Bools
    restriction: str | None  # the weightiest reason why some switch is not operable


def operable(topology: Topology, gear: Switchgear, spent: Bools, held: Bools | None, now: Now) -> Operable:
    """Where plans can be carried out, the advice keeps to them. Elsewhere it assumes what is unreported."""
    network, live, mode, tagged, failed = (
        topology.network,
        gear.live,
        gear.inhibits.mode,
        gear.tagged,
        gear.unfit,
    )
    uncovered = touching(network, ~live.picture(now).covered) if mode is Mode.AUTO else None
    limits = (
        (live.listen_only, LISTENS),
        (held, "an order on the same feeders waits for a crew"),
        (topology.frozen, "a feeder is frozen, or a section is dark"),
        (topology.unprovable, MUTE),
        (gear.mismatching, DISAGREE),
        (uncovered, "too little of a feeder's load is measured"),
        (topology.doubted, "the position of a switch is not known"),
        (tagged, "a switch is tagged or in local control"),
        (failed, "a switch has failed, or lies at a fault"),
        (live.with_clock_ahead(now), "the clock of an FTU is ahead"),
        (spent, "a switch has used up its budget"),
    )
    by_plan = remote = topology.scope & ~gear.manual
    restriction = None
    for mask, reason in limits:
        if mask is not None and np.count_nonzero(mask) and (mask & by_plan).any():
            by_plan, restriction = by_plan & ~mask, restriction or reason
    free = topology.scope & ~(topology.frozen | tagged | failed | topology.doubted_for_advice)
    free = free if held is None else free & ~held
    plans_run = mode.commands and live.has_reported_in(now)
    keeps_to_plans = restriction is None or (plans_run and (by_plan & ~network.closed).any())
    return Operable(by_plan, by_plan if keeps_to_plans else remote & free, free, restriction)


def ties_relying_on_tags(network: Network, pairs: Iterable[Step], tagged: Bools) -> Iterator[int]:
    """Look at the pairs on and around the feeders with tags. Each pair is checked again before it begins."""
    if not np.count_nonzero(tagged & network.closed):
        return
    infeed, ends = feeders(network).infeed, np.stack([network.circuit.from_bus, network.circuit.to_bus], 1)
    near = set(infeed[ends[tagged & network.closed]].flat) - {SOURCE}
    for pair in pairs:
        if near & (heads := set(infeed[ends[[pair.close, pair.open]]].flat) - {SOURCE}):
            near |= heads
            if relied_on(network, pair.close, pair.open, tagged) is not None:
                yield pair.close
        network = switched(network, close=pair.close, open=pair.open)
