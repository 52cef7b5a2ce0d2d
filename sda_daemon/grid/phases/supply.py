"""Supply, traced for each phase. A bus may hang on a source by closed branches and still lack one."""

import numpy as np

from sda_daemon.grid.compiled import compiled, inner
from sda_daemon.grid.network import Bools, Circuit, Ints, Network
from sda_daemon.grid.phases.tables import Tables, unpacked
from sda_daemon.grid.topology import feeders


@inner
def spread(circuit: Circuit, tables: Tables, branches: Ints, live: Ints) -> None:
    """Pass the `live` phases of the buses on through these branches, until they reach no more."""
    more = True
    while more:
        more = False
        for k in branches:
            a, b = circuit.from_bus[k], circuit.to_bus[k]
            for n in range(tables.branches[k].first_way, tables.branches[k].last_way):
                way = tables.ways[n]
                if (live[a] & way.at_from == way.at_from) != (live[b] & way.at_to == way.at_to):
                    live[a], live[b], more = live[a] | way.at_from, live[b] | way.at_to, True


def live_phases(network: Network) -> Ints:
    """The phases of each bus that have supply."""
    forest = feeders(network)
    outward = forest.parent_branch[forest.order[len(network.sources) :]]
    live = unpacked(network.circuit.phases).buses["phases"] * (network.circuit.v_source != 0)
    _spread(network.circuit, np.concatenate([outward, forest.links]), live)
    return np.asarray(live)


def partly_supplied(network: Network) -> Bools:
    """The buses that hang on a source, but not with the phases that are theirs."""
    phases = unpacked(network.circuit.phases).buses["phases"]
    return np.asarray(feeders(network).supplied & (live_phases(network) != phases))


def phases_in_words(phases: int) -> str:
    """`phase 2`, or `phases 1 and 3`."""
    *others, last = (str(n + 1) for n in range(3) if phases >> n & 1)
    return f"phases {', '.join(others)} and {last}" if others else f"phase {last}"


@compiled
def _spread(circuit: Circuit, branches: Ints, live: Ints) -> None:
    spread(circuit, unpacked(circuit.phases), branches, live)
