"""The guard: a command may go only if the rules hold in every state that the belief allows.

Two states do for supply. With every doubtful switch open, who may be cut off? With every one closed, what
may come alive, or be looped? Limits are checked in the likeliest state, and with the doubtful switches open.
Those of protection are checked with them closed too, which gives the highest fault currents.
"""

from typing import NamedTuple

import numpy as np

from sda_daemon.control.belief import States
from sda_daemon.control.telemetry.estimation.margins import checked_limits
from sda_daemon.control.topology.supply import switched, touching
from sda_daemon.grid import Flow, Network, bus_label, feeders, loop_of, power_flow, switch_label
from sda_daemon.grid.network import Bools, Complexes
from sda_daemon.grid.protection import Protection
from sda_daemon.grid.topology import joined_to
from sda_daemon.protocol.messages import Action
from sda_daemon.solver import Step, TieLimits, check_open, check_pair
from sda_daemon.solver.ordering.safety import check_dead, ends_a_loop, worse_limit, worst_of


class Move(NamedTuple):
    """One command of a step. An open in a transfer without a close is a way back to a radial state."""

    step: Step
    action: Action
    around: Bools  # the branches that bear on it

    @property
    def k(self) -> int:
        return self.step.close if self.action == "close" else self.step.open


class Rules(NamedTuple):
    """What an order must keep to. Its planner has kept to the same."""

    network: Network  # under the loads to check on
    movable: Bools  # the switches with which a step may begin
    frozen: Bools  # those at which a loop is not ended as planned
    tagged: Bools  # or in local control
    keep_dark: Bools  # buses
    faulted: Bools
    tie_limits: TieLimits
    starts: tuple[Network | None, ...] = (None,)  # limits get no worse than in these; None: before the step
    may_cut: Bools | None = None  # the buses that an isolation may take supply from
    errors_kva: Complexes | None = None  # of the estimate, which limits are kept clear of
    restriction: str | None = None  # why some switch is not movable


def objection(move: Move, states: States, rules: Rules) -> str | None:
    """Why the command must not be sent."""
    network, k, step = rules.network, move.k, move.step
    ends_loop = step.kind == "transfer" and move.action == "open"
    for each in [k] if ends_loop else step.switches:
        label = switch_label(network, each)
        if rules.tagged[each] or not network.switchable[each]:
            return f"{label} may not be operated"
        if states.commanded[each]:
            return f"an earlier command to {label} may still act"
        if states.doubtful[each] or states.closed[each] == (each == step.close):
            return f"{label} is not proved to be {'open' if each == step.close else 'closed'}"
        if not (ends_loop or rules.movable[each]):
            return rules.restriction or f"{label} may not be operated"
    if why := _against_supply(move, states, rules):
        return why
    if step.close < 0:
        return (
            against_limits(move, states.closed, rules)
            if rules.may_cut is not None and not ends_loop
            else None
        )
    if rules.frozen[step.switches].any():
        return "its feeder is frozen"
    if (unsure := np.flatnonzero(states.doubtful & move.around & ~states.closed)).size:
        return f"the position of {switch_label(network, int(unsure[0]))} is not known"
    if step.kind == "transfer":
        radial = switched(network.at(closed=states.closed), open=step.close)
        if (tag := relied_on(radial, step.close, step.open, rules.tagged)) is not None:
            return f"load would come to hang on {switch_label(network, tag)}, which is tagged"
    why = against_limits(move, states.closed, rules)
    if why is None and (cut := states.doubtful & move.around).any():
        why = against_limits(move, states.closed & ~cut, rules)
    if why is None and move.action == "close" and (more := states.maybe_closed & ~states.closed).any():
        why = against_protection(move, states.closed, rules, more)
        return why and f"if the switches of unknown position are closed: {why}"
    return why


def energised(k: int, states: States, network: Network) -> Bools:
    """The buses that may come alive when this switch closes."""
    dark = ~feeders(network.at(closed=states.surely_closed)).supplied
    ends = [network.circuit.from_bus[k], network.circuit.to_bus[k]]
    may_be_live = feeders(network.at(closed=states.maybe_closed)).supplied[ends].any()
    return joined_to(network, [bus for bus in ends if dark[bus] and may_be_live], states.maybe_closed)


def relied_on(network: Network, close: int, open: int, tagged: Bools) -> int | None:
    """A tagged switch that the pair would put between some bus and its source, where it was not before."""
    if not np.count_nonzero(tagged & network.closed):
        return None
    forest, circuit, source = feeders(network), network.circuit, network.sources[0]
    relieved = {*forest.path(circuit.from_bus[open], source), *forest.path(circuit.to_bus[open], source)}
    loop = forest.path(circuit.from_bus[close], circuit.to_bus[close])
    return next((k for k in loop if tagged[k] and k not in relieved), None)


def _against_supply(move: Move, states: States, rules: Rules) -> str | None:
    k, step, label = move.k, move.step, switch_label(rules.network, move.k)
    least, most = rules.network.at(closed=states.surely_closed), rules.network.at(closed=states.maybe_closed)
    ends = [least.circuit.from_bus[k], least.circuit.to_bus[k]]
    if step.kind == "transfer":
        if not least.load_break[step.switches].all():
            return "a disconnector can neither make nor break a loop"
        if move.action == "close" and rules.faulted[k]:
            return f"closing {label} would give supply to the fault"
        if move.action == "close":
            return (
                None if step.open in loop_of(least, k) else f"{label} is not proved to make the planned loop"
            )
        if ends_a_loop(least, k) or joined_to(least, ends[:1], switched(least, open=k).closed)[ends[1]]:
            return None
    elif not (live := feeders(most).supplied)[ends].any():
        return None
    elif step.kind == "energise":
        section = energised(k, states, least)
        if feeders(least).supplied[ends].sum() != 1 or (section & live).any():
            return f"{label} is not proved to lie between a live section and a dark one"
        if (rules.faulted & switched(most, close=k).closed & touching(most, section)).any():
            return f"closing {label} would give supply to the fault"
        if (barred := np.flatnonzero(section & rules.keep_dark)).size:
            return f"{bus_label(most, int(barred[0]))} must stay dark, and closing {label} would supply it"
        return check_dead(most, k, live)
    elif rules.may_cut is not None:
        kept = feeders(switched(least, open=k)).supplied
        if not (_unproved(ends, kept, most) & ~rules.may_cut).any():
            return check_dead(most, k, live)
    return f"opening {label} may take supply from a bus"


def _unproved(ends: list[int], kept: Bools, most: Network) -> Bools:
    """The buses that may hang on these ends, and whose supply is not proved otherwise."""
    through = most.closed & ~touching(most, kept)
    return joined_to(most, [bus for bus in ends if not kept[bus]], through)


def against_limits(move: Move, closed: Bools, rules: Rules) -> str | None:
    """Each state on the way must be within limits, or no worse than the starts."""
    step, present = move.step, rules.network.at(closed=closed)
    before = present if step.close < 0 else switched(present, open=step.close)
    starts, on_the_way = [power_flow(each or before) for each in rules.starts], _on_the_way(move, closed)

    def check(network: Network, start: Flow) -> str | None:
        if step.kind != "transfer":
            worse = worse_limit(start.of(network.at(closed=on_the_way[0])), start)
            position = "closed" if move.action == "close" else "open"
            return worse and f"with {switch_label(network, move.k)} {position}, {worse}"
        if move.action == "open":
            return check_open(network, step.open, start)
        return check_pair(network, step.close, step.open, rules.tie_limits, start)

    why = check(present, worst_of(*starts)) if starts else None
    if why or not starts or rules.errors_kva is None:
        return why
    for start in starts:
        tight, start_within = checked_limits(start, on_the_way, rules.errors_kva)
        tight = tight.at(closed=closed, load_kva=present.load_kva, phases=present.circuit.phases)
        if (why := check(tight, start_within)) is None:
            return None
    return f"with a margin for the errors of the estimate: {why}"


def against_protection(move: Move, closed: Bools, rules: Rules, also_closed: Bools) -> str | None:
    """Each device must reach its buses and be able to break a fault, or do no worse than in the starts."""
    if not rules.starts or (protection := Protection.of(rules.network)) is None:
        return None
    step, network = move.step, rules.network
    before = closed if step.close < 0 else switched(network.at(closed=closed), open=step.close).closed
    allowed = protection.allowance(
        *((each.closed if each else before) | also_closed for each in rules.starts)
    )
    for state, (action, k) in zip(_on_the_way(move, closed), step.moves[::-1], strict=False):
        if why := protection.breach(state | also_closed, allowed):
            return f"with {switch_label(network, k)} {'closed' if action == 'close' else 'open'}, {why}"
    return None


def _on_the_way(move: Move, closed: Bools) -> list[Bools]:
    """The state after the step, and then that after its close, if that is still to come."""
    step = move.step
    return [step.applied(closed)] + [step._replace(open=-1).applied(closed)] * (move.action == "close")
