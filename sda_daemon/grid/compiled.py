"""numba, set up once: typed for mypy, free of the GIL, and with a cache that cannot go stale."""

import gc
import hashlib
import os
import sys
import time
from collections.abc import Callable
from functools import cache
from numbers import Number
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from sda_daemon.grid import numba_extensions

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: _Function) -> _Function:
    """Compile a function that Python calls, and keep the machine code on disk."""
    # numba looks only at the function's own file, and would run old code after a change to a callee
    # in another. So the folder is named after all the sources that the function can reach.
    configured = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(_cache_root() / _digest(function.__module__))
    options = _OPTIONS | {"_nrt": True}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder is writable: compile at every start
        return cast(_Function, numba.njit(**options)(function))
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


def for_both(function: _Function) -> _Function:
    """Leave a function as it is for Python, and let compiled code call it too."""
    function.for_both = True  # type: ignore[attr-defined]
    return cast(_Function, numba.extending.register_jitable(function))


def _for_kernels(function: _Function, **options: object) -> _Function:
    options |= _OPTIONS | {"_nrt": False}
    kernel = numba.njit(no_cpython_wrapper=True, **options)(function)
    # numba would compile it anew for each constant that it is called with.
    template = kernel.get_call_template
    kernel.get_call_template = lambda types, named: template(tuple(map(numba_extensions.plain, types)), named)
    return cast(_Function, kernel)


class _Progress(event.Listener):  # type: ignore[misc]
    """Show a person at a terminal why nothing happens for a while, on a line that is wiped after each kernel.

    The garbage collector rests meanwhile: it would take a tenth of the time, and find little.
    """

    def __init__(self) -> None:
        self._depth = self._done = 0
        self._began_s = 0.0
        self._collecting = False

    def on_start(self, started: event.Event) -> None:
        if _is_ours(started):
            if not self._depth:
                self._began_s, self._collecting = self._began_s or time.monotonic(), gc.isenabled()
                gc.disable()
            self._depth += 1
            self._show()

    def on_end(self, ended: event.Event) -> None:
        if _is_ours(ended):
            self._depth, self._done = self._depth - 1, self._done + 1
            if not self._depth and self._collecting:
                gc.enable()
            self._show()

    def _show(self) -> None:
        if sys.stderr is not None and sys.stderr.isatty():
            so_far = f"{self._done} functions in {time.monotonic() - self._began_s:.0f} s"
            line = f"Compiling, once: {so_far}. A first solve needs some 70." if self._depth else ""
            print(f"\r{line:<78}\r", end="", file=sys.stderr, flush=True)


def _is_ours(compilation: event.Event) -> bool:
    return str(compilation.data["dispatcher"].py_func.__module__).startswith("sda_daemon.")


event.register("numba:compile", _Progress())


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
    sources = (module.__file__ or __file__, __file__, numba_extensions.__file__)
    digest = hashlib.sha256(b"".join(Path(source).read_bytes() for source in sources))
    imported = set()
    for name, value in vars(module).items():
        is_kernel = numba.extending.is_jitted(value) or getattr(value, "for_both", None) is True
        if is_kernel or (isinstance(value, type) and issubclass(value, tuple)):
            imported.add(value.__module__)
        elif isinstance(value, np.ndarray):
            digest.update(value.tobytes())
        elif isinstance(value, Number | tuple | np.dtype):
            digest.update(f"{name}={value!r}".encode())
    for name in sorted(imported - {module_name}):
        if name.startswith(f"{package}."):
            digest.update(_digest(name).encode())
    return digest.hexdigest()[:16]
