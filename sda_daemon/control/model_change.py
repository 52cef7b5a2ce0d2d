"""A reload is a restart in place: the memory gets the new ids, and a new controller starts from it."""

from collections.abc import Mapping
from dataclasses import replace

from sda_daemon.control.persistent_state import Memory, StoredOrder
from sda_daemon.control.places import fitted, place_of, renamed
from sda_daemon.control.switching.stored_orders import restored
from sda_daemon.control.switching.tags import Tags
from sda_daemon.errors import InputError
from sda_daemon.grid import Network


def carried_over(memory: Memory, old: Network, new: Network, renames: Mapping[str, str]) -> Memory:
    """The memory under the new ids. Raises InputError if a tag or a fault would lose its place."""
    if new.name != old.name:
        raise InputError(
            f'the grid is now named "{new.name}", not "{old.name}"; its topics and journal need a restart'
        )
    ids = _new_ids(memory, old, new, renames)

    def id_of(branch: str) -> str:
        return ids.get(branch, branch)

    def order_of(order: StoredOrder) -> StoredOrder:
        steps = tuple((kind, a and id_of(a), b and id_of(b)) for kind, a, b in order.steps)
        return replace(order, steps=steps, start={id_of(k): closed for k, closed in order.start.items()})

    outages = tuple(
        replace(
            each,
            order=order_of(each.order),
            branches=tuple(map(id_of, each.branches)),
            bounds=tuple(map(id_of, each.bounds)),
            normal={id_of(k): closed for k, closed in each.normal.items()},
        )
        for each in memory.outages
    )
    intent = memory.intent
    known = tuple(replace(each, open=tuple(map(id_of, each.open))) for each in memory.experience.states)
    carried = replace(
        memory,
        orders=tuple(map(order_of, memory.orders)),
        outages=outages,
        intent=intent
        and replace(
            intent, tie=id_of(intent.tie), opening=id_of(intent.opening), loop=tuple(map(id_of, intent.loop))
        ),
        experience=replace(memory.experience, states=known),
        tags=tuple(
            replace(tag, branch=ids[tag.branch], ends=None) if tag.branch in ids else tag
            for tag in memory.tags
        ),
        manual_entries=tuple(
            replace(each, branch=ids[each.branch], ends=place_of(new, ids[each.branch]))
            if each.branch in ids
            else each
            for each in memory.manual_entries
        ),
        failures=tuple(replace(each, branch=id_of(each.branch)) for each in memory.failures),
        disturbances=tuple(replace(each, branch=id_of(each.branch)) for each in memory.disturbances),
        operations=tuple(replace(each, branch=id_of(each.branch)) for each in memory.operations),
        faults=tuple(renamed(each, ids, {}) for each in memory.faults),
        alarms=tuple(
            replace(
                each, subject=each.subject and id_of(each.subject), switches=tuple(map(id_of, each.switches))
            )
            for each in memory.alarms
        ),
    )
    running = (each for each in carried.orders if each.state == "running")
    if broken := [each.id for each in running if restored(each, new) is None]:
        raise InputError(f"order {broken[0]} is running, and the new model lacks one of its switches")
    for outage in outages:
        if gone := [bus for bus in outage.dark if bus not in new.bus_index]:
            raise InputError(
                f'bus "{gone[0]}" is in the outage {outage.order.id}, and the new model lacks it'
            )
    if orphans := Tags(new, carried.tags).orphans:
        raise InputError(
            f'switch "{orphans[0].branch}" is tagged by {orphans[0].owner}, and the new model lacks it '
            "or has it at another place; name its new id in a rename map, or lift the tag"
        )
    if lost := [fault.breaker for fault in carried.faults if not fitted(fault, new)]:
        raise InputError(
            f'a fault stands behind "{lost[0]}", and the new model has that part of the grid wired '
            "otherwise; reload when the fault is over"
        )
    return carried


def _new_ids(memory: Memory, old: Network, new: Network, renames: Mapping[str, str]) -> dict[str, str]:
    """Check a rename map. A switch whose id goes to another, and that gets none itself, is gone."""
    tagged = {tag.branch: tag.ends for tag in memory.tags}
    taken: dict[str, str] = {}
    for before, after in renames.items():
        if before not in old.branch_index and before not in tagged:
            raise InputError(f'the rename map has the old id "{before}", which the running model does not')
        if after not in new.branch_index:
            raise InputError(f'the rename map has the new id "{after}", which the network file does not')
        if taken.setdefault(after, before) != before:
            raise InputError(f'the rename map gives "{after}" to both "{taken[after]}" and "{before}"')
    for before, after in renames.items():
        was, place = tagged.get(before) or place_of(old, before) or (), place_of(new, after) or ()
        stays = after != before and after not in renames and place_of(old, after) == place
        if (stays and was == place_of(old, before)) or not _may_be_the_same(was, place, new):
            raise InputError(
                f'the rename map gives "{before}", between {" and ".join(was)}, the id "{after}" of '
                f"another switch, between {' and '.join(place)}; mend the map, or lift the tag"
            )
    replaced = (branch for branch in taken if branch in old.branch_index or branch in tagged)
    return {branch: f"{branch} (replaced)" for branch in replaced} | dict(renames)


def _may_be_the_same(was: tuple[str, ...], place: tuple[str, ...], new: Network) -> bool:
    """A switch may get a new neighbour, or its stations new ids. It never leaves for other stations."""
    left = [bus for bus in was if bus in new.bus_index]
    if was == place or not left:
        return True
    at_first = new.bus_index[left[0]]
    there = new.circuit.incident[new.circuit.first[at_first] : new.circuit.first[at_first + 1]]
    return not set(left).isdisjoint(place) and all(place_of(new, new.branch_ids[k]) != was for k in there)
