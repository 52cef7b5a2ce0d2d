"""A deployment: the configs, certificates and units that run one grid over mutual TLS.

Only missing files are written. So a second run adds an FTU or renews a certificate, and loses no edit.
"""

import contextlib
import getpass
import json
import os
import shutil
import sysconfig
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self

from sda_daemon.deployment import acl, standby
from sda_daemon.deployment.certificates import MAX_NAME_CHARS, Identity
from sda_daemon.deployment.examples import examples
from sda_daemon.errors import InputError
from sda_daemon.formats import IEEE33, load_network, native
from sda_daemon.formats.detect import read
from sda_daemon.gateway.point_list import UNASSIGNED, as_csv, default_points
from sda_daemon.grid.network import Network
from sda_daemon.protocol.topics import Topics
from sda_daemon.service.config import load_config
from sda_daemon.service.mqtt.broker import BrokerSettings, is_loopback
from sda_daemon.service.mqtt.expiry import expiry_warning, read_certificates

SYSTEM_FOLDER = Path("/etc/sda")
"""The units look for a deployment in here."""
DEFAULT_BROKER = "mqtts://localhost:8883"
NETWORK_FILE = "network.json"
_LOCAL = ("localhost", "127.0.0.1")
_BROKERS_OWN = {"tls/broker.key", "mosquitto/acl"}  # Mosquitto warns of an ACL that others can read


@dataclass(frozen=True)
class Deployment:
    folder: Path  # absolute
    source: Path
    network: Network
    broker: BrokerSettings
    testbed: bool
    encoding: str | None = None
    etcd: tuple[standby.EtcdMember, ...] = ()  # of a pair

    @classmethod
    def of(
        cls,
        folder: Path,
        source: Path | None,
        broker_url: str | None,
        testbed: bool,
        encoding: str | None = None,
        paired: bool = False,
        etcd: Sequence[str] = (),
    ) -> Self:
        """What is not given is taken from the folder, or else from the example."""
        if source is None:
            source = folder / NETWORK_FILE if os.path.lexists(folder / NETWORK_FILE) else IEEE33
        if broker_url is None:
            config = folder / "sda.toml"
            broker_url = load_config(config).broker.url if os.path.lexists(config) else DEFAULT_BROKER
        network = load_network(source, encoding=encoding)
        network.require_balanced("the network file that sda init writes")
        members = standby.members_of(folder, etcd, paired)
        return cls(folder, source, network, _encrypted_broker(broker_url), testbed, encoding, members)

    @property
    def for_systemd(self) -> bool:
        return self.folder.parent == SYSTEM_FOLDER

    def write(self) -> list[str]:
        """Write the files that are missing, and return their paths within the folder."""
        if not str(self.folder).isprintable() or {'"', "\\"} & set(str(self.folder)):
            raise InputError(
                f"{str(self.folder)!r}: a quote, backslash or line break cannot stand in a config"
            )
        # The units and the broker run as other users, who must be able to read the configs.
        umask = os.umask(0o022)
        try:
            files = {NETWORK_FILE: self._network_text()} | self._configs() | self._certificates()
            missing = [name for name in files if not os.path.lexists(self.folder / name)]
            for name in missing:
                _create(self.folder / name, files[name])
        except OSError as error:
            raise InputError(f"{error.filename or self.folder}: {error.strerror}") from None
        finally:
            os.umask(umask)
        for name in _BROKERS_OWN & {*missing} if self.for_systemd else ():
            with contextlib.suppress(LookupError, PermissionError):  # the broker may be on another machine
                shutil.chown(self.folder / name, "mosquitto", "mosquitto")
        return missing

    def notes(self) -> list[str]:
        """What the user should know of the deployment as it now stands."""
        notes = list(self.network.notes)
        pairs = zip(self.network.branch_ftu, self.network.switchable, strict=True)
        if unassigned := sum(bool(moves) and ftu is None for ftu, moves in pairs):
            notes.append(
                f"the network file gives no FTU for {unassigned} switches, "
                f'so one FTU named "{UNASSIGNED}" may operate them all'
            )
        rules = set((self.folder / "mosquitto/acl").read_text("utf-8", errors="replace").splitlines())
        blocks = self._configs()["mosquitto/acl"].split("\n\n")
        lacking = {
            line for block in blocks if acl.GATEWAY not in block for line in block.splitlines()
        } - rules
        if any(line and not line.startswith("#") for line in lacking):
            notes.append("mosquitto/acl lacks rules that this grid needs; delete it and run this again")
        if self.etcd and "[standby]" not in (self.folder / "sda.toml").read_text("utf-8", errors="replace"):
            notes.append(f"sda.toml has no [standby] table; append {standby.TABLE} to it")
        if self.etcd and is_loopback(self.broker.host) and not is_loopback(self.etcd[0].host):
            notes.append("both daemons must reach the one broker, and broker.url names a loopback host")
        for path in sorted((self.folder / "tls").rglob("*.crt")):
            dates = [certificate.not_valid_after_utc for certificate in read_certificates(path)]
            if dates and (warning := expiry_warning(str(path.relative_to(self.folder)), min(dates))):
                notes.append(f"{warning}; delete it and its key, and run this again")
        return notes

    def _network_text(self) -> str:
        text, there = native.dumps(read(self.source, self.encoding).document), self.folder / NETWORK_FILE
        if there.exists() and load_network(there) and native.dumps(read(there).document) != text:
            raise InputError(f"{there} is not the grid in {self.source}; delete it, or leave out --network")
        return text

    def _configs(self) -> dict[str, str]:
        topics, switches = Topics(self.network.name), acl.switches_by_ftu(self.network)
        state = f"/var/lib/sda/{self.folder.name}" if self.for_systemd else "state"
        address = "127.0.0.1" if self.broker.host == "localhost" else self.broker.host
        listener = f"{self.broker.port} {address}" if is_loopback(address) else str(self.broker.port)
        files = examples(
            {
                "/etc/sda/ieee33": str(self.folder),
                "/var/lib/sda/ieee33": state,
                "/opt/sda/bin": sysconfig.get_path("scripts"),
                "sda/ieee33/": topics.root,
                '"ieee33"': _quoted(self.network.name),
                f'"{UNASSIGNED}"': _quoted(next(iter(switches))),
                f'"{DEFAULT_BROKER}"': _quoted(self.broker.url),
                "listener 8883 127.0.0.1": f"listener {listener}",
                "user mosquitto": f"user {'mosquitto' if self.for_systemd else _this_user()}",
            }
        )
        files["mosquitto/acl"] += acl.ftu_blocks(topics, switches)
        if self.testbed:
            files["mosquitto/acl"] += acl.testbed_block(topics)
        else:
            del files["testbed.toml"], files["systemd/sda-testbed@.service"]
        del files["prometheus/alerts.test.yml"]
        of_a_pair = standby.files(self.etcd, files, self.folder, self.for_systemd) if self.etcd else {}
        files = {name: text for name, text in files.items() if name not in standby.EXAMPLES} | of_a_pair
        points = default_points(self.network)
        files["points.csv"] = as_csv(points.points)
        files["gateway.toml"] = files["gateway.toml"].partition("\n[[stations]]")[0] + "".join(
            f'\n[[stations]]\nname = {_quoted(name)}\nhost = "127.0.0.1"\n'
            f"port = {2404 + n}\ncommon_address = {n + 1}\n"
            for n, name in enumerate(points.by_station())
        )
        return files

    def _certificates(self) -> dict[str, str]:
        broker = partial(Identity.issue_broker, hosts=(self.broker.host, *_LOCAL))
        clients = {stem: partial(Identity.issue_client, user=user) for stem, user in self._users().items()}
        files = self._issued("ca", {"broker": broker, **clients})
        if self.etcd:
            members = {
                f"etcd/member-{n}": partial(Identity.issue_member, hosts=(each.host, *_LOCAL))
                for n, each in enumerate(self.etcd, 1)
            }
            client = partial(Identity.issue_client, user=acl.DAEMON)
            files |= self._issued("etcd/ca", {"etcd/client": client, **members})
        return files

    def _issued(self, ca: str, holders: Mapping[str, Callable[[Identity], Identity]]) -> dict[str, str]:
        """The files that are missing under one authority. Each holder goes by the stem of its files."""
        wanted, tls = [stem for stem in holders if not self._has(f"{stem}.crt")], self.folder / "tls"
        if not wanted:
            return {}
        if self._has(f"{ca}.crt"):
            authority, issued = Identity.read(tls / f"{ca}.crt", tls / f"{ca}.key"), {}
        elif len(wanted) < len(holders):
            raise InputError(f"{tls / ca}.crt is missing; restore it, or delete all of tls/{ca[:-2]}")
        else:
            authority = Identity.new_authority()
            issued = {ca: authority}
        issued |= {stem: holders[stem](authority) for stem in wanted}
        files: dict[str, str] = {}
        for stem, identity in issued.items():
            if self._has(f"{stem}.key"):
                raise InputError(f"{self.folder}/tls/{stem}.key has no certificate; delete it for a new pair")
            files |= {f"tls/{stem}.key": identity.key_pem(), f"tls/{stem}.crt": identity.certificate_pem()}
        return files

    def _users(self) -> dict[str, str]:
        """The name in each client's certificate, by the stem of its file."""
        users = {"daemon": acl.DAEMON} | ({"testbed": acl.TESTBED} if self.testbed else {})
        if self._has("ca.key") or not self._has("ca.crt") or self._has("gateway.crt"):
            users["gateway"] = acl.GATEWAY  # few need it, so it is no cause to fetch the authority's key
        for ftu in acl.switches_by_ftu(self.network):
            if len(user := acl.user_of(ftu)) > MAX_NAME_CHARS:
                raise InputError(
                    f"{self.source}: FTU {ftu!r} has {len(user)} characters when percent-encoded, "
                    f"and a certificate holds {MAX_NAME_CHARS}; give it a shorter id"
                )
            users[f"ftus/{user}"] = user
        return users

    def _has(self, name: str) -> bool:
        return (self.folder / "tls" / name).exists()


def _encrypted_broker(url: str) -> BrokerSettings:
    with contextlib.suppress(ValueError):
        if url.isprintable() and (broker := BrokerSettings(url=url)).encrypted:
            return broker
    raise InputError(f"the broker's address must look like {DEFAULT_BROKER}; give one with --broker")


def _create(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    mode = 0o600 if path.name.endswith(".key") or path.name == "acl" else 0o644
    with open(path, "x", encoding="utf-8", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        file.write(text)


def _quoted(text: str) -> str:
    """A string as TOML and YAML both read it."""
    return json.dumps(text, ensure_ascii=False)


def _this_user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return "mosquitto"
