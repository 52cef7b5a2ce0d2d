"""Load profiles: tables in CSV, xlsx or Parquet, and SimBench's own."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from sda_daemon.errors import InputError
from sda_daemon.formats.data_frames import as_file, is_data_frame
from sda_daemon.formats.files import first_bytes
from sda_daemon.formats.pandapower.frames import Net, read_net
from sda_daemon.formats.profiles import simbench, tabular
from sda_daemon.formats.profiles.columns import UNITS
from sda_daemon.formats.profiles.series import Profiles
from sda_daemon.formats.profiles.sources import read_columns
from sda_daemon.formats.reading import naming
from sda_daemon.grid.network import Network

__all__ = ["Profiles", "load_own_profiles", "load_profiles"]

_BEFORE_JSON = b"\xef\xbb\xbf\xff\xfe\0 \t\r\n"  # any byte-order mark, and white space


def load_profiles(
    path: Any,
    network: Network,
    network_path: Path | None = None,
    unit: str | None = None,
    encoding: str | None = None,
) -> Profiles:
    """Read the profiles of a network, from a DataFrame or a file in the format that its content shows.

    SimBench's need the loads and generators one by one, which `network_path` gives if it is a
    pandapower file. `unit` is for columns that name a bus and no unit.
    """
    if is_data_frame(path):
        with as_file(path) as file:
            return load_profiles(file, network, network_path, unit)
    with naming(path):
        if first_bytes(path).lstrip(_BEFORE_JSON).startswith(b"{"):
            net = read_net(path, encoding)
            elements = net if network_path == path else _profiled_net(network_path, encoding) or net
            return simbench.read(elements, simbench.in_net(net, path), network)
        folder = path if path.is_dir() else path.parent if path.name in simbench.FILES.values() else None
        if folder and (named := _profiled_net(network_path, encoding)):
            return simbench.read(named, simbench.in_folder(folder, encoding), network)
        if path.is_dir():
            raise InputError("a folder of SimBench profiles needs a pandapower net whose loads name them")
        table = read_columns(path, encoding)
        return tabular.read(table, network, UNITS[unit.lower()] if unit else None)


def load_own_profiles(network_path: Path, network: Network, encoding: str | None = None) -> Profiles:
    """Read the profiles that a SimBench grid carries when pandapower has saved it."""
    with naming(network_path):
        if (net := _profiled_net(network_path, encoding)) is None:
            raise InputError("this network carries no profiles; name a file of them after it")
        return simbench.read(net, simbench.in_net(net, network_path), network)


def _profiled_net(path: Path | None, encoding: str | None) -> Net | None:
    with suppress(InputError):  # a network in another format
        if path is not None and simbench.names_profiles(net := read_net(path, encoding)):
            return net
    return None
