"""A new model of the grid under a running daemon: what of the old one's memory carries over."""

from collections.abc import Mapping
from dataclasses import replace

from sda_daemon.control.persistent_state import Memory
from sda_daemon.control.switching.tags import Tags
from sda_daemon.errors import InputError
from sda_daemon.grid import Network


def new_ids(old: Network, new: Network, memory: Memory, renames: Mapping[str, str]) -> dict[str, str]:
    """Check a rename map. A switch whose id goes to another, and that gets none itself, is gone."""
    if new.name != old.name:
        raise InputError(
            f'the grid is now named "{new.name}", not "{old.name}"; its topics and journal need a restart'
        )
    known = {*old.branch_ids, *(tag.branch for tag in memory.tags)}
    taken: dict[str, str] = {}
    for before, after in renames.items():
        if before not in known:
            raise InputError(f'the rename map has the old id "{before}", which the running model does not')
        if after not in new.branch_index:
            raise InputError(f'the rename map has the new id "{after}", which the network file does not')
        if taken.setdefault(after, before) != before:
            raise InputError(f'the rename map gives "{after}" to both "{taken[after]}" and "{before}"')
    return {branch: f"{branch} (replaced)" for branch in taken if branch in known} | dict(renames)


def carried_over(memory: Memory, new: Network, ids: Mapping[str, str]) -> Memory:
    """The memory under the new ids. Raises InputError if a tag would be left without its switch."""

    def id_of(branch: str) -> str:
        return ids.get(branch, branch)

    known = tuple(replace(each, open=tuple(map(id_of, each.open))) for each in memory.experience.states)
    if memory.faults and (ids or not all(fault.fits(new) for fault in memory.faults)):
        raise InputError("a fault stands, and ids would change under it; reload when it is over")
    renamed = replace(
        memory,
        experience=replace(memory.experience, states=known),
        tags=tuple(
            replace(tag, branch=ids[tag.branch], ends=None) if tag.branch in ids else tag
            for tag in memory.tags
        ),
        failures=tuple(replace(each, branch=id_of(each.branch)) for each in memory.failures),
        disturbances=tuple(replace(each, branch=id_of(each.branch)) for each in memory.disturbances),
        operations=tuple(replace(each, branch=id_of(each.branch)) for each in memory.operations),
        manual_entries=tuple(replace(each, branch=id_of(each.branch)) for each in memory.manual_entries),
        alarms=tuple(
            replace(
                each, subject=each.subject and id_of(each.subject), switches=tuple(map(id_of, each.switches))
            )
            for each in memory.alarms
        ),
    )
    if orphans := Tags(new, renamed.tags).orphans:
        raise InputError(
            f'switch "{orphans[0].branch}" is tagged by {orphans[0].owner}, and the new model lacks it '
            "or has it at another place; name its new id in a rename map, or lift the tag"
        )
    return renamed
