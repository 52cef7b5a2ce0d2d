import os
import subprocess
import sys

KERNEL = """
from sda_daemon.grid.compiled import compiled
from toy.callee import offset
from toy.constants import FACTOR, RECORD

@compiled
def kernel():
    return FACTOR * RECORD.value + offset()

print(kernel(), sum(kernel.stats.cache_hits.values()))
"""
CALLEE = """
from sda_daemon.grid.compiled import inner
from toy.constants import OFFSET

@inner
def offset():
    return OFFSET
"""
CONSTANTS = """
from collections import namedtuple
FACTOR, RECORD, OFFSET = {}, namedtuple("Figures", "value")({}), {}
"""


def test_a_kernel_is_compiled_anew_when_a_constant_that_it_reads_changes(tmp_path):
    package = tmp_path / "toy"
    package.mkdir()
    (package / "kernel.py").write_text(KERNEL)
    (package / "callee.py").write_text(CALLEE)

    def value_and_cache_hits(*constants):
        (package / "constants.py").write_text(CONSTANTS.format(*constants))
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", "-c", "import toy.kernel"]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert value_and_cache_hits(2, 10, 1) == ["21", "0"]
    assert value_and_cache_hits(2, 10, 1) == ["21", "1"]
    assert value_and_cache_hits(3, 10, 1) == ["31", "0"]
    assert value_and_cache_hits(3, 20, 1) == ["61", "0"]
    assert value_and_cache_hits(3, 20, 2) == ["62", "0"]
