"""numba, set up once: typed for mypy, free of the GIL, and with a cache that cannot go stale."""

import hashlib
import os
import sys
from collections.abc import Callable
from functools import cache
from numbers import Number
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: _Function) -> _Function:
    """Compile a function that Python calls, and keep the machine code on disk."""
    # numba looks only at the function's own file, and would run old code after a change to a callee
    # in another. So the folder is named after all the sources that the function can reach.
    configured = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(_cache_root() / _digest(function.__module__))
    try:
        return cast(_Function, numba.njit(cache=True, _nrt=True, **_OPTIONS)(function))
    except RuntimeError:  # no folder is writable: compile at every start
        return cast(_Function, numba.njit(_nrt=True, **_OPTIONS)(function))
    finally:
        numba.config.CACHE_DIR = configured


def inner(function: _Function) -> _Function:
    """Compile a function that only compiled code calls, and that makes no array.

    It counts no references, which would otherwise cost more than the work of most calls.
    """
    return _for_kernels(function)


def inlined(function: _Function) -> _Function:
    """As `inner`, for a short function on a hot path: a call would copy every array of its named tuples."""
    return _for_kernels(function, forceinline=True)


def spliced(function: _Function) -> _Function:
    """As `inner`, for a function with few callers and large callees, which it saves compiling once more."""
    return _for_kernels(function, inline="always")


def _for_kernels(function: _Function, **options: object) -> _Function:
    kernel = numba.njit(_nrt=False, no_cpython_wrapper=True, **_OPTIONS, **options)(function)
    # numba would compile it anew for each constant that it is called with.
    template = kernel.get_call_template
    kernel.get_call_template = lambda types, named: template(tuple(map(numba.types.unliteral, types)), named)
    return cast(_Function, kernel)


class _Notice(event.Listener):  # type: ignore[misc]
    """Tell a person at a terminal why nothing happens for a while."""

    given = False

    def on_start(self, started: event.Event) -> None:
        if not self.given and started.data["dispatcher"].py_func.__module__.startswith("sda_daemon.solver"):
            self.given = True
            if sys.stderr is not None and sys.stderr.isatty():
                print("Compiling the solver. This takes about half a minute, once.", file=sys.stderr)

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())


@cache
def _cache_root() -> Path:
    if configured := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(configured)
    package = Path(__file__).parents[1]
    if os.access(package, os.W_OK):
        return package / "__pycache__"
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "sda-daemon"  # noqa: PTH111


@cache
def _digest(module_name: str) -> str:
    """Hash a module's source and constants, and those of the modules whose kernels and tuples it imports.

    numba bakes the constants that a kernel reads into its code, wherever they were defined.
    """
    module, package = sys.modules[module_name], module_name.partition(".")[0]
    digest = hashlib.sha256(Path(module.__file__ or __file__).read_bytes() + Path(__file__).read_bytes())
    imported = set()
    for name, value in vars(module).items():
        if numba.extending.is_jitted(value) or (isinstance(value, type) and issubclass(value, tuple)):
            imported.add(value.__module__)
        elif isinstance(value, np.ndarray):
            digest.update(value.tobytes())
        elif isinstance(value, Number | tuple | np.dtype):
            digest.update(f"{name}={value!r}".encode())
    for name in sorted(imported - {module_name}):
        if name.startswith(f"{package}."):
            digest.update(_digest(name).encode())
    return digest.hexdigest()[:16]
