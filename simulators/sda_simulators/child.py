"""A child process that cannot outlive this one, however this one ends."""

import contextlib
import subprocess
from collections.abc import Sequence
from pathlib import Path

# The guard leads the child's process group and waits on a pipe from us. The kernel closes that pipe
# even after a SIGKILL, and the guard then takes down the group: the child and whatever it started.
_GUARD = ("/bin/sh", "-c", "read _; kill -s KILL 0")


class SupervisedProcess:
    """Runs a command with its output in a log file, out of reach of the terminal's Ctrl-C."""

    def __init__(self, command: Sequence[str], log: Path) -> None:
        self.log = log
        quiet = subprocess.DEVNULL
        self._guard = subprocess.Popen(
            _GUARD, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, process_group=0
        )
        try:
            with log.open("ab") as output:
                self.process = subprocess.Popen(
                    command, stdin=quiet, stdout=output, stderr=output, process_group=self._guard.pid
                )
        except OSError:
            self._guard.communicate()
            raise

    @property
    def running(self) -> bool:
        return self.process.poll() is None

    def last_words(self, lines: int = 10) -> str:
        """The end of the log, for an error message."""
        return "\n".join(self.log.read_text(errors="replace").splitlines()[-lines:])

    def stop(self, grace_s: float = 5.0) -> None:
        """Ask the child to end, and after `grace_s` kill it with all that it started."""
        try:
            if grace_s > 0:
                self.process.terminate()
                with contextlib.suppress(subprocess.TimeoutExpired):
                    self.process.wait(grace_s)
        finally:
            if self._guard.returncode is None:
                self._guard.communicate()
            self.process.wait()
