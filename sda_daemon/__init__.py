"""Keep a distribution grid in its switch state of least loss.

These names are the public interface. The modules beneath are private, and may change in any release.
"""

import importlib
from typing import TYPE_CHECKING

from sda_daemon.errors import InputError, NoSolutionError

if TYPE_CHECKING:
    from sda_daemon.formats import apply_to_pandapower, from_pandapower, load_network
    from sda_daemon.grid import Network
    from sda_daemon.solver import Result, outage, restore, solve
    from sda_daemon.study.contingencies import contingencies
    from sda_daemon.study.season import plan

__all__ = [
    "InputError",
    "Network",
    "NoSolutionError",
    "Result",
    "apply_to_pandapower",
    "contingencies",
    "from_pandapower",
    "load_network",
    "outage",
    "plan",
    "restore",
    "solve",
]

_PACKAGE_OF = {
    "Network": "grid",
    "Result": "solver",
    "apply_to_pandapower": "formats",
    "contingencies": "study.contingencies",
    "from_pandapower": "formats",
    "load_network": "formats",
    "outage": "solver",
    "plan": "study.season",
    "restore": "solver",
    "solve": "solver",
}


def __getattr__(name: str) -> object:
    """Import on first use: numba takes a second to load, which `sda --help` should not wait for."""
    if name not in _PACKAGE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_PACKAGE_OF[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*__all__, *(name for name in globals() if name.startswith("__"))})
