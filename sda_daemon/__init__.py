"""Keep a distribution grid in its switch state of least loss.

These names are the public interface. The modules beneath are private, and may change in any release.
"""

import importlib
from typing import TYPE_CHECKING

from sda_daemon.errors import InputError, NoSolutionError

if TYPE_CHECKING:
    from sda_daemon.formats import apply_to_pandapower, from_pandapower, load_network
    from sda_daemon.grid import Network
    from sda_daemon.library import (
        assess,
        contingencies,
        evaluate,
        outage,
        plan,
        replay,
        restore,
        solve,
        solve_many,
    )
    from sda_daemon.solver import Result

__all__ = [
    "InputError",
    "Network",
    "NoSolutionError",
    "Result",
    "apply_to_pandapower",
    "assess",
    "contingencies",
    "evaluate",
    "from_pandapower",
    "load_network",
    "outage",
    "plan",
    "replay",
    "restore",
    "solve",
    "solve_many",
]

_PACKAGE_OF = {
    "Network": "grid",
    "Result": "solver",
    "apply_to_pandapower": "formats",
    "from_pandapower": "formats",
    "load_network": "formats",
}


def __getattr__(name: str) -> object:
    """Import on first use: numba takes a second to load, which `sda --help` should not wait for."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f"{__name__}.{_PACKAGE_OF.get(name, 'library')}")
    return globals().setdefault(name, getattr(module, name))


def __dir__() -> list[str]:
    return sorted({*__all__, *(name for name in globals() if name.startswith("__"))})
