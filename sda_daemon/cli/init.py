"""`sda init`: write a deployment."""

from __future__ import annotations

import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

import click

from sda_daemon.cli._files import reading_options
from sda_daemon.text import printable

if TYPE_CHECKING:
    from sda_daemon.deployment import Deployment


@click.command()
@click.argument("folder", type=click.Path(path_type=Path))
@click.option(
    "--network",
    type=click.Path(path_type=Path),
    help="The grid, in any format.  [default: the one in FOLDER, or the IEEE 33-bus grid]",
)
@click.option(
    "--broker",
    metavar="URL",
    help="Where clients will reach the broker.  [default: as in FOLDER, or mqtts://localhost:8883]",
)
@click.option("--testbed", is_flag=True, help="Also admit simulated FTUs, to try the deployment.")
@click.option("--standby", is_flag=True, help="For a pair of daemons, with the etcd that they share.")
@click.option(
    "--etcd",
    metavar="HOST,HOST,HOST",
    multiple=True,
    help="Where the members of that etcd will run; implies --standby.  [default: three on this machine]",
)
@reading_options
def command(
    folder: Path,
    network: Path | None,
    broker: str | None,
    testbed: bool,
    standby: bool,
    etcd: tuple[str, ...],
    encoding: str | None,
) -> None:
    """Write a deployment: configs, certificates, alerts, a dashboard, a point list and systemd units.

    For systemd, FOLDER is /etc/sda/NAME. Anywhere else, the deployment is run by hand.
    A file that exists is never changed: delete it to have it written again.
    """
    from sda_daemon.deployment import Deployment

    place = Path(os.path.abspath(folder))  # noqa: PTH100
    deployment = Deployment.of(place, network, broker, testbed, encoding, standby, etcd)
    written = deployment.write()
    lines = [f"Wrote {len(written)} files for grid {deployment.network.name} in {deployment.folder}"]
    if "sda.toml" in written:
        lines += ["", *_next_steps(deployment)]
    else:
        lines += [f"  {name}" for name in written]
    click.echo("\n".join(map(printable, lines)))
    for note in (*deployment.network.notes, *deployment.notes()):
        click.echo(f"note: {printable(note)}", err=True)


def _next_steps(deployment: Deployment) -> list[str]:
    from sda_daemon.deployment.standby import SECOND_CONFIG, is_trial

    members = list(enumerate(deployment.etcd, 1))
    folder, name = shlex.quote(str(deployment.folder)), shlex.quote(deployment.folder.name)
    on_one_machine = members and is_trial(deployment.etcd, deployment.for_systemd)
    if deployment.for_systemd:
        heading = "To start it:"
        steps = [
            f"ln -s {folder}/mosquitto/mosquitto.conf /etc/mosquitto/conf.d/sda.conf",
            "systemctl restart mosquitto",
            f"cp -r {folder}/systemd/. /etc/systemd/system/",
            *(f"systemctl enable --now sda-etcd-{n}@{name}    # on {each.host}" for n, each in members),
            f"systemctl enable --now sda-daemon@{name}",
            *([f"systemctl start sda-testbed@{name}"] if deployment.testbed else []),
        ]
    else:
        heading = "To start it, each in a terminal of its own:"
        steps = [
            f"mosquitto -c {folder}/mosquitto/mosquitto.conf",
            *(f"etcd --config-file {folder}/etcd/member-{n}.yml    # on {each.host}" for n, each in members),
            f"sda run {folder}/sda.toml",
            *([f"sda run {folder}/{SECOND_CONFIG}"] if on_one_machine else []),
            *([f"sda simulate {folder}/testbed.toml"] if deployment.testbed else []),
        ]
    return [
        heading,
        *(f"  {step}" for step in steps),
        "",
        *(
            ["Copy this folder to the same place on each machine, and start the daemon on two of them."]
            if members and not on_one_machine
            else []
        ),
        "The daemon only advises until you change `mode` in sda.toml.",
        "Give each FTU tls/ca.crt and its own pair from tls/ftus/, and keep tls/ca.key somewhere safe.",
        "For IEC 104 stations, put their addresses into gateway.toml and points.csv.",
    ]
