import re
import subprocess

import pytest

from tests.support.deployed import init
from tests.support.needs import ROOT, program

UNITS = [f"sda-{kind}@.service" for kind in ("daemon", "testbed", "gateway", "worker", "etcd-1")]


def analyze(*arguments):
    done = subprocess.run([program("systemd-analyze"), *arguments], capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


@pytest.fixture(params=["shipped", "written"])
def folder(request, tmp_path):
    if request.param == "shipped":
        return ROOT / "systemd"
    init(tmp_path, "--testbed", "--standby")
    return tmp_path / "systemd"


@pytest.mark.parametrize("unit", UNITS)
def test_systemd_accepts_each_unit_and_rates_it_2_or_better(folder, unit):
    status, output = analyze("verify", "--recursive-errors=no", folder / unit)
    assert status == 0, output
    _, report = analyze("security", "--offline=true", folder / unit)
    assert float(re.search(r"Overall exposure level for \S+ ([\d.]+)", report)[1]) <= 2.0


def test_the_check_notices_a_misspelt_key(tmp_path):
    unit = tmp_path / UNITS[0]
    unit.write_text((ROOT / "systemd" / UNITS[0]).read_text().replace("WatchdogSec", "WatchDogSec"))
    assert analyze("verify", "--recursive-errors=no", unit)[0] != 0


@pytest.mark.parametrize("unit", UNITS[:3])
def test_a_unit_reads_only_files_that_init_writes(tmp_path, unit):
    init(tmp_path, "--testbed")
    names = re.findall(r"/etc/sda/%i/(\S+)", (tmp_path / "systemd" / unit).read_text())
    assert len(names) == 2
    assert all((tmp_path / name).is_file() for name in names)
