"""The engine's process, from outside. Nothing that it sends is unpickled or evaluated."""

import json
import os
import socket
import subprocess
import sys
import weakref
from importlib.util import find_spec
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sda_daemon.errors import InputError

TRUST = "SDA_TRUST_SCRIPTS"
"""Set to 1, this variable lets scripts run where the guard cannot be put on."""
_START_S = 60.0
_MAX_ANSWER_BYTES = 1 << 30


class EngineStopped(InputError):
    """The process crashed, or was ended for taking too long."""


class EngineProcess:
    """It reads files within `root` alone, and ends with this object, or when this program does."""

    def __init__(self, root: Path) -> None:
        if find_spec("dss") is None:
            raise InputError("reading a script needs OpenDSS: install the extra, sda-daemon[opendss]")
        if os.name != "posix":
            raise InputError("OpenDSS scripts cannot be read on Windows; use WSL")
        trust = "trusted" if os.environ.get(TRUST) == "1" else "guarded"
        kept = {name: os.environ[name] for name in ("PATH", "LD_LIBRARY_PATH") if name in os.environ}
        paths = [str(Path(__file__).parents[2]), *filter(None, sys.path)]
        ours, theirs = socket.socketpair()
        with theirs:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "sda_daemon.opendss", str(theirs.fileno()), root, trust],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
                env=kept
                | {"PYTHONPATH": os.pathsep.join(paths), "OPENBLAS_NUM_THREADS": "1", "LC_ALL": "C.UTF-8"},
            )
        self._connection = Connection(ours.detach())
        self.close = weakref.finalize(self, _end, process, self._connection)
        greeting = json.loads(self._receive(_START_S))
        if "unguarded" in greeting:
            self.close()
            raise InputError(
                "a script is a program, and it cannot be confined here, which takes Linux and libseccomp "
                f"({greeting['unguarded']}). If you trust this one, set {TRUST}=1"
            )
        self.root = root
        self.fenced: bool = greeting["fenced"]  # the kernel holds it to `root`
        self.verbs: list[str] = greeting["verbs"]

    def ask(self, method: str, seconds: float, **arguments: object) -> tuple[Any, NDArray[np.complex128]]:
        """Call a method of the `Session`. Return its answer, and the nodes' voltages if it has any."""
        try:
            self._connection.send_bytes(json.dumps([method, arguments, max(seconds, 0)]).encode())
        except OSError:
            self.close()
            raise EngineStopped("OpenDSS has crashed") from None
        return json.loads(self._receive(seconds)), np.frombuffer(self._receive(_START_S), np.complex128)

    def _receive(self, seconds: float) -> bytes:
        try:
            if self._connection.poll(max(seconds, 0)):
                return self._connection.recv_bytes(_MAX_ANSWER_BYTES)
            problem = "OpenDSS took too long, and was stopped"
        except (EOFError, OSError):
            problem = "OpenDSS has crashed, or run out of memory"
        except BaseException:  # an interrupt: the answer would be taken for that of the next request
            self.close()
            raise
        self.close()
        raise EngineStopped(problem)


def _end(process: "subprocess.Popen[bytes]", connection: Connection) -> None:
    connection.close()
    process.kill()
    process.wait()
