"""What raises each alarm, what it says, and what an operator can do about it."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from sda_daemon.control.alarms import AlarmKind, Condition
from sda_daemon.control.clock import Now
from sda_daemon.control.ids import ids_of
from sda_daemon.control.parts import Parts
from sda_daemon.control.persistent_state import Disturbance, FaultRecord
from sda_daemon.control.switching import Switchgear
from sda_daemon.control.switching.inhibits import Inhibits, Process
from sda_daemon.control.telemetry import LiveState
from sda_daemon.control.topology import Topology
from sda_daemon.control.topology.faults import Faults
from sda_daemon.grid import Flow, Network, branch_label, bus_label, switch_label
from sda_daemon.grid.labels import without_line_ends
from sda_daemon.grid.network import Bools, Complexes

_Item = TypeVar("_Item")


def of_the_daemon(inhibits: Inhibits, process: Process, solve_failure: str | None) -> Iterator[Condition]:
    if inhibits.stopped:
        yield Condition(
            AlarmKind.STOPPED, "an emergency stop holds until a mode is set", "Set a mode to end it."
        )
    if process.rival is not None:
        text = f"this daemon sends no command: {process.rival}"
        yield Condition(
            AlarmKind.RIVAL, text, "Stop one of the two daemons. Of a pair, stop neither: mend etcd."
        )
    if process.journal_problem is not None:
        remedy = "Free space or mend the disk. Do not restart first: what was set meanwhile would be lost."
        yield Condition(
            AlarmKind.JOURNAL, f"the journal cannot be written: {process.journal_problem}", remedy
        )
    if solve_failure is not None:
        remedy = "Check the loads. A wrong unit is the usual cause."
        yield Condition(AlarmKind.SOLVE_FAILED, f"the last solve failed: {solve_failure}", remedy)


def of_the_switches(gear: Switchgear, moved: Sequence[Disturbance]) -> Iterator[Condition]:
    index = gear.network.branch_index
    for failure in gear.failed.all:
        branch = failure.branch
        text = f"{gear.label(index[branch])} has failed: its {failure.action} was {failure.reason}"
        remedy = (
            "Check the switch and its FTU, then clear it. If it is slow, raise switching.confirm_timeout_s."
        )
        yield Condition(AlarmKind.SWITCH_FAILED, text, remedy, branch, (branch,), cause=repr(failure.since))
    for branch in dict.fromkeys(tag.branch for tag in gear.tags.orphans):
        text = f'the tagged switch "{branch}" is no longer in the model as it was, so nothing is switched'
        remedy = "Give its new id with sda reload --rename, or lift the tag."
        yield Condition(AlarmKind.ORPHAN_TAG, text, remedy, branch, (branch,))
    for each in moved:
        again = "" if each.latest is None else " more than once"
        text = f"{gear.label(index[each.branch])} moved uncommanded{again}, and its feeders are frozen"
        remedy = "Find out whether it was a trip or a crew. Clear it when the work is over."
        yield Condition(
            AlarmKind.UNCOMMANDED, text, remedy, each.branch, (each.branch,), cause=repr(each.latest)
        )


def of_the_loop(parts: Parts, now: Now) -> Iterator[Condition]:
    if (loop := parts.executor.loop) and parts.timer.has_come(loop.deadline_s, now):
        gear, in_doubt = parts.gear, next((k for k in loop.switches if parts.belief.doubtful[k]), None)
        until = "yet" if in_doubt is None else f"until {gear.label(in_doubt)} reports its position"
        text = f"the loop of {gear.label(loop.step.close)} may still stand, and no open is safe {until}"
        if (run := parts.executor.looping) and run.crew:
            late = gear.label(run.crew.move.k)
            text = f"the loop of {gear.label(loop.step.close)} has waited too long for the crew at {late}"
        remedy = (
            "Act now. Bring back the silent FTU, or lift a tag or a failure, and the daemon ends the loop. "
            "Or clear this alarm, and the loop becomes yours to open."
        )
        yield Condition(AlarmKind.LOOP_STANDING, text, remedy, loop.intent.tie, loop.intent.loop)


def of_outages(parts: Parts) -> Iterator[Condition]:
    for outage in parts.outages.all:
        if leaks := outage.leaks:
            bounds = _some(leaks, parts.gear.label)
            text = f"the outage of {outage.names} may be live: {bounds} is not known to be open"
            remedy = "Get everybody clear now. Then open that switch, or enter its position."
            switches = ids_of(parts.network.branch_ids, leaks)
            yield Condition(AlarmKind.NOT_ISOLATED, text, remedy, switches[0], switches)


def of_crews(parts: Parts) -> Iterator[Condition]:
    for k, text in parts.gear.disproved.items():
        if parts.belief.unknown[k]:
            branch, remedy = (
                parts.network.branch_ids[k],
                "Have the crew check it now, and enter its position.",
            )
            yield Condition(AlarmKind.ENTRY_QUESTIONED, text, remedy, branch, (branch,))
    for run in parts.executor.runs:
        if crew := run.crew:
            branch, label = parts.network.branch_ids[crew.move.k], parts.gear.label(crew.move.k)
            if crew.recalled:
                text = f"the crew must no longer {crew.move.action} {label}: {crew.recalled}"
                remedy = "Call the crew now. Then enter where the switch stands."
                yield Condition(AlarmKind.RECALL_CREW, text, remedy, branch, (branch,))
            if crew.questioned:
                text = f"the meters do not show the {crew.move.action} of {label}: {crew.questioned}"
                remedy = "Have the crew check. If it is right, enter the step again; if not, the position."
                yield Condition(AlarmKind.ENTRY_QUESTIONED, text, remedy, branch, (branch,))


def of_the_delivery(live: LiveState, now: Now) -> Iterator[Condition]:
    slower = "Have the FTUs report less often, or put many readings into one message."
    if live.delivery.broker_drops:
        text = "telemetry is being lost: the broker drops messages, as they come faster than they are read"
        yield Condition(AlarmKind.TELEMETRY_LOST, text, f"{slower} For bursts, lengthen the broker's queue.")
    if lag_s := live.delivery.lag_s(now):
        text = f"telemetry lags by {lag_s:.0f} s: what is shown may be that old"
        remedy = f"Check the load of this machine, the broker and the links, and the clocks. {slower}"
        yield Condition(AlarmKind.TELEMETRY_LATE, text, remedy)


def of_the_ftus(live: LiveState, now: Now) -> Iterator[Condition]:
    if silent := live.silent_ftus():
        text = f"no telemetry comes from {_some(silent, _ftu)} any more"
        remedy = "Check the FTUs and their links. What they measured is estimated meanwhile."
        yield Condition(AlarmKind.FTU_SILENT, text, remedy, ftus=tuple(silent))
    yield from _of_the_units(live, now)
    errors, limits = live.clocks.errors(now), live.settings
    if ahead := [error for error in errors if error.ahead_s > 0]:
        ftus, worst_s = sorted({error.ftu for error in ahead}), ahead[0].ahead_s
        effect = "commands would expire early, as that is over half of switching.confirm_timeout_s"
        if worst_s > limits.max_ahead_s:
            effect = f"messages are rejected, as telemetry.max_ahead_s is {limits.max_ahead_s:g}"
        text = f"the clock of {_some(ftus, _ftu)} is up to {worst_s:.0f} s ahead: {effect}"
        remedy = "Set the clocks of the FTUs and the daemon right, or raise that setting."
        yield Condition(AlarmKind.FTU_CLOCK, text, remedy, ftus=tuple(ftus), cause="ahead")
    if late := [error for error in errors if error.ahead_s < 0]:
        ftus = sorted({error.ftu for error in late})
        text = (
            f"messages of {_some(ftus, _ftu)} are stamped up to {-late[0].ahead_s:.0f} s in the past: "
            f"they are rejected, as telemetry.max_delay_s is {limits.max_delay_s:g}"
        )
        remedy = (
            "Set the clocks right. If a mean is stamped at the start of its interval, raise that setting."
        )
        yield Condition(AlarmKind.FTU_CLOCK, text, remedy, ftus=tuple(ftus), cause="late")


def _of_the_units(live: LiveState, now: Now) -> Iterator[Condition]:
    live.picture(now)
    for quantity, likely, numbers in live.metering.units.findings():
        ftus = sorted(ftu.name for ftu in live.ftus.that_matter(numbers) if ftu.number in numbers)
        text = (
            f"the {quantity} from {_some(ftus, _ftu)} look like {likely}: "
            "they are not believed, and their feeders are not switched"
        )
        remedy = "Check the scaling. If the readings are right, mend the nominal loads in the network file."
        yield Condition(AlarmKind.WRONG_UNIT, text, remedy, ftus=tuple(ftus), cause=f"{quantity}: {likely}")


def of_the_positions(
    live: LiveState, unknown: Bools, commanded: set[int], needs_all: bool
) -> Iterator[Condition]:
    """A switch that has never reported is missed only where plans are to run."""
    if not np.count_nonzero(unknown):
        return
    unknown = unknown & (needs_all | live.positions.reported)
    if switches := [k for k in np.flatnonzero(unknown).tolist() if k not in commanded]:
        network = live.network
        text = f"the position of {_some(switches, lambda k: switch_label(network, k))} is not known"
        remedy = (
            "Check the FTUs, and that they can read interrogations. Enter the position of a manual switch."
        )
        yield Condition(
            AlarmKind.POSITION_UNKNOWN, text, remedy, switches=ids_of(network.branch_ids, switches)
        )


def of_supply(topology: Topology, load_kva: Complexes, faults: Sequence[FaultRecord]) -> Iterator[Condition]:
    network, tripped = topology.network, {bus for fault in faults for bus in fault.section}
    for section in topology.dark_sections:
        buses, customers = ids_of(network.bus_ids, section), int(network.customers[section].sum())
        size = f"{load_kva.real[section].clip(0).sum():.0f} kW" + (
            f", {customers} customers" if customers else ""
        )
        text = f"there is no supply at {_some(section, lambda bus: bus_label(network, bus))} ({size})"
        remedy = "Carry out the restoration plan, if there is one. The rest must wait for the repair."
        if tripped.isdisjoint(buses):
            remedy = (
                "No lockout explains it, so someone may be at work. Restore supply by your own procedure."
            )
        yield Condition(AlarmKind.OUTAGE, text, remedy, buses=buses, customers=customers)


def of_faults(network: Network, faults: Faults) -> Iterator[Condition]:
    for fault in faults.orphans:
        text = f'a fault stands behind "{fault.breaker}", where the model has changed: nothing is switched'
        remedy = "Restart on the earlier network file, or report the fault repaired when it is."
        buses = without_line_ends(network, fault.zone_buses)
        yield Condition(AlarmKind.FAULT, text, remedy, fault.breaker, fault.zone_branches, buses)
    for fault in faults.all:
        breaker = switch_label(network, network.branch_index[fault.breaker])
        lines = sorted({int(network.line_of[network.branch_index[branch]]) for branch in fault.zone_branches})
        zone = _some(lines, lambda k: branch_label(network, k))
        text = f"{breaker} has locked out, and the fault lies on or just beyond {zone}"
        remedy = "Send a crew. When it has finished and is clear, report the fault repaired."
        if fault.found:
            text = f"{breaker} has locked out, and a crew has found the fault on {zone}"
        elif (k := faults.look_first(fault)) is not None:
            remedy = (
                f"Have a crew look at {switch_label(network, k)} first. Enter its finding with sda locate."
            )
        if fault.repaired:
            text = f"the fault behind {breaker} is repaired, and the grid is not yet back to normal"
            remedy = (
                "Approve the plan back to normal, or carry it out by hand. Or clear this alarm to stay as is."
            )
        cause, buses = "repaired" if fault.repaired else "", without_line_ends(network, fault.zone_buses)
        yield Condition(AlarmKind.FAULT, text, remedy, fault.breaker, fault.zone_branches, buses, cause=cause)


def of_foreign_loops(topology: Topology) -> Iterator[Condition]:
    network = topology.network
    for loop in topology.foreign_loops:
        ties_first = sorted(loop, key=lambda k: bool(topology.normal.closed[k]))
        through = _some(ties_first, lambda k: switch_label(network, k))
        text = f"a loop that the daemon will not open runs through {through}"
        remedy = (
            "Open it by hand. If it is meant to stay, make its branches unswitchable in the network file."
        )
        switches = ids_of(network.branch_ids, loop)
        yield Condition(AlarmKind.FOREIGN_LOOP, text, remedy, switches[0], switches)


def of_the_estimate(live: LiveState) -> Iterator[Condition]:
    network, findings = live.network, live.metering.estimation.findings
    for head in findings.mismatching:
        text = (
            f"measurements and model disagree behind {branch_label(network, head)}, and no single meter "
            "explains it: that feeder is not switched"
        )
        remedy = "Check its switch positions, the manual ones first; then the tap, the meters and the model."
        yield Condition(AlarmKind.MODEL_MISMATCH, text, remedy, network.branch_ids[head])
    for meter in sorted(findings.left_out):
        text = f"{meter.label(network)} disagrees with the other measurements, and is left out"
        remedy = "Check the meter, its scaling and its sign. It is used again once it agrees."
        if meter.at_bus:
            yield Condition(AlarmKind.BAD_METER, text, remedy, buses=(network.bus_ids[meter.element],))
        else:
            branch = network.branch_ids[meter.element]
            yield Condition(AlarmKind.BAD_METER, text, remedy, branch, (branch,))


def of_limits(present: Flow | None, live: LiveState) -> Iterator[Condition]:
    remedy = "See whether the plan relieves it, and what that waits for. If not, act by other means."
    outside, measured = live.metering.estimation.outside_limits, ""
    if outside:
        measured = _some(outside, lambda each: f"{each[0].label(live.network)} is measured as {each[1]}")
    if present and not present.converged:
        text = "the power flow of the present state does not converge"
        yield Condition(
            AlarmKind.LIMITS, text, "Check the loads. A wrong unit is the usual cause.", cause="diverges"
        )
    elif present and not present.feasible:
        text = f"the grid is outside its limits: {present.v_min_pu:.3f} to {present.v_max_pu:.3f} p.u."
        loading = f", highest loading {present.max_loading:.0%}" if present.max_loading else ""
        yield Condition(AlarmKind.LIMITS, text + loading + (measured and f"; {measured}"), remedy)
    elif measured:
        yield Condition(AlarmKind.LIMITS, f"the grid is outside its limits: {measured}", remedy)


def _ftu(name: str) -> str:
    return f'FTU "{name}"'


def _some(items: Sequence[_Item], label: Callable[[_Item], str], shown: int = 5) -> str:
    more = f" and {len(items) - shown} more" if len(items) > shown else ""
    return ", ".join(map(label, items[:shown])) + more
