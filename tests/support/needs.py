"""What a test may need from the machine. Missing, it is a skip, and in CI a failure (see conftest.py)."""

import json
import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"
CASES = SHARED / "cases"
NO_GRIDS = "no benchmark grids"
CASE_NAMES = [
    "civanlar16",
    "ieee33",
    "ieee69",
    "taiwan84",
    "zhang118",
    "ieee119",
    "mantovani136",
    "rosado417",
    "kraftringen533",
    "synthetic10000",
]


def case(name):
    """The path of a benchmark grid. One of them is part of the product."""
    if name == "ieee33":
        return ROOT / "sda_daemon" / "data" / "ieee33.json"
    path = CASES / f"{name}.json"
    if not path.exists():
        pytest.skip(f"{NO_GRIDS} at {CASES}")
    return path


def expected(name):
    """The published or best known figures of a benchmark grid."""
    return json.loads(case("expected").read_text())[name]


def program(name):
    """The path of an installed program."""
    found = shutil.which(name, path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"]))
    if found is None:
        pytest.skip(f"{name} is not installed")
    return found
