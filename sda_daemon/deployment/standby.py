"""The part of a deployment that makes it a pair's: the members of etcd, and the `[standby]` table."""

import contextlib
import json
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from sda_daemon.deployment.examples import swapped
from sda_daemon.errors import InputError
from sda_daemon.service.mqtt.broker import is_loopback
from sda_daemon.service.standby.etcd import StandbySettings

TABLE = "etcd/table.toml"
SECOND_CONFIG = "standby.toml"
_PORT = 12379  # not etcd's own, which the service of Debian's package takes
_CONFIG, _UNIT = "etcd/member-{}.yml", "systemd/sda-etcd-{}@.service"
_DROP_IN = "systemd/sda-daemon@{}.service.d/standby.conf"
EXAMPLES = (TABLE, _CONFIG.format(1), _UNIT.format(1), _DROP_IN.format("ieee33"))


class EtcdMember(NamedTuple):
    host: str
    port: int  # for clients; the members speak among themselves on the next

    def url(self, offset: int = 0, host: str | None = None) -> str:
        host = host or self.host
        return f"https://{f'[{host}]' if ':' in host else host}:{self.port + offset}"

    @property
    def address(self) -> str:
        """Where it listens."""
        if is_loopback(self.host):
            return "127.0.0.1" if self.host == "localhost" else self.host
        return "::" if ":" in self.host else "0.0.0.0"


ON_THIS_MACHINE = tuple(EtcdMember("localhost", _PORT + 10_000 * n) for n in range(3))


def members_of(folder: Path, given: Sequence[str], wanted: bool) -> tuple[EtcdMember, ...]:
    """Those that are given, or those of an earlier run, or three on this machine if any are wanted."""
    members, there = _members(given), _written(folder / TABLE)
    if members and there and members != there:
        raise InputError(
            f"{folder / TABLE} names other members; delete etcd/ and tls/etcd/, or leave out --etcd"
        )
    return members or there or (ON_THIS_MACHINE if wanted else ())


def files(
    members: Sequence[EtcdMember], examples: Mapping[str, str], folder: Path, for_systemd: bool
) -> dict[str, str]:
    """`examples` are those of this deployment."""
    table, config, unit, drop_in = (examples[name] for name in EXAMPLES)
    urls, numbers = json.dumps([each.url() for each in members]), range(1, len(members) + 1)
    table = table.replace(json.dumps([each.url() for each in ON_THIS_MACHINE]), urls)
    units = " ".join(f"sda-etcd-{n}@%i.service" for n in numbers)
    written = {
        TABLE: table,
        "sda.toml": examples["sda.toml"] + table,
        _DROP_IN.format(folder.name): drop_in.replace(drop_in.partition("After=")[2].split("\n")[0], units),
    }
    first = ON_THIS_MACHINE[0]
    for n, member in enumerate(members, 1):
        key = f"/run/credentials/sda-etcd-{n}@{folder.name}.service/member.key"
        written[_UNIT.format(n)] = unit
        written[_CONFIG.format(n)] = swapped(
            config,
            {
                _cluster(ON_THIS_MACHINE): _cluster(members),
                **{first.url(k): member.url(k) for k in (0, 1)},
                **{first.url(k, first.address): member.url(k, member.address) for k in (0, 1)},
                "/var/lib/sda-etcd/ieee33/1": (
                    f"/var/lib/sda-etcd/{folder.name}/{n}" if for_systemd else f"{folder}/etcd/data-{n}"
                ),
                "/run/credentials/sda-etcd-1@ieee33.service/member.key": (
                    key if for_systemd else f"{folder}/tls/etcd/member-{n}.key"
                ),
                "name: member-1": f"name: member-{n}",
                "member-1.crt": f"member-{n}.crt",
                "sda-etcd-1@NAME": f"sda-etcd-{n}@NAME",
            },
        )
    if is_trial(members, for_systemd):
        swaps = {'state_dir = "state"': 'state_dir = "state-standby"', "127.0.0.1:9464": "127.0.0.1:9466"}
        written[SECOND_CONFIG] = swapped(written["sda.toml"], swaps)
        both = '["127.0.0.1:9464", "127.0.0.1:9466"]'
        scrape = examples["prometheus/prometheus.yml"].replace('["127.0.0.1:9464"]', both)
        written["prometheus/prometheus.yml"] = scrape
    return written


def is_trial(members: Sequence[EtcdMember], for_systemd: bool) -> bool:
    """Whether all of it is run by hand on one machine. Otherwise each machine gets a copy of the folder."""
    return not for_systemd and all(is_loopback(each.host) for each in members)


def _cluster(members: Sequence[EtcdMember]) -> str:
    return ",".join(f"member-{n}={each.url(1)}" for n, each in enumerate(members, 1))


def _members(given: Sequence[str]) -> tuple[EtcdMember, ...]:
    members = tuple(_member(each.strip()) for text in given for each in text.split(","))
    if len(members) not in (0, 3, 5):
        raise InputError(
            f"--etcd: give 3 or 5 members, not {len(members)}, so that a majority outlives any one"
        )
    places = [(each.host, each.port + offset) for each in members for offset in (0, 1)]
    if len(set(places)) < len(places):
        raise InputError("--etcd: two members share a port; each needs the one that is given, and the next")
    if len({is_loopback(each.host) for each in members}) > 1:
        raise InputError("--etcd: the other members cannot reach one on loopback; give its host's name")
    return members


def _member(text: str) -> EtcdMember:
    with contextlib.suppress(ValueError):
        (url,) = StandbySettings(etcd=(text if "://" in text else f"https://{text}",)).etcd
        parts = urlsplit(url)
        host = (parts.hostname or "").encode("idna").decode()
        if parts.scheme == "https" and parts.port != 65535 and host.strip(".:-_").translate(_SIGNS).isalnum():
            return EtcdMember(host, parts.port or _PORT)
    raise InputError("--etcd: each member must look like HOST, HOST:PORT or https://HOST:PORT")


_SIGNS = str.maketrans("", "", ".:-_")


def _written(path: Path) -> tuple[EtcdMember, ...]:
    if not path.exists():
        return ()
    try:
        return _members(tomllib.loads(path.read_text("utf-8-sig"))["standby"]["etcd"])
    except (OSError, ValueError, LookupError, TypeError, AttributeError, InputError):
        raise InputError(f"{path} is not as `sda init` wrote it; delete it, and give --etcd again") from None
