"""A MATPOWER case as matrices, whichever kind of file it came from."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from sda_daemon.grid.network import Floats

COLUMNS = {
    table: names.split()
    for table, names in {
        "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
        "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
        "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX",
        "dcline": "F_BUS T_BUS BR_STATUS",
    }.items()
}
UNMODELLED = ("bus_dc", "tcsc", "svc", "ssc", "vsc", "bus3p", "branch_r_asym", "branch_x_asym")
READ = ("baseMVA", *COLUMNS, "branch_g", "bus_name", "branch_name", *UNMODELLED)
NO_BEARING = ("version", "gencost", "dclinecost", "areas", "reserves", "if", "softlims", "gentype", "genfuel")
"""Fields that bear on no power flow."""
STATUS_COLUMN = COLUMNS["branch"].index("BR_STATUS")


class Case(NamedTuple):
    fields: Mapping[str, Floats]  # each a matrix, baseMVA too
    with_status: Callable[[Mapping[int, bool]], bytes]  # the file with these rows of `branch` switched
    notes: tuple[str, ...] = ()
    texts: Mapping[str, list[str]] = {}  # the fields that are no matrix, each with the texts in it
