"""The `formats` extra is enough to read: the programs that wrote the files are not needed."""

import re
import subprocess
import sys
import tomllib

import pandas as pd

from sda_daemon.formats import IEEE33
from tests.support.needs import ROOT

INPUTS = ROOT / "tests" / "formats" / "inputs"
WRITERS = ["pandapower", "simbench", "power_grid_model", "matpower", "pandas", "scipy"]
READING = """
import pathlib, sys
sys.modules.update(dict.fromkeys({absent}))
from sda_daemon import load_network
for path in sys.argv[3:]:
    load_network(path)
from sda_daemon.formats.profiles import load_profiles
load_profiles(pathlib.Path(sys.argv[2]), load_network(sys.argv[1]))
"""


def test_files_are_read_with_only_what_the_extra_installs(tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = [*project["dependencies"], *project["optional-dependencies"]["formats"]]
    installed = {re.match(r"[\w-]+", each)[0].replace("-", "_") for each in wanted}
    day = pd.DataFrame({"time": pd.date_range("2025-01-01", periods=24, freq="h"), "factor": 0.5})
    day.to_parquet(profiles := tmp_path / "day.parquet")
    grids = ["transformer-rated-21kv.json", "power-grid-model-ds.json", "tap-of-one.m", "merged-header.xlsx"]
    program = READING.format(absent=[name for name in WRITERS if name not in installed])

    assert installed.isdisjoint(WRITERS[:4])
    subprocess.run(
        [sys.executable, "-c", program, IEEE33, profiles, *(INPUTS / g for g in grids)], check=True
    )
