"""The part of the broker's ACL that depends on the grid: which FTU hears which commands."""

from collections.abc import Mapping, Sequence
from urllib.parse import quote

from sda_daemon.gateway.point_list import UNASSIGNED
from sda_daemon.grid.network import Network
from sda_daemon.protocol.topics import Topics

DAEMON = "sda:daemon"
TESTBED = "sda:testbed"
GATEWAY = "sda:gateway"


def user_of(ftu: str) -> str:
    """An FTU's name at the broker. It is the last level of its topics, which the ACL's patterns need."""
    return quote(ftu, safe="")


def switches_by_ftu(network: Network) -> dict[str, list[str]]:
    """Every FTU of the grid, with the switches that it operates."""
    owned: dict[str, list[str]] = {ftu: [] for ftu in (*network.branch_ftu, *network.bus_ftu) if ftu}
    for branch, ftu, moves in zip(network.branch_ids, network.branch_ftu, network.switchable, strict=True):
        if moves:
            owned.setdefault(ftu or UNASSIGNED, []).append(branch)
    return owned or {UNASSIGNED: []}


def ftu_blocks(topics: Topics, switches: Mapping[str, Sequence[str]]) -> str:
    lines = []
    for ftu, branches in switches.items():
        lines += ["", f"user {user_of(ftu)}", f"topic read {topics.interrogation}"] if branches else []
        for branch in branches:
            lines += [f"topic read {topics.command(branch)}", f"topic write {topics.ack(branch)}"]
    return "".join(f"{line}\n" for line in lines)


def testbed_block(topics: Topics) -> str:
    lines = [
        "",
        "# The testbed plays every FTU. Delete this block before real ones connect.",
        f"user {TESTBED}",
        f"topic read {topics.interrogation}",
        *(f"topic read {topics.every(kind)}" for kind in ("command", "job")),
        *(f"topic write {topics.every(kind)}" for kind in ("telemetry", "ack", "capacity", "answer")),
    ]
    return "".join(f"{line}\n" for line in lines)
