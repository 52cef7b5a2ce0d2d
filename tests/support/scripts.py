"""OpenDSS scripts of our own, and those of the benchmark grids."""

import pytest

from sda_daemon import load_network
from tests.support.needs import CASES, NO_GRIDS

IEEE123, IEEE33_UNBALANCED = "ieee123-opendss/IEEE123Switches.dss", "ieee33-unbalanced.dss"

# A ring a-b-c-d, open at d. The lateral from b has one phase, and a tie of that phase to d.
RING = """\
New Circuit.ring bus1=s basekv=12.47 r1=0 x1=1e-6 r0=0 x0=1e-6
New Linecode.three nphases=3 r1=0.4 x1=0.4 r0=0.9 x0=1.3 c1=0 c0=0
New Linecode.one nphases=1 r1=0.9 x1=0.6 r0=0.9 x0=0.6 c1=0 c0=0
New Line.sa bus1=s bus2=a linecode=three length=2
New Line.ab bus1=a bus2=b linecode=three length=2
New Line.bc bus1=b bus2=c linecode=three length=2
New Line.cd bus1=c bus2=d linecode=three length=2
New Line.ds bus1=d bus2=s linecode=three length=2
New Line.be bus1=b.2 bus2=e.2 linecode=one length=4
New Line.ed bus1=e.2 bus2=d.2 linecode=one length=1
New Load.a bus1=a kv=12.47 kw=600 kvar=200
New Load.b bus1=b.1 phases=1 kv=7.2 kw=300 kvar=100
New Load.c bus1=c kv=12.47 kw=600 kvar=200 conn=delta
New Load.d bus1=d.3 phases=1 kv=7.2 kw=200 kvar=50
New Load.e bus1=e.2 phases=1 kv=7.2 kw=250 kvar=50
Open Line.ds 2
Open Line.ed 1
Set VoltageBases=[12.47]
CalcVoltageBases
"""


def shared_script(name):
    if not (CASES / name).exists():
        pytest.skip(f"{NO_GRIDS} at {CASES}")
    return CASES / name


def saved(folder, script, name="grid.dss"):
    (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
    path.write_text(script)
    return path


def network_of(folder, script):
    return load_network(saved(folder, script))
