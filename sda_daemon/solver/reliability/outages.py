"""Who is dark after a fault on each branch, by topology alone: any tie may take any load.

The buses are laid out in *places*, each before all that hang on it, so what a zone can darken is one run of
places. The branches of one zone share one pass over that run.
"""

from typing import NamedTuple

import numpy as np

from sda_daemon.grid.compiled import compiled, inner
from sda_daemon.grid.network import Bools, Floats, Ints

BY_REMOTE, BY_CREW = STAGES = 0, 1
_LIVE, _IN_ZONE = -1, -2  # any other piece is dark, and has the number of its first place


class Wiring(NamedTuple):
    """What holds in every state of a grid. A table by stage has a row for each."""

    from_bus: Ints
    to_bus: Ints
    first: Ints
    incident: Ints
    trips: Bools  # a fault on it or beyond it stops here
    screens: Bools  # a fault beyond it stops here
    lower_end: Ints  # of a feeder's head or a transformer, whichever way a loop feeds it; or -1
    substation: Bools  # by bus
    isolates: Bools  # by stage
    restores: Bools  # by stage: the ties that may close
    recloses: Bools  # by stage: the devices that can be put back after a trip
    feeds_kv: Floats  # the highest voltage that a tie may supply
    base_kv: Floats
    rate: Floats
    # A branch's faults a year, times the hours until the first switch moves; and by stage, those that follow.
    first_h: Floats
    dark_h: Floats


class Tree(NamedTuple):
    closed: Bools
    order: Ints
    parent_bus: Ints
    parent_branch: Ints
    spares: Ints  # the branches between live buses that the tree leaves out, open or closed


class Tally(NamedTuple):
    interruptions: Floats  # by bus, a year
    hours: Floats
    zone: Ints  # by stage and branch: the first branch of its zone, if a tie might help; or -1
    is_plain: Bools  # likewise: the zone lies in a feeder, and it makes no difference what has tripped
    tripped_by: Ints  # by branch: the first one whose fault trips the same devices
    tripped: Ints  # by branch: the `tripped_by` of the last fault that tripped it


class _Work(NamedTuple):
    place: Ints  # by bus
    bus: Ints  # by place, like the next four
    up: Ints
    end: Ints  # of its run
    via: Ints
    piece: Ints
    members: Ints  # the buses of a protected zone, and after them those of an isolated one
    faults: Ints  # likewise, the branches
    spares: Ints
    bus_mark: Ints  # a bus or branch is in the present zone, or cut out with it, if it bears `mark[0]`
    cut_mark: Ints
    fault_mark: Ints
    mark: Ints
    tripped: Ints
    done: Bools  # by stage and branch


@compiled
def tally_outages(wiring: Wiring, tree: Tree, with_ties: bool, into: Tally) -> None:
    """Without `with_ties`, the `dark_h` of the faults that have a `zone` are left for the caller to add."""
    buses, branches = len(tree.parent_bus), len(tree.closed)
    work = _Work(
        *(np.full(buses, -1), np.full(buses, 0), np.full(buses, 0), np.full(buses, 0), np.full(buses, 0)),
        *(np.full(buses, 0), np.full(2 * buses, 0), np.full(2 * branches, 0), np.full(len(tree.spares), 0)),
        *(np.full(buses, 0), np.full(branches, 0), np.full(branches, 0), np.full(1, 0)),
        *(into.tripped, np.full((len(STAGES), branches), False)),
    )
    _lay_out(tree, work)
    for k in range(branches):
        at_risk = tree.closed[k] and wiring.rate[k] > 0 and work.place[wiring.from_bus[k]] >= 0
        if at_risk and into.tripped_by[k] < 0:
            _protected_zone(wiring, tree, work, k, with_ties, into)


@inner
def _lay_out(tree: Tree, work: _Work) -> None:
    size, free = work.piece, work.members  # lent, by bus
    for n in range(len(tree.order) - 1, -1, -1):
        bus = tree.order[n]
        size[bus] += 1
        if tree.parent_bus[bus] >= 0:
            size[tree.parent_bus[bus]] += size[bus]
    next_source = 0
    for bus in tree.order:
        above = tree.parent_bus[bus]
        if above < 0:
            at, next_source = next_source, next_source + size[bus]
        else:
            at, free[above] = free[above], free[above] + size[bus]
        work.place[bus], free[bus] = at, at + 1
        work.bus[at], work.end[at], work.via[at] = bus, at + size[bus], tree.parent_branch[bus]
        work.up[at] = work.place[above] if above >= 0 else -1


@inner
def _protected_zone(
    wiring: Wiring, tree: Tree, work: _Work, fault: int, with_ties: bool, into: Tally
) -> None:
    """Tally all the faults that trip the same devices as this one."""
    members, faults, _ = _flood(wiring, tree, work, fault, -1, -1, 0, 0)
    low, high = _run(work, 0, members)
    spares = 0
    for k in tree.spares:
        a, b = work.place[wiring.from_bus[k]], work.place[wiring.to_bus[k]]
        if low <= a < high or low <= b < high:
            work.spares[spares], spares = k, spares + 1
    _pieces(wiring, tree, work, low, high, spares, -1, -1)
    rate = hours = 0.0
    for k in work.faults[:faults]:
        into.tripped_by[k], rate, hours = fault, rate + wiring.rate[k], hours + wiring.first_h[k]
    _add(work, low, high, rate, into.interruptions)
    _add(work, low, high, hours, into.hours)
    all_reclose = True
    for bus in work.members[:members]:
        for k in wiring.incident[wiring.first[bus] : wiring.first[bus + 1]]:
            other = work.place[wiring.from_bus[k] + wiring.to_bus[k] - bus]
            if tree.closed[k] and _piece(work, low, high, other) == _LIVE:
                work.tripped[k], all_reclose = fault, all_reclose and wiring.recloses[BY_REMOTE, k]

    for stage in range(len(STAGES)):
        for k in work.faults[:faults]:
            if work.done[stage, k] or not wiring.dark_h[stage, k]:
                continue
            more_members, more_faults, is_plain = _flood(wiring, tree, work, k, stage, fault, members, faults)
            start, stop = low, high
            if all_reclose:
                start, stop = _run(work, members, more_members)
            below = _hanging_on(wiring, tree, k)
            if more_members == members and all_reclose and below >= 0:
                start, stop = work.place[below], work.end[work.place[below]]
            has_tie = _pieces(wiring, tree, work, start, stop, spares, stage, -1 if all_reclose else fault)
            hours = 0.0
            for same in work.faults[faults:more_faults]:
                # A zone may reach past a device that did not trip. Faults beyond that are another's.
                if into.tripped_by[same] == fault and not work.done[stage, same]:
                    work.done[stage, same], hours = True, hours + wiring.dark_h[stage, same]
                    into.zone[stage, same] = k if has_tie else -1
                    into.is_plain[stage, same] = is_plain and (all_reclose or stage == BY_CREW)
            if with_ties or not has_tie:
                _add(work, start, stop, hours, into.hours)


@inner
def _hanging_on(wiring: Wiring, tree: Tree, k: int) -> int:
    """The bus that hangs on a branch; -1 if it closes a loop."""
    a, b = wiring.from_bus[k], wiring.to_bus[k]
    lower: int = a if tree.parent_branch[a] == k else b if tree.parent_branch[b] == k else -1
    return lower


@inner
def _lower_end(wiring: Wiring, tree: Tree, k: int) -> int:
    lower: int = wiring.lower_end[k] if wiring.lower_end[k] >= 0 else _hanging_on(wiring, tree, k)
    return lower if lower >= 0 else int(wiring.to_bus[k])


@inner
def _flood(
    wiring: Wiring, tree: Tree, work: _Work, fault: int, stage: int, trip: int, members: int, faults: int
) -> tuple[int, int, bool]:
    """Spread from a fault to the switches of a stage and the devices that have tripped; at -1, to any device.

    Append its buses and its branches. Return the new counts, and whether the zone is plain.
    """
    work.mark[0] += 1
    mark, at, is_plain = work.mark[0], members, True
    work.fault_mark[fault] = work.cut_mark[fault] = mark
    work.faults[faults], faults = fault, faults + 1
    ends = wiring.from_bus[fault], wiring.to_bus[fault]
    if stage >= 0 and wiring.isolates[stage, fault]:
        return members, faults, not (wiring.substation[ends[0]] and wiring.substation[ends[1]])
    for bus in ends:
        if _stops(wiring, work, fault, stage, trip) and not _belongs_to(wiring, tree, fault, bus):
            is_plain = False
        else:
            work.bus_mark[bus], work.members[members], members = mark, bus, members + 1
    while at < members:
        bus, at = work.members[at], at + 1
        is_plain = is_plain and not wiring.substation[bus]
        for k in wiring.incident[wiring.first[bus] : wiring.first[bus + 1]]:
            if not tree.closed[k] or work.fault_mark[k] == mark or (stage >= 0 and wiring.isolates[stage, k]):
                continue
            other, stops = wiring.from_bus[k] + wiring.to_bus[k] - bus, _stops(wiring, work, k, stage, trip)
            is_plain = is_plain and not stops
            if not stops or _belongs_to(wiring, tree, k, bus):
                work.fault_mark[k], work.faults[faults], faults = mark, k, faults + 1
            if not stops and work.bus_mark[other] != mark:
                work.bus_mark[other], work.members[members], members = mark, other, members + 1
    return members, faults, is_plain


@inner
def _stops(wiring: Wiring, work: _Work, k: int, stage: int, trip: int) -> bool:
    return bool(wiring.trips[k] or wiring.screens[k] if stage < 0 else work.tripped[k] == trip)


@inner
def _belongs_to(wiring: Wiring, tree: Tree, k: int, bus: int) -> bool:
    """Whether a fault on the branch is one at this end. A device stands at its top, a screen at its foot."""
    return bool((_lower_end(wiring, tree, k) == bus) == wiring.trips[k])


@inner
def _run(work: _Work, start: int, stop: int) -> tuple[int, int]:
    """The places of these members, and of all that hang on them."""
    low, high = len(work.bus), 0
    for bus in work.members[start:stop]:
        low, high = min(low, work.place[bus]), max(high, work.end[work.place[bus]])
    return low, high


@inner
def _pieces(
    wiring: Wiring, tree: Tree, work: _Work, low: int, high: int, spares: int, stage: int, trip: int
) -> bool:
    """Part a run into pieces without the present zone, and feed those that a spare reaches.

    The devices of this `trip` stay open, unless the stage recloses them. Say whether a tie ends in the dark.
    """
    mark, piece, has_tie = work.mark[0], work.piece, False
    for at in range(low, high):
        up, k = work.up[at], work.via[at]
        if work.bus_mark[work.bus[at]] == mark:
            piece[at] = _IN_ZONE
        elif up >= 0 and (_is_cut(wiring, work, k, stage, trip) or (up >= low and piece[up] == _IN_ZONE)):
            piece[at] = at
        else:
            piece[at] = piece[up] if up >= low else _LIVE
    for closing in (False, True):  # the closed loops first, which need no switching
        spreads = stage >= 0 or not closing
        while spreads:
            spreads = False
            for k in work.spares[:spares]:
                a = _piece(work, low, high, work.place[wiring.from_bus[k]])
                b = _piece(work, low, high, work.place[wiring.to_bus[k]])
                dark = max(a, b)
                if dark < 0 or min(a, b) != _LIVE or _is_cut(wiring, work, k, stage, trip):
                    continue
                may_close = closing and not tree.closed[k] and wiring.restores[stage, k]
                has_tie = has_tie or may_close
                if tree.closed[k] or (may_close and wiring.base_kv[work.bus[dark]] <= wiring.feeds_kv[k]):
                    piece[dark], spreads = _LIVE, True
    return has_tie


@inner
def _is_cut(wiring: Wiring, work: _Work, k: int, stage: int, trip: int) -> bool:
    stays_open = trip >= 0 and work.tripped[k] == trip and not wiring.recloses[stage, k]
    return bool(stays_open or work.cut_mark[k] == work.mark[0])


@inner
def _piece(work: _Work, low: int, high: int, at: int) -> int:
    """A piece that has been fed is marked at its first place alone."""
    piece: int = work.piece[at] if low <= at < high else _LIVE
    return _LIVE if piece >= 0 and work.piece[piece] == _LIVE else piece


@inner
def _add(work: _Work, low: int, high: int, amount: float, by_bus: Floats) -> None:
    for at in range(low, high):
        piece = work.piece[at]
        if piece == _IN_ZONE or (piece >= 0 and work.piece[piece] != _LIVE):
            by_bus[work.bus[at]] += amount
