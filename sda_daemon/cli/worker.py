"""`sda worker`: lend an FTU's processor to the daemon."""

from pathlib import Path

import click


@click.command()
@click.argument("config", type=click.Path(path_type=Path))
def command(config: Path) -> None:
    """Solve equivalent networks for a daemon, as one of its FTUs.

    CONFIG is a TOML file with the keys grid, ftu and capacity, and a [broker] table like the daemon's.
    `sda init` writes one as worker.toml.
    """
    from sda_daemon.service.logs import set_up_logging
    from sda_daemon.service.systemd import run_until_signalled
    from sda_daemon.service.toml_file import read_toml
    from sda_daemon.service.worker import WorkerConfig, work
    from sda_daemon.solver import warm_up
    from sda_daemon.workers.ftu_worker import FtuWorker

    settings = read_toml(config, WorkerConfig)
    broker = settings.broker.load()
    set_up_logging()
    warm_up()
    run_until_signalled(work(FtuWorker(settings.grid, settings.ftu, settings.capacity), broker))
